"""Photon counting by waiting times, over an interval on which the equation is constant.

Between jumps the ket is exp(At)ψ with A = −iH − ½Γ, and it jumps when its squared norm has fallen to a uniform number.
All trajectories cross the interval by one product. Those that should have jumped go back, and descend through
halvings of the interval to a *tick*, within which a Taylor series finds the very time.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays.random import threefry, uniform
from .._numerics.machine.platform import matmul, on_accelerator
from .._numerics.transforms.tracing import select
from .._numerics.types import AnyArray, Index, KeyWords, Scalar, Tree

ORDER = 4
"""Of the series. A further term costs as much as a halving, and from here on gains less."""
_BISECTIONS = 24
"""They find a time to 1e-7 of a tick."""
_BLOCK = 32
"""On a CPU, so many trajectories descend at once. Fewer make poor products, and more leave lanes idle at the end."""


class Diagonals(eqx.Module):
    """Square matrices side by side, each with `values[k, :, j]` in row j + `offsets[k]` of column j, cyclically."""

    offsets: tuple[int, ...] = eqx.field(static=True)
    values: Float[AnyArray, "k m 2d"]


def _times(kets: Array, matrix: AnyArray | Diagonals) -> Array:
    if not isinstance(matrix, Diagonals):
        return matmul(kets, matrix)
    # Without the barriers XLA works out the kets again for each diagonal.
    twice, size = jax.lax.optimization_barrier(jnp.concatenate([kets, kets], axis=1)), kets.shape[1]
    images = [
        sum(twice[:, k : k + size] * row for k, row in zip(matrix.offsets, rows, strict=True))
        for rows in matrix.values.swapaxes(0, 1)
    ]
    return jax.lax.optimization_barrier(jnp.concatenate(images, axis=1))


class Ladder(NamedTuple):
    """For one constant equation, as matrices that act `on_rows`. Time is counted in ticks."""

    rungs: Float[AnyArray, "most 2d 2d"]
    """exp(2ᵏA), for k below `height`."""
    height: Int[AnyArray, ""]
    generator: Float[AnyArray, "2d 2d"] | Diagonals
    jumps: Float[AnyArray, "2d m*2d"] | Diagonals
    """The √γ L, side by side."""


class Waiters(NamedTuple):
    """A ket has had the norm 1 at its last jump. `spent` is ∫ Σ γ‖Lψ‖² dt up to that."""

    kets: Float[Array, "n 2d"]
    thresholds: Float[Array, " n"]
    spent: Float[Array, " n"]
    jumps: Int[Array, " n"]
    numbers: Array


class Click(NamedTuple):
    """Of the trajectories in `lanes`, with the ticks that were `left` of the interval. A rate of 0 is no jump."""

    lanes: Int[Array, " b"]
    left: Float[Array, " b"]
    rates: Float[Array, " b"]
    channels: Int[Array, " b"]
    bits: Array


def inner(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


def _descended(ladder: Ladder, x: Waiters, left: Array) -> tuple[Array, Array]:
    """As many whole ticks as pass without a jump."""

    def rung(i: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kets, left = carry
        k = ladder.height - 1 - i
        trial, length = matmul(kets, ladder.rungs[k]), jnp.ldexp(jnp.ones_like(left), k)
        passes = (length <= left) & (inner(trial, trial) >= x.thresholds)
        return jnp.where(passes[:, None], trial, kets), left - length * passes

    return jax.lax.fori_loop(0, ladder.height, rung, (x.kets, left))


def _within_tick(ladder: Ladder, kets: Array, thresholds: Array, most: Array) -> tuple[Array, Array, Array]:
    """The kets when they reach their thresholds, or after `most` of a tick; that time; and which have reached them."""
    terms = [kets]
    for k in range(1, ORDER + 1):
        terms.append(_times(terms[-1], ladder.generator) / k)
    series = [sum(terms[j] * terms[k - j] for j in range(k + 1)) for k in range(ORDER + 1)]
    norm = jnp.stack([jnp.sum(coefficient, -1) for coefficient in series[::-1]])

    def halved(i: Index, time: Array) -> Array:
        later = time + jnp.ldexp(most, -1 - i)
        return jnp.where(jnp.polyval(norm, later) >= thresholds, later, time)

    reaches = jnp.polyval(norm, most) < thresholds
    found = jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.ldexp(most, -1 - _BISECTIONS), unroll=on_accelerator())
    time = jnp.where(reaches, found, most)
    return sum(term * time[:, None] ** k for k, term in enumerate(terms)), time, reaches  # pyright: ignore[reportReturnType]


def _to_next_event(
    ladder: Ladder, key: KeyWords, x: Waiters, left: Array, lanes: Array
) -> tuple[Waiters, Array, Click]:
    """To the next jump, or to the end of the interval."""
    kets, left = _descended(ladder, x, left)
    kets, time, reaches = _within_tick(ladder, kets, x.thresholds, jnp.minimum(left, 1))
    left -= time

    targets = _times(kets, ladder.jumps).reshape(len(kets), -1, kets.shape[1])
    weights = inner(targets, targets)
    bounds = jnp.cumsum(weights, axis=1)
    for_threshold, for_channel = threefry(key, x.numbers, x.jumps + 1)
    # The first channel whose bound is reached has a weight, also where rounding takes the draw to 1.
    channels = (bounds[:, :-1] < uniform(for_channel)[:, None] * bounds[:, -1:]).sum(1, dtype=jnp.int32)
    rows = jnp.arange(len(kets))
    weight, norm = weights[rows, channels], inner(kets, kets)
    # Rounding can take even a dark state below a threshold close to 1. That one only draws again.
    is_dark = ~(weight > 0)
    after = (
        jnp.where(is_dark[:, None], kets, targets[rows, channels])
        * jax.lax.rsqrt(jnp.where(is_dark, norm, weight))[:, None]
    )
    new = uniform(for_threshold), x.spent - jnp.log(x.thresholds), x.jumps + 1
    old = x.thresholds, x.spent, x.jumps
    x = Waiters(jnp.where(reaches[:, None], after, kets), *select(reaches, new, old), x.numbers)
    return x, left, Click(lanes, left, jnp.where(reaches, weight / norm, 0), channels, for_channel)


def across(
    ladder: Ladder,
    whole: Array,
    ticks: Scalar,
    key: KeyWords,
    x: Waiters,
    log: Tree,
    note: Callable[[Tree, Click], Tree],
    most_jumps: Callable[[Array], Array],
) -> tuple[Waiters, Tree]:
    """An interval of so many `ticks`, whose propagator is `whole`. `note` adds jumps to the `log`.

    If a trajectory exceeds `most_jumps(ticks left)`, all stop jumping for good, and their `spent` is infinite.
    """
    n = len(x.kets)
    trial = matmul(x.kets, whole)
    is_due = inner(trial, trial) < x.thresholds
    # An accelerator makes the host wait at each turn of the loop, so it takes few and wide ones.
    block = -(-n // 4) if on_accelerator() else min(n, _BLOCK)

    def turn(carry: tuple[Waiters, Array, Tree]) -> tuple[Waiters, Array, Tree]:
        x, left, log = carry
        # Those with most time left go first, so that few stragglers have a block to themselves.
        lengths, lanes = jax.lax.top_k(left.astype(jnp.float32), block)
        some, rest = jax.tree.map(lambda part: part[lanes], (x, left))
        lanes = jnp.where(lengths > 0, lanes, n)
        some, rest, click = _to_next_event(ladder, key, some, rest, lanes)
        x, left = jax.tree.map(lambda part, new: part.at[lanes].set(new, mode="drop"), (x, left), (some, rest))
        return x, left, note(log, click)

    start = x._replace(kets=jnp.where(is_due[:, None], x.kets, trial)), jnp.where(is_due, ticks, 0), log

    def goes_on(carry: tuple[Waiters, Array, Tree]) -> Array:
        x, left, _ = carry
        return (left.astype(jnp.float32) > 0).any() & (x.jumps <= most_jumps(left)).all()

    x, left, log = jax.lax.while_loop(goes_on, turn, start)
    is_endless = (x.jumps > most_jumps(left)).any()
    return x._replace(
        thresholds=jnp.where(is_endless, 0, x.thresholds), spent=jnp.where(is_endless, np.inf, x.spent)
    ), log
