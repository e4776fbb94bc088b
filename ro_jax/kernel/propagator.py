"""exp(−iHh/2) to rounding accuracy, so that a fast Hamiltonian does not limit the step."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact

from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul, on_accelerator
from .._numerics.machine.precision import complex_dtype, epsilon, real_dtype
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import rematerialised, select
from .._numerics.types import AnyArray, Scalar, Tree
from ..operators.base import Operator
from ..operators.dense import Dense

MATRIX_DIMENSION = 64
"""Up to here, forming exp(−iHh/2) in each step costs less than a series on a chunk of kets."""
_MATRIX_DIMENSION_ON_ACCELERATOR = 256
"""There each term of a series waits for memory, and a large product does not."""
_MAX_SQUARINGS = 40
"""They reach a phase of 1e11, of which double precision leaves few digits."""
_MAX_TERMS = 192
"""A series for `MAX_SERIES_ANGLE` needs about 180."""
_BLOCK = 8
"""Reverse mode keeps one carry for so many turns, and makes the others again."""
MAX_SERIES_ANGLE = 100.0
"""The most that one series covers, in radians. Planning shortens the step to stay below it."""


def uses_matrix(H: Operator, *, constant: bool) -> bool:
    """Whether the propagator is formed as a matrix. Otherwise a series is applied to the kets."""
    largest = _MATRIX_DIMENSION_ON_ACCELERATOR if on_accelerator() else MATRIX_DIMENSION
    return not H.is_diagonal and (H.shape[0] <= largest or (constant and isinstance(H, Dense)))


class Loops(NamedTuple):
    """`angle` bounds how far H turns a ket in half a step. With one, every loop has a fixed length."""

    differentiable: bool
    angle: float | None = None


def _repeat(count: AnyArray, limit: int, body: Callable[[Array, Tree], Tree], carry: Tree, loops: Loops) -> Tree:
    """`count` turns of a loop, which are at most `limit`. Reverse mode stores a carry for each block of turns."""
    if loops.angle is None and not loops.differentiable:
        return jax.lax.fori_loop(0, count, body, carry)

    def only_if(condition: Array, function: Callable[[Tree], Tree], carry: Tree) -> Tree:
        if loops.angle is None:
            return jax.lax.cond(condition, function, lambda same: same, carry)
        return select(condition, function(carry), carry)

    def turn(carry: Tree, i: Array) -> tuple[Tree, None]:
        return only_if(i < count, functools.partial(body, i), carry), None

    def block(carry: Tree, turns: Array) -> tuple[Tree, None]:
        return only_if(turns[0] < count, lambda c: jax.lax.scan(rematerialised(turn), c, turns)[0], carry), None

    if not loops.differentiable or limit <= _BLOCK:
        return jax.lax.scan(turn, carry, jnp.arange(limit))[0]
    return jax.lax.scan(rematerialised(block), carry, jnp.arange(limit + -limit % _BLOCK).reshape(-1, _BLOCK))[0]


def half_step_matrix(H: Inexact[AnyArray, "... d d"], h: Scalar, loops: Loops) -> Complex[Array, "... d d"]:
    """By a Taylor series with scaling and squaring, which needs products only."""
    d = H.shape[-1]
    identity = jnp.eye(d, dtype=complex_dtype())
    A = jnp.asarray(-0.5j * h * H, complex_dtype())
    mean = jnp.trace(A, axis1=-2, axis2=-1)[..., None, None] / d
    A = A - mean * identity
    norm = jnp.abs(stop_gradient(A)).sum(-1).max(initial=0)
    limit = _MAX_SQUARINGS if loops.angle is None else max(math.ceil(math.log2(4 * loops.angle)), 0)
    squarings = jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(norm) * 4 + 1e-30)), 0, limit)
    A = A * jnp.where(norm > 2.0 ** (limit - 1), jnp.nan, 2.0**-squarings)
    # The norm is now at most ¼, so these terms reach rounding.
    terms = 12 if epsilon() < 1e-10 else 7
    U, _ = jax.lax.scan(
        lambda U, k: (identity + matmul(A, U) / k, None), identity + A / terms, np.arange(terms - 1, 0, -1)
    )
    return jnp.exp(mean) * _repeat(squarings.astype(int), limit, lambda _, U: matmul(U, U), U, loops)


class LastMatrix(NamedTuple):
    """The propagator of a constant H over half of `step`. It is rebuilt only when the step changes."""

    step: Float[Array, ""]
    matrix: Complex[Array, "d d"]

    def at(self, H: Operator, h: Scalar, loops: Loops) -> tuple[Array, "LastMatrix"]:
        def rebuilt() -> LastMatrix:
            return LastMatrix(jnp.asarray(h, real_dtype()), half_step_matrix(H.dense(), h, loops))

        new = jax.lax.cond(jnp.abs(self.step - h) <= 1e-11 * h, lambda: self, rebuilt)
        return new.matrix, new


class Eigenbasis(NamedTuple):
    """Of a constant H. It gives the propagator of any step with one product, and without a branch."""

    energies: Float[Array, " d"]
    vectors: Complex[Array, "d d"]

    def at(self, H: Operator, h: Scalar, loops: Loops) -> tuple[Array, "Eigenbasis"]:
        energies, vectors = stop_gradient(self)
        angles = energies * h / 4
        slopes = jnp.exp(-1j * (angles[:, None] + angles)) * jnp.sinc((angles[:, None] - angles) / np.pi)
        change = -0.5j * h * slopes * matmul(vectors.conj().T, matmul(H.dense(), vectors))
        turned = vectors * jnp.exp(-2j * angles) + derivative_only(matmul(vectors, change))
        return matmul(turned, vectors.conj().T), self


Cache: TypeAlias = LastMatrix | Eigenbasis


def first_cache(H: Operator, *, branchless: bool) -> Cache:
    if branchless:
        return Eigenbasis(*jnp.linalg.eigh(stop_gradient(H.dense()).astype(complex_dtype())))
    return LastMatrix(jnp.zeros((), real_dtype()), jnp.eye(H.shape[0], dtype=complex_dtype()))


def spectral_range(H: Operator) -> tuple[Array, Array]:
    """The centre and half-width of an interval that holds the spectrum, by Gershgorin's theorem."""
    diagonal = H.diagonal()
    radii = H.row_sums() - jnp.abs(diagonal)
    low = (diagonal.real - radii).min()
    high = (diagonal.real + radii).max()
    return (high + low) / 2, (high - low) / 2


