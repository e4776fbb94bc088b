"""Networks whose span of time and typical rate are arrays, so that compiled code does not depend on them.

A module names such a field in its class attribute `_unit`. A stored Φ has the field as a constant. It would otherwise
have more leaves, which files and users' optimisers count.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._numerics.transforms.tracing import assembled
from .._numerics.types import Tree


@functools.cache
def _with_variable_unit(kind: Any) -> Any:
    """A subclass in which that field is a leaf."""
    return type(kind)(kind.__name__, (kind,), {"__annotations__": {kind._unit: Any}, "__module__": kind.__module__})


def _has_constant_unit(node: object) -> bool:
    return "_unit" in vars(type(node))


def in_any_units(tree: Tree, *, blank: bool = False) -> Tree:
    """Make those fields arrays. With `blank` they are None, as in the trained part of a Φ, which keeps its leaves."""

    def convert(node: Any) -> Any:
        if not _has_constant_unit(node):
            return node
        fields = in_any_units(
            {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}, blank=blank
        )
        fields[node._unit] = None if blank else np.asarray(fields[node._unit])
        return assembled(_with_variable_unit(type(node)), **fields)

    return jax.tree.map(convert, tree, is_leaf=_has_constant_unit)
