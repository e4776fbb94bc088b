"""The sum of exponentials that stands for a power spectrum, and what is said of a fit that is poor."""

import functools
import warnings

import jax
import numpy as np
import scipy

from .._numerics.arrays.irregular import OFF_CENTRE
from .._numerics.machine.precision import complex_dtype
from .._numerics.transforms.tracing import is_traced
from .._numerics.types import AnyArray
from ..errors import warn
from .bath import Bath, response
from .spectrum import PowerSpectrum

GOOD_FIT = 1e-5
"""A fit that is this close is not tried again."""
_TOLERATED = 1e-4
"""The relative error of the rates and shifts that passes without a warning. It is below the bias of a default step."""
_DECADES = 8
"""How far the grid reaches either side of the system's frequency. Tails beyond add less than `GOOD_FIT`."""
_DENSITY = 640
"""It sets the grid's spacing to about 0.2% of a frequency, which is the narrowest peak that is seen."""
_MOST_TERMS = 120
"""Under `jit` every fit is padded to this length, and a transient costs in proportion to it."""
_MOST_CHECKED = 48
"""Frequencies at which the Lamb shift is checked. Each costs an integral."""


def used_frequencies(frequencies: AnyArray, coupling: AnyArray) -> np.ndarray:
    """Those of the transitions that the coupling makes, given in the eigenbasis. Of many, an even selection."""
    sizes = abs(np.asarray(coupling))
    used = np.unique(np.asarray(frequencies, float)[sizes >= 1e-4 * sizes.max()])
    return used[np.unique(np.linspace(0, len(used) - 1, _MOST_CHECKED).astype(int))]


def warn_of_fit(name: str, exact: np.ndarray, errors: np.ndarray, in_time: float, advice: str) -> None:
    """`exact` is G(ω) at the frequencies in use, and `errors` its errors. `in_time` is the error of a transient."""
    size = abs(exact).max(initial=0) or 1
    # Rates that all but vanish, as they do in a gap of the spectrum, are judged beside the shift.
    rates = abs(np.real(errors)).max(initial=0) / max(abs(np.real(exact)).max(initial=0), 1e-2 * size)
    faults = {
        "its rates": rates,
        "its Lamb shift": abs(np.imag(errors)).max(initial=0) / size,
        "its transient": in_time,
    }
    if stated := [f"{part} by {error:.2g}" for part, error in faults.items() if not error <= _TOLERATED]:
        warn(
            f"`{name}` could not be fitted well by a sum of exponentials. Relative to their size, the equation is off "
            f"in {' and in '.join(stated)}. {advice}, or fit it yourself and pass a `ro.Bath`."
        )


def _frequencies(scale: float, density: int) -> np.ndarray:
    """Even up to twice the system's largest frequency, and geometric far below and above it."""
    side = np.union1d(np.logspace(-_DECADES, _DECADES, 32 * density + 1), np.linspace(0, 2, 8 * density)[1:])
    return scale * np.concatenate([-side[::-1], side])


def _sampled(spectrum: PowerSpectrum, omega: np.ndarray, scale: float) -> np.ndarray:
    values = spectrum(omega)
    # Far out, a formula for a value that has long vanished may overflow.
    values = np.where(np.isfinite(values) | (abs(omega) < 4 * scale), values, 0)
    if not np.isfinite(values).all():
        raise ValueError(f"`{spectrum.name}` is not finite at ω = {omega[~np.isfinite(values)][0]:g}")
    return values


def _own_scale(spectrum: PowerSpectrum) -> float:
    """For a system with no frequency of its own: 1, unless the spectrum lies far from that."""
    omega = np.logspace(-18, 18, 289)
    # This power has a peak for a spectrum that falls as 1/ω, and for one that diverges at 0 as a sub-Ohmic one does.
    weights = np.nan_to_num(abs(spectrum(omega)) + abs(spectrum(-omega)), posinf=0) * omega**0.9
    peak = weights.argmax()
    return float(omega[peak]) if 0 < peak < len(omega) - 1 and abs(np.log10(omega[peak])) > 4 else 1.0