def half_step_action(H: Operator, h: Scalar, psi: ReIm, loops: Loops) -> ReIm:
    """By a Chebyshev series, whose length is about the spectral half-width times h/2."""
    if H.is_diagonal:
        return psi * jnp.exp(-0.5j * h * H.diagonal().real)[:, None]
    centre, width = stop_gradient(spectral_range(stop_gradient(H)))
    angle = jnp.maximum(width * h / 2, 1e-3)
    nodes = np.pi * (np.arange(_MAX_TERMS) + 0.5) / _MAX_TERMS
    cosines = np.cos(np.outer(np.arange(_MAX_TERMS), nodes)) * 2 / _MAX_TERMS
    series = matmul(cosines, jnp.exp(-1j * angle * np.cos(nodes))) * jnp.exp(-0.5j * h * centre)
    # Planning knows the width at its probes only, so there is a margin. Beyond it the ket is NaN, which is reported.
    largest = 1.15 * MAX_SERIES_ANGLE if loops.angle is None else min(loops.angle, 1.15 * MAX_SERIES_ANGLE)

    def scaled(x: ReIm) -> ReIm:
        return (H.apply(x) - x * centre) * (h / (2 * angle))

    def term(k: Array, carry: tuple[ReIm, ReIm, ReIm]) -> tuple[ReIm, ReIm, ReIm]:
        before, last, total = carry
        new = scaled(last) * 2 - before
        return last, new, total + new * series[k + 2]

    def summed(psi: ReIm) -> ReIm:
        first = scaled(psi)
        start = psi, first, psi * (series[0] / 2) + first * series[1]
        return _repeat(_terms(angle) - 1, min(int(_terms(largest)), _MAX_TERMS - 2), term, start, loops)[2]

    # Reverse mode then keeps the ket, and makes the terms again.
    total = rematerialised(summed)(psi) if loops.differentiable else summed(psi)
    return total * jnp.where(angle > largest, jnp.nan, 1.0)


def _terms(angle: Scalar) -> AnyArray:
    """The k-th coefficient of the series is 2|J_k(angle)|, which is below 2 (angle/2)^k / k!."""
    bounds = xp.cumsum(xp.log(angle / 2 / np.arange(1, _MAX_TERMS + 1)))
    return (bounds > np.log(max(epsilon(), 1e-11))).sum()
