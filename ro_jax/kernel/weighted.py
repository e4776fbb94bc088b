"""A batch of independent weighted trajectories: how they start, and what they carry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree, UInt32

from .._numerics.guarded import divide
from .._numerics.precision import complex_dtype, epsilon, real_dtype
from .._numerics.primitives import derivative_only
from .._numerics.random import START, threefry, uniform
from .._numerics.reim import ReIm, einsum, matmul
from .._numerics.types import KeyWords
from ..equation.functions import Moment
from ..equation.states import Drawn, Mixed, Pure, Start
from .backend import Backend, Cache
from .spectrum import eigenvector_change
from .step import Outcome, advance


class Streams(NamedTuple):
    """The random numbers of a trajectory depend on the key and on its number alone."""

    key: KeyWords
    numbers: UInt32[Array, " n"]


def eigenstates(start: Pure | Mixed) -> tuple[Float[Array, " k"], Complex[Array, "d k"]]:
    """Probabilities and kets, with the derivatives that the density matrix implies."""
    p = jnp.asarray(start.probabilities, real_dtype())
    kets = jnp.asarray(start.kets, complex_dtype())
    if isinstance(start, Pure) or start.rho is None:
        return p, kets
    p = jnp.where(p > 16 * epsilon(), p, 0)
    images = matmul(start.rho, kets)
    change = eigenvector_change(jnp.arange(len(p))[None], p[None], kets.T[None], images.T[None])[0]
    return p + derivative_only(einsum("dk,dk->k", kets.conj(), images).real), kets + change.T


def draw_start(start: Start, streams: Streams) -> tuple[ReIm, Float[Array, " n"]]:
    """The first ket of each trajectory, and zero with the derivative of its log-probability."""
    words = threefry(streams.key, streams.numbers, START)
    if isinstance(start, Drawn):
        keys = jax.random.wrap_key_data(jnp.stack(words, axis=1), impl="threefry2x32")
        return ReIm.of(jax.vmap(start, out_axes=1)(keys)), jnp.zeros(len(streams.numbers))
    p, kets = eigenstates(start)
    bounds = jnp.cumsum(stop_gradient(p))
    index = (bounds[:-1, None] < uniform(words[0]) * bounds[-1] * (1 - 2 * epsilon())).sum(0)
    return ReIm.of(kets[:, index]), derivative_only(divide(p, stop_gradient(p)))[index]


class WeightedBatch(NamedTuple):
    """`score` is zero, with the derivative of the log-probability of the path so far."""

    state: PyTree
    mass: Float[Array, " n"]
    jumps: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    score: Float[Array, " n"]
    cache: Cache | None

    @staticmethod
    def start(backend: Backend[PyTree], start: Start, streams: Streams) -> "WeightedBatch":
        psi, score = draw_start(start, streams)
        zeros = jnp.zeros(len(streams.numbers), real_dtype())
        return WeightedBatch(backend.encode(psi), zeros, zeros, zeros, score, backend.empty_cache())

    @property
    def weight(self) -> Float[Array, " n"]:
        odd = stop_gradient(self.reverse_jumps).astype(jnp.int32) & 1
        return (1 - 2 * odd) * jnp.exp(2 * self.mass)

    def step(
        self, backend: Backend[PyTree], streams: Streams, moment: Moment, gradient: str = "score"
    ) -> tuple["WeightedBatch", Outcome]:
        flow, cache = backend.flow(moment, self.cache)
        through = backend.differentiable and gradient == "straight_through"
        bits = threefry(streams.key, streams.numbers, moment.number)[0]
        state, outcome = advance(flow, self.state, bits, straight_through=through)
        jumps, reverse = outcome.counts(straight_through=through)
        score = self.score
        if backend.differentiable and not through:
            score += derivative_only(outcome.log_probability)
        mass = self.mass + outcome.mass
        return WeightedBatch(state, mass, self.jumps + jumps, self.reverse_jumps + reverse, score, cache), outcome
