"""A qubit as a Bloch vector r, with the closed-form spectrum of R = a + b·σ."""

import copy
import math
from collections.abc import Callable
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
from ..equation.in_time.functions import Moment, pin
from ..equation.master import generator
from ..operators.bloch import PAULI, Bloch, pauli_overlap
from ..phi.base import QubitJumps, QubitPoint, for_each_ket
from .backend import Tuning, WholeBackend
from .flow import Flow, Jump, Leap, RateSizes
from .propagator import Cache
from .rare import updated_where
from .spectrum import coupling
from .step import both_leaps, draw, leap

_BASIS = np.concatenate([np.eye(2)[None], PAULI])
# ½ tr(σ_μ L σ_ν M†) for L and M that are matrix units.
_TRANSFER = np.einsum("mca,nbe->mnabce", _BASIS, _BASIS).reshape(4, 4, 4, 4) / 2


class QubitBackend(WholeBackend[Bloch]):
    def encode(self, psi: ReIm) -> Bloch:
        return Bloch.of(psi)

    def decode(self, x: Bloch) -> ReIm:
        return x.ket()

    def infidelity(self, a: Bloch, b: Bloch) -> Array:
        gap = a - b
        return gap.dot(gap) / 4

    def flow(self, moment: Moment, cache: Cache | None = None, left: Scalar = 1.0) -> tuple["QubitFlow", None]:
        return QubitFlow(self, moment, left), None

    def tuning(self, rows: int) -> Tuning:
        return Tuning(
            numbers=max(32, 4 * self.unraveling.width),
            least_lanes=4096,
            pilot=64,
            training_pace=0.2,
            resolved_activity=0.5,
            rough=False,
            stored_numbers=math.inf,
        )


class QubitRateOperator(NamedTuple):
    """One or two eigenvalues of R with their Bloch vectors."""

    drift: Bloch
    values: tuple[Array, ...]
    targets: tuple[Bloch, ...]
    flow: "QubitFlow"

    def leaps(self, flow: Flow[Bloch], u: Array, v: Array) -> tuple[Leap, Leap]:
        return both_leaps(self.flow.after(leap(self, draw(self, u, 1.0))), self, u, v)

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
    """The rotation of the Bloch sphere that H makes in half a step, by Rodrigues' formula."""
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
    """The real 4×4 matrix that takes (1, r) to (tr J, tr Jσ)."""
    jumps = now.dense_jumps().reshape(-1, 4)
    weighted = now.rates[:, None] * jumps if now.rates.ndim == 1 else einsum("ij,ia->ja", now.rates, jumps)
    products = (weighted[:, :, None] * jumps.conj()[:, None]).sum(0)
    # JAX remembers the precision at which it first saw an array, so a user who flips its switch needs a new one.
    return (_TRANSFER.copy() * products).real.sum((2, 3))


class QubitFlow:
    """See `flow.Flow`. A network is most of the cost of a step, so in sampling it is evaluated at the start alone, and
    again for the few trajectories that jump. Held across a jump, it would leave a mass of 1e-3 in place of none.
    """

    def __init__(self, backend: QubitBackend, moment: Moment, left: Scalar) -> None:
        self.backend = backend
        self.eq = pin(backend.eq, moment)
        self.unraveling = backend.unraveling
        self.t = moment.time
        self.h = h = moment.step
        self.controls: Bloch | None = None
        now = generator(self.eq, self.t)
        self.rotation = rotation(now, h)
        self.transfer = transfer_matrix(now.scaled(h * left))
        self.noise = 8 * epsilon() * stop_gradient(jnp.abs(self.transfer).sum())

    def turn(self, x: Bloch) -> Bloch:
        return x if self.rotation is None else fused(Bloch(*(Bloch(*row).dot(x) for row in self.rotation)))

    def holding(self, x: Bloch) -> "QubitFlow":
        return self._with(self.unraveling.qubit_controls(self.eq, x, self.t)) if self.backend.method.thinned else self

    def _with(self, controls: Bloch | None) -> "QubitFlow":
        held = copy.copy(self)
        held.controls = controls
        return held

    def after(self, jump: Leap) -> "QubitFlow":
        """For the targets. It has to be right only where there was a jump."""
        if self.controls is None or self.backend.differentiable or self.backend.method.branchless:
            return self._with(None)

        def at_targets(few: Callable[[Bloch], Bloch], _: Bloch) -> Bloch | None:
            return self.unraveling.qubit_controls(self.eq, few(jump.state), self.t)

        return self._with(updated_where(jump.rate != 0, at_targets, self.controls))

    def move(self, x: Bloch, velocity: Bloch, fraction: Scalar) -> Bloch:
        moved = x + velocity * fraction
        return moved * jax.lax.rsqrt(moved.dot(moved))

    def speed(self, velocity: Bloch) -> Array:
        # Within a third of half the length, which is enough for a measure of the step and needs no root.
        return (jnp.abs(velocity.x) + jnp.abs(velocity.y) + jnp.abs(velocity.z)) * 0.4

    def toward(self, x: Bloch, targets: Bloch, amounts: Array) -> Bloch:
        return Bloch(*((amounts * part).sum(0) for part in targets)).across(x)

    def rate_operator(self, x: Bloch) -> QubitRateOperator:
        # J = a + b·σ, and tr W = a − b·r.
        a, *parts = ((row[0] + Bloch(*row[1:]).dot(x)) / 2 for row in self.transfer)
        b = Bloch(*parts)
        noise = self.noise
        jumps = self.unraveling.qubit_jumps(self.eq, QubitPoint(x, a - b.dot(x), self.t, self.h), self.controls)
        if jumps is None:
            psi = x.ket()
            vector = ReIm.of(for_each_ket(self.unraveling.phi, self.eq, psi, self.t) * self.h)
            a += psi.dot(vector).re / 2
            noise += 16 * epsilon() * stop_gradient(jnp.abs(a))
            jumps = _spectrum(a, b + pauli_overlap(psi, vector) * 0.5, noise)
        elif not jumps.rates:
            jumps = _spectrum(a, b, noise)
        pull = b if jumps.vector is None else b - jumps.vector
        drift = (pull * 2 - Bloch(*self.transfer[0, 1:])).across(x)
        values = tuple(jnp.where(jnp.abs(rate) < noise, 0, rate) for rate in jumps.rates)
        return QubitRateOperator(*fused((drift, values)), jumps.targets, self)


def _spectrum(a: Array, b: Bloch, noise: Array) -> QubitJumps:
    """Eigenvalues a ± |b| and eigenvectors ±b/|b|, with derivatives that stay finite at b = 0."""
    fixed = stop_gradient(b)
    inverse = jax.lax.rsqrt(fixed.dot(fixed) + 1e-37)
    size = fixed.dot(fixed) * inverse
    flat = size <= jnp.maximum(noise, 1e-14)
    axis = select(flat, Bloch(*jnp.array([0.0, 0.0, 1.0])), fixed * inverse)
    change = Bloch(*map(derivative_only, b))
    size = size + change.dot(axis)
    upper = a + size
    lower = a - size
    turns = stop_gradient((coupling(upper, lower), coupling(lower, upper)))
    # `derivative_only` again, so that a run without derivatives computes none of this.
    up, down = (Bloch(*map(derivative_only, change.across(axis) * (2 * turn))) for turn in turns)
    return QubitJumps((upper, lower), fused((axis + up, down - axis)), b)
