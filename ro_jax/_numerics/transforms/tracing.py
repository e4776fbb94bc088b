"""Small tools for code that runs both eagerly and under JAX's transformations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..types import AnyArray, Index, Scalar, Tree

Node = TypeVar("Node")

rematerialised = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def nodes_of(tree: object, kind: type[Node]) -> list[Node]:
    """The outermost nodes of one type in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_nodes(change: Callable[[Node], object], tree: Tree, kind: type[Node]) -> Tree:
    """The pytree with `change` applied to its outermost nodes of one type."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node, tree, is_leaf=lambda node: isinstance(node, kind)
    )


def assembled(kind: type[Node], **fields: object) -> Node:
    """A module from all its fields, without its constructor."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` on the traced leaves of any pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def increment(value: AnyArray) -> Array:
    """Zero, with the derivatives of `value` to all orders."""
    return jnp.subtract(value, frozen(value))


def known(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is abstract. Under a bare `jax.grad` it is known."""
    value = frozen(value)
    return None if is_traced(value) else np.asarray(value)


def concrete(tree: Any) -> Any:
    """Without derivatives, and as NumPy's floats where it is known, so that what follows from it is known too."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf, float), frozen(tree))


def when_known(function: Callable[..., None], *values: object) -> None:
    """Call it now, or when compiled code has the values."""
    values = frozen(values)
    if is_traced(values):
        jax.debug.callback(function, *values)
    else:
        function(*values)


def select(condition: Array, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def add(a: Tree, b: Tree, factor: Scalar = 1.0) -> Tree:
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def search(ordered: AnyArray, value: Scalar | Index, side: str = "left") -> AnyArray:
    """`searchsorted`, without a loop in compiled code."""
    if not is_traced(ordered, value):
        return np.searchsorted(ordered, value, side)  # pyright: ignore[reportCallIssue, reportArgumentType]
    small = len(ordered) * np.size(value) <= 512
    return jnp.searchsorted(ordered, value, side, method="compare_all" if small else "scan_unrolled")


def power_of_two(count: int) -> int:
    """The least one that is at least `count`. Padding to it keeps the number of compiled shapes small."""
    return 1 << max(count - 1, 0).bit_length()


def padded(values: AnyArray, length: int) -> AnyArray:
    """With its last row repeated up to `length` rows."""
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    return values if len(values) == length else (jnp if is_traced(values) else np).pad(values, widths, mode="edge")


def is_staging() -> bool:
    """Whether the caller is inside `jit`, where even a call with concrete arguments gives a tracer."""
    return is_traced(jax.device_put(0))
