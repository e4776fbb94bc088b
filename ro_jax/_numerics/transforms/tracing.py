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
    """Return the outermost nodes of one type in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_nodes(change: Callable[[Node], object], tree: Tree, kind: type[Node]) -> Tree:
    """Return the pytree with `change` applied to its outermost nodes of one type."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node, tree, is_leaf=lambda node: isinstance(node, kind)
    )


def assembled(kind: type[Node], **fields: object) -> Node:
    """Build a module from the values of all its fields, without calling its constructor."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replaced(module: Node, **changes: object) -> Node:
    """Return a copy with some fields changed. Unlike `dataclasses.replace`, this allows a custom constructor."""
    return assembled(type(module), **vars(module) | changes)


def frozen(tree: Tree) -> Tree:
    """Return the pytree with `stop_gradient` applied to its traced leaves."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def increment(value: AnyArray) -> Array:
    """Return zero with the derivatives of `value` to all orders."""
    return jnp.subtract(value, frozen(value))


def known(value: object) -> np.ndarray | None:
    """Return the value as a NumPy array, or None if it is abstract. Under `jax.grad` alone it is known."""
    value = frozen(value)
    return None if is_traced(value) else np.asarray(value)


def concrete(tree: Any) -> Any:
    """Return the pytree without derivatives. Known leaves become NumPy floats, so results from them are known too."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf, float), frozen(tree))


def when_known(function: Callable[..., None], *values: object) -> None:
    """Call the function on the values now, or from compiled code if they are traced."""
    values = frozen(values)
    if is_traced(values):
        jax.debug.callback(function, *values)
    else:
        function(*values)


def select(condition: Array, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def either(condition: Array | bool, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Branch as `jax.lax.cond` does, but at trace time if the condition is a Python bool."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def add(a: Tree, b: Tree, factor: Scalar = 1.0) -> Tree:
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def search(ordered: AnyArray, value: Scalar | Index, side: str = "left") -> AnyArray:
    """Return the indices that `searchsorted` gives, without a loop in compiled code."""
    if not is_traced(ordered, value):
        return np.searchsorted(ordered, value, side)  # pyright: ignore[reportCallIssue, reportArgumentType]
    small = len(ordered) * np.size(value) <= 512
    return jnp.searchsorted(ordered, value, side, method="compare_all" if small else "scan_unrolled")


def power_of_two(count: int) -> int:
    """Return the least power of two that is at least `count`. Padding to it keeps the compiled shapes few."""
    return 1 << max(count - 1, 0).bit_length()


def padded(values: AnyArray, length: int) -> AnyArray:
    """Return the array extended to `length` rows by repeating its last row."""
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    return values if len(values) == length else (jnp if is_traced(values) else np).pad(values, widths, mode="edge")


def is_staging() -> bool:
    """Return whether the caller is inside `jit`, where even a call with concrete arguments gives a tracer."""
    return is_traced(jax.device_put(0))
