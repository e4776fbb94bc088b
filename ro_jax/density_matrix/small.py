"""A density matrix by SciPy, for a job that takes less time than Diffrax would take to compile."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from .._numerics.arrays.chebyshev import ORDER, evaluate
from .._numerics.machine.precision import is_double
from .._numerics.transforms.tracing import nodes_of
from ..equation.in_time.functions import Table
from ..equation.in_time.sampled import Sampled
from ..equation.master import channel_count, is_constant
from ..equation.states import definite
from ..operators.real_forms import as_hermitian, as_real
from ..planning.plan import Plan
from ..planning.scanning.scanned import Scanned
from ..planning.stretches import Stretches
from ..planning.tabulation import for_compiled_code
from ..planning.views import Matrices
from .evolution import Ending, Saved, checks_of

_MOST_WORK = 4e4
"""In slopes of a qubit, of which that many take about a second."""
_LONGEST_TURN = 2.0
"""In radians of the fastest mode. Longer steps would amplify a population that is below the tolerance.

It grows slowly with the tolerance, so that the looser solution which checks this one has errors of its own.
"""
_ANGLES = np.pi * (np.arange(2 * ORDER) + 0.5) / (2 * ORDER)
"""Of the Chebyshev nodes on a stretch. A channel is a product of the polynomials of its rate and its operator."""


def _has_exponential(plan: Plan) -> bool:
    """Negative rates may amplify rounding, which only a second solution with other steps can show."""
    eq = plan.problem.eq
    return is_constant(eq) and eq.dim**6 * len(np.unique(np.diff(plan.ts))) <= 2**24 and not plan.scales.gain.any()


def is_small(plan: Plan, stretches: Stretches) -> bool:
    eq, functions = plan.problem.eq, nodes_of(plan.problem.eq, Scanned)
    if plan.traced or not is_double() or any(f.function.size * len(f.features.bounds) > 2**16 for f in functions):
        return False
    entries = (2 * channel_count(eq) + 1) * eq.dim**2
    slopes = 50 * plan.mean(plan.scales.energy + plan.scales.damping) + 60 * stretches.used + len(plan.ts) / 4
    return _has_exponential(plan) or bool(
        slopes * (1 + entries * (eq.dim + 2 * ORDER * bool(functions)) / 2e4) <= _MOST_WORK
    )


def _series(plan: Plan, stretches: Stretches) -> tuple[np.ndarray, np.ndarray]:
    """On each stretch: the Chebyshev series of K, the Σ_i B_ij L_i and the L_j†; and a bound on the fastest mode.

    K is −iH − ½Γ, and time is in units of the stretch.
    """
    starts, widths = (np.asarray(part[: int(stretches.used)])[:, None] for part in stretches[:2])
    angles = _ANGLES if nodes_of(plan.problem.eq, Scanned) else np.array([np.pi / 2])
    x = (1 + np.cos(angles)) / 2

    def at_nodes(f: Scanned) -> Table:
        # From the position within a stretch, which is exact where the time itself is not.
        series = f.series()
        assert series is not None
        panels, offsets, lengths = series.locate(starts)
        values = evaluate(np.asarray(series.coefficients)[panels], np.clip(offsets + widths / lengths * x, 0, 1))
        return Table(values.reshape(-1, *f.shape))

    H, L, B, _ = Matrices.of(for_compiled_code(plan.problem, at_nodes), (starts + widths * x).ravel(), 1.0)
    lengths = widths.repeat(len(x))[:, None, None, None]
    weighed = lengths * (np.real(B)[..., None, None] * L if B.ndim == 2 else np.einsum("tij,tiab->tjab", B, L))
    K = -1j * lengths * H[:, None] - (L.conj().mT @ weighed).sum(1, keepdims=True) / 2
    K -= 1j * np.trace(K, axis1=2, axis2=3).imag[..., None, None] * np.eye(len(H[0])) / len(H[0])
    values = np.concatenate([K, weighed, L.conj().mT], axis=1).reshape(len(starts), len(x), -1)
    analysis = np.linalg.inv(np.cos(np.outer(angles, np.arange(len(x)))))
    fastest = 2 * abs(K).sum(3).max((1, 2)) + (abs(weighed).sum(3).max(2) * abs(L).sum(3).max(2)).sum(1)
    return analysis @ values, fastest.reshape(len(starts), -1).max(1)


def _by_exponentials(
    slope: Callable[..., np.ndarray], series: np.ndarray, y: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """ρ after each of the gaps, and at the end of the stretch."""
    d = math.isqrt(len(y))
    generator = as_real(np.array([slope(0, unit, series) for unit in as_hermitian(np.eye(d * d))]).reshape(-1, d, d)).T
    lengths, kinds = np.unique(gaps, return_inverse=True)
    propagators = scipy.linalg.expm(lengths[:, None, None] * generator)
    states = itertools.accumulate(kinds, lambda x, kind: propagators[kind] @ x, initial=as_real(y.reshape(d, d)))
    return np.asarray(as_hermitian(np.array(list(states)[1:])))


def on_host(plan: Plan, stretches: Stretches, tolerance: float, *, save_rho: bool) -> tuple[Saved, Ending]:
    problem, d = plan.problem, plan.problem.eq.dim
    ts, m = np.asarray(problem.ts), channel_count(problem.eq)
    turn = _LONGEST_TURN * (tolerance / 1e-10) ** (1 / 16)

    def slope(x: float, y: np.ndarray, series: np.ndarray) -> np.ndarray:
        chebyshev = np.cos(np.arange(len(series)) * math.acos(min(2 * x - 1, 1)))
        parts = (chebyshev @ series).reshape(-1, d, d)
        images = parts[: m + 1] @ y.reshape(d, d)
        half = images[0] + (images[1:] @ parts[m + 1 :]).sum(0) / 2
        return (half + half.conj().T).ravel()

    start = definite(problem.start, "`solve_master`")
    rho = np.tile(np.asarray(start.density(), complex), (len(ts), 1, 1))
    y, owners = rho[0].flatten(), np.searchsorted(stretches.starts[: int(stretches.used)], ts) - 1
    for j, (series, fastest) in enumerate(zip(*_series(plan, stretches), strict=True) if ts[-1] > ts[0] else ()):
        shares = np.minimum((ts[owners == j] - stretches.starts[j]) / stretches.widths[j], 1)
        if _has_exponential(plan):
            states = _by_exponentials(slope, series, y, np.diff(shares, prepend=0, append=1))
            rho[owners == j], y = states[:-1], states[-1].ravel()
            continue
        stops, places = np.unique(np.append(shares, 1), return_inverse=True)
        limits = {"rtol": max(tolerance, 1e-13), "atol": 1e-4 * tolerance, "max_step": turn / max(fastest, 1)}
        with np.errstate(all="ignore"):
            found = scipy.integrate.solve_ivp(slope, (0, 1), y, "DOP853", stops, args=(series,), **limits)
        if not found.success or not np.isfinite(found.y).all():
            return Saved(rho, rho, None), Ending(stretches.starts[j], np.False_)
        y, rho[owners == j] = found.y[:, -1], found.y.T[places[:-1]].reshape(-1, d, d)

    rho = (rho + rho.conj().mT) / 2
    operators, layout = problem.observables.operators, problem.observables.layout
    A = np.zeros((1, 0, d)) if operators is None else Sampled(ts).matrices(operators)
    means = np.einsum("...aij,...ji->a...", A.reshape(len(A), -1, d, d), rho)
    rows = means.real if layout.real else layout.separate(means)
    return Saved(rows.T, checks_of(rho), rho if save_rho else None), Ending(ts[-1], np.True_)
