"""The unphysicality witness: does the unraveled state stay a density matrix?

That a reverse-jump run fails proves nothing by itself, since a physical equation fails too when Φ
leaves a target empty. So the unraveling is continued with signed populations or weights, and the
verdict rests on ⟨ξ|ρ|ξ⟩ of the ρ that it gives.
"""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._checks import as_count, as_positive, check_bytes, check_concrete
from .._numerics.machine.precision import epsilon
from .._numerics.types import AnyArray
from ..equation.master import MasterEquation
from ..equation.states import Drawn, definite
from ..equation.types import KeyLike, StateLike, TimesLike
from ..errors import AccuracyWarning, Status
from ..phi.base import PhiLike
from ..phi.fixed_basis import FixedBasis
from ..phi.zero import Zero
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare
from ..results.run import Run
from ..solvers.calls import solver
from ..solvers.options import Options
from ..solvers.reverse import run_reverse
from ..solvers.unravel import unravel
from ..steppers.ensemble import SAME_STATE
from .snapshots import feature_times

_CHECKS = 257
"""Even times at which ρ is looked at."""
_MOST_CHECKS = 2048
"""Further ones, where negative rates act. Each costs every trajectory a step."""
_SIGMAS = 5
"""Hundreds of times are looked at, and none may cross the bound by chance."""
_LARGEST_USABLE_ERROR = 0.25
"""A larger bound comes from so few effective trajectories that it is not to be trusted itself."""


@dataclasses.dataclass(frozen=True)
class Report:
    """The result of `witness`.

    Attributes:
        verdict: "physical", "unphysical" or "inconclusive", for this initial state over `ts`.
        reason: the evidence, or why there is none, in words.
        tolerance: if physical, no eigenvalue of ρ is below −tolerance, at the checked times or between them.
            Otherwise, the error bound on the evidence.
        time: if unphysical, when ⟨ξ|ρ|ξ⟩ falls through zero.
        direction: if unphysical, the ket ξ.
        evidence: if unphysical, the value of ⟨ξ|ρ|ξ⟩ that is furthest beyond its error bound.
        ts: the checked times.
        lowest: the lowest eigenvalue of ρ at each.
        errors: its error bound.

    Examples:
        >>> model = ro.models.overshoot()
        >>> round(ro.witness(model.eq, model.state, model.ts).time, 2)
        2.0
    """

    verdict: str
    reason: str
    tolerance: float
    ts: np.ndarray
    lowest: np.ndarray
    errors: np.ndarray
    time: float | None = None
    direction: np.ndarray | None = None
    evidence: float | None = None

    def __repr__(self) -> str:
        return f"Report({self.verdict}: {self.reason})"


class _Checks(NamedTuple):
    """The times at which ρ is looked at, and from each to the next, the integrals of the negative rates and of all."""

    times: np.ndarray
    gains: np.ndarray
    dampings: np.ndarray

    @staticmethod
    def of(plan: Plan, tolerance: float) -> "_Checks":
        """Only negative rates take an eigenvalue through zero, so the times crowd where those act."""
        first, last = plan.ts[np.array([0, -1])]
        cells = np.concatenate([[first], plan.probes.borders, plan.problem.ts[-1:]])
        gain, damping = (
            np.append(0, np.cumsum(part * plan.probes.shares)) for part in (plan.scales.gain, plan.scales.damping)
        )
        count = int(min(2 * gain[-1] / tolerance + 2, _MOST_CHECKS, 2**22 / plan.problem.eq.dim**2))
        by_gain = np.interp(np.linspace(0, gain[-1], count), gain, cells)
        times = np.unique(
            np.concatenate([plan.ts, np.linspace(first, last, _CHECKS), feature_times(plan, _CHECKS), by_gain])
        )
        times = times[np.diff(times, prepend=-np.inf) > 1e-12 * (last - first)]
        return _Checks(times, *(np.diff(np.interp(times, cells, part)) for part in (gain, damping)))

    def dip(self, least: np.ndarray) -> float:
        """How far below zero an eigenvalue may get between two times, if it is at `least` this at each."""
        return float((self.gains - np.minimum(least[:-1], least[:-1] * np.exp(-self.dampings))).max(initial=0))


