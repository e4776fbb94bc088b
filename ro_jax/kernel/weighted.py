"""A batch of independent weighted trajectories, and what they carry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from .._numerics.precision import real_dtype
from .._numerics.primitives import derivative_only
from ..equation.functions import Moment
from ..equation.states import Start
from .backend import Backend
from .propagator import Cache
from .starts import Streams
from .step import Outcome


class WeightedBatch(NamedTuple):
    """`score` is zero, with the derivative of the log-probability of the path so far."""

    state: PyTree
    mass: Float[Array, " n"]
    excess: Float[Array, " n"]
    jumps: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    score: Float[Array, " n"]
    cache: Cache | None

    @staticmethod
    def start(backend: Backend[PyTree], start: Start, streams: Streams) -> "WeightedBatch":
        state, score = backend.start(start, streams)
        zeros = jnp.zeros(len(streams.numbers), real_dtype())
        return WeightedBatch(state, zeros, zeros, zeros, zeros, score, backend.empty_cache())

    @property
    def sign(self) -> Float[Array, " n"]:
        odd = stop_gradient(self.reverse_jumps).astype(jnp.int32) & 1
        return (1 - 2 * odd).astype(self.mass.dtype)

    @property
    def log_weight(self) -> Float[Array, " n"]:
        return 2 * self.mass + self.excess

    @property
    def weight(self) -> Float[Array, " n"]:
        return self.sign * jnp.exp(self.log_weight)

    def step(
        self, backend: Backend[PyTree], streams: Streams, moment: Moment, gradient: str = "score"
    ) -> tuple["WeightedBatch", Outcome]:

        through = backend.differentiable and gradient == "straight_through"
        state, cache, outcome = backend.step(self.state, self.cache, streams, moment, straight_through=through)
        jumps, reverse = outcome.counts(straight_through=through)
        score = self.score
        if backend.differentiable and not through:
            score += derivative_only(outcome.log_probability)
        mass = self.mass + outcome.mass
        excess = self.excess if outcome.excess is None else self.excess + outcome.excess
        return WeightedBatch(
            state, mass, excess, self.jumps + jumps, self.reverse_jumps + reverse, score, cache
        ), outcome
