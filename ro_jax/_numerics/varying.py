"""Running inside `jax.shard_map`, which tracks in each array's type the axes along which it varies.

A loop must keep those types, and a library's loop whose counter starts at zero does not. So a solver's inputs are
all made to vary, and are then typed as if none did. Nothing inside talks to another device, so nothing there needs
the types. The results get them back.
"""

import jax
from jaxtyping import Array

from .primitives import retyped
from .tracing import is_traced
from .types import AnyArray, Tree


def varying_axes(*trees: object) -> frozenset[str]:
    leaves = (leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def as_varying(x: AnyArray, axes: frozenset[str]) -> AnyArray:
    """The same array on each device, with another type. Derivatives are not summed over devices either."""
    return x if varying_axes(x) == axes else retyped(x, axes)


def as_invariant(x: AnyArray) -> AnyArray:
    return as_varying(x, frozenset())


def entering(x: Array, axes: frozenset[str]) -> AnyArray:
    """The derivative by an input that devices share is the sum of theirs, which `pcast` sees to."""
    missing = tuple(sorted(axes - varying_axes(x)))
    return as_invariant(jax.lax.pcast(x, missing, to="varying") if missing else x)


def leaving(tree: Tree, axes: frozenset[str]) -> Tree:
    return jax.tree.map(lambda leaf: as_varying(leaf, axes) if is_traced(leaf) else leaf, tree) if axes else tree
