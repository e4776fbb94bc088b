"""The loop that reverse mode can follow. It recomputes what it does not store, so its memory grows as √turns."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._numerics.transforms.tracing import rematerialised
from .._numerics.types import Index, Tree

Rows = TypeVar("Rows")
Branch: TypeAlias = Callable[[Array, Callable[[PyTree], PyTree], PyTree], PyTree]
"""It applies a function to a carry if a condition holds, as `Execution.when` does."""


@custom_vmap
def largest(count: Array) -> Array:
    """The count itself. Under `vmap` it is the largest of the batch, so that a branch on it can still skip work."""
    return count


@largest.def_vmap
def _(size: int, batched: Sequence[bool], count: Array) -> tuple[Array, bool]:
    return largest(count.max()), False


def recomputing_loop(
    turn: Callable[[Tree, Array], tuple[Tree, tuple[Rows, Array]]],
    carry: Tree,
    table: Rows,
    count: Index,
    limit: int,
    when: Branch,
) -> tuple[Tree, Rows]:
    """Run `turn(carry, i)` for i below `count`, which is at most `limit`, and return the last carry and the table.

    A turn returns the new carry, and a row with the place in the `table` to which it is added. The turns run in
    blocks of √limit. Reverse mode stores the carry before each block, and before each turn of the block at hand.
    The last block runs to its end, so the turns from `count` on must change nothing.
    """
    side = math.isqrt(limit - 1) + 1
    turns = jnp.arange(side, dtype=jnp.int32)
    no_rows = jax.tree.map(lambda rows: jnp.zeros((side, *rows.shape[1:]), rows.dtype), table), 0 * turns

    def block(carry: Tree, first: Array) -> tuple[Tree, tuple[Rows, Array]]:
        def run(skipped: tuple[Tree, PyTree]) -> tuple[Tree, PyTree]:
            return jax.lax.scan(rematerialised(turn, prevent_cse=False), skipped[0], first + turns)

        return when(first < count, run, (carry, no_rows))

    def add_block(so_far: tuple[Tree, Rows], first: Array) -> tuple[tuple[Tree, Rows], None]:
        carry, (rows, places) = rematerialised(block, prevent_cse=False)(so_far[0], first)
        return (carry, jax.tree.map(lambda all_, new: all_.at[places].add(new, mode="drop"), so_far[1], rows)), None

    return jax.lax.scan(add_block, (carry, table), jnp.arange(0, limit, side, dtype=jnp.int32))[0]


def empty_table(row: Rows, length: int) -> Rows:
    """Zeros for `length` rows that are shaped as `row`."""
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), row)
