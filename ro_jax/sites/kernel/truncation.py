"""Keeping the largest Schmidt values at a bond of a matrix product state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays.jacobi import eigh, library_eigh
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import each_matrix, matmul
from ..._numerics.machine.precision import epsilon
from ...execution.base import Execution


def leading(
    rho: Complex[Array, "n side side"], bond: int, execution: Execution
) -> tuple[Complex[Array, "n side bond"], Float[Array, " n"], Float[Array, " n"]]:
    """The eigenvectors of a reduced state that weigh most, with the heaviest last; their weight, and the rest."""
    if rho.shape[1] <= execution.largest_rotated_matrix:
        values, vectors = eigh(ReIm.of(rho.transpose(1, 2, 0)))
        order = jnp.argsort(values.T)
        values = jnp.take_along_axis(values.T, order, axis=1)
        vectors = jnp.take_along_axis(vectors.join().transpose(2, 0, 1), order[:, None], axis=2)
        vectors = vectors if jnp.iscomplexobj(rho) else vectors.real
    else:
        values, vectors = each_matrix(library_eigh, rho)
    lost = jnp.where(values > 16 * epsilon(), values, 0)[:, :-bond].sum(1)
    return vectors[..., -bond:], values[:, -bond:].sum(1), lost


def cut(
    matrix: Complex[Array, "n side side"], bond: int, execution: Execution
) -> tuple[Array, Array, Float[Array, " n"]]:
    """The isometry Q that keeps the most of a matrix, Q† times that matrix with norm 1, and the weight lost."""
    isometry, kept, lost = leading(matmul(matrix, matrix.conj().mT), bond, execution)
    return isometry, matmul(isometry.conj().mT, matrix) * jax.lax.rsqrt(kept)[:, None, None], lost
