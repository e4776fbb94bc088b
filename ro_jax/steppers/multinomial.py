"""Drawing how many members take each jump, at a cost that does not depend on their number."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import epsilon, real_dtype


def binomial(key: Array, n: Array, p: Array) -> Array:
    """Draw binomial counts as integers.

    Where n is beyond the precision of JAX's sampler, a wide distribution is drawn as a normal one, and a narrow one
    with fewer trials. That keeps the mean exactly, and the variance to within 1%.
    """
    safe = 2.0**14 if epsilon() > 1e-10 else 2.0**36
    keys = jax.random.split(key, 3)
    trials = n.astype(real_dtype())
    flipped = p > 0.5
    p = jnp.clip(jnp.where(flipped, 1 - p, p), 0, 1)
    mean = trials * p
    wide = (trials > safe) & (mean > 100)
    fewer = jnp.where(wide, 0, jnp.minimum(trials, safe))
    narrow = jax.random.binomial(keys[0], fewer, jnp.where(wide, 0, divide(mean, fewer)), dtype=real_dtype())
    spread = jnp.sqrt(mean * (1 - p)) * jax.random.normal(keys[1], n.shape)
    whole = jnp.floor(mean)
    normal = whole.astype(n.dtype) + jnp.floor(mean - whole + spread + jax.random.uniform(keys[2], n.shape)).astype(
        n.dtype
    )
    drawn = jnp.clip(jnp.where(wide, normal, jnp.nan_to_num(narrow).astype(n.dtype)), 0, n)
    return jnp.where(flipped, n - drawn, drawn)


def take_edges(key: Array, counts: Array, donors: Array, chances: Array) -> Array:
    """Draw and return how many members take each edge.

    Each member of a state takes edge e out of it with probability `chances[e]`, or stays.
    `counts` has shape (states, replicas), and `chances` and the result (edges, replicas).
    """
    states = len(counts)
    edges = len(donors)
    groups = jnp.where((chances > 0).any(1), donors, states)
    order = jnp.argsort(groups)
    sizes = jnp.bincount(groups, length=states + 1)[:states]
    firsts = jnp.cumsum(sizes) - sizes

    def next_edge(rank: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, rest, moved = carry
        edge = jnp.where(rank < sizes, order[jnp.minimum(firsts + rank, edges - 1)], edges)
        chance = chances.at[edge].get(mode="fill", fill_value=0)
        taken = binomial(jax.random.fold_in(key, rank), left, divide(chance, jnp.maximum(rest, chance)))
        return left - taken, rest - chance, moved.at[edge].set(taken, mode="drop")

    start = counts, jnp.ones(counts.shape, chances.dtype), jnp.zeros(chances.shape, counts.dtype)
    return jax.lax.fori_loop(0, sizes.max(), next_edge, start)[2]
