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
    """Return the devices that a run uses: all, or the one device or platform that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def on_accelerator() -> bool:
    """Return whether the run is on an accelerator.

    There a loop or a branch on a computed value makes the host wait, so the step avoids them.
    """
    is_chosen = jax.config.values["jax_default_device"] is not None
    return (devices()[0].platform if is_chosen else jax.default_backend()) != "cpu"


def einsum(spec: str, *operands: AnyArray) -> Array:
    """Return `jnp.einsum` at full precision. By default a GPU would round the factors to ten bits."""
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """Return a @ b at full precision. On an accelerator a tiny product is written as a sum, which saves a kernel."""
    if on_accelerator() and a.ndim == b.ndim == 2 and max(a.shape) <= _TINY and a.shape[1] == len(b):
        return (jnp.asarray(a)[:, :, None] * b).sum(1)
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def total(x: Array, axis: int) -> Array:
    """Return the sum over one axis, which may be any but the last.

    XLA's own sum is slow on a CPU, so a short sum is written out, and on a CPU a long one is a product with a row of
    ones. That saves a fifth of the time of a qutrit's step.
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
    """Return an array whose row i is the sum of the rows of `values` whose `index` is i, added in a fixed order.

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


def short_loop(count: int, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """Run `jax.lax.fori_loop` for a few small iterations, unrolled on an accelerator so that XLA can fuse them."""
    return jax.lax.fori_loop(0, count, body, carry, unroll=on_accelerator())


def short_scan(body: Callable[[Tree, Array], tuple[Tree, Any]], carry: Tree, count: int) -> tuple[Tree, Any]:
    """Run `jax.lax.scan` over the numbers below `count`. On an accelerator, up to four iterations are unrolled."""
    return jax.lax.scan(body, carry, jnp.arange(count), unroll=on_accelerator() and count <= 4)


def cache_can_deadlock() -> bool:
    """Return whether the persistent cache is in use across several CPU hosts.

    JAX 0.12 then hangs in a `psum` that one process has loaded from the cache.
    """
    settings = jax.config.values
    cached = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return bool(cached) and jax.process_count() > 1 and not on_accelerator()


def uses_library(size: int, largest_own: int) -> bool:
    """Return whether LAPACK should factorise matrices of this size.

    On a CPU it is faster than loops across trajectories, except on the smallest matrices, where it takes twice as long.
    """
    return size > largest_own and not on_accelerator()


def each_matrix(factorise: Callable[[Array], Tree], matrices: Inexact[Array, "n k k"]) -> Tree:
    """Apply `factorise` to a batch of matrices, on a CPU with one call of LAPACK for each.

    Given a whole batch, JAX hands parts of it to its thread pool and waits. That deadlocks when there is a CPU device
    on every thread of the pool.
    """
    return factorise(matrices) if on_accelerator() else jax.lax.map(factorise, matrices)
