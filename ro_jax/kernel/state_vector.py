"""States of any dimension, as kets."""

import copy
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics.guarded import divide, root
from .._numerics.jacobi import eigh
from .._numerics.matrices import adjoint, combined, product, shared
from .._numerics.platform import on_accelerator
from .._numerics.precision import epsilon
from .._numerics.primitives import fused
from .._numerics.reim import ReIm, matmul, total
from .._numerics.tracing import select
from .._numerics.types import Scalar, Tree
from ..equation.functions import Moment, pin
from ..equation.generator import Generator
from ..equation.master import MasterEquation, channel_count, constant_hamiltonian, generator
from ..operators.dense import Dense
from ..phi.base import for_each_ket
from .backend import Tuning, WholeBackend
from .cuts import ByChannel, Cut, cut_of
from .flow import Jump, RateSizes
from .propagator import Cache, first_cache, half_step_action, half_step_matrix, uses_matrix
from .rare import on_lanes
from .spectrum import Spectrum
from .thinning import thinned_sizes


class StateVectorBackend(WholeBackend[ReIm]):
    def encode(self, psi: ReIm) -> ReIm:
        return psi

    def decode(self, x: ReIm) -> ReIm:
        return x

    def infidelity(self, a: ReIm, b: ReIm) -> Array:
        return b.minus(a.times(a.dot(b).map(lambda part: part[..., None, :]))).squared_norm()

    def empty_cache(self) -> Cache | None:
        H = constant_hamiltonian(self.eq)
        return first_cache(H) if H is not None and uses_matrix(H, constant=True) else None

    def flow(self, moment: Moment, cache: Cache | None = None) -> tuple["StateVectorFlow", Cache | None]:
        eq = pin(self.eq, moment)
        now = generator(eq, moment.time)
        H = now.hamiltonian
        h = moment.step
        matrix = None
        if H is not None and cache is not None:
            matrix, cache = cache.at(H, h, self.loops)
        elif H is not None and uses_matrix(H, constant=False):
            matrix = half_step_matrix(H.dense(), h, self.loops)
        return StateVectorFlow(self, eq, now.scaled(h), moment, matrix), cache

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
            workspace=24 * min(d, channel_count(self.eq) + 2) ** 2,
        )


