"""One chunk of a correlation: each trajectory splits at the time t into branches, which share their random numbers.

With u = Bψ and v = C†ψ, the matrix |u⟩⟨v| is ¼ Σ_k i^k |u + i^k v⟩⟨u + i^k v|. So four kets with signed and
imaginary weights stand for it, or one if u = v. Giving u and v one length first makes those weights least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics import xp
from .._numerics.arrays.guarded import root
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import complex_dtype, real_dtype
from .._numerics.types import AnyArray, Scalar
from ..kernel.backend import Backend
from ..kernel.starts import Streams
from ..operators.base import Operator
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..results.failure import Failure
from ..results.run import TRUNCATION_CONSTANT
from ..results.statistics import Moments, mean_and_squares
from ..runtime.chunks import Chunking
from ..solvers.sampling import Totals, sums_at
from ..solvers.walk import Observed, Settings, Walk

STOPS_BEFORE = 4
"""The problem's times are 0, the starts of the memory window and of the shorter one, t, and then t + τ."""
_NEGLIGIBLE = 1e-12
"""A squared norm below this is not scaled up. An operator comes with a size of 1."""


class Branching(NamedTuple):
    """`before` is None if t is zero. `after` begins at t. `factors` and `transform` are as in `question.py`."""

    before: Grid | None
    after: Grid
    factors: tuple[Operator, ...]
    transform: AnyArray | None


class BranchSums(NamedTuple):
    """`tallies` has those of `unravel` at each delay, as a mean over the branches. The rest have an entry for each
    output, and `change` is what the shorter window would add to it.
    """

    tallies: Totals
    values: Moments
    lowest: AnyArray
    highest: AnyArray
    change: Moments
    squared_lengths: Moments
    """Of Bψ and of C†ψ at t."""
    truncation: Moments
    """At each delay, how far `bond` may have moved the correlation, over the range of A."""

    @property
    def ntraj(self) -> int:
        return self.tallies.ntraj

    @property
    def failure(self) -> Failure:
        return self.tallies.failure

    @property
    def step_bias(self) -> Scalar:
        return self.tallies.step_bias

    def merge(self, other: "BranchSums") -> "BranchSums":
        return BranchSums(
            self.tallies.merge(other.tallies),
            self.values.merge(other.values),
            xp.minimum(self.lowest, other.lowest),
            xp.maximum(self.highest, other.highest),
            self.change.merge(other.change),
            self.squared_lengths.merge(other.squared_lengths),
            self.truncation.merge(other.truncation),
        )


def _squared_lengths(
    backend: Backend[PyTree], x: PyTree, factors: tuple[Operator, ...], n: int
) -> Float[Array, "factors n"]:
    alone = ReIm.of(jnp.broadcast_to(jnp.eye(len(factors))[..., None], (len(factors), len(factors), n)))
    return jax.lax.map(lambda amounts: backend.acted_on(*stop_gradient((x, factors)), amounts)[1], alone)


def _branches(
    squares: Float[Array, "factors n"],
) -> tuple[Complex[Array, "branches factors n"], Complex[Array, "branches n"]]:
    """The amounts of the factors in each branch, and its weight for a squared norm of 1."""
    lengths = jnp.sqrt(jnp.where(squares > _NEGLIGIBLE, squares, 1))
    phases = np.ones((1, 1)) if len(squares) == 1 else 1j ** np.outer(np.arange(4), [0, 1])
    amounts = jnp.asarray(phases[..., None] / lengths, complex_dtype())
    return amounts, jnp.asarray(phases[:, -1:] * lengths[0] * lengths[-1] / len(phases), complex_dtype())


def _with_score(values: Float[Array, "2 n"], score: Float[Array, " n"], valid: Array) -> Array:
    """With the likelihood-ratio term. Each trajectory's baseline is the mean of the others."""
    fixed = stop_gradient(jnp.where(valid, values, 0))
    others = (fixed.sum(1, keepdims=True) - fixed) / jnp.maximum(valid.sum() - 1, 1)
    return values + (fixed - others) * score


def correlate_chunk(
    streams: Streams, valid: Array, chunking: Chunking, problem: Problem, model: BiasModel, branching: Branching
) -> BranchSums:
    before, after, factors, transform = branching
    walk = Walk(streams, valid, chunking, problem, model, Settings())
    count = valid.sum().astype(real_dtype())
    backend, (origin, tally) = walk.stepper.backend, walk.start()
    window_start = None
    change = jnp.zeros(chunking.lanes, real_dtype())
    if before is not None:
        (origin, tally), stops, _ = walk.along(
            (origin, tally), before, lambda now: now._replace(measured=now.measured[:0])
        )
        window_start, shorter_start = (jax.tree.map(lambda rows, s=s: rows[s], stops) for s in (1, 2))
        change = window_start.weight_since(shorter_start) - 1

    def add_branch(total: Array, branch: tuple[Array, Array]) -> tuple[Array, tuple[Totals, Array]]:
        state, squares = backend.acted_on(origin.state, factors, ReIm.of(branch[0]))
        coefficient = ReIm.of(branch[1]) * squares
        earlier, later = map(backend.truncation, (origin.state, state))
        # A state that loses the weight x at once moves a mean by up to √x of its range.
        cut_off = 0 if earlier is None or later is None else root(later[0] - earlier[0])

        def keep(now: Observed) -> tuple[Array, Totals, Array]:
            weight = now.weight_since(window_start)
            mean = ReIm(now.measured[0], 0 * weight if problem.observables.layout.real else now.measured[1])
            values = jnp.stack([*(coefficient * mean * weight)])
            tallies = sums_at(
                now._replace(measured=now.measured[:0], truncation=None),
                weight,
                valid,
                normalize=False,
                differentiable=False,
            )
            moved = 0 if now.truncation is None else cut_off + TRUNCATION_CONSTANT * now.truncation[1] / 2
            moved = mean_and_squares(moved * abs(coefficient.join() * weight), valid)[0]
            values = values if chunking.block is None else _with_score(values, now.score, valid)
            return values, *stop_gradient((tallies, moved))

        start = origin._replace(state=state), tally
        (_, last), (values, tallies, moved), _ = walk.along(
            start, after, keep, jnp.arange(len(after.saves)) + STOPS_BEFORE - 1
        )
        tallies = tallies._replace(failure=walk.first_failure(last, after))
        return total + values[1:].swapaxes(0, 1), (tallies, moved[1:])

    nothing = jnp.zeros((2, len(after.saves) - 1, chunking.lanes), real_dtype())
    squared_lengths = _squared_lengths(backend, origin.state, factors, chunking.lanes)
    values, (tallies, moved) = jax.lax.scan(add_branch, nothing, _branches(squared_lengths))
    values = values.reshape(-1, chunking.lanes)
    values = values if transform is None else matmul(transform, values)
    fixed = stop_gradient(values)

    def moments(values: Array) -> Moments:
        return Moments(count, *mean_and_squares(values, valid))

    return BranchSums(
        _over_branches(tallies, count),
        moments(values),
        jnp.where(valid, fixed, np.inf).min(1),
        jnp.where(valid, fixed, -np.inf).max(1),
        moments(fixed * stop_gradient(change)),
        moments(squared_lengths),
        Moments(count, moved.sum(0), 0 * moved[0]),
    )


def _over_branches(each: Totals, count: Array) -> Totals:
    first = jax.tree.map(lambda rows: rows[jnp.argmin(each.failure.time)], each.failure)
    mean: Totals = jax.tree.map(lambda rows: rows.mean(0), each._replace(failure=None))
    return mean._replace(moments=mean.moments._replace(count=count), failure=first)
