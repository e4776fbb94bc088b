"""A batch of independent weighted trajectories: how they start, and what they carry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._tracing import complex_dtype, divide, epsilon, real_dtype, variation
from ..equation.split import Split, einsum, matmul
from ..equation.states import Drawn, Mixed, Pure, Start
from ..kernel.random import START, threefry, uniform
from ..kernel.spectrum import eigenvector_change
from ..kernel.step import Outcome, advance
from ..kernel.stepper import Stepper


def eigenstates(start: Pure | Mixed) -> tuple[Array, Array]:
    """Probabilities (k,) and kets (d, k), with the derivatives that the density matrix implies."""
    if isinstance(start, Pure):
        return jnp.ones(1), jnp.asarray(start.ket, complex_dtype())[:, None]
    p, kets = jnp.asarray(start.probabilities, real_dtype()), jnp.asarray(start.kets, complex_dtype())
    if start.rho is None:
        return p, kets
    p = jnp.where(p > 16 * epsilon(), p, 0)
    images = matmul(start.rho, kets)
    change = eigenvector_change(jnp.arange(len(p))[None], p[None], kets.T[None], images.T[None])[0]
    return p + variation(einsum("dk,dk->k", kets.conj(), images).real), kets + change.T


def draw_start(start: Start, key: Array, numbers: Array) -> tuple[Split, Array]:
    """The first ket of each numbered trajectory, and the variation of its log-probability."""
    words = threefry(key, numbers, START)
    if isinstance(start, Drawn):
        keys = jax.random.wrap_key_data(jnp.stack(words, axis=1), impl="threefry2x32")
        return Split.of(jax.vmap(start, out_axes=1)(keys)), jnp.zeros(len(numbers))
    p, kets = eigenstates(start)
    bounds = jnp.cumsum(stop_gradient(p))
    index = (bounds[:-1, None] < uniform(words[0]) * bounds[-1] * (1 - 2 * epsilon())).sum(0)
    return Split.of(kets[:, index]), variation(divide(p, stop_gradient(p)))[index]


class Walkers(NamedTuple):
    """`score` is zero, with the derivative of the log-probability of the path so far."""

    state: Any
    mass: Array
    jumps: Array
    reverse_jumps: Array
    score: Array
    cache: Any

    @staticmethod
    def start(stepper: Stepper, start: Start, key: Array, numbers: Array) -> "Walkers":
        psi, score = draw_start(start, key, numbers)
        zeros = jnp.zeros(len(numbers), real_dtype())
        return Walkers(stepper.encode(psi), zeros, zeros, zeros, score, stepper.empty_cache())

    @property
    def weight(self) -> Array:
        odd = stop_gradient(self.reverse_jumps).astype(jnp.int32) & 1
        return (1 - 2 * odd) * jnp.exp(2 * self.mass)

    def step(
        self, stepper: Stepper, key: Array, numbers: Array, i: Array, t: Array, h: Array, gradient: str, row: Any = None
    ) -> tuple["Walkers", Outcome]:
        flow, cache = stepper.flow(i if row is None else row, t, h, self.cache)
        through = stepper.differentiable and gradient == "straight_through"
        state, outcome = advance(flow, self.state, threefry(key, numbers, i)[0], through)
        jumps, reverse = outcome.counts(through)
        score = self.score
        if stepper.differentiable and not through:
            score += variation(outcome.log_probability)
        mass = self.mass + outcome.mass
        return Walkers(state, mass, self.jumps + jumps, self.reverse_jumps + reverse, score, cache), outcome
