"""States of any dimension, as kets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.lax import stop_gradient
from jaxtyping import Array

from .._tracing import divide, epsilon, root
from ..equation.generator import Generator
from ..equation.master import MasterEquation
from ..equation.operators import Dense
from ..equation.split import Split, total
from ..phi._validation import is_shifted
from .fusion import together
from .propagator import half_step_action
from .spectrum import Spectrum


class Rates:
    """R = V G V†. For a shifted Φ, V holds the (L_α − c_α)ψ; for any other, the L_α ψ, ψ and Φ."""

    def __init__(self, flow: "KetFlow", psi: Split) -> None:
        self.flow, self.psi = flow, psi
        now, phi = flow.now, flow.phi
        channels = now.channels(psi)
        self.scale = total(jnp.abs(now.rate_matrix).sum(1)[:, None] * stop_gradient(channels).squared_norm(), 0)
        if is_shifted(phi):
            shift = together(phi._shift(flow.eq, psi, channels, flow.t))
            self.vectors = channels.minus(psi.times(shift.map(lambda part: part[:, None])))
            self.weights = now.rate_matrix
            # −Φ/2, apart from a multiple of ψ.
            pull = channels.times(now.weigh(shift).conj().map(lambda part: part[:, None])).sum(0)
        else:
            each = jax.vmap(lambda ket: jnp.asarray(phi(flow.eq, ket, flow.t)), in_axes=1, out_axes=1)
            vector = Split.of(each(psi.join()) * flow.h)
            self.vectors = Split.concatenate([channels, *(v.map(lambda part: part[None]) for v in (psi, vector))])
            self.weights = jax.scipy.linalg.block_diag(now.rate_matrix, jnp.array([[0, 0.5], [0.5, 0]]))
            self.scale += root(stop_gradient(vector).squared_norm())
            pull = vector.times(-0.5)
        velocity = together(pull.minus(now.damping(psi).times(0.5)))
        # The part along ψ, which holds ½(tr R)ψ, only sets the norm and the phase.
        self.drift = together(velocity.minus(psi.times(together(psi.dot(velocity)))))

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.vectors, self.weights, self.scale)

    def sizes(self, picking: bool = False) -> tuple[Array, Array, Array]:
        if picking or self.flow.differentiable or not is_shifted(self.flow.phi):
            return _sizes(self.spectrum.values)

        def positive() -> tuple[Array, Array, Array]:
            trace = total(self.vectors.dot(self.flow.now.weigh(self.vectors)).re, 0)
            return trace, jnp.zeros_like(trace), jnp.zeros_like(trace)

        def signed() -> tuple[Array, Array, Array]:
            return _sizes(Spectrum(self.vectors, self.weights, self.scale).fixed_values)

        return jax.lax.cond(self.flow.positive, positive, signed)

    def pick(self, u: Array, limit: Array) -> tuple[Array, Split]:
        sizes = jnp.abs(self.spectrum.fixed_values)
        bounds = jnp.cumsum(sizes, axis=1)
        u = stop_gradient(jnp.minimum(divide(u, limit), 1))
        index = (bounds < u[:, None] * bounds[:, -1:] * (1 - 4 * epsilon())).sum(1)
        value = jnp.take_along_axis(self.spectrum.values, index[:, None], axis=1)[:, 0]
        return value, self.spectrum.kets(index[:, None]).map(lambda part: part[0])

    def branches(self) -> tuple[Array, Split]:
        values = self.spectrum.values
        return values.T, self.spectrum.kets(jnp.broadcast_to(jnp.arange(values.shape[1]), values.shape))


def _sizes(values: Array) -> tuple[Array, Array, Array]:
    below = jnp.where(values < 0, values, 0)
    return (values - 2 * below).sum(1), -below.sum(1), below.min(1)


class KetFlow:
    """See `flow.Flow`. Unless derivatives are needed, a spectrum is computed only where one is used."""

    def __init__(
        self, eq: MasterEquation, phi: Any, now: Generator, t: Any, h: Any, matrix: Array | None, differentiable: bool
    ) -> None:
        self.eq, self.phi, self.t, self.h = eq, phi, t, h
        self.now, self.matrix, self.differentiable = now.scaled(h), matrix, differentiable
        rates = stop_gradient(self.now.rates)
        if rates.ndim == 2:
            rates = jnp.linalg.eigvalsh(rates)
            rates += 8 * epsilon() * rates[-1]
        self.positive = (rates >= 0).all()

    def turn(self, x: Split) -> Split:
        if self.matrix is not None:
            return Dense(self.matrix).apply(x)
        H = self.now.hamiltonian
        return x if H is None else half_step_action(H, self.h, x, self.differentiable)

    def rate_operator(self, x: Split) -> Rates:
        return Rates(self, x)

    def move(self, x: Split, velocity: Split, fraction: Any) -> Split:
        moved = x.plus(velocity.times(fraction))
        return moved.times(jax.lax.rsqrt(moved.squared_norm()))

    def speed(self, velocity: Split) -> Array:
        return jnp.sqrt(velocity.squared_norm())

    def toward(self, x: Split, targets: Split, amounts: Array) -> Split:
        change = targets.times(targets.dot(x).times(amounts).map(lambda part: part[:, None])).sum(0)
        return change.minus(x.times(x.dot(change)))

    def on_jumps(self, jumped: Array, function: Callable[..., Any], R: Any, *args: Array) -> Any:
        if self.differentiable:
            return function(R, *args)
        n = len(jumped)
        group = max(n // 32, 1)
        order = jnp.nonzero(jumped, size=n + group, fill_value=n)[0]

        def evaluate(lanes: Array) -> Any:
            psi, *rest = jax.tree.map(lambda a: a.at[..., lanes].get(mode="clip"), (R.psi, *args))
            return function(Rates(self, psi), *rest)

        def body(i: Array, results: Any) -> Any:
            lanes = jax.lax.dynamic_slice_in_dim(order, i * group, group)
            return jax.tree.map(lambda full, part: full.at[..., lanes].set(part, mode="drop"), results, evaluate(lanes))

        shapes = jax.eval_shape(evaluate, order[:group])
        empty = jax.tree.map(lambda shape: jnp.zeros((*shape.shape[:-1], n), shape.dtype), shapes)
        return jax.lax.fori_loop(0, (jumped.sum() + group - 1) // group, body, empty)
