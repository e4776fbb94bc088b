"""Eigenvalues and eigenvectors of one Hermitian matrix for each trajectory, by Jacobi's rotations.

The number of sweeps is fixed, so nothing branches, and every operation runs across the trajectories.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from ..machine.platform import each_matrix, short_loop, total, uses_library
from ..machine.precision import epsilon
from ..transforms.primitives import fused
from .guarded import divide
from .matrices import diagonal, enlarged, identity
from .reim import ReIm

_WRITTEN_OUT = 4
"""Up to this size, every entry of the matrix is a separate array. The program grows as the cube of the size."""


def eigh(matrix: ReIm) -> tuple[Float[Array, "k n"], ReIm]:
    """Return the eigenvalues, in no particular order, and the eigenvectors as columns. Neither has a derivative."""
    matrix = stop_gradient(matrix)
    size = matrix.shape[0]
    if uses_library(size, _WRITTEN_OUT):
        values, vectors = each_matrix(library_eigh, matrix.join().transpose(2, 0, 1))
        return values.T, ReIm.of(vectors.transpose(1, 2, 0))
    scale = total((jnp.abs(matrix.re) + jnp.abs(matrix.im)).reshape(size * size, -1), 0)
    rotate = _entry_by_entry if size <= _WRITTEN_OUT else _round_robin
    values, vectors = rotate(matrix * divide(1, scale))
    return values * scale, vectors


def library_eigh(matrix: Array) -> tuple[Array, Array]:
    """Diagonalise with LAPACK or cuSOLVER, which read one triangle and return the eigenvalues in increasing order."""
    return jnp.linalg.eigh(matrix, symmetrize_input=False)


def _sweeps(size: int) -> int:
    """Return the number of sweeps that reaches rounding error. Convergence is quadratic after about log₂ k sweeps."""
    return size - 1 if size <= 2 else math.ceil(math.log2(size + 1)) + (2 if size <= _WRITTEN_OUT else 5)


def _rotation(first: Array, second: Array, between: ReIm) -> tuple[Array, ReIm, Array]:
    """Return the cosine and complex sine that diagonalise a 2×2 block, and the increase of its first entry."""
    gap = (first - second) / 2
    square = between.squared()
    radius = gap**2 + square + epsilon() ** 4
    length = jnp.abs(gap) + radius * jax.lax.rsqrt(radius)
    inverse = jax.lax.rsqrt(length**2 + square)
    signed = jnp.where(gap < 0, -inverse, inverse)
    cosine = length * inverse
    shift = square * (2 * signed * cosine - 2 * gap * inverse**2)
    return cosine, between * signed, shift


def _mixed(p: ReIm, q: ReIm, cosine: Array, sine: ReIm) -> tuple[ReIm, ReIm]:
    """Return the columns p and q after a Jacobi rotation."""
    return p * cosine + q * sine.conj(), q * cosine - p * sine


def _entry_by_entry(matrix: ReIm) -> tuple[Array, ReIm]:
    """Diagonalise a small matrix with each entry as a separate array, so that a rotation compiles to one loop."""
    size = matrix.shape[0]
    pairs = list(itertools.combinations(range(size), 2))
    zero = jnp.zeros_like(matrix.re[0, 0])

    def sweep(_: Array, state: PyTree) -> PyTree:
        values, upper, vectors = jax.tree.map(lambda leaf: leaf, state)
        for p, q in pairs:
            cosine, sine, shift = fused(_rotation(values[p], values[q], upper[p, q]))
            values[p] += shift
            values[q] -= shift
            upper[p, q] = ReIm(zero, zero)
            for r in sorted(set(range(size)) - {p, q}):
                row = [upper[r, c] if r < c else upper[c, r].conj() for c in (p, q)]
                for c, entry in zip((p, q), _mixed(row[0], row[1], cosine, sine), strict=True):
                    upper[min(r, c), max(r, c)] = entry if r < c else entry.conj()
            for row in vectors:
                row[p], row[q] = _mixed(row[p], row[q], cosine, sine)
        return *fused((values, upper)), fused(vectors)

    start = (
        [matrix.re[i, i] for i in range(size)],
        {pair: matrix[pair] for pair in pairs},
        [[ReIm(zero + (i == j), zero) for j in range(size)] for i in range(size)],
    )
    values, _, vectors = short_loop(_sweeps(size), sweep, start)
    return jnp.stack(values), ReIm.stack([ReIm.stack(row) for row in vectors])


def _round_robin(matrix: ReIm) -> tuple[Array, ReIm]:
    """Diagonalise a matrix by rounds of simultaneous rotations, paired as in a round-robin tournament.

    Index i of the first half is paired with index i of the second. Then all but index 0 move on by one seat.
    """
    size = matrix.shape[0]
    half = (size + 1) // 2
    circle = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    seats = np.arange(2 * half)
    seats[circle] = np.roll(circle, 1)

    def turned(a: ReIm, cosine: Array, sine: ReIm) -> ReIm:
        p, q = _mixed(a[:, :half], a[:, half:], cosine, sine)
        return ReIm(*(jnp.concatenate(parts, axis=1)[:, seats] for parts in zip(p, q, strict=True)))

    def one_round(_: Array, state: tuple[ReIm, ReIm]) -> tuple[ReIm, ReIm]:
        a, vectors = state
        values = diagonal(a.re)
        cosine, sine, _shift = _rotation(values[:half], values[half:], a[:half, half:].map(diagonal))
        return turned(turned(a, cosine, sine).dag(), cosine, sine), turned(vectors, cosine, sine)

    even = enlarged(matrix, 2 * half)
    start = even, identity(2 * half).map(lambda part: jnp.broadcast_to(part, even.shape))
    a, vectors = jax.lax.fori_loop(0, _sweeps(size) * (2 * half - 1), one_round, start)
    # The eigenvalues are sorted as LAPACK sorts them, so that a trajectory makes the same jumps on every device.
    values = diagonal(a.re)[:size]
    order = jnp.argsort(values, axis=0)
    vectors = vectors.map(lambda part: jnp.take_along_axis(part[:size, :size], order[None], axis=1))
    return jnp.take_along_axis(values, order, axis=0), vectors
