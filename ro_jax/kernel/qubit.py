"""A qubit as a Bloch vector r, with the closed-form spectrum of R = a + b·σ."""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.primitives import derivative_only, fused
from .._numerics.transforms.tracing import select
from .._numerics.types import Scalar
from ..equation.generator import Generator
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import generator
from ..execution.chunks import Tuning
from ..execution.few import Few
from ..operators.bloch import PAULI, Bloch, pauli_overlap
from . import transformation
from .backend import Backend
from .flow import Attempt, Jump, RateSizes
from .propagator import Cache
from .spectrum import coupling
from .step import attempt_two_jumps
from .transformation import QubitJumps, QubitPoint, for_each_ket

_BASIS = np.concatenate([np.eye(2)[None], PAULI])
# ½ tr(σ_μ L σ_ν M†) for L and M that are matrix units.
_TRANSFER = np.einsum("mca,nbe->mnabce", _BASIS, _BASIS).reshape(4, 4, 4, 4) / 2


class QubitBackend(Backend[Bloch]):
    def encode(self, psi: ReIm) -> Bloch:
        return Bloch.of(psi)

    def decode(self, x: Bloch) -> ReIm:
        return x.ket()

    def infidelity(self, a: Bloch, b: Bloch) -> Array:
        gap = a - b
        return gap.dot(gap) / 4

    def flow(self, moment: TimePoint, cache: Cache | None = None, left: Scalar = 1.0) -> tuple["QubitFlow", None]:
        return QubitFlow(self, moment, left), None

    def tuning(self, rows: int) -> Tuning:
        numbers = max(32, 4 * transformation.widest_layer(self.phi))
        return Tuning(numbers, least_lanes=4096, training_pace=0.2, resolved_jumps=0.5, has_crossings=False)


class QubitRateOperator(NamedTuple):
    """One or two eigenvalues of R with their Bloch vectors."""

    drift: Bloch
    values: tuple[Array, ...]
    targets: tuple[Bloch, ...]

    attempt_jumps = attempt_two_jumps

    def sizes(self) -> RateSizes:
        below = [jnp.where(value < 0, value, 0) for value in self.values]
        negative = -sum(below[1:], below[0])
        return RateSizes(sum(self.values, 2 * negative), negative, jnp.minimum(below[0], below[-1]))

    def choose(self, u: Array, limit: Array) -> Array:
        return u * self.sizes().total >= limit * jnp.abs(self.values[0])

    def jump(self, branch: Array) -> Jump:
        first, *second = map(Jump, self.values, self.targets)
        return select(branch, second[0], first) if second else first

    def branches(self) -> tuple[Array, Bloch]:
        targets = [Bloch(*(jnp.broadcast_to(part, self.drift.x.shape) for part in target)) for target in self.targets]
        return jnp.stack(self.values), Bloch(*map(jnp.stack, zip(*targets, strict=True)))


