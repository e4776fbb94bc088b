"""What differs between a CPU and an accelerator."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .types import AnyArray


def on_accelerator() -> bool:
    """There a loop or a branch on a computed value makes the host wait, so the step does without them."""
    return jax.default_backend() != "cpu"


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
