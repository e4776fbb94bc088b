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
"""Eigenvalues this close, relative to their size, count as equal. No eigenvector then turns over 50-fold."""


def coupling(own: Array, other: Array) -> Array:
    """How far a perturbation of R turns the eigenvector of `own` toward that of `other`.

    Perturbation theory gives 1/(own − other), which diverges at a degeneracy. Close to one, the
    value used instead is finite and still has own·c + other·c′ = 1, so Σ λ|φ⟩⟨φ| keeps the
    derivative of R and every mean keeps its own.
    """
    size = jnp.abs(own) + jnp.abs(other)
    return jnp.where(jnp.abs(own - other) < DEGENERATE * size, divide(jnp.sign(own), size), divide(1, own - other))


def weighed(weights: Array, matrix: ReIm) -> ReIm:
    """G times a matrix. G is shared by the trajectories, and may be given by its diagonal."""
    if weights.ndim == 1:
        return matrix * weights[:, None, None]
    return (weights @ matrix.reshape(len(weights), -1)).reshape(*matrix.shape)


class Eigensystem:
    """Of a Hermitian matrix M that stands for R, in units of `scale`. Eigenvalues within rounding of zero are zero.

    Without a `lift`, M is R. With one, the eigenvector y of M stands for the combination lift·y of the V,
    which is the eigenvector of R times its eigenvalue.
    """

    def __init__(self, matrix: ReIm, lift: ReIm | None, scale: Float[Array, " n"]) -> None:
        size = matrix.shape[0]
        self.scale = stop_gradient(scale)
        self.lift = lift
        matrix = matrix * divide(1, self.scale)
        # A slight congruence keeps every sign, and stops rounding from choosing among degenerate eigenvectors.
        tilt = 1 + max(1e-8, 100 * epsilon()) * np.linspace(-1, 1, size)
        values, self.vectors = eigh(matrix * np.outer(tilt, tilt)[..., None].astype(scale.dtype))
        # The rounding of a sum of `size` terms, and of forming M. A true zero must not become a negative rate.
        self.values = jnp.where(jnp.abs(values) <= (48 + 10 * size) * epsilon(), 0, values)
        self.change = (self.vectors.dag() @ (matrix @ self.vectors)).map(derivative_only)
        """Zero, with the derivative of M in its eigenbasis."""

    @staticmethod
    def of_overlaps(overlaps: ReIm, weights: Array, scale: Array) -> "Eigensystem":
        """With V†V = CC†, R has the eigenvalues of C†GC, and the eigenvectors VGCy."""
        factor = cholesky(overlaps)
        lift = weighed(weights, factor)
        matrix = factor.dag() @ lift
        return Eigensystem(matrix, lift * divide(1, stop_gradient(scale)), scale)

    @staticmethod
    def of_vectors(vectors: ReIm, weights: Array, scale: Array) -> "Eigensystem":
        """For V of shape (k, d, n)."""
        if vectors.shape[1] > vectors.shape[0]:
            return Eigensystem.of_overlaps(gram(vectors), weights, scale)
        return Eigensystem(vectors.swapaxes(0, 1) @ weighed(weights, vectors.conj()), None, scale)

    @functools.cached_property
    def rates(self) -> Float[Array, "k n"]:
        """The eigenvalues of R."""
        return (self.values + derivative_only(jnp.where(self.values == 0, 0, diagonal(self.change.re)))) * self.scale

    def eigenvectors(self, choice: ReIm) -> ReIm:
        """In the eigenbasis, those that the columns of `choice` select: `choice` itself, with a derivative."""
        own = self.values[None]
        other = self.values[:, None]
        # A lift turns the eigenvector too, and the two turns together are then `coupling(own, other)`.
        turns = coupling(own, other) if self.lift is None else -coupling(other, own)
        turns = turns * (1 - np.eye(len(self.values)))[..., None]
        return choice + (self.change * turns @ choice).map(derivative_only)

    def lifted(self, columns: ReIm) -> ReIm:
        """From the eigenbasis to kets, or with a lift, to coefficients of the V."""
        columns = self.vectors @ columns
        return columns if self.lift is None else self.lift @ columns
