"""Work that only a few trajectories need in a step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.types import Tree

_GROUPS = 16


def on_lanes(needed: Bool[Array, " n"], function: Callable[..., Tree], *args: object) -> Tree:
    """`function(*args)` where it is `needed`, in small groups, and zeros elsewhere. Trajectories come last."""
    n = len(needed)
    group = max(n // _GROUPS, 1)
    order = jnp.nonzero(needed, size=n + group, fill_value=n)[0]

    @jax.jit
    def evaluate(lanes: Array) -> Tree:
        return function(*jax.tree.map(lambda a: a.at[..., lanes].get(mode="clip"), args))

    def body(i: Array, results: Tree) -> Tree:
        lanes = jax.lax.dynamic_slice_in_dim(order, i * group, group)
        return jax.tree.map(lambda full, part: full.at[..., lanes].set(part, mode="drop"), results, evaluate(lanes))

    empty = jax.tree.map(lambda part: jnp.zeros((*part.shape[:-1], n), part.dtype), evaluate.eval_shape(order[:group]))
    return jax.lax.fori_loop(0, (needed.sum() + group - 1) // group, body, empty)
