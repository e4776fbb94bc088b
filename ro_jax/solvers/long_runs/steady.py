"""Steady states, as averages over time and trajectories."""

import dataclasses
import math
import time
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, cast

import jax
import numpy as np

from ..._checks import as_count, as_key, as_positive
from ..._numerics.platform import on_accelerator
from ..._numerics.types import KeyWords
from ...equation.master import MasterEquation, check_equation, is_constant, site_dims
from ...equation.types import KeyLike, ObservablesLike, StateLike
from ...errors import Status, warn
from ...phi.base import PhiLike
from ...planning import step_size
from ...planning.grid import Spacing
from ...planning.plan import Plan, make_plan
from ...planning.problem import prepare
from ...planning.tabulation import on_grid
from ...results.cautions import warn_of_bias, warn_of_truncation
from ...results.failure import Failure
from ...results.run import TRUNCATION_CONSTANT, Run
from ...runtime.chunks import Chunking, Numbered, choose_chunking
from ...runtime.devices import to_host
from ...runtime.driver import Job, drive
from ...runtime.progress import Progress
from ..unravel import unravel
from .averages import BURN_IN, FALL, RUNGS, STOPS, Averages, Ratios, average_chunk, paired_gap, window_biases
from .forgetting import far_starts
from .relaxation import Goal, Relaxation, relaxation

_LEAST = 128
_WORK_A_SECOND = 2e7
"""Steps × numbers in a state that a slow core gets through. It sizes the chunks of a run with a time limit."""
_PILOT_KEY = np.array([0x13198A2E, 0x03707344], np.uint32)


@dataclasses.dataclass(frozen=True)
class Steady:
    """The result of `steady_state`. The first three have one entry for each observable, or are dicts.

    Attributes:
        expect: the means.
        stderr: their standard errors, with `bias` and what the burn-in may have left added in quadrature.
        bias: the estimated bias of the memory window. It is zero without negative rates.
        burn_in: the time that each trajectory ran before it was measured. It was then measured for three times as long.
        memory: the window on the weights, or infinity for none.
        squared_weight: E[w²] with that window.
        ntraj: the number of trajectories.
        dt: the step.

    Examples:
        >>> model = ro.models.driven_decay()
        >>> ro.steady_state(model.eq, model.state, model.observables).squared_weight
        1.0
    """

    expect: Any
    stderr: Any
    bias: Any
    burn_in: float
    memory: float
    squared_weight: float
    ntraj: int
    dt: float


class _Choice(NamedTuple):
    """The window that is used, and what it gives for each real row."""

    rung: int
    bias: np.ndarray
    errors: np.ndarray
    ratios: Ratios


@dataclasses.dataclass(frozen=True)
class _Averaging:
    """A `Job`. `shares` is what the equation remembers over each of the `lags`, and is empty if there is no window."""

    label: ClassVar[str] = "averaging"
    unit: ClassVar[str] = "traj"

    plan: Plan
    spacing: Spacing
    chunking: Chunking
    key: KeyWords
    lags: np.ndarray
    shares: np.ndarray
    leftover: np.ndarray
    target: float
    most: int

    def advance(self, found: Averages | None) -> Averages:
        plan, grid = step_size.checked_grid(self.plan, self.spacing)
        context = on_grid(plan.for_steps(self.spacing.longest), grid), grid, step_size.bias_model(plan, grid), self.lags
        done = 0 if found is None else len(found.halves)
        unit = self.chunking.unit
        stop = min(done + unit * max(done // (8 * unit), 1), self.most)
        parts = [] if found is None else [found]
        for first in range(done, stop, unit):
            new, failures = to_host(average_chunk(Numbered.of(self.key, first, stop), self.chunking, *context))
            for failure in map(Failure, *map(np.asarray, failures)):
                if failure.code:
                    raise failure.exception("phi")
            parts.append(jax.tree.map(np.concatenate, new))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:stop], *parts)

    def choose(self, found: Averages) -> _Choice:
        """The shortest window whose bias is small, and whose predecessor's was too, so that it is no chance zero."""
        ratios = Ratios.of(found.halves)
        rung = 0
        bias = 0 * ratios.means[0]
        if len(self.shares):
            biases = window_biases(ratios.means, self.shares)
            sizes = abs(biases).max(1)
            sizes[1:] = np.maximum(sizes[1:], sizes[:-1] / FALL ** (1 / RUNGS))
            small = np.append(sizes[:-1] <= self.target / 4, True)
            rung = RUNGS + int(small.argmax())
            bias = biases[rung - RUNGS]
        return _Choice(rung, bias, np.sqrt(ratios.errors[rung] ** 2 + bias**2 + self.leftover**2), ratios)

    def finished(self, found: Averages | None) -> bool:
        if found is None or len(found.halves) < min(_LEAST, self.most):
            return False
        return len(found.halves) == self.most or bool(self.choose(found).errors.max() <= self.target)

    def progress(self, found: Averages | None) -> Progress:
        if found is None:
            return Progress(0, None)
        done = len(found.halves)
        needed = done * np.nan_to_num(self.choose(found).errors.max() / self.target) ** 2
        return Progress(done, int(np.clip(needed, done, self.most)))


