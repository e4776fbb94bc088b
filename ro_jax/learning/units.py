"""Networks whose span of time and typical rate are arrays, so that compiled code does not depend on them.

A stored Φ has them as constants. It would otherwise have more leaves, which files and users' optimisers count.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._numerics.transforms.tracing import assembled
from .._numerics.types import AnyArray, Tree
from ..phi.fixed_basis import NeuralSplit
from ..phi.network import Network
from ..sites.local_neural import LocalNeural


class _Network(Network):
    span: AnyArray | None  # pyright: ignore[reportIncompatibleVariableOverride]


class _NeuralSplit(NeuralSplit):
    rate: AnyArray | None  # pyright: ignore[reportIncompatibleVariableOverride]


class _LocalNeural(LocalNeural):
    _rate: AnyArray | None  # pyright: ignore[reportIncompatibleVariableOverride]


_VARIABLE: dict[type, tuple[Any, str]] = {
    Network: (_Network, "span"),
    NeuralSplit: (_NeuralSplit, "rate"),
    LocalNeural: (_LocalNeural, "_rate"),
}


def in_any_units(tree: Tree, *, blank: bool = False) -> Tree:
    """With `blank` they are None, as in the trained part of a Φ, which so keeps its leaves."""

    def convert(node: Any) -> Any:
        if type(node) not in _VARIABLE:
            return node
        kind, name = _VARIABLE[type(node)]
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return assembled(
            kind, **in_any_units(fields, blank=blank) | {name: None if blank else np.asarray(fields[name])}
        )

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) in _VARIABLE)
