"""The propagator exp(−iHh/2) to rounding accuracy, so that a fast Hamiltonian does not limit the step."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact

from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import complex_dtype, epsilon, real_dtype
from .._numerics.transforms.primitives import derivative_only
from .._numerics.types import AnyArray, Scalar
from ..execution.base import Execution
from ..operators.base import Operator
from ..operators.dense import Dense

_MAX_SQUARINGS = 40
"""This many squarings reach a phase of 1e11, of which double precision keeps few digits."""
_MAX_TERMS = 192
"""A Chebyshev series for `MAX_SERIES_ANGLE` needs about 180 terms."""
MAX_SERIES_ANGLE = 100.0
"""The largest angle that one series covers, in radians. Planning shortens the step to stay below it."""


def uses_matrix(H: Operator, execution: Execution, *, constant: bool) -> bool:
    """Return whether the propagator is formed as a matrix. Otherwise a series is applied to the kets."""
    is_small = H.shape[0] <= execution.largest_matrix_propagator
    return not H.is_diagonal and (is_small or (constant and isinstance(H, Dense)))


def half_step_matrix(H: Inexact[AnyArray, "... d d"], h: Scalar, execution: Execution) -> Complex[Array, "... d d"]:
    """Return exp(−iHh/2) from a Taylor series with scaling and squaring, which needs only matrix products."""
    d = H.shape[-1]
    identity = jnp.eye(d, dtype=complex_dtype())
    A = jnp.asarray(-0.5j * h * H, complex_dtype())
    mean = jnp.trace(A, axis1=-2, axis2=-1)[..., None, None] / d
    A = A - mean * identity
    norm = jnp.abs(stop_gradient(A)).sum(-1).max(initial=0)
    limit = (
        _MAX_SQUARINGS if execution.largest_angle is None else max(math.ceil(math.log2(4 * execution.largest_angle)), 0)
    )
    squarings = jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(norm) * 4 + 1e-30)), 0, limit)
    A = A * jnp.where(norm > 2.0 ** (limit - 1), jnp.nan, 2.0**-squarings)
    # The norm is now at most ¼, so this many terms reach rounding accuracy.
    terms = 12 if epsilon() < 1e-10 else 7
    U, _ = jax.lax.scan(
        lambda U, k: (identity + matmul(A, U) / k, None), identity + A / terms, np.arange(terms - 1, 0, -1)
    )
    return jnp.exp(mean) * execution.series(squarings.astype(int), limit, lambda _, U: matmul(U, U), U)


class LastMatrix(NamedTuple):
    """The propagator of a constant H over half of `step`. It is rebuilt only when the step changes."""

    step: Float[Array, ""]
    matrix: Complex[Array, "d d"]

    def at(self, H: Operator, h: Scalar, execution: Execution) -> tuple[Array, "LastMatrix"]:
        def rebuilt() -> LastMatrix:
            return LastMatrix(jnp.asarray(h, real_dtype()), half_step_matrix(H.dense(), h, execution))

        new = jax.lax.cond(jnp.abs(self.step - h) <= 1e-11 * h, lambda: self, rebuilt)
        return new.matrix, new


class Eigenbasis(NamedTuple):
    """The eigenbasis of a constant H, which gives the propagator of any step with one product and no branch."""

    energies: Float[Array, " d"]
    vectors: Complex[Array, "d d"]

    def at(self, H: Operator, h: Scalar, execution: Execution) -> tuple[Array, "Eigenbasis"]:
        energies, vectors = stop_gradient(self)
        angles = energies * h / 4
        slopes = jnp.exp(-1j * (angles[:, None] + angles)) * jnp.sinc((angles[:, None] - angles) / np.pi)
        change = -0.5j * h * slopes * matmul(vectors.conj().T, matmul(H.dense(), vectors))
        evolved = vectors * jnp.exp(-2j * angles) + derivative_only(matmul(vectors, change))
        return matmul(evolved, vectors.conj().T), self


Cache: TypeAlias = LastMatrix | Eigenbasis


def first_cache(H: Operator, *, for_any_step: bool) -> Cache:
    if for_any_step:
        return Eigenbasis(*jnp.linalg.eigh(stop_gradient(H.dense()).astype(complex_dtype())))
    return LastMatrix(jnp.zeros((), real_dtype()), jnp.eye(H.shape[0], dtype=complex_dtype()))


def spectral_range(H: Operator) -> tuple[Array, Array]:
    """Return the centre and half-width of an interval that contains the spectrum, by Gershgorin's theorem."""
    diagonal = H.diagonal()
    radii = H.row_sums() - jnp.abs(diagonal)
    low = (diagonal.real - radii).min()
    high = (diagonal.real + radii).max()
    return (high + low) / 2, (high - low) / 2


def half_step_action(H: Operator, h: Scalar, psi: ReIm, execution: Execution) -> ReIm:
    """Return exp(−iHh/2)ψ from a Chebyshev series, whose length is about the spectral half-width times h/2."""
    if H.is_diagonal:
        return psi * jnp.exp(-0.5j * h * H.diagonal().real)[:, None]
    centre, width = stop_gradient(spectral_range(stop_gradient(H)))
    angle = jnp.maximum(width * h / 2, 1e-3)
    nodes = np.pi * (np.arange(_MAX_TERMS) + 0.5) / _MAX_TERMS
    cosines = np.cos(np.outer(np.arange(_MAX_TERMS), nodes)) * 2 / _MAX_TERMS
    series = matmul(cosines, jnp.exp(-1j * angle * np.cos(nodes))) * jnp.exp(-0.5j * h * centre)
    # Planning knows the width at its probes only, so there is a margin. Beyond it the ket is NaN, which is reported.
    largest = min(execution.largest_angle or math.inf, 1.15 * MAX_SERIES_ANGLE)

    def scaled(x: ReIm) -> ReIm:
        return (H.apply(x) - x * centre) * (h / (2 * angle))

    def term(k: Array, carry: tuple[ReIm, ReIm, ReIm]) -> tuple[ReIm, ReIm, ReIm]:
        before, last, total = carry
        new = scaled(last) * 2 - before
        return last, new, total + new * series[k + 2]

    def summed(psi: ReIm) -> ReIm:
        first = scaled(psi)
        start = psi, first, psi * (series[0] / 2) + first * series[1]
        return execution.series(
            _series_order(angle) - 1, min(int(_series_order(largest)), _MAX_TERMS - 2), term, start
        )[2]

    # Reverse mode then stores only the ket, and recomputes the terms.
    return execution.recomputed(summed)(psi) * jnp.where(angle > largest, jnp.nan, 1.0)


def _series_order(angle: Scalar) -> AnyArray:
    """Return the order at which the Chebyshev series can be truncated.

    Its k-th coefficient is 2|J_k(angle)|, which is below 2 (angle/2)^k / k!.
    """
    bounds = xp.cumsum(xp.log(angle / 2 / np.arange(1, _MAX_TERMS + 1)))
    return (bounds > np.log(max(epsilon(), 1e-11))).sum()
