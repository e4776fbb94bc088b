"""A bath that is known by its correlation function, and the sum of exponentials that stands for it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from .bath import Bath, response
from .fitting import GOOD_FIT, warn_of_fit

_ORDER = 16
"""Gauss's nodes on a panel: a few periods of an oscillation to rounding."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_ANALYSIS = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, _ORDER - 1))
_OCTAVES = 40
"""The first panels halve toward s = 0 this often, so a decay 1e12 times faster than `tMax` is still met."""
_MOST_PANELS = 4096
"""A noisy function is never resolved, and each panel costs calls of it."""
_RESOLVED = 1e-11
"""The share of ∫|C| that one panel's polynomial may miss."""
_ZOOM = 16.0
"""From one window of the matrix pencil to the next. Each resolves a range of rates wider than this."""
_SAMPLES = 2048
"""For the matrix pencil, whose singular values then take a fraction of a second."""


class Correlation:
    """C(s) from 0 to `end`, and zero beyond. Polynomials on adaptive panels hold it, and judge any fit."""

    def __init__(self, function: Callable[[float], Any], end: float, name: str) -> None:
        self.function = function
        self.end = end
        self.name = name
        self.centres, self.radii, self.values = self._panels()
        self.times = self.centres[:, None] + self.radii[:, None] * _NODES
        self.weights = self.radii[:, None] * _WEIGHTS
        self.size = (abs(self.values) * self.weights).sum()

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Time by time, since the user's function may have been written for one."""
        values = np.array([self.function(s) for s in times.ravel().tolist()], complex).reshape(times.shape)
        if not np.isfinite(values).all():
            raise ValueError(
                f"the correlation function of `{self.name}` is not finite at s = {times[~np.isfinite(values)][0]:g}"
            )
        return values

    def _panels(self) -> list[np.ndarray]:
        bounds = self.end * np.union1d(np.linspace(0, 1, 65), 0.5 ** np.arange(_OCTAVES))
        centres = (bounds[1:] + bounds[:-1]) / 2
        radii = np.diff(bounds) / 2
        finished = []
        size = 0.0
        while len(centres):
            values = self(centres[:, None] + radii[:, None] * _NODES)
            size = max(size, 2 * radii @ abs(values).mean(1))
            missed = abs(values @ _ANALYSIS[-2:].T).sum(1) * radii
            crowded = sum(len(part[0]) for part in finished) + 2 * len(centres) > _MOST_PANELS
            done = (missed <= _RESOLVED * size) | crowded
            finished.append((centres[done], radii[done], values[done]))
            halves = radii[~done] / 2
            centres = np.concatenate([centres[~done] - halves, centres[~done] + halves])
            radii = np.tile(halves, 2)
        return list(map(np.concatenate, zip(*finished, strict=True)))

    def response(self, omega: np.ndarray) -> np.ndarray:
        """G(ω), exactly for the polynomials: ∫ P_n(x) exp(iκx) dx from −1 to 1 is 2 iⁿ j_n(κ)."""
        orders = np.arange(_ORDER)
        series = self.values @ _ANALYSIS.T * 2 * 1j**orders

        def at(frequency: float) -> complex:
            integrals = scipy.special.spherical_jn(orders, abs(frequency) * self.radii[:, None])
            by_panel = (series * integrals * np.copysign(1, frequency) ** orders).sum(1)
            return (self.radii * np.exp(1j * frequency * self.centres)) @ by_panel

        return np.array(list(map(at, omega.tolist())))

    def misfit(self, bath: Bath) -> float:
        """∫|C − fit| over ∫|C|, which bounds the error of G at all frequencies and times."""
        amplitudes = np.asarray(bath.amplitudes)
        exponents = np.asarray(bath.exponents)
        within = abs(np.exp(-self.times[..., None] * exponents) @ amplitudes - self.values) * self.weights
        later = self.end * np.logspace(0, 3, 256)
        beyond = np.trapezoid(abs(np.exp(-later[:, None] * exponents) @ amplitudes), later)
        return float((within.sum() + beyond) / (self.size or 1))

    def fit(self) -> Bath:
        """Even samples serve one time scale. If they fail, ever shorter windows add the exponents of the others."""
        times = np.linspace(0, self.end, _SAMPLES)
        samples = self(times)
        exponents = np.append(_pencil(samples, times[1]), 30 / self.end)
        best = Bath(np.linalg.lstsq(np.exp(-times[:, None] * exponents), samples)[0], exponents)
        least = self.misfit(best)
        if least < GOOD_FIT:
            return best
        order = np.argsort(self.centres)
        mass = np.cumsum((abs(self.values) * self.weights).sum(1)[order])
        support = (self.centres + self.radii)[order][np.searchsorted(mass, (1 - 1e-10) * mass[-1])]
        shortest = (self.centres + self.radii)[order][np.searchsorted(mass, 1e-4 * mass[-1])]
        exponents = np.array([30 / support])
        window = support
        while least > GOOD_FIT / 100 and window >= shortest:
            times = np.linspace(0, window, _SAMPLES)
            found = _pencil(self(times), times[1])
            # What hardly changes in a window is known from the longer ones, and all has died out by `support`.
            exponents = np.append(exponents, found[(abs(found) * window > 1) & (np.real(found) * support > 1)])
            bath = self._with_exponents(exponents)
            if (error := self.misfit(bath)) < least / 2:
                best, least = bath, error
            window /= _ZOOM
        return best

    def _with_exponents(self, exponents: np.ndarray) -> Bath:
        """By least squares, in which each decade of time counts by its share of ∫|C|."""
        rows = np.sqrt(self.weights * self.times).ravel()
        columns = rows[:, None] * np.exp(-self.times.reshape(-1, 1) * exponents)
        norms = np.linalg.norm(columns, axis=0)
        return Bath(np.linalg.lstsq(columns / norms, rows * self.values.ravel(), rcond=1e-10)[0] / norms, exponents)

    def check(self, bath: Bath, omega: np.ndarray, *, transient: bool, lamb_shift: bool) -> None:
        exact = self.response(omega)
        errors = np.asarray(response(bath, omega)) - exact
        in_time = self.misfit(bath) if transient else 0
        advice = "Extend `tMax` until C(s) has died out"
        warn_of_fit(self.name, exact, errors if lamb_shift else np.real(errors), in_time, advice)


def _pencil(samples: np.ndarray, spacing: float) -> np.ndarray:
    """The decaying exponents in even samples, by the matrix pencil of Hua and Sarkar."""
    _, sizes, rows = np.linalg.svd(scipy.linalg.hankel(samples[:-255], samples[-256:]), full_matrices=False)
    basis = rows[: np.clip((sizes > 1e-9 * sizes[0]).sum(), 1, 60)].T
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])
    return -np.log(factors[(abs(factors) < 1) & (factors != 0)]) / spacing
