"""The operations that are written one way for a CPU and another for an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..types import AnyArray, Tree

_TINY = 9
"""The side of the largest product that is written as a sum: the 3² entries of a qutrit's ρ."""


def devices() -> list[Any]:
    """Those that a run spreads over: all, or what `jax.default_device` names, which is one device or a platform."""
    chosen = jax.config.values["jax_default_device"]
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def on_accelerator() -> bool:
    """There a loop or a branch on a computed value makes the host wait, so the step does without them."""
    is_chosen = jax.config.values["jax_default_device"] is not None
    return (devices()[0].platform if is_chosen else jax.default_backend()) != "cpu"


def einsum(spec: str, *operands: AnyArray) -> Array:
    """`jnp.einsum` at full precision: by default a GPU rounds the factors to ten bits."""
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """At full precision. On an accelerator a product is a kernel of its own, so a tiny one is written as a sum."""
    if on_accelerator() and a.ndim == b.ndim == 2 and max(a.shape) <= _TINY and a.shape[1] == len(b):
        return (jnp.asarray(a)[:, :, None] * b).sum(1)
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def total(x: Array, axis: int) -> Array:
    """A sum over any axis but the last. XLA's own is slow on a CPU, so short ones are written out
    and long ones are, there, products with a row of ones. That spares a qutrit's step a fifth.
    """
    axis %= x.ndim
    if x.shape[axis] <= 4:
        first, *rest = jnp.unstack(x, axis=axis)
        return sum(rest, first)
    if on_accelerator():
        return x.sum(axis)
    before = x.shape[:axis]
    after = x.shape[axis + 1 :]
    if after == (1,):
        return matmul(x[..., 0], jnp.ones(x.shape[axis], x.dtype))[..., None]
    ones = jnp.ones((*before, 1, x.shape[axis]), x.dtype)
    return matmul(ones, x.reshape(*before, x.shape[axis], -1)).reshape(*before, *after)


def sum_by(values: AnyArray, index: AnyArray, count: int) -> Array:
    """Row i of the result is the sum of the rows of `values` whose `index` is i, added in a fixed order.

    A GPU's scatter adds in any order, so there the rows are sorted and summed along a tree.
    """
    if not on_accelerator() or not len(index):
        return jax.ops.segment_sum(values, index, count)
    order = jnp.argsort(index, stable=True)
    labels = jnp.asarray(index)[order].reshape(-1, *[1] * (values.ndim - 1))

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    _, running = jax.lax.associative_scan(join, (labels, jnp.asarray(values)[order]))
    wanted = jnp.arange(count)
    last = jnp.searchsorted(labels.ravel(), wanted, "right", method="scan_unrolled") - 1
    return jnp.where(labels[last] == wanted.reshape(-1, *labels.shape[1:]), running[last], 0)


def uses_library(size: int, largest_own: int) -> bool:
    """LAPACK beats loops across trajectories, except on the smallest matrices, where it takes twice as long."""
    return size > largest_own and not on_accelerator()


def each_matrix(factorise: Callable[[Array], Tree], matrices: Inexact[Array, "n k k"]) -> Tree:
    """A call of LAPACK for each matrix. Given a batch, JAX hands parts of it to its thread pool and waits,
    which never ends when there is a CPU device on every thread of that pool.
    """
    return factorise(matrices) if on_accelerator() else jax.lax.map(factorise, matrices)
