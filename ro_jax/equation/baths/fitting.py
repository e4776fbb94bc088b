"""Sums of exponentials for baths that are given by a power spectrum or a correlation function."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.interpolate
import scipy.linalg

from ...errors import warn
from .bath import Bath

_TOLERANCE = 1e-5
_DECADES = 8


def _frequencies(scale: float, density: int) -> np.ndarray:
    """Even up to twice the system's largest frequency, and geometric far below and above it."""
    side = np.union1d(np.logspace(-_DECADES, _DECADES, 32 * density + 1), np.linspace(0, 2, 8 * density)[1:])
    return scale * np.concatenate([-side[::-1], side])


def fit_spectrum(spectrum: Callable[[np.ndarray], np.ndarray], scale: float, name: str) -> Bath:
    """The AAA algorithm of Nakatsukasa, Sète and Trefethen finds the poles, and least squares their residues."""
    omega = _frequencies(scale, 640)
    values = spectrum(omega)
    # Far out, a formula for a value that has long vanished may overflow.
    values = np.where(np.isfinite(values) | (abs(omega) < 4 * scale), values, 0)
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` is not finite at ω = {omega[~np.isfinite(values)][0]:g}")
    if not values.any():
        return Bath([0.0], [scale])
    if abs(values[[0, -1]]).max() > 1e-2 * abs(values).max():
        raise ValueError(
            f"`{name}` does not fall off at high frequencies, so its Lamb shift and its transient are not defined. "
            "Give it a cutoff, or pass lamb_shift=False and transient=False, which is what `brmesolve` does."
        )
    shares = np.gradient(omega) / (abs(omega) + scale)
    chosen = np.arange(0, len(omega), 24)
    best, least = Bath([0.0], [scale]), 1.0
    for _ in range(4):
        bath = _through(omega[chosen] / scale, values[chosen], scale)
        errors = abs(bath.power_spectrum(omega) - values) * shares
        if (error := errors.sum() / (abs(values) * shares).sum()) < least:
            best, least = bath, error
        if least < _TOLERANCE / 100:
            break
        chosen = np.union1d(chosen, np.argsort(errors)[-400:])
    _warn_of_fit(least, name)
    return best


def _through(omega: np.ndarray, values: np.ndarray, scale: float) -> Bath:
    with warnings.catch_warnings(action="ignore"):
        poles = scipy.interpolate.AAA(omega, values, rtol=1e-11, max_terms=120, clean_up=False).poles()
    exponents = np.append(1j * poles[poles.imag < -1e-12 * abs(poles)], 1.0)
    columns = 2 * np.real(exponents) / (exponents - 1j * omega[:, None])
    solution = np.linalg.lstsq(np.hstack([columns.real, -columns.imag]), values, rcond=1e-13)[0]
    real, imaginary = np.split(solution, 2)
    return Bath((real + 1j * imaginary) * np.real(exponents) * scale, exponents * scale)


def fit_correlation(correlation: Callable[[np.ndarray], np.ndarray], end: float, name: str) -> Bath:
    """By the matrix pencil of Hua and Sarkar, on every other sample. All the samples then check it."""
    times = np.linspace(0, end, 4095)
    values = np.asarray(correlation(times), complex)
    if not np.isfinite(values).all():
        raise ValueError(
            f"the correlation function of `{name}` is not finite at s = {times[~np.isfinite(values)][0]:g}"
        )
    samples = values[::2]
    _, sizes, rows = np.linalg.svd(scipy.linalg.hankel(samples[:-255], samples[-256:]), full_matrices=False)
    basis = rows[: np.clip((sizes > 1e-9 * sizes[0]).sum(), 1, 60)].T
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])
    exponents = np.append(-np.log(factors[(abs(factors) < 1) & (factors != 0)]) / times[2], 30 / end)
    columns = np.exp(-times[:, None] * exponents)
    amplitudes = np.linalg.lstsq(columns[::2], samples)[0]
    _warn_of_fit(abs(columns @ amplitudes - values).sum() / (abs(values).sum() or 1), name)
    return Bath(amplitudes, exponents)


def _warn_of_fit(error: float, name: str) -> None:
    if error > _TOLERANCE:
        warn(
            f"`{name}` could be fitted by a sum of exponentials only to {error:.1g} of its size, and the equation "
            "may be off by as much. Smooth it, or fit it yourself and pass a `ro.Bath`."
        )
