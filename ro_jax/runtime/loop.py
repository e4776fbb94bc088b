"""Runs a step function over a grid, and records at the save times."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._numerics.machine.platform import on_accelerator
from .._numerics.transforms.tracing import rematerialised, search, select
from .._numerics.types import Tree
from ..equation.in_time.functions import Moment
from ..planning.grid import MAX_ABSTRACT_STEPS, Grid

Record = TypeVar("Record")
Result = TypeVar("Result")


def block_size(grid: Grid) -> int:
    """The side of the smallest square, on a coarse ladder, that holds every step and save."""
    ticks = (MAX_ABSTRACT_STEPS if grid.is_abstract else int(grid.steps)) + len(grid.saves)
    return math.ceil(2 ** (math.ceil(math.log2(max(ticks, 64))) / 2))


@custom_vmap
def largest(count: Array) -> Array:
    """Under `vmap`, the largest of the batch, so that a `cond` on it can still skip work."""
    return count


@largest.def_vmap
def _(size: int, batched: Sequence[bool], count: Array) -> tuple[Array, bool]:
    return largest(count.max()), False


def integrate(
    step: Callable[[Tree, Moment], Tree],
    record: Callable[[Tree, Array], Record],
    carry: Tree,
    grid: Grid | Moment,
    block: int | None,
) -> tuple[Tree, Record]:
    """The last carry of `step(carry, moment)`, and `record(carry, s)` stacked over the save times, from the first.

    With a `block` size the loop can be differentiated in reverse mode. It then stores one carry
    for each block and each step within a block, so memory grows as the square root of the steps.

    In place of a grid, moments that are stacked have a save after every step. A `block` then stores only the carries,
    and a CPU skips the steps of length zero.
    """
    if isinstance(grid, Moment):

        def and_record(carry: Tree, moment: Moment) -> tuple[Tree, Record]:
            if on_accelerator():
                carry = step(carry, moment)
            else:
                carry = jax.lax.cond(moment.step > 0, step, lambda same, _: same, carry, moment)
            return carry, record(carry, jnp.int32(moment.number + 1))

        last, rows = jax.lax.scan(rematerialised(and_record, prevent_cse=False) if block else and_record, carry, grid)
        return last, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), record(carry, jnp.int32(0)), rows)

    saves = jnp.arange(len(grid.saves), dtype=jnp.int32)
    grid = cast(Grid, jax.tree.map(jnp.asarray, grid))

    def one_step(i: Array, carry: Tree) -> Tree:
        return step(carry, grid.moment(i))

    if grid.segments is not None and (block is None or len(grid.segments.starts) <= 4 * block):
        return _in_segments(one_step, record, carry, grid, differentiable=block is not None)

    if block is None:
        return _from_save_to_save(one_step, record, carry, grid)

    # Steps and saves form one sequence of ticks.
    first_step = grid.saves[0]
    save_ticks = grid.saves - first_step + saves
    end = largest(save_ticks[-1] + 1)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(record, carry, saves[0]))

    def tick(carry: Tree, q: Array) -> tuple[Tree, tuple[Record, Array]]:
        s = jnp.asarray(search(save_ticks, q), jnp.int32)
        kind = jnp.where(s == len(saves), 0, jnp.where(save_ticks[s] == q, 1, 2))
        branches = [
            lambda c: (c, blank),
            lambda c: (c, record(c, s)),
            lambda c: (one_step(jnp.clip(first_step + q - s, 0, jnp.maximum(grid.steps - 1, 0)), c), blank),
        ]
        carry, row = jax.lax.switch(kind, branches, carry)
        return carry, (row, s)

    def run_block(carry: Tree, first: Array) -> tuple[Tree, tuple[Record, Array]]:
        return jax.lax.scan(rematerialised(tick, prevent_cse=False), carry, first + jnp.arange(block, dtype=jnp.int32))

    def skip_block(carry: Tree, first: Array) -> tuple[Tree, tuple[Record, Array]]:
        return carry, jax.tree.map(lambda a: jnp.zeros((block, *a.shape), a.dtype), (blank, saves[0]))

    def outer(state: tuple[Tree, Record], first: Array) -> tuple[tuple[Tree, Record], None]:
        guarded = rematerialised(
            lambda c: jax.lax.cond(first < end, run_block, skip_block, c, first), prevent_cse=False
        )
        carry, (rows, where) = guarded(state[0])
        return (carry, jax.tree.map(lambda full, part: full.at[where].add(part, mode="drop"), state[1], rows)), None

    table = jax.tree.map(lambda a: jnp.zeros((len(saves), *a.shape), a.dtype), blank)
    return jax.lax.scan(outer, (carry, table), block * jnp.arange(block, dtype=jnp.int32))[0]


def _from_save_to_save(
    step: Callable[[Array, Tree], Tree], record: Callable[[Tree, Array], Record], carry: Tree, grid: Grid
) -> tuple[Tree, Record]:
    """`integrate` with loops of unknown length. The rows beyond `grid.used` are zero."""
    # With `jit` it is traced once, for its shapes and for the loop.
    record = jax.jit(record)

    def to_next_save(s: Array, state: tuple[Tree, Record]) -> tuple[Tree, Record]:
        carry = jax.lax.fori_loop(grid.saves[jnp.maximum(s - 1, 0)], grid.saves[s], step, state[0])
        return carry, jax.tree.map(lambda rows, row: rows.at[s].set(row), state[1], record(carry, jnp.int32(s)))

    shapes = jax.eval_shape(record, carry, jnp.int32(0))
    table = jax.tree.map(lambda row: jnp.zeros((len(grid.saves), *row.shape), row.dtype), shapes)
    return jax.lax.fori_loop(0, len(grid.saves) if grid.used is None else grid.used, to_next_save, (carry, table))


def _in_segments(
    step: Callable[[Array, Tree], Tree],
    record: Callable[[Tree, Array], Record],
    carry: Tree,
    grid: Grid,
    *,
    differentiable: bool,
) -> tuple[Tree, Record]:
    """`integrate` without a branch or a loop of unknown length. Steps beyond the end of a segment are thrown away."""
    segments = grid.segments
    assert segments is not None

    def recomputed(function: Callable[..., Result]) -> Callable[..., Result]:
        return rematerialised(function, prevent_cse=False) if differentiable else function

    def segment(carry: Tree, bounds: tuple[Array, Array]) -> tuple[Tree, Record]:
        start, end = bounds

        def guarded(carry: Tree, i: Array) -> tuple[Tree, None]:
            return select(i < end, step(jnp.minimum(i, end - 1), carry), carry), None

        row = record(carry, jnp.asarray(search(grid.saves, start), jnp.int32))
        return jax.lax.scan(recomputed(guarded), carry, start + jnp.arange(segments.length, dtype=jnp.int32))[0], row

    carry, rows = jax.lax.scan(recomputed(segment), carry, (segments.starts, segments.ends))
    last = record(carry, jnp.int32(len(grid.saves) - 1))
    chosen = search(jnp.append(segments.starts, grid.steps), grid.saves)
    return carry, jax.tree.map(lambda earlier, final: jnp.concatenate([earlier, final[None]])[chosen], rows, last)
