"""The random streams of trajectories, and the states that they start in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, UInt32

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.random import START, threefry, uniform
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import complex_dtype, epsilon, real_dtype
from .._numerics.transforms.primitives import derivative_only
from .._numerics.types import AnyArray, Index, KeyWords
from ..equation.states import Drawn, Mixed, Pure, Start, definite
from .spectrum import coupling


class Streams(NamedTuple):
    """The random streams of a batch. The draws of a trajectory depend only on the key and on its number."""

    key: KeyWords
    numbers: UInt32[Array, " n"]

    def words(self, step: Index) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
        return threefry(self.key, self.numbers, step)

    def jax_keys(self, step: Index) -> PRNGKeyArray:
        """Return the `words` of a step as JAX keys, one for each trajectory."""
        return jax.random.wrap_key_data(jnp.stack(self.words(step), axis=1), impl="threefry2x32")


class Chunk(NamedTuple):
    """The trajectories that one device runs at once. Lanes that are not `valid` are padding, and count in no sum."""

    streams: Streams
    valid: Bool[Array, " n"]

    @staticmethod
    def first(count: int, key: KeyWords) -> "Chunk":
        """Return the chunk of the first `count` trajectories of a key."""
        return Chunk(Streams(jnp.asarray(key), jnp.arange(count, dtype=jnp.uint32)), jnp.ones(count, bool))


def generic_ket(dim: int) -> ReIm:
    return ReIm.of(jnp.exp(1j * jnp.arange(dim, dtype=float) ** 1.5)[:, None] / dim**0.5)


def eigenstates(start: Pure | Mixed) -> tuple[Float[Array, " k"], Complex[Array, "d k"]]:
    """Return the probabilities and kets of a start, with the derivatives that its density matrix implies."""
    p = jnp.asarray(start.probabilities, real_dtype())
    kets = jnp.asarray(start.kets, complex_dtype())
    if isinstance(start, Pure) or start.rho is None:
        return p, kets
    p = jnp.where(p > 16 * epsilon(), p, 0)
    change = derivative_only(matmul(kets.conj().T, matmul(start.rho, kets)))
    couplings = coupling(p[None], p[:, None]) * (1 - np.eye(len(p)))
    return p + jnp.diagonal(change).real, kets + derivative_only(matmul(kets, couplings * change))


def draw_index(p: AnyArray, streams: Streams) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Draw one of several starts for each trajectory, and return its index and its score.

    The score has the value zero, and the derivative of the log-probability of the draw.
    """
    p = jnp.asarray(p, real_dtype())
    bounds = jnp.cumsum(stop_gradient(p))
    index = (bounds[:-1, None] < uniform(streams.words(START)[0]) * bounds[-1] * (1 - 2 * epsilon())).sum(0)
    return index, derivative_only(divide(p, stop_gradient(p)))[index]


def draw_kets(start: Start, streams: Streams) -> tuple[ReIm, Float[Array, " n"]]:
    """Draw the initial ket of each trajectory, and return the kets and the scores of the draws."""
    if isinstance(start, Drawn):
        return ReIm.of(jax.vmap(start, out_axes=1)(streams.jax_keys(START))), jnp.zeros(len(streams.numbers))
    p, kets = eigenstates(definite(start, "a state vector"))
    index, score = draw_index(p, streams)
    return ReIm.of(kets[:, index]), score
