"""The secular approximation of `brmesolve`: two transitions act together only if their frequencies are close."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._numerics import xp
from .._numerics.types import AnyArray
from .coupling import Instant
from .levels import Levels, product

LARGEST_CONSTANT = 64
"""There are up to d² channels, which then take a quarter of a gigabyte."""
LARGEST_VARYING = 16
"""A rate matrix of d⁴ entries is made at each time."""


def _tolerance(levels: Levels, cutoff: float) -> AnyArray:
    """`cutoff` times the smallest gap, and no less than rounding."""
    gaps = abs(levels.frequencies)
    return xp.maximum(cutoff * xp.where(gaps > 0, gaps, gaps.max()).min(), 4 * levels.rounding)


def slow_part(levels: Levels, matrix: AnyArray, cutoff: float | None) -> AnyArray:
    """Without the entries between levels that are apart. With no cutoff, all of it."""
    if cutoff is None:
        return matrix
    V = levels.moving_vectors()
    kept = abs(levels.frequencies) <= _tolerance(levels, cutoff)
    return product(V, kept * product(V.conj().T, matrix, V), V.conj().T)


def _in_eigenbasis(instants: Sequence[Instant]) -> tuple[AnyArray, AnyArray]:
    """Each A and each Λ as a column, over the transitions |a⟩⟨c|, which are numbered a·d + c."""
    V = instants[0].levels.moving_vectors()
    A, filtered = (
        xp.stack([product(V.conj().T, matrix, V).ravel() for matrix in matrices], axis=1)
        for matrices in zip(*((now.A, now.filtered) for now in instants), strict=True)
    )
    return A, filtered


def _rate_matrix(A: AnyArray, filtered: AnyArray, omega: AnyArray, tolerance: AnyArray) -> AnyArray:
    """Between the transitions at the frequencies ω."""
    half = product(filtered, A.conj().T)
    return (half + half.conj().T) * (abs(omega[:, None] - omega) <= tolerance)


def rate_matrix(instants: Sequence[Instant], cutoff: float) -> AnyArray:
    """Over the matrix units of the basis that H is written in."""
    levels = instants[0].levels
    V = levels.moving_vectors()
    change = xp.kron(V, V.conj())
    own = _rate_matrix(*_in_eigenbasis(instants), levels.frequencies.ravel(), _tolerance(levels, cutoff))
    return product(change, own, change.conj().T)


def channels(instants: Sequence[Instant], cutoff: float) -> Iterator[tuple[np.ndarray, float]]:
    """The same, diagonalised. Transitions fall into runs of close frequencies, which are apart from each other."""
    levels = instants[0].levels
    V, (A, filtered), tolerance = levels.vectors, _in_eigenbasis(instants), _tolerance(levels, cutoff)
    negligible = 1e-14 * sum(now.strength() for now in instants)
    omega = np.asarray(levels.frequencies).ravel()
    order = np.argsort(omega)
    for run in np.split(order, 1 + np.flatnonzero(np.diff(omega[order]) > tolerance)):
        rates, vectors = np.linalg.eigh(_rate_matrix(A[run], filtered[run], omega[run], tolerance))
        rows, columns = np.divmod(run, len(V))
        for rate, vector in zip(rates, vectors.T, strict=True):
            if abs(rate) > negligible:
                yield np.asarray((V[:, rows] * vector) @ V[:, columns].conj().T), float(rate)
