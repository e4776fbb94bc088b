"""The solver for independent trajectories with signed weights."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, cast

import numpy as np

from .._checks import as_key
from .._numerics.precision import real_dtype
from .._numerics.tracing import frozen, known, namespace, when_known
from .._numerics.types import KeyWords, Scalar
from ..equation.master import site_dims
from ..equation.states import Drawn, Start
from ..equation.types import KeyLike, PathLike
from ..errors import Status, warn
from ..planning import step_size
from ..planning.grid import Grid
from ..planning.identifying.identify import identity_of, with_old_signature
from ..planning.identifying.old_signature import phi_label
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..planning.tabulation import on_grid
from ..results.cautions import WeightChecks, warn_of_weights
from ..results.run import Estimate, Run, Tallies
from ..results.statistics import Divisor, Moments, Scatter
from ..runtime.checkpoints import Checkpoint, Computation, Stored
from ..runtime.chunks import Chunking, Numbered, choose_chunking, over_chunks
from ..runtime.driver import Job, drive
from ..runtime.loop import block_size
from ..runtime.progress import Progress
from ..runtime.reporting import conclude, provenance
from .derivatives.completion import Derivatives
from .long_runs.windows import Memory, with_windows
from .pilot import default_spacing
from .records import Wanted, record_trajectories
from .sampling import (
    ACTIVITY,
    BIAS,
    JUMPS,
    MASS,
    OBSERVABLES,
    REVERSE_JUMPS,
    SQUARED_WEIGHT,
    WEIGHT,
    Settings,
    Totals,
    Windows,
    restore_totals,
    sample_chunk,
)

MAX_TRAJECTORIES = 4 * 10**9
_KIND = "sampling checkpoint"
_LEAST_FOR_TARGET = 500
_WORK_A_BATCH = 10**9


class Limits(NamedTuple):
    """When to stop, and what to do on the way. `deadline` is a reading of `time.monotonic`."""

    ntraj: int
    open_ended: bool = False
    target_stderr: float | None = None
    deadline: float | None = None
    checkpoint: PathLike | None = None
    progress: bool | None = False
    chunk: int | None = None
    memory: Memory | None = None

    @property
    def bias(self) -> float:
        return min(step_size.DEFAULT_BIAS, (self.target_stderr or 1) / 4)


@dataclasses.dataclass(frozen=True)
class _Sampling:
    """A `Job`. Its batches depend on the count so far alone, so a resumed run adds the same sums in the same order."""

    label: ClassVar[str] = "sampling"
    unit: ClassVar[str] = "traj"

    problem: Problem
    grid: Grid
    model: BiasModel
    key: KeyWords
    chunking: Chunking
    settings: Settings
    limits: Limits
    chunks_a_batch: int = 1
    windows: Windows | None = None

    def sample(self, first: int, stop: int) -> Totals:
        context = self.problem, self.grid, self.model, self.settings, self.windows
        totals = over_chunks(sample_chunk, Numbered.of(self.key, first, stop), self.chunking, *context)
        # Single precision cannot count past 2²⁴, so the host keeps the exact number.
        return totals._replace(moments=totals.moments._replace(count=np.float64(stop - first)))

    def advance(self, totals: Totals | None) -> Totals:
        done = _count(totals)
        unit = self.chunking.unit
        growing = self.limits.target_stderr is not None or self.limits.deadline is not None
        chunks = int(np.clip(done // (16 * unit), 1, self.chunks_a_batch)) if growing else self.chunks_a_batch
        new = self.sample(done, min(done + unit * chunks, self.limits.ntraj))
        with np.errstate(all="ignore"):
            return new if totals is None else totals.merge(new)

    def largest_error(self, totals: Totals) -> float:
        with np.errstate(all="ignore"):
            bars = _estimate(totals, self.problem, Status.OK).reported()[1]
        return float(bars.max())

    def finished(self, totals: Totals | None) -> bool:
        if totals is None:
            return False
        target = self.limits.target_stderr
        accurate = target is not None and _count(totals) >= _LEAST_FOR_TARGET and self.largest_error(totals) <= target
        return _count(totals) == self.limits.ntraj or bool(totals.failure.code) or accurate

    def progress(self, totals: Totals | None) -> Progress:
        done = _count(totals)
        target = self.limits.target_stderr
        if target is not None and totals is not None and np.isfinite(error := self.largest_error(totals)):
            return Progress(done, int(np.clip(done * (error / target) ** 2, done, self.limits.ntraj)))
        return Progress(done, None if self.limits.open_ended else self.limits.ntraj)


def _count(totals: Totals | None) -> int:
    return 0 if totals is None else int(totals.moments.count)


def start_chance(start: Start) -> Scalar:
    """The probability that a trajectory does not start in the most likely ket."""
    return 1.0 if isinstance(start, Drawn) else 1 - frozen(start.probabilities).max()


def _scatter(totals: Totals, problem: Problem) -> Scatter:
    means = frozen(totals.moments.mean)
    weight = means[:, SQUARED_WEIGHT] ** 0.5
    return Scatter(
        error=totals.moments.standard_error().T[OBSERVABLES:],
        lowest=totals.lowest.T,
        highest=totals.highest.T,
        reach=problem.observables.ranges * weight,
        chance=means[:, ACTIVITY] + start_chance(problem.start),
        grain=problem.observables.grains * weight,
        flips=means[:, MASS],
    )


def run_independent(
    plan: Plan, given_key: KeyLike, dt: float | None, settings: Settings, limits: Limits, wanted: Wanted, *, throw: bool
) -> Run:
    tuning = plan.problem.backend().tuning(plan.problem.observables.rows)
    if limits.memory is not None:
        kept = 3 * len(plan.ts) * (plan.problem.observables.rows + 10 + 2 * plan.problem.eq.dim * settings.save_rho)
        tuning = tuning._replace(workspace=tuning.workspace + kept)
    may_stop = limits.target_stderr is not None or limits.deadline is not None
    chunking = choose_chunking(tuning, limits.ntraj, limits.chunk, traced=plan.traced, may_stop=may_stop)
    # Arguments that format 1 lacks count only where they are used.
    later = {"bond": plan.problem.method.bond, "memory": limits.memory and limits.memory.length}
    later["normalize"] = settings.normalize or None
    identity = None if plan.traced else with_old_signature(identity_of(plan.problem), plan.problem)
    stored = Stored.open(limits.checkpoint, _KIND)
    key = as_key(given_key) if stored is None else stored.key(given_key)
    computation = None
    if limits.checkpoint is not None and identity is not None:
        options = {"key": np.asarray(key).tolist(), "precision": real_dtype().name, "phi": phi_label(plan.problem.phi)}
        computation = Computation(
            options | later | {"negative_rates": settings.strict, "save_rho": settings.save_rho}, plan.ts, [identity]
        )
    if stored is not None and computation is not None:
        stored.check(computation, dt)
        spacing = stored.spacing()
    else:
        spacing = step_size.choose_spacing(
            plan, dt, lambda: default_spacing(plan, tuning, chunking, settings, limits.bias)
        )
    plan, grid = step_size.checked_grid(plan, spacing, throw=throw)
    problem = on_grid(plan.for_steps(spacing.longest), grid)
    model = step_size.bias_model(plan, grid)

    derivatives = Derivatives.of(plan.problem, problem, grid, limits.ntraj, throw=throw) if plan.traced else None
    if derivatives is not None:
        problem = derivatives.problem
        chunking = chunking._replace(block=block_size(grid))
        job = _Sampling(problem, grid, model, key, chunking, settings, limits)
        totals = job.sample(0, limits.ntraj)
        status = Status.OK
    else:
        work = chunking.lanes * (int(grid.steps) + len(plan.ts)) * tuning.numbers
        work *= len(site_dims(problem.eq) or (problem.eq.dim,))
        stops, windows = (
            (grid, None) if limits.memory is None else with_windows(grid, plan.problem.ts, limits.memory.length)
        )
        job = _Sampling(
            problem, stops, model, key, chunking, settings, limits, int(np.clip(_WORK_A_BATCH // work, 1, 256)), windows
        )
        checkpoint = None
        if limits.checkpoint is not None and computation is not None:
            checkpoint = Checkpoint(limits.checkpoint, _KIND, computation, [spacing], {"given_dt": dt})
        totals, status = _run_job(job, stored, checkpoint)

    found = _estimate(totals, problem, status)
    if derivatives is not None:
        found = derivatives.with_kicks(found, grid, key, chunking)
    if limits.memory is not None and totals.shorter is not None:
        found = limits.memory.with_bias(found, totals.shorter, plan)
    kept = record_trajectories(
        problem, grid, key, chunking, settings, wanted._replace(count=min(wanted.count, _count(totals)))
    )
    treatment = "raise" if settings.strict else "weights"
    record = provenance(plan, grid, spacing, key, found.ntraj, negative_rates=treatment, automatic_step=dt is None)
    record |= {name: value for name, value in later.items() if value is not None}
    found = found._replace(trajectories=kept.trajectories, jump_records=kept.jumps)
    run = conclude(found, plan, grid, spacing, identity, record, throw=throw)
    if throw or known(run.failure_time) is not None:
        when_known(functools.partial(_check_weights, count=_count(totals)), totals.moments, run.failure_time)
    if stored is not None and dt is None and limits.bias < min(float(run.step_error), step_size.DEFAULT_BIAS):
        warn(
            f"{stored.path} was started with the step {float(run.dt):.3g}, which is kept. Its bias, about "
            f"{float(run.step_error):.1g}, is too coarse for this `target_stderr`. "
            "Start a new checkpoint for a finer step."
        )
    return run if derivatives is None else derivatives.completed(run, kicked=True)


def _run_job(job: _Sampling, stored: Stored | None, checkpoint: Checkpoint | None) -> tuple[Totals, Status]:
    limits = job.limits
    totals = None if stored is None else restore_totals(stored, job.sample(0, 0))
    if _count(totals) > limits.ntraj:
        raise ValueError(
            f"{limits.checkpoint} already holds {_count(totals)} trajectories, more than ntraj = {limits.ntraj}"
        )
    totals, status = drive(
        cast(Job[Totals | None], job), totals, checkpoint=checkpoint, progress=limits.progress, deadline=limits.deadline
    )
    assert totals is not None
    target = limits.target_stderr
    if (
        status is Status.OK
        and target is not None
        and not totals.failure.code
        and not job.largest_error(totals) <= target
    ):
        warn(
            f"after all {_count(totals)} trajectories the standard error is {job.largest_error(totals):.2g}, "
            f"above {target:g}"
        )
    return totals, status


def _estimate(totals: Totals, problem: Problem, status: Status) -> Estimate:
    means, rho = totals.with_score()
    means = means.T
    ntraj = _count(totals)
    tallies = Tallies(
        mass=means[MASS],
        mass_error=totals.moments.standard_error()[:, MASS],
        reverse_jumps=means[REVERSE_JUMPS],
        direct_jumps=means[JUMPS] - means[REVERSE_JUMPS],
        ess=ntraj / means[SQUARED_WEIGHT],
    )
    bias = namespace(means).nan_to_num(means[BIAS]).max()
    found = Estimate(ntraj, means[OBSERVABLES:], _scatter(totals, problem), tallies, bias, totals.failure, status, rho)
    if totals.with_weight is not None:
        products = frozen(totals.with_weight).T / max(ntraj * (ntraj - 1), 1)
        found = found._replace(divisor=Divisor(means[WEIGHT], products[WEIGHT], products[OBSERVABLES:]))
    return found if totals.truncation is None else found._replace(truncation=totals.truncation.T)


def _check_weights(moments: Moments, failure_time: Scalar, count: int) -> None:
    if np.isnan(failure_time):
        last = Moments(count, np.asarray(moments.mean[-1], float), np.asarray(moments.squares[-1], float))
        errors = last.standard_error()
        values = last.mean[SQUARED_WEIGHT], errors[SQUARED_WEIGHT], last.mean[WEIGHT], errors[WEIGHT], last.mean[MASS]
        warn_of_weights(WeightChecks(*map(float, values)), count)
