"""States of any dimension, as kets."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics.guarded import divide, root
from .._numerics.precision import complex_dtype, epsilon, real_dtype
from .._numerics.primitives import fused
from .._numerics.reim import ReIm, total
from .._numerics.types import Scalar, Tree
from ..equation.functions import Moment, pin
from ..equation.generator import Generator
from ..equation.master import MasterEquation, channel_count, constant_hamiltonian, generator
from ..operators.dense import Dense
from ..phi.base import Phi, for_each_ket
from .backend import Backend, Cache, Tuning
from .flow import RateSizes
from .propagator import half_step_action, half_step_matrix, uses_matrix
from .spectrum import Spectrum


class StateVectorBackend(Backend[ReIm]):
    def encode(self, psi: ReIm) -> ReIm:
        return psi

    def decode(self, x: ReIm) -> ReIm:
        return x

    def infidelity(self, a: ReIm, b: ReIm) -> Array:
        return b.minus(a.times(a.dot(b).map(lambda part: part[..., None, :]))).squared_norm()

    def empty_cache(self) -> Cache | None:
        H = constant_hamiltonian(self.eq)
        if H is None or not uses_matrix(H, constant=True):
            return None
        return Cache(jnp.zeros((), real_dtype()), jnp.eye(self.eq.dim, dtype=complex_dtype()))

    def flow(self, moment: Moment, cache: Cache | None = None) -> tuple["StateVectorFlow", Cache | None]:
        eq = pin(self.eq, moment)
        now = generator(eq, moment.time)
        H = now.hamiltonian
        h = moment.step

        def rebuilt() -> Cache:
            assert H is not None
            return Cache(jnp.asarray(h, real_dtype()), half_step_matrix(H, h, differentiable=self.differentiable))

        if cache is not None:
            cache = cast(Cache, jax.lax.cond(jnp.abs(cache.step - h) <= 1e-11 * h, lambda: cache, rebuilt))
            matrix = cache.matrix
        else:
            matrix = rebuilt().matrix if H is not None and uses_matrix(H, constant=False) else None
        return StateVectorFlow(eq, self.phi, now, moment, matrix, differentiable=self.differentiable), cache

    def tuning(self, rows: int) -> Tuning:
        d = self.eq.dim
        return Tuning(
            numbers=max(2 * d * max(channel_count(self.eq) + 2, rows), 4 * self.phi.hidden_width()),
            least_lanes=8,
            pilot=64 if d <= 64 else 8,
            training_pace=0.33,
            resolved_activity=1.0,
            rough=True,
            stored_numbers=d**2,
        )


class StateVectorRateOperator:
    """R = V G V†. For a shifted Φ, V holds the (L_α − c_α)ψ; for any other, the L_α ψ, ψ and Φ."""

    def __init__(self, flow: "StateVectorFlow", psi: ReIm) -> None:
        self.flow = flow
        self.psi = psi
        now = flow.now
        phi = flow.phi
        channels = now.channels(psi)
        self.scale = total(jnp.abs(now.rate_matrix).sum(1)[:, None] * stop_gradient(channels).squared_norm(), 0)
        shift = phi.channel_shifts(flow.eq, psi, channels, flow.t)
        self.shifted = shift is not None
        if shift is not None:
            shift = fused(shift)
            self.vectors = channels.minus(psi.times(shift.map(lambda part: part[:, None])))
            self.weights = now.rate_matrix
            # −Φ/2, apart from a multiple of ψ.
            pull = channels.times(now.weigh(shift).conj().map(lambda part: part[:, None])).sum(0)
        else:
            vector = ReIm.of(for_each_ket(phi, flow.eq, psi, flow.t) * flow.h)
            self.vectors = ReIm.concatenate([channels, *(v.map(lambda part: part[None]) for v in (psi, vector))])
            self.weights = jax.scipy.linalg.block_diag(now.rate_matrix, jnp.array([[0, 0.5], [0.5, 0]]))
            self.scale += root(stop_gradient(vector).squared_norm())
            pull = vector.times(-0.5)
        velocity = fused(pull.minus(now.damping(psi).times(0.5)))
        # The part along ψ, which holds ½(tr R)ψ, only sets the norm and the phase.
        self.drift = fused(velocity.minus(psi.times(fused(psi.dot(velocity)))))

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.vectors, self.weights, self.scale)

    def sizes(self, *, picking: bool = False) -> RateSizes:
        if picking or self.flow.differentiable or not self.shifted:
            return _sizes(self.spectrum.values)

        def positive() -> RateSizes:
            trace = total(self.vectors.dot(self.flow.now.weigh(self.vectors)).re, 0)
            return RateSizes(trace, jnp.zeros_like(trace), jnp.zeros_like(trace))

        def signed() -> RateSizes:
            return _sizes(Spectrum(self.vectors, self.weights, self.scale).fixed_values)

        return jax.lax.cond(self.flow.positive, positive, signed)

    def pick(self, u: Array, limit: Array) -> tuple[Array, ReIm]:
        sizes = jnp.abs(self.spectrum.fixed_values)
        bounds = jnp.cumsum(sizes, axis=1)
        u = stop_gradient(jnp.minimum(divide(u, limit), 1))
        index = (bounds < u[:, None] * bounds[:, -1:] * (1 - 4 * epsilon())).sum(1)
        value = jnp.take_along_axis(self.spectrum.values, index[:, None], axis=1)[:, 0]
        return value, self.spectrum.kets(index[:, None]).map(lambda part: part[0])

    def branches(self) -> tuple[Array, ReIm]:
        values = self.spectrum.values
        return values.T, self.spectrum.kets(jnp.broadcast_to(jnp.arange(values.shape[1]), values.shape))

    def where_jumped(self, jumped: Array, function: Callable[..., Tree], *args: Array) -> Tree:
        """Few trajectories jump in a step, so they are gathered into small groups."""
        if self.flow.differentiable:
            return function(self, *args)
        n = len(jumped)
        group = max(n // 32, 1)
        order = jnp.nonzero(jumped, size=n + group, fill_value=n)[0]

        def evaluate(lanes: Array) -> Tree:
            psi, *rest = jax.tree.map(lambda a: a.at[..., lanes].get(mode="clip"), (self.psi, *args))
            return function(self.flow.rate_operator(psi), *rest)

        def body(i: Array, results: Tree) -> Tree:
            lanes = jax.lax.dynamic_slice_in_dim(order, i * group, group)
            return jax.tree.map(lambda full, part: full.at[..., lanes].set(part, mode="drop"), results, evaluate(lanes))

        shapes = jax.eval_shape(evaluate, order[:group])
        empty = jax.tree.map(lambda shape: jnp.zeros((*shape.shape[:-1], n), shape.dtype), shapes)
        return jax.lax.fori_loop(0, (jumped.sum() + group - 1) // group, body, empty)


def _sizes(values: Array) -> RateSizes:
    below = jnp.where(values < 0, values, 0)
    return RateSizes((values - 2 * below).sum(1), -below.sum(1), below.min(1))


class StateVectorFlow:
    """See `flow.Flow`. Unless derivatives are needed, a spectrum is computed only where one is used."""

    def __init__(
        self,
        eq: MasterEquation,
        phi: Phi,
        now: Generator,
        moment: Moment,
        matrix: Array | None,
        *,
        differentiable: bool,
    ) -> None:
        self.eq = eq
        self.phi = phi
        self.t = moment.time
        self.h = moment.step
        self.now = now.scaled(self.h)
        self.matrix = matrix
        self.differentiable = differentiable
        rates = stop_gradient(self.now.rates)
        if rates.ndim == 2:
            rates = jnp.linalg.eigvalsh(rates)
            rates += 8 * epsilon() * rates[-1]
        self.positive = (rates >= 0).all()

    def turn(self, x: ReIm) -> ReIm:
        if self.matrix is not None:
            return Dense(self.matrix).apply(x)
        H = self.now.hamiltonian
        return x if H is None else half_step_action(H, self.h, x, differentiable=self.differentiable)

    def rate_operator(self, x: ReIm) -> StateVectorRateOperator:
        return StateVectorRateOperator(self, x)

    def move(self, x: ReIm, velocity: ReIm, fraction: Scalar) -> ReIm:
        moved = x.plus(velocity.times(fraction))
        return moved.times(jax.lax.rsqrt(moved.squared_norm()))

    def speed(self, velocity: ReIm) -> Array:
        return jnp.sqrt(velocity.squared_norm())

    def toward(self, x: ReIm, targets: ReIm, amounts: Array) -> ReIm:
        change = targets.times(targets.dot(x).times(amounts).map(lambda part: part[:, None])).sum(0)
        return change.minus(x.times(x.dot(change)))
