"""A qubit as a Bloch vector r, with the closed-form spectrum of R = a + b·σ.

Each component is its own array, so that XLA turns a step into a few vectorised loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._tracing import epsilon, variation
from ..equation.generator import Generator
from ..equation.master import MasterEquation
from ..equation.split import Split, einsum
from ..phi import FixedBasis, Neural, Orthogonal, Zero
from ..phi._fixed_basis import PAULI, NeuralSplit
from .flow import add, coupling, select
from .fusion import inverse_root, together

_BASIS = np.concatenate([np.eye(2)[None], PAULI])
# ½ tr(σ_μ L σ_ν M†) for L and M that are matrix units.
_TRANSFER = np.einsum("mca,nbe->mnabce", _BASIS, _BASIS).reshape(4, 4, 4, 4) / 2


class Bloch(NamedTuple):
    x: Array
    y: Array
    z: Array

    @staticmethod
    def of(psi: Split) -> "Bloch":
        return _sandwich(psi, psi)

    def ket(self) -> Split:
        """The unit ket whose larger component is real and positive."""
        north = self.z >= 0
        large = 1 + jnp.where(north, self.z, -self.z)
        scale = jax.lax.rsqrt(large**2 + self.x**2 + self.y**2)
        re = jnp.stack([jnp.where(north, large, self.x), jnp.where(north, self.x, large)])
        im = jnp.stack([jnp.where(north, 0, -self.y), jnp.where(north, self.y, 0)])
        return Split(re * scale, im * scale)

    def dot(self, other: "Bloch") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def times(self, factor: Any) -> "Bloch":
        return Bloch(self.x * factor, self.y * factor, self.z * factor)

    def across(self, r: "Bloch") -> "Bloch":
        """The part perpendicular to the unit vector r."""
        return add(self, r, -self.dot(r))


def _sandwich(a: Split, b: Split) -> Bloch:
    """Re ⟨a|σ|b⟩."""
    (p, q), (s, t) = map(Split, *a.conj()), map(Split, *b)
    return Bloch(p.times(t).re + q.times(s).re, p.times(t).im - q.times(s).im, p.times(s).re - q.times(t).re)


class Rates(NamedTuple):
    """One or two eigenvalues of R with their Bloch vectors."""

    drift: Bloch
    values: tuple[Array, ...]
    targets: tuple[Bloch, ...]

    def sizes(self, picking: bool = False) -> tuple[Array, Array, Array]:
        below = [jnp.where(value < 0, value, 0) for value in self.values]
        negative = -sum(below[1:], below[0])
        return sum(self.values, 2 * negative), negative, jnp.minimum(below[0], below[-1])

    def pick(self, u: Array, limit: Array) -> tuple[Array, Bloch]:
        first, *second = zip(self.values, self.targets, strict=True)
        return select(u * self.sizes()[0] < limit * jnp.abs(first[0]), first, second[0]) if second else first

    def branches(self) -> tuple[Array, Bloch]:
        targets = [Bloch(*(jnp.broadcast_to(part, self.drift.x.shape) for part in target)) for target in self.targets]
        return jnp.stack(self.values), Bloch(*map(jnp.stack, zip(*targets, strict=True)))


def rotation(now: Generator, h: Any) -> Array | None:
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
    # JAX remembers the precision at which it first saw an array, so a user who switches needs a new one.
    return (_TRANSFER.copy() * products).real.sum((2, 3))


class BlochFlow:
    """See `flow.Flow`."""

    def __init__(self, eq: MasterEquation, phi: Any, now: Generator, t: Any, h: Any) -> None:
        self.eq, self.phi, self.t, self.h = eq, phi, t, h
        self.rotation = rotation(now, h)
        self.transfer = transfer_matrix(now.scaled(h))
        self.noise = 8 * epsilon() * stop_gradient(jnp.abs(self.transfer).sum())

    def turn(self, x: Bloch) -> Bloch:
        return x if self.rotation is None else together(Bloch(*(Bloch(*row).dot(x) for row in self.rotation)))

    def move(self, x: Bloch, velocity: Bloch, fraction: Any) -> Bloch:
        moved = add(x, velocity, fraction)
        return moved.times(inverse_root(moved.dot(moved)))

    def speed(self, velocity: Bloch) -> Array:
        # Within a third of half the length, which is enough for a measure of the step and needs no root.
        return (jnp.abs(velocity.x) + jnp.abs(velocity.y) + jnp.abs(velocity.z)) * 0.4

    def toward(self, x: Bloch, targets: Bloch, amounts: Array) -> Bloch:
        return Bloch(*((amounts * part).sum(0) for part in targets)).across(x)

    def on_jumps(self, jumped: Array, function: Callable[..., Any], R: Any, *args: Array) -> Any:
        return function(R, *args)

    def rate_operator(self, x: Bloch) -> Rates:
        # J = a + b·σ, and w = tr W.
        a, *parts = ((row[0] + Bloch(*row[1:]).dot(x)) / 2 for row in self.transfer)
        b = Bloch(*parts)
        w = a - b.dot(x)
        phi, noise = self.phi, self.noise
        if type(phi) is Orthogonal:
            own, values, targets = None, (w,), (x.times(-1),)
        elif type(phi) is Neural:
            # With χ = u·σ ψ, R = w[|ψ⊥⟩⟨ψ⊥| + |u|²|ψ⟩⟨ψ| + u·σ] has rank one.
            u = together(Bloch(*jnp.unstack(phi._network(jnp.stack(x), self.t, self.eq.parameters)))).across(x)
            size = u.dot(u)
            own, values = u.times(w), (w * (1 + size),)
            targets = (add(x.times(size - 1), u, 2).times(1 / (1 + size)),)
        elif type(phi) is FixedBasis:
            axis, split = Bloch(*phi._axis()), self._split(x)
            middle = w + split * axis.dot(x) / 2
            own, values, targets = (
                axis.times(split / 2),
                (middle + split / 2, middle - split / 2),
                (axis, axis.times(-1)),
            )
        else:
            own = b
            if type(phi) is not Zero:
                psi = x.ket()
                vector = Split.of(self._for_each(phi, psi) * self.h)
                a, own = a + psi.dot(vector).re / 2, add(b, _sandwich(psi, vector), 0.5)
                noise = noise + 16 * epsilon() * stop_gradient(jnp.abs(a))
            values, targets = _spectrum(a, own, noise)
        pull = b if own is None else add(b, own, -1)
        drift = add(pull.times(2), Bloch(*self.transfer[0, 1:]), -1).across(x)
        values = tuple(jnp.where(jnp.abs(v) < noise, 0, v) for v in values)
        drift, values = together((drift, values))
        return Rates(drift, values, targets if type(phi) in (Orthogonal, FixedBasis) else together(targets))

    def _for_each(self, function: Any, psi: Split) -> Array:
        return jax.vmap(lambda ket: jnp.asarray(function(self.eq, ket, self.t)), in_axes=1, out_axes=-1)(psi.join())

    def _split(self, x: Bloch) -> Array:
        split = self.phi.split
        if split is None:
            return jnp.zeros_like(x.x)
        if type(split) is NeuralSplit:
            return self.h * split.on_bloch_vectors(self.eq, jnp.stack(x), self.t)
        return self.h * self._for_each(split, x.ket())


def _spectrum(a: Array, b: Bloch, noise: Array) -> tuple[tuple[Array, ...], tuple[Bloch, ...]]:
    """Eigenvalues a ± |b| and eigenvectors ±b/|b|, with derivatives that stay finite at b = 0."""
    fixed = stop_gradient(b)
    inverse = inverse_root(fixed.dot(fixed) + 1e-37)
    size = fixed.dot(fixed) * inverse
    flat = size <= jnp.maximum(noise, 1e-14)
    axis = select(flat, Bloch(*jnp.array([0.0, 0.0, 1.0])), fixed.times(inverse))
    change = Bloch(*map(variation, b))
    size = size + change.dot(axis)
    upper, lower = a + size, a - size
    turns = stop_gradient((coupling(upper, lower), coupling(lower, upper)))
    # `variation` again, so that a run without derivatives computes none of this.
    up, down = (Bloch(*map(variation, change.across(axis).times(2 * turn))) for turn in turns)
    return (upper, lower), (add(axis, up), add(axis.times(-1), down))
