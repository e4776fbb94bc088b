"""A problem as a solver takes it inside `jax.shard_map`; see `_numerics/varying.py`."""

import jax

from .._numerics.programs import Staged
from .._numerics.tracing import is_traced, map_nodes
from .._numerics.types import Tree
from .._numerics.varying import as_invariant, entering, varying_axes
from ..equation.functions import Traceable


def on_this_device(inputs: Tree) -> tuple[Tree, frozenset[str]]:
    """The inputs, typed alike on all devices, and the axes along which the results will vary."""
    axes = varying_axes(inputs)
    if not axes:
        return inputs, axes

    def enter(node: object) -> object:
        if isinstance(node, Staged) and varying_axes(node):
            # Its program already sums over the devices for the arrays that they share.
            return jax.tree.map(as_invariant, node)
        return jax.tree.map(lambda leaf: entering(leaf, axes) if is_traced(leaf) else leaf, node)

    staged = map_nodes(Traceable.staged, inputs, Traceable)
    return jax.tree.map(enter, staged, is_leaf=lambda node: isinstance(node, Staged)), axes
