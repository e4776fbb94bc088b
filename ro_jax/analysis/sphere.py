"""For a qubit, tr W is a quadratic function on the Bloch sphere."""

from typing import NamedTuple

import jax
import numpy as np

from .._numerics.machine.precision import computing
from ..equation.master import MasterEquation
from ..operators.bloch import PAULI
from ..phi.base import PhiLike
from ..solvers.rate_operator import rate_operator


class Quadratic(NamedTuple):
    """constant + linear·r + r·matrix·r, for any leading axes."""

    constant: np.ndarray
    linear: np.ndarray
    matrix: np.ndarray

    def at(self, index: int) -> "Quadratic":
        return Quadratic(*(part[index] for part in self))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """For one quadratic, at points of shape (n, 3)."""
        return self.constant + points @ self.linear + ((points @ self.matrix) * points).sum(1)

    def minimum(self) -> tuple[np.ndarray, np.ndarray]:
        """The least value on the unit sphere and where it is, for a batch.

        The minimiser solves (matrix − μ) r = −linear/2 with μ at or below the lowest eigenvalue.
        """
        values, vectors = np.linalg.eigh(self.matrix)
        pull = np.einsum("tij,ti->tj", vectors, self.linear) / 2
        gaps = values - values[:, :1]
        low = np.zeros(len(pull))
        high = np.linalg.norm(pull, axis=1) + 1e-200
        for _ in range(60):
            middle = (low + high) / 2
            outside = ((pull / (gaps + middle[:, None])) ** 2).sum(1) > 1
            low = np.where(outside, middle, low)
            high = np.where(outside, high, middle)
        r = -pull / (gaps + high[:, None])
        r[:, 0] = np.where(pull[:, 0] > 0, -1, 1) * np.sqrt(np.maximum(1 - (r[:, 1:] ** 2).sum(1), 0))
        return self.constant + (2 * pull * r + values * r**2).sum(1), np.einsum("tij,tj->ti", vectors, r)


def orthogonal_rate(jumps: np.ndarray, rates: np.ndarray) -> Quadratic:
    """tr W = tr[J (1 − r·σ)/2] at each time."""
    basis = np.concatenate([np.eye(2)[None], PAULI])
    transfer = np.einsum("tij,mab,tibc,ncd,tjad->tmn", rates, basis, jumps, basis, jumps.conj(), optimize=True).real / 4
    block = transfer[:, 1:, 1:]
    return Quadratic(transfer[:, 0, 0], transfer[:, 0, 1:] - transfer[:, 1:, 0], -(block + block.swapaxes(1, 2)) / 2)


def ket_of(r: np.ndarray) -> np.ndarray:
    """The kets with the Bloch vectors r, of shape (n, 3)."""
    return np.linalg.eigh(np.einsum("nk,kij->nij", r, PAULI))[1][:, :, 1]


def fibonacci_points(count: int) -> np.ndarray:
    """Points spread evenly over the sphere."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - 5**0.5) * np.arange(count)
    return np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], axis=1)


def bloch_vectors(kets: np.ndarray) -> np.ndarray:
    return np.einsum("...i,kij,...j->...k", kets.conj(), PAULI, kets).real


def drift_at(eq: MasterEquation, phi: PhiLike | None, t: float, points: np.ndarray) -> np.ndarray:
    """dr/dt between jumps, at Bloch vectors of shape (n, 3)."""
    kets = ket_of(points)
    with computing():
        drifts = np.asarray(jax.vmap(lambda psi: rate_operator(eq, phi, psi, t).drift)(kets))
    return 2 * np.einsum("ni,kij,nj->nk", kets.conj(), PAULI, drifts).real
