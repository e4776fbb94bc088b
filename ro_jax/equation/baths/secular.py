"""The secular approximation of `brmesolve`: two transitions act together only if their frequencies are close."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._numerics import xp
from ..._numerics.types import AnyArray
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


def _rate_matrix(instants: Sequence[Instant], cutoff: float, among: np.ndarray | slice) -> AnyArray:
    """Between some of the transitions |a⟩⟨c| of the eigenbasis, which are numbered a·d + c."""
    levels = instants[0].levels
    V = levels.moving_vectors()
    A, filtered = (
        xp.stack([product(V.conj().T, matrix, V).ravel()[among] for matrix in matrices], axis=1)
        for matrices in zip(*((now.A, now.filtered) for now in instants), strict=True)
    )
    half = product(filtered, A.conj().T)
    omega = levels.frequencies.ravel()[among]
    return (half + half.conj().T) * (abs(omega[:, None] - omega) <= _tolerance(levels, cutoff))


def rate_matrix(instants: Sequence[Instant], cutoff: float) -> AnyArray:
    """Over the matrix units of the basis that H is written in."""
    V = instants[0].levels.moving_vectors()
    change = xp.kron(V, V.conj())
    return product(change, _rate_matrix(instants, cutoff, slice(None)), change.conj().T)


def channels(instants: Sequence[Instant], cutoff: float) -> Iterator[tuple[np.ndarray, float]]:
    """The same, diagonalised. Transitions fall into runs of close frequencies, which are apart from each other."""
    levels = instants[0].levels
    V = levels.vectors
    own = [now._replace(levels=levels._replace(vectors=np.eye(len(V)))) for now in instants]
    own = [now._replace(A=product(V.conj().T, now.A, V), filtered=product(V.conj().T, now.filtered, V)) for now in own]
    negligible = 1e-14 * sum(np.linalg.norm(now.A) * np.linalg.norm(now.filtered) for now in own)
    omega = np.asarray(levels.frequencies).ravel()
    order = np.argsort(omega)
    for run in np.split(order, 1 + np.flatnonzero(np.diff(omega[order]) > _tolerance(levels, cutoff))):
        rates, vectors = np.linalg.eigh(_rate_matrix(own, cutoff, run))
        rows, columns = np.divmod(run, len(V))
        for rate, vector in zip(rates, vectors.T, strict=True):
            if abs(rate) > negligible:
                yield np.asarray((V[:, rows] * vector) @ V[:, columns].conj().T), float(rate)
