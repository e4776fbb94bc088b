"""One small complex matrix for each trajectory, of shape (rows, columns, n). Loops run across trajectories."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Inexact

from .guarded import divide, root
from .platform import on_accelerator
from .precision import epsilon
from .primitives import derivative_only, fused
from .reim import ReIm, einsum
from .tracing import select
from .types import AnyArray, Index, Tree

_WRITTEN_OUT = 8
"""A sum of up to this many terms is written out, so that XLA makes one loop of it."""


def product(a: ReIm, b: ReIm) -> ReIm:
    """Either factor may have a last axis of length 1, and is then shared by all trajectories."""
    if a.re.shape[1] <= _WRITTEN_OUT:
        terms = (a.pick(np.s_[:, j, None]).times(b.pick(np.s_[None, j])) for j in range(a.re.shape[1]))
        return fused(functools.reduce(ReIm.plus, terms))
    wide = jnp.concatenate([jnp.concatenate([a.re, -a.im], axis=1), jnp.concatenate([a.im, a.re], axis=1)])
    return ReIm(*jnp.split(einsum("ij...,jk...->ik...", wide, jnp.concatenate(b)), 2))


def combined(coefficients: ReIm, vectors: ReIm) -> ReIm:
    """`product`, for one row or a few times many long vectors."""
    if len(coefficients.re) > 1:
        return product(coefficients, vectors)
    return vectors.times(coefficients.pick(np.s_[0, :, None])).sum(0).pick(None)


def adjoint(a: ReIm) -> ReIm:
    return ReIm(a.re.swapaxes(0, 1), -a.im.swapaxes(0, 1))


def shared(matrix: AnyArray) -> ReIm:
    """The same matrix for every trajectory."""
    return ReIm.of(matrix[..., None])


def identity(size: int) -> ReIm:
    return shared(np.eye(size))


def enlarged(a: ReIm, size: int) -> ReIm:
    """Padded with zeros."""
    return a.map(lambda part: jnp.pad(part, [(0, size - len(part))] * 2 + [(0, 0)]))


def diagonal(a: Float[Array, "k k n"]) -> Float[Array, "k n"]:
    return jax.lax.slice_in_dim(a.reshape(-1, a.shape[-1]), 0, None, len(a) + 1)


def gram(vectors: ReIm) -> ReIm:
    """⟨V_a|V_b⟩ for V of shape (k, d, n). Its real part is symmetric and its imaginary part antisymmetric,
    so their sum holds both.
    """
    if vectors.re.shape[1] <= _WRITTEN_OUT:
        return product(vectors.conj(), vectors.map(lambda part: part.swapaxes(0, 1)))
    re, im = vectors.map(lambda part: part.transpose(2, 0, 1))
    both = (einsum("nad,nbd->nab", re, re + im) + einsum("nad,nbd->nab", im, im - re)).transpose(1, 2, 0)
    return ReIm((both + both.swapaxes(0, 1)) / 2, (both - both.swapaxes(0, 1)) / 2)


def uses_library(size: int, largest_own: int) -> bool:
    """LAPACK is faster than loops across trajectories for all but the smallest matrices."""
    return size > largest_own and not on_accelerator()


def each_matrix(factorise: Callable[[Array], Tree], matrices: Inexact[Array, "n k k"]) -> Tree:
    """A call of LAPACK for each matrix. Given a batch, JAX hands parts of it to its thread pool and waits,
    which never ends when there is a CPU device on every thread of that pool.
    """
    return factorise(matrices) if on_accelerator() else jax.lax.map(factorise, matrices)


def cholesky(matrix: ReIm) -> ReIm:
    """The lower triangular C with CC† = `matrix`, a Gram matrix that may be singular."""
    size = len(matrix.re)
    norms = root(diagonal(matrix.re))
    norms, inverse = fused((norms, divide(1, norms)))
    cosines = fused(matrix.times(inverse[:, None] * inverse[None]).plus(identity(size).times(8 * size * epsilon())))
    if uses_library(size, 6):
        factor = ReIm.of(each_matrix(jnp.linalg.cholesky, cosines.join().transpose(2, 0, 1)).transpose(1, 2, 0))
        return factor.times(norms[:, None])

    def eliminate(rest: ReIm, j: Index) -> tuple[ReIm, ReIm]:
        pivot = jnp.maximum(rest.re[j, j], epsilon())
        column = fused(rest.pick(np.s_[:, j]).times(jax.lax.rsqrt(pivot) * (j <= np.arange(size))[:, None]))
        return fused(rest.minus(column.pick(np.s_[:, None]).times(column.conj()))), column

    return _in_turn(eliminate, cosines, size)[1].map(lambda part: part.swapaxes(0, 1)).times(norms[:, None])


def hermitian(numbers: Float[Array, "k*k n"]) -> ReIm:
    """From k² real numbers: the symmetric part of their square is the real part, and the rest the imaginary."""
    size = math.isqrt(len(numbers))
    square = numbers.reshape(size, size, -1)
    return ReIm((square + square.swapaxes(0, 1)) / 2, (square - square.swapaxes(0, 1)) / 2)


def cayley(generator: ReIm) -> ReIm:
    """The unitary (1 − iA)/(1 + iA) of a Hermitian A. The real part of 1 + iA is positive, so it needs no pivoting."""
    size = len(generator.re)
    one = identity(size)
    matrix = one.plus(ReIm(-generator.im, generator.re))
    fixed = stop_gradient(matrix)

    def eliminate(rest: ReIm, j: Index) -> tuple[ReIm, None]:
        """Gauss–Jordan elimination in place."""
        here = jnp.equal(j, np.arange(size)[:, None])
        pivot = rest.pick((j, j))
        row = select(here, one.pick((0, 0)), rest.pick(j)).times(pivot.conj().times(1 / (pivot.re**2 + pivot.im**2)))
        others = rest.times(~here).minus(rest.pick(np.s_[:, j, None]).times(row))
        return select(here[:, None], row, others), None

    inverse = _in_turn(eliminate, fixed, size)[0]
    change = product(product(inverse, matrix.map(derivative_only)), inverse).map(derivative_only)
    return inverse.minus(change).times(2).minus(one)


def _in_turn(step: Callable[[ReIm, Index], tuple[ReIm, Tree]], matrix: ReIm, count: int) -> tuple[ReIm, Tree]:
    """`jax.lax.scan` over the numbers up to `count`, written out if they are few."""
    if count > 4:
        return jax.lax.scan(step, matrix, jnp.arange(count))
    outputs = []
    for j in range(count):
        matrix, output = step(matrix, j)
        outputs.append(output)
    return matrix, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)
