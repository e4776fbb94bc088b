"""A problem as a solver takes it inside `jax.shard_map`; see `_numerics/transforms/varying.py`."""

import dataclasses
from typing import cast

import jax
from jaxtyping import Array

from .._numerics.transforms.tracing import is_traced, map_nodes
from .._numerics.transforms.varying import entering, staged_entering, varying_axes
from .._numerics.types import Tree
from .._numerics.user_code.programs import Staged
from ..equation.in_time.functions import Traceable
from .motion import own_edges


def on_this_device(inputs: Tree) -> tuple[Tree, frozenset[str]]:
    """Return the inputs, typed alike on all devices, and the axes along which the results will vary."""
    axes = varying_axes(inputs)
    if not axes:
        return inputs, axes

    def enter(node: object) -> object:
        if isinstance(node, Staged):
            return staged_entering(node, axes)
        return entering(cast(Array, node), axes) if is_traced(node) else node

    staged = map_nodes(_staged, inputs, Traceable)
    return jax.tree.map(enter, staged, is_leaf=lambda node: isinstance(node, Staged)), axes


def _staged(function: Traceable) -> Traceable:
    """Return the function staged as a program. The program hides its tables, so their edges are stored beside it."""
    traced = function.traced._replace(seen_edges=tuple(own_edges(function, corners=False)))
    return dataclasses.replace(function.staged(), traced=traced)
