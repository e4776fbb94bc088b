"""Work that only a few trajectories need, such as a jump, is done on small groups that are gathered from the batch."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.types import Tree


class Few(NamedTuple):
    """Some trajectories of a batch. `lanes` are their positions in it, or None for the whole batch.

    A position past the end only pads the group to its fixed size, and what is computed for it is dropped.
    """

    lanes: Int[Array, " size"] | None = None

    def _index(self, axis: int) -> tuple[object, ...]:
        return (self.lanes,) if axis == 0 else (..., self.lanes)

    def take(self, tree: Tree, axis: int = -1) -> Tree:
        """Their part of every array. The trajectories lie along the last axis, or the first."""
        if self.lanes is None:
            return tree
        return jax.tree.map(lambda array: array.at[self._index(axis)].get(mode="clip"), tree)

    def put(self, tree: Tree, parts: Tree, axis: int = -1) -> Tree:
        """The arrays with their part replaced."""
        if self.lanes is None:
            return parts
        return jax.tree.map(lambda array, part: array.at[self._index(axis)].set(part, mode="drop"), tree, parts)


Update: TypeAlias = Callable[[Few, Tree], Tree]
"""It takes some trajectories and the arrays of the whole batch, and returns those arrays with their part renewed."""


def update_once(needed: Bool[Array, " n"], update: Update[Tree], batch: Tree, size: int) -> Tree:
    """Update each `needed` trajectory, in groups of `size`."""
    n = len(needed)
    if n == 1:
        # XLA would see that the body of a loop is always the same, and run it whether it is needed or not.
        return jax.lax.cond(needed[0], lambda batch: update(Few(), batch), lambda same: same, batch)
    # These are the lanes that are needed, and then n. `jnp.nonzero` takes twice as many kernels.
    places = jnp.where(needed, jnp.cumsum(needed, dtype=jnp.int32) - 1, n + size)
    lanes = jnp.full(n + size, n, jnp.int32).at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")

    def update_group(i: Array, batch: Tree) -> Tree:
        return update(Few(jax.lax.dynamic_slice_in_dim(lanes, i * size, size)), batch)

    return jax.lax.fori_loop(0, (needed.sum() + size - 1) // size, update_group, batch)


def update_until_done(
    work_left: Callable[[Tree], Float[Array, " n"]], update: Update[Tree], batch: Tree, size: int
) -> Tree:
    """Update groups of `size` until no trajectory has work left.

    Those with the most work go first, so that few stragglers end with a group to themselves.
    """

    def update_group(batch: Tree) -> Tree:
        work = work_left(batch).astype(jnp.float32)
        most, lanes = jax.lax.top_k(work, size)
        return update(Few(jnp.where(most > 0, lanes, len(work))), batch)

    return jax.lax.while_loop(lambda batch: (work_left(batch).astype(jnp.float32) > 0).any(), update_group, batch)
