"""The spectrum of R = V G V† for a few vectors V, without a d×d matrix where d is large.

Eigenpairs are computed without derivatives. First-order perturbation theory then attaches them,
as terms of value zero, so that they are finite at degenerate and vanishing eigenvalues.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.jacobi import eigh
from .._numerics.arrays.matrices import cholesky, diagonal, gram
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.primitives import derivative_only

DEGENERATE = 0.02
"""Eigenvalues within this relative gap count as equal. No eigenvector then amplifies a perturbation over 50-fold."""


def coupling(own: Array, other: Array) -> Array:
    """Return how far a perturbation of R rotates the eigenvector of `own` toward that of `other`.

    Perturbation theory gives 1/(own − other), which diverges at a degeneracy. Close to one, the
    value used instead is finite and still has own·c + other·c′ = 1, so Σ λ|φ⟩⟨φ| keeps the
    derivative of R and every mean keeps its own.
    """
    size = jnp.abs(own) + jnp.abs(other)
    return jnp.where(jnp.abs(own - other) < DEGENERATE * size, divide(jnp.sign(own), size), divide(1, own - other))


def weighed(weights: Array, matrix: ReIm) -> ReIm:
    """Return G times a matrix. G is shared by the trajectories, and may be given by its diagonal."""
    if weights.ndim == 1:
        return matrix * weights[:, None, None]
    return (weights @ matrix.reshape(len(weights), -1)).reshape(*matrix.shape)


class Eigensystem:
    """The eigenvalues and eigenvectors of a Hermitian matrix M that represents R, in units of `scale`.

    Eigenvalues within rounding error of zero are set to zero. Without a `lift`, M is R. With one, the eigenvector y of
    M stands for the combination lift·y of the V, which is the eigenvector of R times its eigenvalue.
    """

    def __init__(self, matrix: ReIm, lift: ReIm | None, scale: Float[Array, " n"]) -> None:
        size = matrix.shape[0]
        self.scale = stop_gradient(scale)
        self.lift = lift
        matrix = matrix * divide(1, self.scale)
        # A slight congruence keeps every sign, and stops rounding from choosing among degenerate eigenvectors.
        tilt = 1 + max(1e-8, 100 * epsilon()) * np.linspace(-1, 1, size)
        values, self.vectors = eigh(matrix * np.outer(tilt, tilt)[..., None].astype(scale.dtype))
        # The threshold is the rounding error of a sum of `size` terms, and of forming M. A true zero must not become a
        # negative rate.
        self.values = jnp.where(jnp.abs(values) <= (48 + 10 * size) * epsilon(), 0, values)
        self.change = (self.vectors.dag() @ (matrix @ self.vectors)).map(derivative_only)
        """Its value is zero, and its derivative is that of M in the eigenbasis."""

    @staticmethod
    def of_overlaps(overlaps: ReIm, weights: Array, scale: Array) -> "Eigensystem":
        """Return the eigensystem from V†V = CC†. R has the eigenvalues of C†GC, and the eigenvectors VGCy."""
        factor = cholesky(overlaps)
        lift = weighed(weights, factor)
        matrix = factor.dag() @ lift
        return Eigensystem(matrix, lift * divide(1, stop_gradient(scale)), scale)

    @staticmethod
    def of_vectors(vectors: ReIm, weights: Array, scale: Array) -> "Eigensystem":
        """Return the eigensystem for V of shape (k, d, n), from a k×k or a d×d matrix, whichever is smaller."""
        if vectors.shape[1] > vectors.shape[0]:
            return Eigensystem.of_overlaps(gram(vectors), weights, scale)
        return Eigensystem(vectors.swapaxes(0, 1) @ weighed(weights, vectors.conj()), None, scale)

    @functools.cached_property
    def rates(self) -> Float[Array, "k n"]:
        """The eigenvalues of R."""
        return (self.values + derivative_only(jnp.where(self.values == 0, 0, diagonal(self.change.re)))) * self.scale

    def eigenvectors(self, choice: ReIm) -> ReIm:
        """Return the eigenvectors that `choice` selects, in the eigenbasis: `choice` itself, with their derivative."""
        own = self.values[None]
        other = self.values[:, None]
        # A lift rotates the eigenvector too, and the two rotations together are then `coupling(own, other)`.
        turns = coupling(own, other) if self.lift is None else -coupling(other, own)
        turns = turns * (1 - np.eye(len(self.values)))[..., None]
        return choice + (self.change * turns @ choice).map(derivative_only)

    def lifted(self, columns: ReIm) -> ReIm:
        """Convert columns from the eigenbasis to kets, or with a lift, to coefficients of the V."""
        columns = self.vectors @ columns
        return columns if self.lift is None else self.lift @ columns
