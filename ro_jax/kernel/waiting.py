"""Photon counting by waiting times, over an interval on which the equation is constant.

Between jumps the ket is exp(At)ψ with A = −iH − ½Γ, and it jumps when its squared norm has fallen to a uniform number.
All trajectories cross the interval by one product. Those that should have jumped go back, and descend through
halvings of the interval to a *tick*, within which a Taylor series finds the time of the jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays.random import threefry, uniform
from .._numerics.machine.platform import matmul, short_loop
from .._numerics.transforms.tracing import select
from .._numerics.types import AnyArray, Index, KeyWords, Scalar, Tree
from ..execution.base import Execution
from ..execution.few import Few

ORDER = 4
"""The order of the Taylor series. A further term costs as much as a halving, and beyond this order gains less."""
_BISECTIONS = 24
"""This many bisections find the time of a jump to 1e-7 of a tick."""


class Diagonals(eqx.Module):
    """Square matrices side by side, each with `values[k, :, j]` in row j + `offsets[k]` of column j, cyclically."""

    offsets: tuple[int, ...] = eqx.field(static=True)
    values: Float[AnyArray, "k m 2d"]


def _multiply(kets: Array, matrix: AnyArray | Diagonals) -> Array:
    if not isinstance(matrix, Diagonals):
        return matmul(kets, matrix)
    # Without the barriers, XLA recomputes the kets for each diagonal.
    twice, size = jax.lax.optimization_barrier(jnp.concatenate([kets, kets], axis=1)), kets.shape[1]
    images = [
        sum(twice[:, k : k + size] * row for k, row in zip(matrix.offsets, rows, strict=True))
        for rows in matrix.values.swapaxes(0, 1)
    ]
    return jax.lax.optimization_barrier(jnp.concatenate(images, axis=1))


class Ladder(NamedTuple):
    """The propagators and jump operators of one constant equation. They act `on_rows`, and time is in ticks."""

    rungs: Float[AnyArray, "most 2d 2d"]
    """The propagators exp(2ᵏA), for k below `height`."""
    height: Int[AnyArray, ""]
    generator: Float[AnyArray, "2d 2d"] | Diagonals
    jumps: Float[AnyArray, "2d m*2d"] | Diagonals
    """The operators √γ L, side by side."""


class DecayingKets(NamedTuple):
    """Kets whose norm has decayed from 1 since their last jump. `spent` is ∫ Σ γ‖Lψ‖² dt up to that jump."""

    kets: Float[Array, "n 2d"]
    thresholds: Float[Array, " n"]
    spent: Float[Array, " n"]
    jumps: Int[Array, " n"]
    numbers: Array


class Click(NamedTuple):
    """The jumps of the trajectories in `lanes`, with the ticks `left` in the interval. A rate of 0 means no jump."""

    lanes: Int[Array, " b"] | None
    left: Float[Array, " b"]
    rates: Float[Array, " b"]
    channels: Int[Array, " b"]
    bits: Array


def inner(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


def _advance_whole_ticks(ladder: Ladder, x: DecayingKets, left: Array) -> tuple[Array, Array]:
    """Advance each ket by as many whole ticks as pass without a jump. Return the kets and the ticks left."""

    def rung(i: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kets, left = carry
        k = ladder.height - 1 - i
        trial, length = matmul(kets, ladder.rungs[k]), jnp.ldexp(jnp.ones_like(left), k)
        passes = (length <= left) & (inner(trial, trial) >= x.thresholds)
        return jnp.where(passes[:, None], trial, kets), left - length * passes

    return jax.lax.fori_loop(0, ladder.height, rung, (x.kets, left))


def _within_tick(ladder: Ladder, kets: Array, thresholds: Array, most: Array) -> tuple[Array, Array, Array]:
    """Advance the kets until they reach their thresholds, or by the fraction `most` of a tick if that comes first.

    Return the kets, the time that has passed, and which kets reached their thresholds.
    """
    terms = [kets]
    for k in range(1, ORDER + 1):
        terms.append(_multiply(terms[-1], ladder.generator) / k)
    series = [sum(terms[j] * terms[k - j] for j in range(k + 1)) for k in range(ORDER + 1)]
    norm = jnp.stack([jnp.sum(coefficient, -1) for coefficient in series[::-1]])

    def halved(i: Index, time: Array) -> Array:
        later = time + jnp.ldexp(most, -1 - i)
        return jnp.where(jnp.polyval(norm, later) >= thresholds, later, time)

    reaches = jnp.polyval(norm, most) < thresholds
    found = short_loop(_BISECTIONS, halved, jnp.ldexp(most, -1 - _BISECTIONS))
    time = jnp.where(reaches, found, most)
    return sum(term * time[:, None] ** k for k, term in enumerate(terms)), time, reaches  # pyright: ignore[reportReturnType]


def _to_next_event(
    ladder: Ladder, key: KeyWords, x: DecayingKets, left: Array, lanes: Array | None
) -> tuple[DecayingKets, Array, Click]:
    """Advance to the next jump or to the end of the interval. Return the kets, the ticks left and the jumps."""
    kets, left = _advance_whole_ticks(ladder, x, left)
    kets, time, reaches = _within_tick(ladder, kets, x.thresholds, jnp.minimum(left, 1))
    left -= time

    targets = _multiply(kets, ladder.jumps).reshape(len(kets), -1, kets.shape[1])
    weights = inner(targets, targets)
    bounds = jnp.cumsum(weights, axis=1)
    for_threshold, for_channel = threefry(key, x.numbers, x.jumps + 1)
    # The first channel whose bound is reached has a weight, also where rounding takes the draw to 1.
    channels = (bounds[:, :-1] < uniform(for_channel)[:, None] * bounds[:, -1:]).sum(1, dtype=jnp.int32)
    rows = jnp.arange(len(kets))
    weight, norm = weights[rows, channels], inner(kets, kets)
    # Rounding can take even a dark state below a threshold close to 1. Such a state only draws a new threshold.
    is_dark = ~(weight > 0)
    after = (
        jnp.where(is_dark[:, None], kets, targets[rows, channels])
        * jax.lax.rsqrt(jnp.where(is_dark, norm, weight))[:, None]
    )
    new = uniform(for_threshold), x.spent - jnp.log(x.thresholds), x.jumps + 1
    old = x.thresholds, x.spent, x.jumps
    x = DecayingKets(jnp.where(reaches[:, None], after, kets), *select(reaches, new, old), x.numbers)
    return x, left, Click(lanes, left, jnp.where(reaches, weight / norm, 0), channels, for_channel)


def across(
    ladder: Ladder,
    whole: Array,
    ticks: Scalar,
    key: KeyWords,
    x: DecayingKets,
    log: Tree,
    note: Callable[[Tree, Click], Tree],
    most_jumps: Callable[[Array], Array],
    execution: Execution,
) -> tuple[DecayingKets, Tree]:
    """Advance the kets across an interval of `ticks` ticks with the propagator `whole`. Return them and the log.

    `note` adds jumps to the `log`. If a trajectory exceeds `most_jumps(ticks left)`, all trajectories stop jumping
    permanently, and their `spent` becomes infinite.
    """
    trial = matmul(x.kets, whole)
    is_due = inner(trial, trial) < x.thresholds

    def to_next_event(few: Few, carry: tuple[DecayingKets, Array, Tree]) -> tuple[DecayingKets, Array, Tree]:
        x, left, log = carry
        some, rest, click = _to_next_event(ladder, key, few.take(x, axis=0), few.take(left, axis=0), few.lanes)
        x, left = few.put((x, left), (some, rest), axis=0)
        # A negative time stops all trajectories.
        return x, jnp.where((some.jumps > most_jumps(rest)).any(), -1, left), note(log, click)

    start = x._replace(kets=jnp.where(is_due[:, None], x.kets, trial)), jnp.where(is_due, ticks, 0), log
    x, left, log = execution.until_done(lambda carry: carry[1], to_next_event, start)
    is_endless = left[0] == -1
    return x._replace(
        thresholds=jnp.where(is_endless, 0, x.thresholds), spent=jnp.where(is_endless, np.inf, x.spent)
    ), log
