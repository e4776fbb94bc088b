"""The kernel for states of any dimension, which are held as kets."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics.arrays.guarded import divide, root
from .._numerics.arrays.jacobi import eigh
from .._numerics.arrays.matrices import shared
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul, total
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.primitives import fused
from .._numerics.transforms.tracing import either, select
from .._numerics.types import Scalar
from ..equation.generator import Generator
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import MasterEquation, channel_count, constant_hamiltonian, generator
from ..equation.observables import FEW_ROWS
from ..execution.chunks import Tuning
from ..execution.few import Few
from . import transformation
from .backend import Backend
from .cuts import ByChannel, Cut, cut_of
from .flow import Jump
from .propagator import Cache, first_cache, half_step_action, half_step_matrix, uses_matrix
from .screening import ScreenedRateOperator
from .spectrum import Eigensystem
from .transformation import for_each_ket


class StateVectorBackend(Backend[ReIm]):
    def encode(self, psi: ReIm) -> ReIm:
        return psi

    def decode(self, x: ReIm) -> ReIm:
        return x

    def infidelity(self, a: ReIm, b: ReIm) -> Array:
        return (b - a * a.dot(b)[..., None, :]).squared_norm()

    def first_cache(self, *, for_any_step: bool = False) -> Cache | None:
        H = constant_hamiltonian(self.eq)
        if H is None or not uses_matrix(H, self.execution, constant=True):
            return None
        return first_cache(H, for_any_step=for_any_step or not self.execution.has_cheap_branches)

    def flow(
        self, moment: TimePoint, cache: Cache | None = None, left: Scalar = 1.0
    ) -> tuple["StateVectorFlow", Cache | None]:
        eq = pin(self.eq, moment)
        now = generator(eq, moment.time)
        H = now.hamiltonian
        h = moment.step
        matrix = None
        if H is not None and cache is not None:
            matrix, cache = cache.at(H, h, self.execution)
        elif H is not None and uses_matrix(H, self.execution, constant=False):
            matrix = half_step_matrix(H.dense(), h, self.execution)
        return StateVectorFlow(self, eq, now.scaled(h * left), moment, matrix), cache

    def tuning(self, rows: int) -> Tuning:
        d = self.eq.dim
        # A few observables must not change the size of a chunk, which is compiled in.
        kets = max(channel_count(self.eq) + 2, rows if rows > FEW_ROWS else 0)
        return Tuning(
            numbers=max(2 * d * kets, 4 * transformation.widest_layer(self.phi)),
            workspace=24 * min(d, channel_count(self.eq) + 2) ** 2,
            pilot=64 if d <= 64 else 8,
            stored_numbers=d**2,
        )


class StateVectorRateOperator(ScreenedRateOperator):
    """The rate operator R = V G V†, with the `vectors` V and the `coefficients` G.

    If Φ shifts the channels, V holds the (L_α − c_α)ψ and G the rates. Otherwise V holds the L_α ψ, ψ and Φ.
    """

    def __init__(self, flow: "StateVectorFlow", psi: ReIm, controls: Array | None) -> None:
        self.flow = flow
        self.execution, self.screening = flow.backend.execution, flow.backend.screening
        self.state = psi
        self.phi = phi = flow.backend.phi
        self.by_channel = transformation.jumps_by_channel(phi)
        now = flow.now
        t = flow.moment.time
        L_psi = fused(now.channels(psi))
        self.controls = transformation.controls(phi, flow.eq, psi, L_psi, t) if controls is None else controls
        self.scale = total(jnp.abs(now.rate_matrix).sum(1)[:, None] * stop_gradient(L_psi).squared_norm(), 0)
        c = transformation.shifts(phi, flow.eq, psi, L_psi, t, self.controls)
        self.shifted = c is not None
        if c is not None:
            c = fused(c)
            self.vectors = L_psi - psi * c[:, None]
            self.coefficients = now.rates
            # −Φ/2 = Σ γ_α c_α* L_α ψ, apart from a multiple of ψ.
            pull = (L_psi * now.weigh(c).conj()[:, None]).sum(0)
        else:
            Phi = ReIm.of(for_each_ket(phi, flow.eq, psi, t) * flow.moment.step)
            self.vectors = ReIm.concatenate([L_psi, psi[None], Phi[None]])
            self.coefficients = jax.scipy.linalg.block_diag(now.rate_matrix, jnp.array([[0, 0.5], [0.5, 0]]))
            self.scale += root(stop_gradient(Phi).squared_norm())
            pull = -0.5 * Phi
        velocity = fused(pull - 0.5 * now.damping(psi))
        # The part along ψ, which holds ½(tr R)ψ, only sets the norm and the phase.
        self.drift = fused(velocity - psi * fused(psi.dot(velocity)))

    def find_cut(self) -> Cut:
        if self.by_channel:
            return ByChannel(self.coefficients[:, None] * self.vectors.squared_norm())
        spectrum = Eigensystem.of_vectors(self.vectors, self.coefficients, self.scale)
        point = self.flow.eq, self.state, self.flow.moment.time
        return cut_of(spectrum, transformation.unitary(self.phi, *point, self.controls, len(spectrum.values)))

    def traces(self) -> tuple[Array, Array] | None:
        if self.by_channel or not self.shifted:
            return None
        V = self.vectors
        both = self.coefficients, self.flow.negative_part
        if self.coefficients.ndim == 1:
            trace, gain = matmul(jnp.stack(both), V.squared_norm())
        else:
            trace, gain = (total(V.dot(self.flow.now._replace(rates=G).weigh(V)).re, 0) for G in both)
        return trace, gain

    def _targets(self, columns: ReIm) -> ReIm:
        """Return the normalised jump targets, of shape (c, d, n).

        A jump of rate 0 gets ψ as its target, because Φ may be called on that target too.
        """
        kets = columns.swapaxes(0, 1)
        if self.by_channel or self.state.shape[0] > len(self.coefficients):
            kets = kets @ self.vectors
        inverse_norms = divide(1, root(kets.squared_norm())[:, None])
        return select(inverse_norms == 0, self.state, kets * inverse_norms)

    def jump(self, branch: Array) -> Jump:
        rate, column, channel = self.cut.chosen(branch)
        return Jump(rate, self._targets(column)[0], channel)

    def branches(self) -> tuple[Array, ReIm]:
        return self.cut.rates, self._targets(self.cut.all_columns())

    def flow_of(self, few: Few, x: ReIm, *, held: Array | bool) -> "StateVectorFlow":
        controls = either(held, lambda: few.take(self.controls), lambda: self.flow.with_controls_at(x).controls)
        return dataclasses.replace(self.flow, controls=controls)


@dataclasses.dataclass(frozen=True)
class StateVectorFlow:
    """The `flow.Flow` of kets. Unless derivatives are needed, a spectrum is computed only where it is used."""

    backend: StateVectorBackend
    eq: MasterEquation
    now: Generator
    moment: TimePoint
    matrix: Array | None
    controls: Array | None = None

    @property
    def negative_part(self) -> Array:
        """The negative part of the rates or of the rate matrix, with its sign reversed."""
        rates = stop_gradient(self.now.rates)
        if rates.ndim == 1:
            return jnp.maximum(-rates, 0)
        values, vectors = eigh(shared(rates))
        values = jnp.where(values < -8 * epsilon() * jnp.abs(values).max(), -values, 0)
        return (vectors * values[None] @ vectors.dag()).join()[..., 0]

    def hamiltonian_half_step(self, x: ReIm) -> ReIm:
        if self.matrix is not None:
            return self.matrix @ x
        H = self.now.hamiltonian
        return x if H is None else half_step_action(H, self.moment.step, x, self.backend.execution)

    def with_controls_at(self, x: ReIm) -> "StateVectorFlow":
        controls = transformation.controls(self.backend.phi, self.eq, x, self.now.channels(x), self.moment.time)
        return dataclasses.replace(self, controls=controls)

    def rate_operator(self, x: ReIm) -> StateVectorRateOperator:
        return StateVectorRateOperator(self, x, self.controls)

    def move(self, x: ReIm, velocity: ReIm, fraction: Scalar) -> ReIm:
        moved = x + velocity * fraction
        return moved * jax.lax.rsqrt(moved.squared_norm())

    def speed(self, velocity: ReIm) -> Array:
        return jnp.sqrt(velocity.squared_norm())

    def toward(self, x: ReIm, targets: ReIm, amounts: Array) -> ReIm:
        change = (targets * (targets.dot(x) * amounts)[:, None]).sum(0)
        return change - x * x.dot(change)