def steady_state(
    eq: MasterEquation,
    state: StateLike,
    observables: ObservablesLike,
    *,
    target_stderr: float = 1e-2,
    key: KeyLike = 0,
    phi: PhiLike | None = None,
    dt: float | None = None,
    bond: int | None = None,
    burn_in: float | None = None,
    ntraj: float = 1e6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Steady:
    """The long-time means of a constant equation, averaged over time and trajectories.

    It finds how long the equation takes to forget its start, and with negative rates the shortest memory window
    whose bias is below a quarter of `target_stderr`. With positive rates it needs no window.

    Args:
        eq: an equation that does not depend on time.
        state: where trajectories start. It matters only if the steady state is not unique.
        observables: an operator, or a list or dict of them.
        target_stderr: stop once every standard error is at most this.
        key: an int or a JAX key.
        phi: as for `unravel`.
        dt: the step. None aims at a bias well below `target_stderr`.
        bond: as for `unravel`.
        burn_in: how long to wait before measuring. None finds it.
        ntraj: the most trajectories.
        time_limit: stop after about this many seconds.
        progress: show a progress bar. None shows one on a terminal.

    Returns:
        A `Steady`.

    Examples:
        >>> eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], 3.0), ([[0, 1], [0, 0]], 1.0)])
        >>> steady = ro.steady_state(eq, [1, 0], np.diag([1, 0]))
        >>> bool(abs(steady.expect[0] - 0.25) < 4 * steady.stderr[0])
        True
    """
    time_limit = None if time_limit is None else as_positive(time_limit, "time_limit")
    deadline = None if time_limit is None else time.monotonic() + time_limit
    target = as_positive(target_stderr, "target_stderr")
    most = as_count(ntraj, "ntraj", 2, 10**8)
    dt = None if dt is None else as_positive(dt, "dt")
    burn_in = None if burn_in is None else as_positive(burn_in, "burn_in")
    bond = None if bond is None else as_count(bond, "bond")
    words = as_key(key)

    def plan_for(start: StateLike, ts: np.ndarray) -> Plan:
        return make_plan(prepare(eq, start, ts, phi, observables, bond=bond), words)

    def rerun(start: StateLike, ts: np.ndarray) -> Run:
        return unravel(eq, start, ts, phi, observables, 256, dt=dt, bond=bond, normalize=True, progress=False)

    check_equation(eq)
    if not is_constant(eq):
        raise ValueError("`steady_state` needs an equation that does not depend on time. Use `unravel` with `memory`.")
    brief = plan_for(state, np.array([0.0, 1.0]))
    _check(brief)
    ranges = np.asarray(brief.problem.observables.ranges)[:, 0]
    negligible = min(target / (10 * (ranges.max() or 1)), FALL**-2)
    curve = relaxation(brief, rerun, Goal(negligible, burn_in, time_limit and time.monotonic() + time_limit / 2))
    burn_in = burn_in or curve.time_to(negligible)

    stops = np.linspace(0, burn_in * STOPS / BURN_IN, STOPS + 1)
    plan = plan_for(state, stops)
    lags, shares = _ladder(curve, plan, burn_in)
    tuning = plan.problem.backend().tuning(len(ranges))
    tuning = tuning._replace(workspace=tuning.workspace + 3 * STOPS * (len(ranges) + 10), least_lanes=1)
    chunking = choose_chunking(tuning, most if on_accelerator() else min(most, 2 * _LEAST), may_stop=True)
    leftover = ranges * curve.share_at(np.array(burn_in))
    bias = float(np.clip(target / (8 * (ranges.max() or 1)), min(step_size.DEFAULT_BIAS, target / 4), 1e-3))
    spacing = _coarse_spacing(plan, bias) if dt is None else Spacing.even(dt)
    job = _Averaging(plan, spacing, chunking, words, lags, shares, leftover, target, most)
    if time_limit is not None and not on_accelerator():
        job = _in_short_chunks(job, tuning.numbers, time_limit)
    if dt is None:
        job = _with_refined_step(job, bias)
    found, status = drive(cast(Job[Averages | None], job), None, progress=progress, deadline=deadline)
    assert found is not None
    if not curve.from_every_start and status is Status.OK and (leftover <= target / 3).all():
        _warn_if_start_matters(job, found, (plan_for(start, stops) for start in far_starts(plan.problem)))
    return _concluded(job, found, curve, burn_in)


def _check(plan: Plan) -> None:
    if plan.traced:
        raise TypeError("`steady_state` runs its own loop, and cannot go under `jit`, `vmap` or `grad`")
    if not plan.problem.observables.rows or not is_constant(plan.problem.observables):
        raise ValueError("`steady_state` needs `observables`, and they must not depend on time")


def _ladder(curve: Relaxation, plan: Plan, burn_in: float) -> tuple[np.ndarray, np.ndarray]:
    """The windows, in stops, and the share that the equation remembers over each."""
    rungs = math.ceil(-RUNGS * math.log(max(curve.share_at(np.array(burn_in)), 1e-12), FALL))
    if not plan.scales.gain.any() or curve.kept or rungs < RUNGS:
        return np.array([STOPS], np.int32), np.zeros(0)
    times = np.array([curve.time_to(FALL ** (-rung / RUNGS)) for rung in range(rungs + 1)])
    lags = np.minimum(np.ceil(times / burn_in * BURN_IN), BURN_IN).astype(np.int32)
    return lags, curve.share_at(lags * burn_in / BURN_IN)


def _coarse_spacing(plan: Plan, bias: float) -> Spacing:
    steps_a_stop = math.ceil(step_size.demand(plan, bias).density().max() / STOPS)
    return Spacing.even(plan.span / STOPS / steps_a_stop)


def _in_short_chunks(job: _Averaging, numbers: int, time_limit: float) -> _Averaging:
    """A chunk cannot be stopped, so one of long trajectories holds few: about a quarter of the limit's worth."""
    problem = job.plan.problem
    work = job.plan.span / job.spacing.longest * numbers * len(site_dims(problem.eq) or (problem.eq.dim,))
    affordable = max(time_limit, 1) / 4 * _WORK_A_SECOND / work
    lanes = min(job.chunking.lanes, 2 ** int(math.log2(max(affordable, 2))))
    return dataclasses.replace(job, chunking=job.chunking._replace(lanes=lanes))


def _with_refined_step(job: _Averaging, bias: float) -> _Averaging:
    """A first chunk with a fixed key measures the bias of the coarse step."""
    pilot = dataclasses.replace(job, key=_PILOT_KEY).advance(None)
    factor = step_size.refinement(pilot.step_bias.mean(), bias)
    stop = job.plan.span / STOPS
    return dataclasses.replace(job, spacing=Spacing.even(stop / math.ceil(stop / job.spacing.longest * factor - 1e-6)))


def _warn_if_start_matters(job: _Averaging, found: Averages, plans: Iterable[Plan]) -> None:
    """The runs that chose the burn-in miss a slow mode that is below their noise. Averages over time do not."""
    rung = job.choose(found).rung
    for plan in plans:
        gaps, errors = paired_gap(found, dataclasses.replace(job, plan=plan).advance(None))
        if (abs(gaps[rung]) > 4.5 * errors[rung] + job.target / 3).any():
            warn(
                f"from another start the means differ by {abs(gaps[rung]).max():.2g}, so there is a slower mode or a "
                "conserved quantity, and this need not be the steady state. Pass a longer `burn_in`."
            )
            return


def _concluded(job: _Averaging, found: Averages, curve: Relaxation, burn_in: float) -> Steady:
    rung, bias, errors, ratios = job.choose(found)
    count = len(found.halves)
    squared = float(found.squared_weight[:, rung].mean())
    weights = np.asarray(found.halves)[:, :, rung, 0].mean(1)
    if curve.kept:
        warn(
            f"an observable keeps {curve.kept:.0%} of its range for good, so a quantity is conserved and the steady "
            "state is not unique. This is the one that `state` reaches. No memory window was used."
        )
    if (job.leftover > job.target / 3).any():
        warn(f"the equation has not forgotten its start by burn_in = {burn_in:g}. Use a longer one.")
    elif (abs(ratios.drift[rung]) > 4.5 * ratios.drift_errors[rung] + job.target / 3).any():
        warn(f"the means still drift after a burn-in of {burn_in:.3g}, so there is a slower mode. Pass `burn_in`.")
    elif curve.limits is not None and (gap := _beyond(curve.limits, ratios.means[rung], errors, job.target)):
        warn(
            f"the average is {gap:.2g} away from the limit of the master equation, far beyond its error bar. The "
            "trajectories have missed rare events, or the step or the window is too coarse. Lower `target_stderr`."
        )
    if not weights.mean() > 8 * weights.std() / count**0.5:
        warn(f"a few large weights dominate, with E[w²] = {squared:.3g}, and the error bars may be too small.")
    if not errors.max() <= job.target:
        warn(f"after {count} trajectories the standard error is {errors.max():.2g}, above {job.target:g}")
    grid = job.plan.grid(job.spacing)
    step_bias = found.step_bias.mean() + step_size.averaging_bias(job.plan, grid)
    warn_of_bias(step_bias, job.spacing.longest, 0, job.target**-2)
    warn_of_truncation(TRUNCATION_CONSTANT * found.truncation.mean(), job.target)
    layout = job.plan.problem.observables.layout
    means, errors, bias = (layout.arrange(layout.join(rows)) for rows in (ratios.means[rung], errors, bias))
    memory = float(job.lags[rung] * burn_in / BURN_IN) if len(job.shares) else math.inf
    return Steady(means, errors, bias, burn_in, memory, squared, count, float(job.spacing.longest))


def _beyond(limits: np.ndarray, means: np.ndarray, errors: np.ndarray, target: float) -> float:
    """How far the means lie outside the limits, if that is more than their errors and the step's bias explain."""
    lowest, highest = limits
    gaps = np.maximum(lowest - means, means - highest)
    return float(np.where(gaps > 4 * errors + target / 8, gaps, 0).max())
