"""One small complex matrix for each trajectory, of shape (rows, columns, n). Loops run across trajectories."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..machine.platform import each_matrix, einsum, on_accelerator, uses_library
from ..machine.precision import epsilon
from ..transforms.primitives import derivative_only, fused
from ..transforms.tracing import select
from ..types import AnyArray, Index, Tree
from .guarded import divide, root
from .product import WRITTEN_OUT
from .reim import ReIm


def shared(matrix: AnyArray) -> ReIm:
    """The same matrix for every trajectory."""
    return ReIm.of(matrix[..., None])


def identity(size: int) -> ReIm:
    return shared(np.eye(size))


def kron(a: ReIm, b: ReIm) -> ReIm:
    return (a[:, None, :, None] * b[None, :, None]).reshape(a.shape[0] * b.shape[0], a.shape[1] * b.shape[1], -1)


def enlarged(a: ReIm, size: int) -> ReIm:
    """Padded with zeros."""
    return a.map(lambda part: jnp.pad(part, [(0, size - len(part))] * 2 + [(0, 0)]))


def diagonal(a: Float[Array, "k k n"]) -> Float[Array, "k n"]:
    return jax.lax.slice_in_dim(a.reshape(-1, a.shape[-1]), 0, None, len(a) + 1)


def gram(vectors: ReIm) -> ReIm:
    """⟨V_a|V_b⟩ for V of shape (k, d, n). Its real part is symmetric and its imaginary part antisymmetric,
    so their sum holds both, which spares a step a sixth at d = 256.
    """
    if vectors.shape[1] <= WRITTEN_OUT:
        return vectors.conj() @ vectors.swapaxes(0, 1)
    re, im = vectors.map(lambda part: part.transpose(2, 0, 1))
    both = (einsum("nad,nbd->nab", re, re + im) + einsum("nad,nbd->nab", im, im - re)).transpose(1, 2, 0)
    return ReIm((both + both.swapaxes(0, 1)) / 2, (both - both.swapaxes(0, 1)) / 2)


def cholesky(matrix: ReIm) -> ReIm:
    """The lower triangular C with CC† = `matrix`, a Gram matrix that may be singular."""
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

    return _in_turn(eliminate, cosines, size)[1].swapaxes(0, 1) * norms[:, None]


def orthonormalised(matrix: ReIm) -> ReIm:
    """Its columns, by Gram and Schmidt. Projecting twice keeps them orthogonal where they were nearly dependent."""
    columns: list[ReIm] = []
    for j in range(matrix.shape[1]):
        column = matrix[:, j]
        for earlier in [ReIm.stack(columns)] * 2 if columns else ():
            column -= (earlier * earlier.dot(column)[:, None]).sum(0)
        columns.append(column * jax.lax.rsqrt(column.squared_norm()))
    return ReIm.stack(columns).swapaxes(0, 1)


def hermitian(numbers: Float[Array, "k*k n"]) -> ReIm:
    """From k² real numbers: the symmetric part of their square is the real part, and the rest the imaginary."""
    size = math.isqrt(len(numbers))
    square = numbers.reshape(size, size, -1)
    return ReIm((square + square.swapaxes(0, 1)) / 2, (square - square.swapaxes(0, 1)) / 2)


def cayley(generator: ReIm) -> ReIm:
    """The unitary (1 − iA)/(1 + iA) of a Hermitian A. The real part of 1 + iA is positive, so it needs no pivoting."""
    size = generator.shape[0]
    one = identity(size)
    matrix = one + ReIm(-generator.im, generator.re)
    fixed = stop_gradient(matrix)

    def eliminate(rest: ReIm, j: Index) -> tuple[ReIm, None]:
        """Gauss–Jordan elimination in place."""
        here = jnp.equal(j, np.arange(size)[:, None])
        pivot = rest[j, j]
        row = select(here, one[0, 0], rest[j]) * (pivot.conj() * (1 / (pivot.squared())))
        others = rest * ~here - rest[:, j, None] * row
        return select(here[:, None], row, others), None

    inverse = _in_turn(eliminate, fixed, size)[0]
    change = (inverse @ matrix.map(derivative_only) @ inverse).map(derivative_only)
    return (inverse - change) * 2 - one


def _in_turn(step: Callable[[ReIm, Index], tuple[ReIm, Tree]], matrix: ReIm, count: int) -> tuple[ReIm, Tree]:
    """Over the numbers up to `count`. On an accelerator each turn takes kernels, so a few are written out."""
    return jax.lax.scan(step, matrix, jnp.arange(count), unroll=on_accelerator() and count <= 4)
