"""exp(−iHh/2) to rounding accuracy, so that a fast Hamiltonian does not limit the step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics.precision import complex_dtype, epsilon
from .._numerics.reim import ReIm, matmul
from .._numerics.tracing import rematerialised
from .._numerics.types import Scalar, Tree
from ..operators.base import Operator
from ..operators.dense import Dense

MATRIX_DIMENSION = 64
_MAX_SQUARINGS = 40
_MAX_TERMS = 192
MAX_SERIES_ANGLE = 100.0


def uses_matrix(H: Operator, *, constant: bool) -> bool:
    """Whether the propagator is formed as a matrix. Otherwise a series is applied to the kets."""
    return not H.is_diagonal and (H.shape[0] <= MATRIX_DIMENSION or (constant and isinstance(H, Dense)))


def _repeat(
    count: Array, limit: int, body: Callable[[Array, Tree], Tree], carry: Tree, *, differentiable: bool
) -> Tree:
    """`fori_loop`, or a bounded loop that reverse-mode differentiation can follow."""
    if not differentiable:
        return jax.lax.fori_loop(0, count, body, carry)

    def guarded(carry: Tree, i: Array) -> tuple[Tree, None]:
        return jax.lax.cond(i < count, body, lambda _, same: same, i, carry), None

    return jax.lax.scan(rematerialised(guarded), carry, jnp.arange(limit))[0]


def half_step_matrix(H: Operator, h: Scalar, *, differentiable: bool) -> Array:
    """By a Taylor series with scaling and squaring, which needs products only."""
    d = H.shape[0]
    A = (-0.5j * h * H.dense()).astype(complex_dtype())
    mean = jnp.trace(A) / d
    A = A - mean * jnp.eye(d)
    norm = stop_gradient(jnp.abs(stop_gradient(A)).sum(1).max())
    squarings = jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(norm) * 4 + 1e-30)), 0, _MAX_SQUARINGS)
    A = A * 2.0**-squarings
    terms = 12 if epsilon() < 1e-10 else 7
    identity = jnp.eye(d, dtype=A.dtype)
    U = jax.lax.scan(
        lambda U, k: (identity + matmul(A, U) / k, None), identity + A / terms, np.arange(terms - 1, 0, -1)
    )
    return jnp.exp(mean) * _repeat(
        squarings.astype(int), _MAX_SQUARINGS, lambda _, U: matmul(U, U), U[0], differentiable=differentiable
    )


def spectral_range(H: Operator) -> tuple[Array, Array]:
    """The centre and half-width of an interval that holds the spectrum, by Gershgorin's theorem."""
    diagonal = H.diagonal()
    radii = H.row_sums() - jnp.abs(diagonal)
    low = (diagonal.real - radii).min()
    high = (diagonal.real + radii).max()
    return (high + low) / 2, (high - low) / 2


def half_step_action(H: Operator, h: Scalar, psi: ReIm, *, differentiable: bool) -> ReIm:
    """By a Chebyshev series, whose length is about the spectral half-width times h/2."""
    if H.is_diagonal:
        return psi.times(jnp.exp(-0.5j * h * H.diagonal().real)[:, None])
    centre, width = stop_gradient(spectral_range(stop_gradient(H)))
    angle = jnp.maximum(width * h / 2, 1e-3)
    nodes = np.pi * (np.arange(_MAX_TERMS) + 0.5) / _MAX_TERMS
    cosines = np.cos(np.outer(np.arange(_MAX_TERMS), nodes)) * 2 / _MAX_TERMS
    series = matmul(cosines, jnp.exp(-1j * angle * np.cos(nodes))) * jnp.exp(-0.5j * h * centre)
    # The k-th coefficient is 2|J_k(angle)|, which is below 2 (angle/2)^k / k!.
    bounds = jnp.cumsum(jnp.log(angle / 2 / np.arange(1, _MAX_TERMS + 1)))
    count = (bounds > np.log(max(epsilon(), 1e-11))).sum()

    def scaled(x: ReIm) -> ReIm:
        return H.apply(x).minus(x.times(centre)).times(h / (2 * angle))

    def term(k: Array, carry: tuple[ReIm, ReIm, ReIm]) -> tuple[ReIm, ReIm, ReIm]:
        before, last, total = carry
        new = scaled(last).times(2).minus(before)
        return last, new, total.plus(new.times(series[k + 2]))

    first = scaled(psi)
    start = psi, first, psi.times(series[0] / 2).plus(first.times(series[1]))
    total = _repeat(count - 1, _MAX_TERMS - 2, term, start, differentiable=differentiable)[2]
    return total.times(jnp.where(angle > 1.15 * MAX_SERIES_ANGLE, jnp.nan, 1.0))