class _Estimate(NamedTuple):
    """ρ at the checked times, with a bound on the norm of its error."""

    rho: AnyArray
    errors: AnyArray
    run: Run
    source: str


@solver
def witness(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    phi: PhiLike | None = None,
    *,
    ntraj: int | None = None,
    key: KeyLike = 0,
    tolerance: float = 0.02,
    precision: str | None = None,
) -> Report:
    """Decide from an unraveling whether the equation keeps this state positive over `ts`.

    If Φ keeps the number of distinct states small, the infinite ensemble gives ρ without sampling
    error. Otherwise weighted trajectories do, with a bound of five standard errors. ρ is checked
    at `ts`, at 257 even times, at each feature of a coefficient, and closely wherever a rate is negative.

    Args:
        eq: the equation.
        state: a ket or a density matrix.
        ts: increasing times.
        phi: the transformation. None tries `FixedBasis` or `Zero`, and then `Orthogonal`.
        ntraj: the number of weighted trajectories. None takes what `tolerance` needs, up to 10⁶ for a
            qubit and fewer for larger systems.
        key: an int or a JAX key.
        tolerance: "physical" is said only if no eigenvalue can be below minus this.
        precision: as for `unravel`.

    Examples:
        >>> model = ro.models.overshoot()
        >>> ro.witness(model.eq, model.state, model.ts).verdict
        'unphysical'
    """
    problem = prepare(eq, state, ts, phi, None)
    tolerance = as_positive(tolerance, "tolerance")
    ntraj = None if ntraj is None else as_count(ntraj, "ntraj")
    check_concrete(problem, "`witness` needs concrete arguments")
    if isinstance(problem.start, Drawn):
        raise TypeError("`witness` needs `state` to be a ket or a density matrix")
    scanned = make_plan(prepare(eq, state, ts, whole=True), throw=False)
    scanned.check_concrete("witness")
    checks = _Checks.of(scanned, tolerance)
    times = checks.times
    check_bytes(64 * len(times) * eq.dim**2, f"`witness` at d = {eq.dim}", "It needs the density matrix.")
    few_states = phi if phi is not None and not problem.by_site else FixedBasis() if eq.dim == 2 else Zero()
    with warnings.catch_warnings():
        # What these would warn of is part of the error bound.
        warnings.simplefilter("ignore", AccuracyWarning)
        plan = make_plan(prepare(eq, state, times, few_states, whole=True), throw=False)
        estimate = _from_ensemble(plan)
        if estimate is not None and (report := _judge(checks, estimate, tolerance)).verdict != "inconclusive":
            return report
        most = max(10**6 if eq.dim == 2 else 10**6 // eq.dim**2, 2000)
        count = ntraj or min(20_000, most)
        estimate = _from_weights(eq, state, times, phi, count, key)
        report = _judge(checks, estimate, tolerance)
        # A second, larger run sharpens the verdict, or the time of a violation.
        error = report.errors[np.searchsorted(times, report.time)] if report.time is not None else report.tolerance
        if ntraj is None and estimate.run.status == Status.OK and error > tolerance and count < most:
            count = int(min(2 * count * (min(error, 1) / tolerance) ** 2, most))
            report = _judge(checks, _from_weights(eq, state, times, phi, count, key), tolerance)
        return report


def _from_ensemble(plan: Plan) -> _Estimate | None:
    """Two runs, the second with half the step, whose difference bounds the step error."""
    rank = len(definite(plan.problem.start, "`witness`").probabilities)
    states = 8 if plan.problem.eq.dim <= 4 else rank + min(plan.problem.eq.dim, 56)

    def run(dt: float | None) -> Run:
        options = Options(math.inf, dt=dt, negative_rates="reverse", max_states=states, save_rho=True, throw=False)
        return run_reverse(plan, options, signed=True)

    coarse = run(None)
    if coarse.status != Status.OK:
        return None
    fine = run(min(float(coarse.dt), np.diff(plan.ts).max(initial=1e-30)) / 2)
    if fine.status != Status.OK or fine.ensemble is None or fine.rho is None or coarse.rho is None:
        return None
    step = 2 * np.maximum.accumulate(np.linalg.norm(fine.rho - coarse.rho, axis=(1, 2)))
    size = np.abs(fine.ensemble.populations).sum(0)
    merging = SAME_STATE**0.5 * (np.abs(fine.direct_jumps) + np.abs(fine.reverse_jumps))
    errors = step + merging + (fine.step_error + 1e3 * epsilon()) * size
    return _Estimate(fine.rho, errors, fine, f"the infinite ensemble of {len(fine.ensemble.states)} states")


def _from_weights(
    eq: MasterEquation, state: StateLike, times: np.ndarray, phi: PhiLike | None, ntraj: int, key: KeyLike
) -> _Estimate:
    """Each term w|ψ⟩⟨ψ| has norm |w|, so the mean's squared error is at most E[w²]/N in every direction at once."""
    run = unravel(eq, state, times, phi, ntraj=ntraj, key=key, save_rho=True, throw=False)
    with np.errstate(all="ignore"):
        errors = _SIGMAS / np.sqrt(run.ess) + 4 * run.step_error * np.sqrt(ntraj / run.ess)
    assert run.rho is not None
    return _Estimate(run.rho, errors, run, f"{ntraj} weighted trajectories")


def _judge(checks: _Checks, estimate: _Estimate, tolerance: float) -> Report:
    times = checks.times
    finite = np.isfinite(estimate.rho).all((1, 2)) & np.isfinite(estimate.errors)
    rho = np.where(finite[:, None, None], estimate.rho, 0)
    errors = np.where(finite, estimate.errors, np.inf)
    values, vectors = np.linalg.eigh(rho)
    lowest = np.where(finite, values[:, 0], np.nan)
    curves: dict[str, Any] = {"ts": times, "lowest": lowest, "errors": errors}
    # With few effective samples the error bound is itself unreliable.
    beyond = (lowest < -errors) & (errors <= _LARGEST_USABLE_ERROR)
    if beyond.any():
        i = int(np.argmax(beyond))
        xi = vectors[i, :, 0]
        curve = np.einsum("i,tij,j->t", xi.conj(), rho, xi).real
        j = np.flatnonzero(curve[:i] >= 0).max(initial=0)
        time = float(np.interp(0, -curve[j : j + 2], times[j : j + 2]))
        k = int(np.argmin(np.where(beyond, curve / errors, 0)))
        reason = (
            f"⟨ξ|ρ|ξ⟩ falls through zero at t = {time:.4g}, and is {curve[k]:.3g} ± {errors[k]:.1g} "
            f"at t = {times[k]:.4g}, from {estimate.source}"
        )
        return Report(
            "unphysical", reason, float(errors[k]), time=time, direction=xi, evidence=float(curve[k]), **curves
        )
    least = np.where(finite, values[:, 0] - errors, -np.inf)
    reach = max(float(-least.min()), checks.dip(least))
    if estimate.run.status != Status.OK:
        reason = (
            f"the unraveling failed at t = {float(estimate.run.failure_time):.4g} with status {estimate.run.status}"
        )
    elif reach <= tolerance:
        return Report("physical", f"no eigenvalue of ρ is below −{reach:.1g}, from {estimate.source}", reach, **curves)
    else:
        reason = (
            f"{estimate.source} leave room for an eigenvalue of −{reach:.2g}, beyond the tolerance {tolerance:g}. "
            "Use a larger `ntraj`, a Φ from `ro.learn`, or more times in `ts`"
        )
    return Report("inconclusive", reason, reach, **curves)
