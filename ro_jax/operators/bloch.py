"""States of a qubit as Bloch vectors r, with |ψ⟩⟨ψ| = (1 + r·σ)/2."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum
from .._numerics.types import AnyArray, Scalar

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Bloch(NamedTuple):
    """A batch of real 3-vectors. Each component is its own array, so that XLA turns a step into a few loops."""

    x: Array
    y: Array
    z: Array

    @staticmethod
    def of(psi: ReIm) -> "Bloch":
        return pauli_overlap(psi, psi)

    def ket(self) -> ReIm:
        """Return the unit kets of these Bloch vectors, with the larger component real and positive."""
        north = self.z >= 0
        large = 1 + jnp.where(north, self.z, -self.z)
        scale = jax.lax.rsqrt(large**2 + self.x**2 + self.y**2)
        real = jnp.stack([jnp.where(north, large, self.x), jnp.where(north, self.x, large)])
        imaginary = jnp.stack([jnp.where(north, 0, -self.y), jnp.where(north, self.y, 0)])
        return ReIm(real * scale, imaginary * scale)

    def dot(self, other: "Bloch") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def __add__(self, other: "Bloch") -> "Bloch":  # pyright: ignore[reportIncompatibleMethodOverride]
        return Bloch(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Bloch") -> "Bloch":
        return Bloch(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Scalar) -> "Bloch":  # pyright: ignore[reportIncompatibleMethodOverride]
        return Bloch(self.x * factor, self.y * factor, self.z * factor)

    def times(self, factor: Scalar) -> "Bloch":
        """Return the vectors multiplied by a factor. A user's `qubit_jumps` may call this method by name."""
        return self * factor

    def across(self, r: "Bloch") -> "Bloch":
        """Return the component perpendicular to the unit vector r."""
        return self - r * self.dot(r)


def pauli_overlap(a: ReIm, b: ReIm) -> Bloch:
    """Return Re ⟨a|σ|b⟩ for the three Pauli matrices."""
    p, q = a[0].conj(), a[1].conj()
    s, t = b[0], b[1]
    return Bloch((p * t).re + (q * s).re, (p * t).im - (q * s).im, (p * s).re - (q * t).re)


def bloch_vector(psi: Complex[AnyArray, " 2"]) -> Float[Array, " 3"]:
    return einsum("i,kij,j->k", jnp.conj(psi), PAULI.copy(), psi).real