def fit_spectrum(spectrum: PowerSpectrum, frequencies: AnyArray, coupling: AnyArray, *, transient: bool) -> Bath:
    """For a system with these transitions. If they are traced, the fit is made once their size is known."""
    fit_at = functools.lru_cache(maxsize=8)(functools.partial(_Fit, spectrum))

    def fitted(frequencies: AnyArray, coupling: AnyArray, *, rounded: bool) -> Bath:
        widest = float(abs(frequencies).max())
        scale = _own_scale(spectrum) if widest == 0 else 2.0 ** np.ceil(np.log2(widest)) if rounded else widest
        return fit_at(scale).checked(used_frequencies(frequencies, coupling), transient=transient)

    def padded(frequencies: AnyArray, coupling: AnyArray) -> np.ndarray:
        """The scale is rounded, so that the nearby systems of a sweep share a fit."""
        bath = fitted(frequencies, coupling, rounded=True)
        missing = (0, _MOST_TERMS - len(bath.exponents))
        return np.array([np.pad(bath.amplitudes, missing), np.pad(bath.exponents, missing, "edge")], result.dtype)

    if not is_traced(frequencies):
        known_coupling = np.ones(frequencies.shape) if is_traced(coupling) else coupling
        return fitted(frequencies, known_coupling, rounded=False)
    result = jax.ShapeDtypeStruct((2, _MOST_TERMS), complex_dtype())
    return Bath(*jax.pure_callback(padded, result, frequencies, coupling, vmap_method="sequential"))


class _Fit:
    """A fit on one grid, and the spectrum between the points of that grid, where the fit has not seen it."""

    def __init__(self, spectrum: PowerSpectrum, scale: float) -> None:
        self.spectrum = spectrum
        self.scale = scale
        omega = _frequencies(scale, _DENSITY)
        self.bath = _fit_on(omega, _sampled(spectrum, omega, scale), scale, spectrum.name)
        self.fresh = omega[:-1] + OFF_CENTRE * np.diff(omega)
        self.values = _sampled(spectrum, self.fresh, scale)
        self.residuals = self.bath.power_spectrum(self.fresh) - self.values

    def checked(self, used: np.ndarray, *, transient: bool) -> Bath:
        """The error of the Lamb shift is the Hilbert transform of that of the spectrum."""
        spectrum = self.spectrum(used)
        used, spectrum = used[np.isfinite(spectrum)], spectrum[np.isfinite(spectrum)]
        fitted = response(self.bath, used)
        shifts = np.array(list(map(self._error_of_shift, used)))
        # Without a transient, the rates come from the spectrum itself.
        errors = transient * (np.real(fitted) - spectrum / 2) + 1j * shifts
        shares = np.gradient(self.fresh) / (abs(self.fresh) + self.scale)
        in_time = transient * float(abs(self.residuals) @ shares) / float(abs(self.values) @ shares or 1)
        warn_of_fit(self.spectrum.name, spectrum / 2 + 1j * (np.imag(fitted) - shifts), errors, in_time, "Smooth it")
        return self.bath

    def _error_of_shift(self, omega: float) -> float:
        """Close to the transition, a feature narrower than the grid counts most, so points crowd there."""
        reach = 1e-2 * self.scale
        x = reach * np.logspace(-6, 0, 121)
        below, above = (self.bath.power_spectrum(w) - self.spectrum(w) for w in (omega - x, omega + x))
        near = np.trapezoid(np.nan_to_num(below - above, posinf=0, neginf=0), np.log(x))
        gaps = omega - self.fresh
        far = (self.residuals * np.gradient(self.fresh))[abs(gaps) > reach] @ (1 / gaps[abs(gaps) > reach])
        return float(near + far) / (2 * np.pi)


def _fit_on(omega: np.ndarray, values: np.ndarray, scale: float, name: str) -> Bath:
    """The AAA algorithm of Nakatsukasa, Sète and Trefethen finds the poles, and least squares their residues."""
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
        if least < GOOD_FIT / 100:
            break
        chosen = np.union1d(chosen, np.argsort(errors)[-400:])
    return best


def _through(omega: np.ndarray, values: np.ndarray, scale: float) -> Bath:
    with warnings.catch_warnings(action="ignore"):
        # SciPy's fit loses accuracy on values far below 1. Others are left alone, so that stored runs still match.
        size = abs(values).max()
        scaled = values / size if 0 < size < 1e-5 else values
        poles = scipy.interpolate.AAA(omega, scaled, rtol=1e-11, max_terms=_MOST_TERMS, clean_up=False).poles()
    exponents = np.append(1j * poles[poles.imag < -1e-12 * abs(poles)], 1.0)
    columns = 2 * np.real(exponents) / (exponents - 1j * omega[:, None])
    solution = np.linalg.lstsq(np.hstack([columns.real, -columns.imag]), values, rcond=1e-13)[0]
    real, imaginary = np.split(solution, 2)
    return Bath((real + 1j * imaginary) * np.real(exponents) * scale, exponents * scale)
