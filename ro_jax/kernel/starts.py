"""The random streams of trajectories, and the states that they start in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int, UInt32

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
    """The random numbers of a trajectory depend on the key and on its number alone."""

    key: KeyWords
    numbers: UInt32[Array, " n"]

    def words(self, step: Index) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
        return threefry(self.key, self.numbers, step)

    def opposed(self, *, paired: bool) -> tuple["Streams", Float[Array, " n"]]:
        """For diffusion: the streams of the noise, and its signs. Trajectories 2i and 2i + 1 may be a pair."""
        if not paired:
            return self, jnp.ones(len(self.numbers), real_dtype())
        return Streams(self.key, self.numbers >> 1), 1 - 2 * (self.numbers & 1).astype(real_dtype())


def generic_ket(dim: int) -> ReIm:
    return ReIm.of(jnp.exp(1j * jnp.arange(dim, dtype=float) ** 1.5)[:, None] / dim**0.5)


def eigenstates(start: Pure | Mixed) -> tuple[Float[Array, " k"], Complex[Array, "d k"]]:
    """Probabilities and kets, with the derivatives that the density matrix implies."""
    p = jnp.asarray(start.probabilities, real_dtype())
    kets = jnp.asarray(start.kets, complex_dtype())
    if isinstance(start, Pure) or start.rho is None:
        return p, kets
    p = jnp.where(p > 16 * epsilon(), p, 0)
    change = derivative_only(matmul(kets.conj().T, matmul(start.rho, kets)))
    turns = coupling(p[None], p[:, None]) * (1 - np.eye(len(p)))
    return p + jnp.diagonal(change).real, kets + derivative_only(matmul(kets, turns * change))


def draw_index(p: AnyArray, streams: Streams) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """One of several starts for each trajectory, and zero with the derivative of its log-probability."""
    p = jnp.asarray(p, real_dtype())
    bounds = jnp.cumsum(stop_gradient(p))
    index = (bounds[:-1, None] < uniform(streams.words(START)[0]) * bounds[-1] * (1 - 2 * epsilon())).sum(0)
    return index, derivative_only(divide(p, stop_gradient(p)))[index]


def draw_kets(start: Start, streams: Streams) -> tuple[ReIm, Float[Array, " n"]]:
    if isinstance(start, Drawn):
        keys = jax.random.wrap_key_data(jnp.stack(streams.words(START), axis=1), impl="threefry2x32")
        return ReIm.of(jax.vmap(start, out_axes=1)(keys)), jnp.zeros(len(streams.numbers))
    p, kets = eigenstates(definite(start, "a state vector"))
    index, score = draw_index(p, streams)
    return ReIm.of(kets[:, index]), score
