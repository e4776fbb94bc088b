"""Fixed random states. Two operators that have the same means in them are, with probability 1, the same."""

import functools
import math

import numpy as np
from jaxtyping import Complex, Inexact

from .tensor import Dims, Support, dims_on, rows_by_support

STATES = 4
"""Four states distinguish every operator of a qubit from every other, and not just from almost every other."""


class GenericStates:
    """A few product states, with one random ket on each site. The whole space may be the only site.

    Stored fingerprints depend on these states, so they must never change.
    """

    def __init__(self, dims: Dims, factors: tuple[Complex[np.ndarray, "p k"], ...]) -> None:
        self.dims = dims
        self.factors = factors
        self._reduced: dict[tuple[Dims, Support], np.ndarray] = {}

    @staticmethod
    @functools.lru_cache(maxsize=2)
    def of(dims: Dims) -> "GenericStates":
        rng = np.random.RandomState(2)  # Its stream never changes.
        kets = (rng.standard_normal((dim, 2 * STATES)).view(complex) for dim in dims)
        return GenericStates(dims, tuple(ket / np.linalg.norm(ket, axis=0) for ket in kets))

    def kets(self) -> Complex[np.ndarray, "d k"]:
        return functools.reduce(kron_columns, self.factors)

    def pairs(self) -> "GenericStates":
        """Return each |i⟩⟨j| with its columns stacked, as the states in which to take means of a superoperator."""
        kets = self.kets()
        stacked = np.einsum("ai,bj->baij", kets, kets.conj()).reshape(len(kets) ** 2, -1)
        return GenericStates((len(stacked),), (stacked,))

    def overlaps(self, kets: Inexact[np.ndarray, "d n"]) -> Complex[np.ndarray, "k n"]:
        """Return the overlap of each generic state with each of the kets."""
        rest = self.factors[0].conj().T @ kets.reshape(self.dims[0], -1)
        for factor in self.factors[1:]:
            rest = np.einsum("pk,kpr->kr", factor.conj(), rest.reshape(len(rest), len(factor), -1))
        return rest

    def means(self, matrices: Inexact[np.ndarray, "... d d"]) -> Complex[np.ndarray, "... k"]:
        kets = self.kets()
        images = matrices.reshape(-1, len(kets)) @ kets
        return np.einsum("...dk,dk->...k", images.reshape(*matrices.shape[:-1], -1), kets.conj())

    def entry_weights(self, dims: Dims, support: Support) -> Complex[np.ndarray, "p p k"]:
        """Return what each entry of a matrix on the sites `support` adds to its means. The sites have `dims`."""
        if (dims, support) not in self._reduced:
            if dims == self.dims:
                parts = functools.reduce(kron_columns, dims_on(self.factors, support))[:, None]
            else:
                parts = self.kets()[rows_by_support(dims, support)]
            self._reduced[dims, support] = np.einsum("ark,brk->abk", parts.conj(), parts)
        return self._reduced[dims, support]

    @property
    def dim(self) -> int:
        return math.prod(self.dims)


def kron_columns(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of each column of a with the same column of b."""
    return (a[:, None] * b).reshape(-1, a.shape[1])
