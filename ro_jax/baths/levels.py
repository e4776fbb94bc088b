"""Functions of a system's transition frequencies, with their derivatives by its Hamiltonian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Inexact

from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import DOUBLE_EPSILON, epsilon
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import frozen, is_traced
from .._numerics.types import AnyArray, Scalar


def product(*factors: AnyArray) -> AnyArray:
    return functools.reduce(xp.matmul, factors)


def commutator(a: AnyArray, b: AnyArray) -> AnyArray:
    return product(a, b) - product(b, a)


class Levels(NamedTuple):
    """The eigenbasis of H. If H is traced, `change` is zero with the derivative of H in that basis."""

    vectors: Inexact[AnyArray, "d d"]
    frequencies: Float[AnyArray, "d d"]
    """E_n − E_m in row m and column n, and exactly 0 between degenerate levels."""
    change: Inexact[AnyArray, "d d"] | None
    rounding: Scalar
    """How far rounding may have moved a frequency."""

    @staticmethod
    def of(H: AnyArray, given_to: float) -> "Levels":
        """`given_to` is the machine epsilon of the user's H."""
        fixed = frozen(H)
        energies, vectors = xp.eigh(fixed)
        gaps = energies - energies[:, None]
        rounding = max(64 * (epsilon() if is_traced(H) else DOUBLE_EPSILON), 8 * given_to) * abs(energies).max()
        change = derivative_only(product(vectors.conj().T, H, vectors)) if is_traced(H) else None
        return Levels(vectors, xp.where(abs(gaps) <= rounding, 0, gaps), change, rounding)

    def _near(self) -> AnyArray:
        return abs(self.frequencies) <= epsilon() ** 0.5 * abs(self.frequencies).max()

    def _turn(self) -> AnyArray:
        """By first-order perturbation theory, between levels that are apart."""
        assert self.change is not None
        return self.change * divide(~self._near() * 1.0, self.frequencies)

    def moving_vectors(self) -> AnyArray:
        """With their derivatives, for a result that a rotation among equal levels leaves as it is."""
        if self.change is None:
            return self.vectors
        return self.vectors + derivative_only(product(self.vectors, self._turn()))

    def filtered(self, A: AnyArray, G: Callable[[AnyArray], AnyArray]) -> AnyArray:
        """Λ, whose entries in the eigenbasis are those of A times G(E_n − E_m)."""
        A = product(self.vectors.conj().T, A, self.vectors)
        omega = self.frequencies
        if self.change is None:
            return product(self.vectors, _times(A, G(omega)), self.vectors.conj().T)
        # Between nearly equal levels it is the slope of G that counts.
        values, slopes = jax.jvp(G, (jnp.asarray(omega),), (jnp.ones_like(omega),))
        turn = self._turn()
        result = _times(A, values)
        change = commutator(turn, result) + _times(commutator(A, turn), values)
        change += commutator(A, self.change * self._near()) * slopes
        return product(self.vectors, result + derivative_only(change), self.vectors.conj().T)


def _times(A: AnyArray, values: AnyArray) -> AnyArray:
    """Entry by entry. A spectrum may be infinite at a frequency that A does not have."""
    absent = abs(frozen(A)) <= 1e-13 * abs(frozen(A)).max()
    return A * xp.where(absent & ~xp.isfinite(values), 0, values)
