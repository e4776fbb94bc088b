"""One small complex matrix for each trajectory, of shape (rows, columns, n). Loops run across trajectories."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..machine.platform import each_matrix, einsum, short_scan, uses_library
from ..machine.precision import epsilon
from ..transforms.primitives import derivative_only, fused
from ..transforms.tracing import select
from ..types import AnyArray, Index
from .guarded import divide, root
from .product import WRITTEN_OUT
from .reim import ReIm


def shared(matrix: AnyArray) -> ReIm:
    """Return the matrix with a last axis of length 1, so that all trajectories share it."""
    return ReIm.of(matrix[..., None])


def identity(size: int) -> ReIm:
    return shared(np.eye(size))


def kron(a: ReIm, b: ReIm) -> ReIm:
    return (a[:, None, :, None] * b[None, :, None]).reshape(a.shape[0] * b.shape[0], a.shape[1] * b.shape[1], -1)


def enlarged(a: ReIm, size: int) -> ReIm:
    """Return the matrix padded with zeros to `size` rows and columns."""
    return a.map(lambda part: jnp.pad(part, [(0, size - len(part))] * 2 + [(0, 0)]))


def diagonal(a: Float[Array, "k k n"]) -> Float[Array, "k n"]:
    return jax.lax.slice_in_dim(a.reshape(-1, a.shape[-1]), 0, None, len(a) + 1)


def gram(vectors: ReIm) -> ReIm:
    """Return the Gram matrix ⟨V_a|V_b⟩ for V of shape (k, d, n).

    Its real part is symmetric and its imaginary part antisymmetric, so only their sum is computed. That saves a sixth
    of the time of a step at d = 256.
    """
    if vectors.shape[1] <= WRITTEN_OUT:
        return vectors.conj() @ vectors.swapaxes(0, 1)
    re, im = vectors.map(lambda part: part.transpose(2, 0, 1))
    both = (einsum("nad,nbd->nab", re, re + im) + einsum("nad,nbd->nab", im, im - re)).transpose(1, 2, 0)
    return ReIm((both + both.swapaxes(0, 1)) / 2, (both - both.swapaxes(0, 1)) / 2)


def cholesky(matrix: ReIm) -> ReIm:
    """Return the lower triangular C with CC† = `matrix`, a Gram matrix that may be singular."""
    size = matrix.shape[0]
    norms = root(diagonal(matrix.re))
    norms, inverse = fused((norms, divide(1, norms)))
    # At unit diagonal, one small shift makes any singular matrix definite, whatever the sizes of its vectors.
    cosines = fused(matrix * (inverse[:, None] * inverse[None]) + identity(size) * (8 * size * epsilon()))
    if uses_library(size, 6):
        factor = ReIm.of(each_matrix(jnp.linalg.cholesky, cosines.join().transpose(2, 0, 1)).transpose(1, 2, 0))
        return factor * norms[:, None]

    def eliminate(rest: ReIm, j: Index) -> tuple[ReIm, ReIm]:
        pivot = jnp.maximum(rest.re[j, j], epsilon())
        column = fused(rest[:, j] * (jax.lax.rsqrt(pivot) * (j <= np.arange(size))[:, None]))
        return fused(rest - column[:, None] * column.conj()), column

    return short_scan(eliminate, cosines, size)[1].swapaxes(0, 1) * norms[:, None]


def orthonormalised(matrix: ReIm) -> ReIm:
    """Return the matrix with its columns orthonormalised by the Gram–Schmidt process.

    Each column is projected twice, which keeps nearly dependent columns orthogonal.
    """
    columns: list[ReIm] = []
    for j in range(matrix.shape[1]):
        column = matrix[:, j]
        for earlier in [ReIm.stack(columns)] * 2 if columns else ():
            column -= (earlier * earlier.dot(column)[:, None]).sum(0)
        columns.append(column * jax.lax.rsqrt(column.squared_norm()))
    return ReIm.stack(columns).swapaxes(0, 1)


def hermitian(numbers: Float[Array, "k*k n"]) -> ReIm:
    """Return the Hermitian matrix that k² real numbers parametrise.

    They are read as a k×k matrix, whose symmetric part gives the real part and antisymmetric part the imaginary part.
    """
    size = math.isqrt(len(numbers))
    square = numbers.reshape(size, size, -1)
    return ReIm((square + square.swapaxes(0, 1)) / 2, (square - square.swapaxes(0, 1)) / 2)


def cayley(generator: ReIm) -> ReIm:
    """Return the Cayley transform (1 − iA)/(1 + iA) of a Hermitian A, which is unitary.

    The Hermitian part of 1 + iA is positive, so its inversion needs no pivoting.
    """
    size = generator.shape[0]
    one = identity(size)
    matrix = one + ReIm(-generator.im, generator.re)
    fixed = stop_gradient(matrix)

    def eliminate(rest: ReIm, j: Index) -> tuple[ReIm, None]:
        """Eliminate column j, as one step of an in-place Gauss–Jordan inversion."""
        here = jnp.equal(j, np.arange(size)[:, None])
        pivot = rest[j, j]
        row = select(here, one[0, 0], rest[j]) * (pivot.conj() * (1 / (pivot.squared())))
        others = rest * ~here - rest[:, j, None] * row
        return select(here[:, None], row, others), None

    inverse = short_scan(eliminate, fixed, size)[0]
    change = (inverse @ matrix.map(derivative_only) @ inverse).map(derivative_only)
    return (inverse - change) * 2 - one
