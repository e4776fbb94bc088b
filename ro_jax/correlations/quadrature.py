"""∫ g(τ) e^(−iωτ) dτ as a linear map of samples of g, and the further maps that tell whether those suffice."""

import dataclasses

import numpy as np
import scipy
from jaxtyping import Complex, Float

from .._checks import check_bytes
from .question import Answer, Outputs

_DEGREE = 5
"""Of the spline through the samples. With one a radian, it is right to 1e-4."""
_CHECKED = np.array([0, 1, 2, 3, 5, 8, 13, 21, 34, 55])
"""The intervals with a further sample, which the spline must predict. They come early, where g is large, and a broad
line may be gone within the first.
"""
_TAIL = 0.75
"""The delays beyond this share should add nothing."""


@dataclasses.dataclass(frozen=True)
class Parts:
    """An answer, by what its outputs mean. Each has the means in its first row and their errors in the second."""

    integral: Float[np.ndarray, "2 outputs"]
    tail: Float[np.ndarray, "2 outputs"]
    misses: Float[np.ndarray, "2 checks"]
    values: Float[np.ndarray, "2 checks"]

    @staticmethod
    def of(found: Answer) -> "Parts":
        both = np.stack([found.means, found.errors])
        checks = 2 * len(_CHECKED)
        return Parts(*np.split(both[:, : -2 * checks], 2, axis=1), *np.split(both[:, -2 * checks :], 2, axis=1))

    def excess(self) -> float:
        """How many times further the spline is off than noise, a quarter of g's error bar and 1e-3 of g allow."""
        allowed = 2 * self.misses[1] + self.values[1] / 4 + 1e-3 * abs(self.values[0]).max()
        return float(np.sqrt(((self.misses[0] / np.where(allowed > 0, allowed, np.inf)) ** 2).mean()))


def _moments(knots: np.ndarray, taus: np.ndarray, omegas: np.ndarray) -> Complex[np.ndarray, "splines omegas"]:
    """Of each basis spline over these even intervals, exactly: ∫ P_k(x) e^(−iθx) dx = 2 (−i)^k j_k(θ)."""
    half = (taus[1] - taus[0]) / 2
    middles = taus[:-1] + half
    nodes, weights = np.polynomial.legendre.leggauss(_DEGREE + 1)
    k = np.arange(_DEGREE + 1)[:, None]
    legendre = (2 * k + 1) * (-1j) ** k * scipy.special.spherical_jn(k, abs(omegas) * half) * np.sign(omegas) ** k
    by_node = half * weights[:, None] * (np.polynomial.legendre.legvander(nodes, _DEGREE) @ legendre)
    phases = np.exp(-1j * np.outer(middles, omegas))
    splines = (scipy.interpolate.BSpline.design_matrix(middles + half * x, knots, _DEGREE) for x in nodes)
    return np.asarray(sum(values.T @ (phases * factors) for values, factors in zip(splines, by_node, strict=True)))


def outputs_for(omegas: np.ndarray, delay: float, intervals: int, *, real: bool) -> Outputs:
    """With `real`, twice the real part of the integral alone."""
    remedy = "Use a frame that rotates with the lines, or fewer `omegas`."
    check_bytes(256 * intervals * len(omegas), f"a spectrum from {intervals} delays", remedy)
    even = np.linspace(0, delay, intervals + 1)
    # These places within an interval have no common measure, so no fast line can hide behind a slow one.
    between = (_CHECKED + 0.2 + 0.6 * (np.arange(len(_CHECKED)) * 0.618034 % 1)) * delay / intervals
    knots = scipy.interpolate.make_interp_spline(even, 0 * even, _DEGREE).t
    at_even, at_between = (scipy.interpolate.BSpline.design_matrix(x, knots, _DEGREE) for x in (even, between))
    tail = even[int(_TAIL * intervals) :]
    wanted = np.hstack([_moments(knots, even, omegas), _moments(knots, tail, omegas), at_between.T.toarray()])
    maps = scipy.sparse.linalg.splu(scipy.sparse.csc_array(at_even.T, dtype=complex)).solve(wanted).T
    integral, late, predicted = np.split(np.pad(maps, [(0, 0), (0, len(between))]), [len(omegas), 2 * len(omegas)])
    values = np.eye(len(between), len(even) + len(between), len(even))
    taus = np.append(even, between)
    order = np.argsort(taus)

    def real_form(matrix: np.ndarray, *, real: bool = False) -> np.ndarray:
        re, im = np.real(matrix[:, order]), np.imag(matrix[:, order])
        return 2 * np.hstack([re, -im]) if real else np.block([[re, -im], [im, re]])

    rows = [
        real_form(integral, real=real),
        real_form(late, real=real),
        real_form(values - predicted),
        real_form(values),
    ]
    return Outputs(taus[order], np.concatenate(rows), len(rows[0]))
