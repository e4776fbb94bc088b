"""The interface that every operator provides."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._numerics.arrays.reim import ReIm
from .generic import GenericStates
from .states import States

if TYPE_CHECKING:
    from .on_sites import LocalSum


class Operator(eqx.Module):
    """An operator is a matrix that may be tall: the m jump operators are stacked into one of shape (m·d, d)."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(self, x: ReIm) -> ReIm: ...

    @abc.abstractmethod
    def adjoint(self) -> "Operator": ...

    def blockwise(self, x: ReIm) -> ReIm:
        """Return Σ_α A_α x_α over the square blocks of a stack, for x of shape (m, d, n)."""
        return self.apply(x[0])

    @abc.abstractmethod
    def dense(self) -> Inexact[Array, "rows columns"]: ...

    @abc.abstractmethod
    def diagonal(self) -> Inexact[Array, " d"]: ...

    @abc.abstractmethod
    def row_sums(self) -> Float[Array, " rows"]:
        """Return an upper bound on Σ_j |A_ij| for each row, for Gershgorin's bound on the spectrum."""

    def means_on(self, states: States) -> ReIm:
        """Return the mean of each square block in each state, of shape (blocks, n)."""
        psi = states.kets()
        return psi.dot(self.apply(psi).reshape(-1, *psi.shape))

    def by_site(self) -> "LocalSum | None":
        """Return the operator as one sum of terms on a few sites each, or None if it is not held that way."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether the operator's mean follows from the density matrix."""
        return True

    def on_host(self) -> Inexact[np.ndarray, "rows columns"]:
        """Return the dense NumPy matrix, without rounding it to JAX's precision where that can be avoided."""
        return np.asarray(self.dense())

    def means_in(self, states: GenericStates) -> Complex[np.ndarray, "count k"]:
        """Return the mean of each square block in each generic state, computed with NumPy."""
        return states.means(self.on_host().reshape(-1, states.dim, states.dim))

    @property
    def is_diagonal(self) -> bool:
        return False

    def diagonal_gram(self, weights: Float[Array, " m"]) -> Float[Array, " d"] | None:
        """Return the diagonal of Σ_α weights_α A_α†A_α, or None unless that sum is known to be diagonal."""
        return None
