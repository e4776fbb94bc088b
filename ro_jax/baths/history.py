"""Λ(t) of the time-ordered TCL2 equation, for a system that depends on time.

For each exponential c e^(−νs) of the bath, dΛ/dt = cA − νΛ − i[H, Λ], from zero at t = 0. Time is cut into panels. On
each, the turning by H is taken out, and what is left is solved by collocation at Radau's nodes. That damps an
exponential that is too fast for the panel, so the 256 of a Drude–Lorentz bath cost no more panels than one.
"""

import bisect
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from .._numerics.machine.precision import DOUBLE_EPSILON
from ..errors import not_finite
from .bath import Bath

_STAGES = 12
_NODES = (1 + legendre.legroots([0] * (_STAGES - 1) + [-1, 1])) / 2
_SERIES = np.linalg.inv(legendre.legvander(2 * _NODES - 1, _STAGES - 1))
_INTEGRAL = legendre.legval(2 * _NODES - 1, legendre.legint(_SERIES, lbnd=-1)).T / 2
"""From the values at the nodes to the integrals up to them."""
_TOLERANCE = 1e-11
"""Of a panel's last terms. The scan of the channels asks as much, and would otherwise chase the seams."""
_PICARD = 20
"""Iterations for the propagator. On a panel of one radian, they leave 1/20!."""


def _times(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.tensordot(weights, matrices, 1)


def _tail(values: np.ndarray) -> float:
    return float(abs(_times(_SERIES[-2:], values)).max())


class History:
    """It integrates as far as it is asked, and keeps Λ as a polynomial on each panel. `at(t)` gives H and A."""

    def __init__(self, at: Callable[[float], tuple[np.ndarray, np.ndarray]], bath: Bath, rounding: float) -> None:
        self.at = at
        self.amplitudes = np.asarray(bath.amplitudes)
        self.exponents = np.asarray(bath.exponents)
        self.tolerance = max(_TOLERANCE, 32 * rounding)
        self.restart(np.zeros(0))

    def restart(self, bounds: np.ndarray) -> None:
        """For a new run, since a user's function may have changed. Panels end at the `bounds`, and miss no pulse."""
        self.bounds = bounds
        self.ends = [0.0]
        self.series: list[np.ndarray] = []
        self.terms = np.zeros((len(self.exponents), *self.at(0.0)[0].shape), complex)
        self.width = 1 / float(np.real(self.exponents).min())

    def __call__(self, t: float) -> np.ndarray:
        if t <= 0:
            return 0 * self.terms[0]
        while self.ends[-1] < t:
            later = self.bounds[self.bounds > self.ends[-1]]
            self._advance(later[0] if later.size else t)
        i = bisect.bisect_left(self.ends, t)
        x = (t - self.ends[i - 1]) / (self.ends[i] - self.ends[i - 1])
        return _times(legendre.legvander(2 * x - 1, _STAGES - 1)[0], self.series[i - 1])

    def _advance(self, limit: float) -> None:
        """By one panel, or by none with a shorter width for the next try."""
        start = self.ends[-1]
        end = min(start + self.width, limit)
        width = end - start
        # The last node lies at the end, where a function may jump.
        times = np.minimum(start + width * _NODES, end - min(16 * DOUBLE_EPSILON * end, width / 1000))
        H, A = map(np.array, zip(*map(self.at, times.tolist()), strict=True))
        if not (np.isfinite(H).all() and np.isfinite(A).all()):
            raise not_finite("H, or the operator of a bath", start)
        one = np.eye(len(H[0]))
        H = H - np.trace(H, axis1=1, axis2=2)[:, None, None] * one / len(one)
        is_shortest = width <= 1e-13 * max(end, 1 / np.real(self.exponents).min())
        if (turn := width * abs(H).sum(2).max()) > 1 and not is_shortest:
            self.width = 0.8 * width / turn
            return

        U = np.broadcast_to(one, H.shape)
        for _ in range(_PICARD):
            U = one - 1j * width * _times(_INTEGRAL, H @ U)
        turned = U.conj().mT @ A @ U
        solved = np.linalg.inv(np.eye(_STAGES) + width * self.exponents[:, None, None] * _INTEGRAL)
        from_start, from_A = solved.sum(2), width * self.amplitudes[:, None, None] * solved @ _INTEGRAL
        filtered = U @ (_times(from_start.T, self.terms) + _times(from_A.sum(0), turned)) @ U.conj().mT

        size = max(abs(A).max() * abs(self.amplitudes / self.exponents).sum(), abs(filtered).max())
        error = max(width * _tail(H), _tail(filtered) / (size or 1)) / self.tolerance
        if error > 1 and not is_shortest:
            self.width = width / 2
            return
        terms = from_start[:, -1, None, None] * self.terms + _times(from_A[:, -1], turned)
        self.terms = U[-1] @ terms @ U[-1].conj().T
        self.ends.append(end)
        self.series.append(_times(_SERIES, filtered))
        if error < 1e-3 and turn < 0.5:
            self.width = max(self.width, 2 * width)
