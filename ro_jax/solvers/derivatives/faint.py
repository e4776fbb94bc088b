"""Channels that hardly ever jump although their rate is not small. Kicks cannot follow a change of those."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._numerics.machine.compiling import Compiled
from ..._numerics.machine.platform import matmul
from ..._numerics.machine.precision import epsilon, real_dtype
from ..._numerics.transforms.refusals import anchor_of, unless
from ..._numerics.transforms.tracing import frozen, is_traced, when_known
from ..._numerics.types import AnyArray, Scalar
from ...equation.master import MasterEquation, has_rate_matrix, parts_of
from ...errors import warn
from ...execution.grid import Grid
from ...kernel.starts import generic_ket
from ...planning.problem import Problem, span_of
from .weak import at_step, spread_steps, too_rare

_CANCELLED = (
    "two channels cancel each other, as those of a bath of strength zero do, so no trajectory makes the jumps that a "
    "change would bring. Use `ro.solve_master`, or differentiate away from zero."
)


def faint_guard(problem: Problem, grid: Grid, ntraj: float, *, throw: bool) -> Scalar:
    """Return a zero that, added to a result, checks whether its derivative lacks the jumps of such a channel.

    The check raises an error if two channels cancel, and a warning if one jumps too rarely.
    """
    _, jumps, rates, _ = parts_of(problem.eq)
    if has_rate_matrix(problem.eq) or not is_traced(jumps, rates):
        return 0.0
    least = too_rare(ntraj) / span_of(problem.ts)
    return _guard((jumps, rates), frozen(problem.eq), grid, jnp.asarray(least), throw=throw)


@eqx.filter_custom_jvp
def _guard(parts: PyTree, eq: MasterEquation, grid: Grid, least: AnyArray, *, throw: bool) -> Array:
    return jnp.zeros((), real_dtype())


@_guard.def_jvp
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...], *, throw: bool) -> tuple[Array, Array]:
    zero = jnp.zeros((), real_dtype())
    cancelled, faint = _faults(*frozen(primals[1:]))
    if throw and jax.tree.leaves(tangents[0][0]):
        when_known(_warn_if_faint, faint)
    return zero, unless(cancelled, _CANCELLED, zero) * anchor_of(tangents[0])


def _warn_if_faint(faint: AnyArray) -> None:
    if np.any(faint):
        warn(
            "jump operators are differentiated, and one makes so few jumps that the derivative by it may lack them. "
            "Use more trajectories, or move its strength into the rate: (L, γ) in place of (√γ L, 1)."
        )


@Compiled
def _faults(eq: MasterEquation, grid: Grid, least: AnyArray) -> tuple[Array, Array]:
    """Return whether two channels cancel at all times, and whether one jumps at less than the `least` rate."""

    def at(i: Array) -> tuple[Array, Array]:
        now = at_step(eq, grid, i)
        vectors = now.channels(generic_ket(eq.dim)).join()[..., 0] * abs(now.rates[:, None]) ** 0.5
        overlaps = abs(matmul(vectors.conj(), vectors.T))
        strengths = jnp.diagonal(overlaps)
        alike = overlaps >= (1 - 64 * epsilon()) * jnp.maximum(strengths, strengths[:, None])
        return alike & (now.rates * now.rates[:, None] < 0) & (overlaps > 0), strengths

    opposed, strengths = jax.lax.map(at, spread_steps(grid, 8))
    return opposed.all(0).any(), ((strengths.mean(0) > 0) & (strengths.mean(0) < least)).any()