def rotation(now: Generator, h: Scalar) -> Array | None:
    """Return the rotation of the Bloch sphere by H in half a step, from Rodrigues' formula, or None without H."""
    if now.hamiltonian is None:
        return None
    axis = (PAULI.transpose(0, 2, 1) * (now.hamiltonian.dense() * h)).sum((1, 2)).real / 2
    square = (axis**2).sum()
    small = square < 1e-8
    angle = jnp.sqrt(jnp.where(small, 1, square))
    sine = jnp.where(small, 1 - square / 6, jnp.sin(angle) / angle)
    versine = jnp.where(small, 0.5 - square / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    cross = jnp.cross(jnp.eye(3), axis)
    return (1 - versine * square) * jnp.eye(3) + sine * cross + versine * jnp.outer(axis, axis)


def transfer_matrix(now: Generator) -> Array:
    """Return the real 4×4 matrix that maps (1, r) to (tr J, tr Jσ)."""
    jumps = now.dense_jumps().reshape(-1, 4)
    weighted = now.rates[:, None] * jumps if now.rates.ndim == 1 else einsum("ij,ia->ja", now.rates, jumps)
    products = (weighted[:, :, None] * jumps.conj()[:, None]).sum(0)
    # JAX remembers the precision at which it first saw an array, so a user who flips its switch needs a new one.
    return (_TRANSFER.copy() * products).real.sum((2, 3))


class QubitFlow:
    """The `flow.Flow` of a qubit.

    A network is most of the cost of a step, so sampling evaluates it only at the start of the step, and again for the
    few trajectories that jump. Holding its output across a jump would leave a mass of 1e-3 instead of zero.
    """

    def __init__(self, backend: QubitBackend, moment: TimePoint, left: Scalar) -> None:
        self.backend = backend
        self.eq = pin(backend.eq, moment)
        self.phi = backend.phi
        self.t = moment.time
        self.h = h = moment.step
        self.controls: Bloch | None = None
        now = generator(self.eq, self.t)
        self.rotation = rotation(now, h)
        self.transfer = transfer_matrix(now.scaled(h * left))
        self.noise = 8 * epsilon() * stop_gradient(jnp.abs(self.transfer).sum())

    def hamiltonian_half_step(self, x: Bloch) -> Bloch:
        return x if self.rotation is None else fused(Bloch(*(Bloch(*row).dot(x) for row in self.rotation)))

    def with_controls_at(self, x: Bloch) -> "QubitFlow":
        if not self.backend.screening.takes_shortcuts:
            return self
        return self._with(transformation.qubit_controls(self.phi, self.eq, x, self.t))

    def _with(self, controls: Bloch | None) -> "QubitFlow":
        held = copy.copy(self)
        held.controls = controls
        return held

    def after(self, attempt: Attempt) -> "QubitFlow":
        if self.controls is None:
            return self
        n = len(attempt.rate)

        def at_targets(few: Few, controls: Bloch | None) -> Bloch | None:
            return few.put(controls, transformation.qubit_controls(self.phi, self.eq, few.take(attempt.state), self.t))

        size = max(n // self.backend.screening.groups, 1)
        return self._with(self.backend.execution.for_few(attempt.rate != 0, at_targets, self.controls, size))

    def move(self, x: Bloch, velocity: Bloch, fraction: Scalar) -> Bloch:
        moved = x + velocity * fraction
        return moved * jax.lax.rsqrt(moved.dot(moved))

    def speed(self, velocity: Bloch) -> Array:
        # This is |velocity|/2 to within a third, which is enough to measure the step and needs no square root.
        return (jnp.abs(velocity.x) + jnp.abs(velocity.y) + jnp.abs(velocity.z)) * 0.4

    def toward(self, x: Bloch, targets: Bloch, amounts: Array) -> Bloch:
        return Bloch(*((amounts * part).sum(0) for part in targets)).across(x)

    def rate_operator(self, x: Bloch) -> QubitRateOperator:
        # J = a + b·σ, and tr W = a − b·r.
        a, *parts = ((row[0] + Bloch(*row[1:]).dot(x)) / 2 for row in self.transfer)
        b = Bloch(*parts)
        noise, point = self.noise, QubitPoint(x, a - b.dot(x), self.t, self.h)
        jumps = transformation.qubit_jumps(self.phi, self.eq, point, self.controls)
        if jumps is None:
            psi = x.ket()
            vector = ReIm.of(for_each_ket(self.phi, self.eq, psi, self.t) * self.h)
            a += psi.dot(vector).re / 2
            noise += 16 * epsilon() * stop_gradient(jnp.abs(a))
            jumps = _spectrum(a, b + pauli_overlap(psi, vector) * 0.5, noise)
        elif not jumps.rates:
            jumps = _spectrum(a, b, noise)
        pull = b if jumps.vector is None else b - jumps.vector
        drift = (pull * 2 - Bloch(*self.transfer[0, 1:])).across(x)
        values = tuple(jnp.where(jnp.abs(rate) < noise, 0, rate) for rate in jumps.rates)
        return QubitRateOperator(*fused((drift, values)), jumps.targets)


def _spectrum(a: Array, b: Bloch, noise: Array) -> QubitJumps:
    """Return the eigenvalues a ± |b| and the eigenvectors ±b/|b|, with derivatives that stay finite at b = 0."""
    fixed = stop_gradient(b)
    inverse = jax.lax.rsqrt(fixed.dot(fixed) + 1e-37)
    size = fixed.dot(fixed) * inverse
    flat = size <= jnp.maximum(noise, 1e-14)
    axis = select(flat, Bloch(*jnp.array([0.0, 0.0, 1.0])), fixed * inverse)
    change = Bloch(*map(derivative_only, b))
    size = size + change.dot(axis)
    upper = a + size
    lower = a - size
    couplings = stop_gradient((coupling(upper, lower), coupling(lower, upper)))
    # The second `derivative_only` ensures that a run without derivatives computes none of this.
    up, down = (Bloch(*map(derivative_only, change.across(axis) * (2 * strength))) for strength in couplings)
    return QubitJumps((upper, lower), fused((axis + up, down - axis)), b)