class StateVectorRateOperator:
    """R = V G V†. For a shifted Φ, V holds the (L_α − c_α)ψ; for any other, the L_α ψ, ψ and Φ."""

    def __init__(self, flow: "StateVectorFlow", psi: ReIm, controls: Array | None) -> None:
        self.flow = flow
        self.psi = psi
        now = flow.now
        self.phi = phi = flow.backend.phi
        channels = fused(now.channels(psi))
        self.controls = phi.controls(flow.eq, psi, channels, flow.moment.time) if controls is None else controls
        self.scale = total(jnp.abs(now.rate_matrix).sum(1)[:, None] * stop_gradient(channels).squared_norm(), 0)
        shift = phi.channel_shifts(flow.eq, psi, channels, flow.moment.time, self.controls)
        self.shifted = shift is not None
        if shift is not None:
            shift = fused(shift)
            self.vectors = channels.minus(psi.times(shift.pick(np.s_[:, None])))
            self.weights = now.rates
            # −Φ/2, apart from a multiple of ψ.
            pull = channels.times(now.weigh(shift).conj().pick(np.s_[:, None])).sum(0)
        else:
            vector = ReIm.of(for_each_ket(phi, flow.eq, psi, flow.moment.time) * flow.moment.step)
            self.vectors = ReIm.concatenate([channels, psi.pick(None), vector.pick(None)])
            self.weights = jax.scipy.linalg.block_diag(now.rate_matrix, jnp.array([[0, 0.5], [0.5, 0]]))
            self.scale += root(stop_gradient(vector).squared_norm())
            pull = vector.times(-0.5)
        velocity = fused(pull.minus(now.damping(psi).times(0.5)))
        # The part along ψ, which holds ½(tr R)ψ, only sets the norm and the phase.
        self.drift = fused(velocity.minus(psi.times(fused(psi.dot(velocity)))))

    @functools.cached_property
    def cut(self) -> Cut:
        if self.phi.jumps_by() == "channel":
            return ByChannel(self.weights[:, None] * self.vectors.squared_norm())
        spectrum = Spectrum.of_vectors(self.vectors, self.weights, self.scale)
        return cut_of(spectrum, self.phi.cut(self.controls, len(spectrum.values)))

    def sizes(self, u: Array | None = None) -> RateSizes:
        backend = self.flow.backend
        if u is None or backend.differentiable or not self.shifted or self.phi.jumps_by() == "channel":
            return self.cut.sizes()

        def look(lanes: Array | None) -> RateSizes:
            if lanes is None:
                return copy.copy(self).cut.sizes()
            return self.where_jumped(self.flow, lanes, lambda _, R: R.cut.sizes())

        return thinned_sizes(*self._traces(), u, look, thinned=backend.method.thinned)

    def _traces(self) -> tuple[Array, Array]:
        """Of R, and of the part that the negative channels give."""
        both = self.weights, self.flow.negative_part
        if self.weights.ndim == 1:
            trace, gain = matmul(jnp.stack(both), self.vectors.squared_norm())
        else:
            weighed = (self.flow.now._replace(rates=rates).weigh(self.vectors) for rates in both)
            trace, gain = (total(self.vectors.dot(vectors).re, 0) for vectors in weighed)
        return trace, gain

    def _targets(self, columns: ReIm) -> ReIm:
        """Unit kets of shape (c, d, n). Φ may be called on the target of a jump of rate 0, so that is ψ."""
        kets = columns.map(lambda part: part.swapaxes(0, 1))
        if self.phi.jumps_by() == "channel" or self.psi.re.shape[0] > len(self.weights):
            kets = combined(kets, self.vectors)
        norms = root(kets.squared_norm())[:, None]
        return select(divide(1, norms) == 0, self.psi, kets.times(divide(1, norms)))

    def pick(self, u: Array, limit: Array) -> Jump:
        rate, column, branch = self.cut.choose(u, limit)
        return Jump(rate, self._targets(column).pick(0), branch)

    def branches(self) -> tuple[Array, ReIm]:
        return self.cut.rates, self._targets(self.cut.all_columns())

    def where_jumped(self, flow: object, jumped: Array, function: Callable[..., Tree], *args: Array) -> Tree:
        """A CPU gathers the few that need it. An accelerator would wait for their number, so it takes all."""
        if self.flow.backend.differentiable or on_accelerator():
            return function(flow, self, *args)

        def evaluate(psi: ReIm, controls: Array | None, *args: Array) -> Tree:
            return function(flow, StateVectorRateOperator(self.flow, psi, controls), *args)

        return on_lanes(jumped, evaluate, self.psi, self.controls, *args)


@dataclasses.dataclass(frozen=True)
class StateVectorFlow:
    """See `flow.Flow`. Unless derivatives are needed, a spectrum is computed only where one is used."""

    backend: StateVectorBackend
    eq: MasterEquation
    now: Generator
    moment: Moment
    matrix: Array | None
    controls: Array | None = None

    @property
    def negative_part(self) -> Array:
        """Of the rates, or of the rate matrix."""
        rates = stop_gradient(self.now.rates)
        if rates.ndim == 1:
            return jnp.maximum(-rates, 0)
        values, vectors = eigh(shared(rates))
        values = jnp.where(values < -8 * epsilon() * jnp.abs(values).max(), -values, 0)
        return product(vectors.times(values[None]), adjoint(vectors)).join()[..., 0]

    def turn(self, x: ReIm) -> ReIm:
        if self.matrix is not None:
            return Dense(self.matrix).apply(x)
        H = self.now.hamiltonian
        return x if H is None else half_step_action(H, self.moment.step, x, self.backend.loops)

    def holding(self, x: ReIm) -> "StateVectorFlow":
        controls = self.backend.phi.controls(self.eq, x, self.now.channels(x), self.moment.time)
        return dataclasses.replace(self, controls=controls)

    def rate_operator(self, x: ReIm) -> StateVectorRateOperator:
        return StateVectorRateOperator(self, x, self.controls)

    def move(self, x: ReIm, velocity: ReIm, fraction: Scalar) -> ReIm:
        moved = x.plus(velocity.times(fraction))
        return moved.times(jax.lax.rsqrt(moved.squared_norm()))

    def speed(self, velocity: ReIm) -> Array:
        return jnp.sqrt(velocity.squared_norm())

    def toward(self, x: ReIm, targets: ReIm, amounts: Array) -> ReIm:
        change = targets.times(targets.dot(x).times(amounts).map(lambda part: part[:, None])).sum(0)
        return change.minus(x.times(x.dot(change)))
