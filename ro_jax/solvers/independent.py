"""The solver for independent trajectories with signed weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from .._numerics import xp
from .._numerics.transforms.tracing import frozen, known, when_known
from .._numerics.types import Scalar
from ..equation.master import channel_count
from ..equation.states import Drawn, Start
from ..errors import Status, warn
from ..long_runs.forgetting import Rerun
from ..long_runs.windows import Memory, with_windows
from ..planning import step_size
from ..planning.grid import Grid, Spacing
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.tabulation import on_grid
from ..planning.waiting import waiting_for
from ..results.cautions import WeightChecks, warn_of_target, warn_of_weights
from ..results.run import Estimate, Run, Tallies
from ..results.statistics import Divisor, Moments, Scatter
from ..runtime.checkpoints import Checkpoint
from ..runtime.chunks import Chunking, choose_chunking, default_lanes
from ..runtime.loop import block_size
from ..runtime.reporting import conclude, provenance, run_identity
from .batches import Sampling
from .derivatives.completion import Derivatives
from .options import Options
from .pilot import default_density
from .records import Recording, record_chunk
from .sampling import (
    ACTIVITY,
    JUMPS,
    MASS,
    OBSERVABLES,
    REVERSE_JUMPS,
    SQUARED_WEIGHT,
    WEIGHT,
    Totals,
    for_any_times,
    sample_chunk,
)
from .waiting import Quiet, bare, chunking_for, is_resolved, record_waits, sample_waits
from .walk import Settings

LEAST_FOR_TARGET = 500
"""With fewer trajectories, an error bar that is small by chance would stop a run too often."""
_WORK_A_BATCH = 10**9
"""Steps × numbers in the states, between two visits to the host. That is a second or a few."""
_CORES_A_CARD = 32
"""An accelerator gets through so much more, roughly."""
_IDLE_WORK = 3 * 10**7
"""Up to so much work, a whole chunk takes under a tenth of a second. A few trajectories then get one, and its code."""
_UNTHREADED = 256
"""Up to this dimension, one thread makes the matrices of waiting times in a fraction of a second."""
_MOST_CHUNKS = 256
"""In a batch. A device adds them up in its own precision, and the host adds the batches in double."""


def run_independent(plan: Plan, options: Options, rerun: Rerun) -> Run:
    checkpoint = Checkpoint(options.checkpoint, "sampling checkpoint", options.key)
    gradient = options.gradient if plan.traced else "score"
    settings = Settings(options.negative_rates == "raise", options.save_rho, gradient, normalize=options.normalize)
    used = {"bond": options.bond, "memory": options.memory, "normalize": options.normalize or None}
    used["feedback"] = plan.problem.feedback and True
    identity = run_identity(plan)
    if identity is not None:
        checkpoint.claim(
            used | {"negative_rates": settings.strict, "save_rho": settings.save_rho}, plan.ts, [identity], options.dt
        )

    job, problem, plan, grid, spacing, derivatives = _by_waiting_times(
        plan, options, settings, checkpoint
    ) or _by_steps(plan, options, settings, checkpoint)
    if derivatives is None:
        checkpoint.note([spacing])
        totals, status = job.run(checkpoint)
        found = estimate_of(totals, problem, status)
    else:
        totals = job.sample(0, int(options.ntraj))
        found = estimate_of(totals, problem, Status.OK)
        found = found if problem.feedback else derivatives.with_kicks(found, grid, checkpoint.key, job.chunking)
    if options.memory is not None and totals.shorter is not None:
        found = Memory(options.memory, rerun).with_bias(found, totals.shorter, plan)
    trajectories, jumps, currents = job.records(totals.ntraj) if isinstance(job, Recording) else (None,) * 3
    record = provenance(
        plan,
        grid,
        spacing,
        checkpoint.key,
        found.ntraj,
        negative_rates=options.negative_rates,
        automatic_step=options.dt is None,
    )
    record |= {name: value for name, value in used.items() if value is not None}
    record |= {"pairs": True, "bra": problem.method.bra} if problem.method.paired else {}
    record |= {"waiting_times": True} if job.reduce is sample_waits else {}
    found = found._replace(trajectories=trajectories, jump_records=jumps, currents=currents)
    run = conclude(found, plan, grid, spacing, identity, record, throw=options.throw)
    _warn_of_sample(run, totals.independent(found.members), options, checkpoint)
    return run if derivatives is None else derivatives.completed(run, kicked=not problem.feedback)


class _Way(NamedTuple):
    """How a run is made. `problem` sizes its error bars, and `plan` has what the steps leave out."""

    job: Sampling[Totals]
    problem: Problem
    plan: Plan
    grid: Grid
    spacing: Spacing
    derivatives: Derivatives | None = None


def _by_steps(plan: Plan, options: Options, settings: Settings, checkpoint: Checkpoint) -> _Way:
    chunking = _chunking(plan, options).in_pairs(plan.problem.method.paired)
    spacing = checkpoint.spacing() if checkpoint.resumes else _spacing(plan, options, chunking, settings)
    plan, grid = step_size.checked_grid(plan, spacing, throw=options.throw)
    problem = on_grid(plan.for_steps(spacing.longest), grid)
    problem = _with_bra(problem, plan, options) if problem.method.bra else problem
    derivatives = None
    if plan.traced:
        derivatives = Derivatives.of(plan.problem, problem, grid, options.ntraj, throw=options.throw)
        problem, chunking = derivatives.problem, chunking._replace(block=block_size(grid))
    stops, windows = (grid, None) if options.memory is None else with_windows(grid, plan.problem.ts, options.memory)
    model = step_size.bias_model(plan, grid)
    chunks = 1 if plan.traced else chunks_a_batch(problem, grid, chunking.lanes)
    job = _sampling(
        sample_chunk, (problem, stops, model, settings, windows), problem, checkpoint, chunking, options, chunks
    )
    if not plan.traced and windows is None:
        job = dataclasses.replace(
            job,
            context=(*for_any_times(problem, grid, model, settings), settings, None),
            unpadded=lambda totals: totals.trimmed(len(problem.ts), problem.observables.rows),
        )
    if options.recorded:
        settings = settings._replace(room=options.save_jumps, currents=bool(options.save_currents))
        recorder = problem, stops, model, settings, windows, bool(options.save_trajectories)
        job = Recording(**vars(job), record=record_chunk, recorder=recorder)
    return _Way(job, problem, plan, grid, spacing, derivatives)


def _by_waiting_times(plan: Plan, options: Options, settings: Settings, checkpoint: Checkpoint) -> _Way | None:
    """None unless they are right, and sooner. A checkpoint goes on in the way that it began."""
    problem, begun = plan.problem, checkpoint.settings.get("waiting")
    is_plain = not (plan.traced or plan.failure.code or options.bond or options.memory or problem.feedback)
    if (
        problem.unraveling.cut_by != "channel"
        or not is_plain
        or not (begun if checkpoint.resumes else options.dt is None)
    ):
        return None
    # The threads of NumPy's and SciPy's BLAS spin for a tenth of a second after their work, on the cores of the run.
    with threadpool_limits(1 if problem.eq.dim <= _UNTHREADED else None):
        if (waiting := waiting_for(plan, options.bias, insists=checkpoint.resumes)) is None:
            return None
        quiet = Quiet.of(problem, waiting, save_rho=options.save_rho)
    if not is_resolved(waiting, quiet, problem):
        return None
    quiet = None if options.recorded or begun == "plain" else quiet
    spacing = Spacing.even(waiting.tables.ticks.max())
    checkpoint.note([spacing], waiting="plain" if quiet is None else "with a jump")

    def unpadded(totals: Totals) -> Totals:
        totals = totals.trimmed(len(problem.ts), problem.observables.rows)
        return totals if quiet is None else quiet.joined(totals)

    sampled = problem if quiet is None else problem.replace(start=quiet.start_of_others())
    padded, *grid = for_any_times(sampled, waiting.grid, waiting.intervals, settings)
    context = bare(padded), *grid, settings, waiting.tables, quiet and quiet.chances
    sized = problem if quiet is None else quiet.for_error_bars(problem)
    chunking = chunking_for(problem, options)
    work = chunking.lanes * (int(waiting.grid.steps) + 10 * plan.mean(plan.scales.damping)) * (problem.eq.dim + 8) ** 2
    chunks = int(np.clip(4 * _WORK_A_BATCH // work, 1, _MOST_CHUNKS))
    job = dataclasses.replace(
        _sampling(sample_waits, context, sized, checkpoint, chunking, options, chunks), unpadded=unpadded
    )
    if options.recorded:
        recorder = (
            bare(problem),
            waiting.grid,
            waiting.intervals,
            settings._replace(room=options.save_jumps),
            waiting.tables,
        )
        kept = problem.unraveling.efficiency(problem.eq), bool(options.save_trajectories)
        job = Recording(**vars(job), record=record_waits, recorder=(*recorder, *kept))
    # Nothing is averaged or split, so the series leave the only bias.
    exact = plan._replace(
        scales=jax.tree.map(np.zeros_like, plan.scales), other_bias=waiting.bias * (quiet.others if quiet else 1)
    )
    return _Way(job, sized, exact, waiting.grid, spacing)


def _with_bra(problem: Problem, plan: Plan, options: Options) -> Problem:
    """With the least noise of a channel whose rate is traced.

    Less would make a derivative by that rate noisy, and more the means. So it is a twentieth of the other noise, and
    over all the channels and the whole run at most 0.02.
    """
    if options.memory is not None:
        raise ValueError("`memory` forgets old weights, but with a negative rate `Diffusive` has a bra in their place")
    problem.observables.check_linear("a `Diffusive` run with a negative or a traced rate")
    if problem.unraveling.least_noise is None:
        return problem
    least = xp.minimum(plan.mean(plan.scales.damping) / 20, 0.02 / channel_count(problem.eq)) / plan.span
    return problem.replace(unraveling=dataclasses.replace(problem.unraveling, least_noise=xp.asarray(frozen(least))))


def _chunking(plan: Plan, options: Options) -> Chunking:
    problem = plan.problem
    tuning = problem.tuning()
    if options.memory is not None:
        # A trajectory keeps its ten tallies and what is measured, at three stops for each save time.
        kept = 3 * len(plan.ts) * (problem.observables.rows + 10 + 2 * problem.eq.dim * options.save_rho)
        tuning = tuning._replace(workspace=tuning.workspace + kept)
    elif not (plan.traced or problem.method.branchless):
        steps = plan.span / options.dt if options.dt else plan.mean(step_size.expected_density(plan))
        lanes = default_lanes(tuning)
        if lanes * (steps + len(plan.ts)) * problem.work_a_step() < _IDLE_WORK:
            tuning = tuning._replace(least_lanes=lanes)
    return choose_chunking(tuning, int(options.ntraj), options.chunk, traced=plan.traced, stride=options.stride())


def _spacing(plan: Plan, options: Options, chunking: Chunking, settings: Settings) -> Spacing:
    count = plan.problem.tuning().pilot
    # A run with windows has a program of its own in any case, so its pilot may as well be small.
    chunking = chunking if options.memory is None else Chunking(min(count, chunking.lanes))

    def default() -> Spacing:
        return step_size.spacing_for(
            plan,
            default_density(plan, options.bias, count, chunking, sample_chunk, settings, None, padded_for=settings),
        )

    return step_size.choose_spacing(plan, options.dt, default)


def chunks_a_batch(problem: Problem, grid: Grid, lanes: int) -> int:
    work = lanes * (int(grid.steps) + len(problem.ts)) * problem.work_a_step()
    cores = _CORES_A_CARD if problem.method.branchless else 1
    return int(np.clip(_WORK_A_BATCH * cores // work, 1, _MOST_CHUNKS))


def _sampling(
    reduce: Callable[..., Totals],
    context: tuple[object, ...],
    problem: Problem,
    checkpoint: Checkpoint,
    chunking: Chunking,
    options: Options,
    chunks: int,
) -> Sampling[Totals]:
    def largest_error(totals: Totals) -> float:
        with np.errstate(all="ignore"):
            return float(estimate_of(totals, problem, Status.OK).reported()[1].max())

    return Sampling(reduce, context, checkpoint.key, chunking, options, largest_error, LEAST_FOR_TARGET, chunks)


def _warn_of_sample(run: Run, totals: Totals, options: Options, checkpoint: Checkpoint) -> None:
    if options.throw or known(run.failure_time) is not None:
        check_weights(totals, run.failure_time, run.ntraj)
    if (target := options.target_stderr) is None:
        return
    if checkpoint.resumes and options.dt is None and options.bias < min(float(run.step_error), step_size.DEFAULT_BIAS):
        warn(
            f"{checkpoint.path} was started with the step {float(run.dt):.3g}, which is kept. Its bias, about "
            f"{float(run.step_error):.1g}, is too coarse for this `target_stderr`. "
            "Start a new checkpoint for a finer step."
        )
    if run.status == Status.OK:
        warn_of_target(run._layout.separate(run._stderr).max(), run.ntraj, target)


def start_chance(start: Start) -> Scalar:
    """The probability that a trajectory does not start in the most likely ket."""
    return 1.0 if isinstance(start, Drawn) else 1 - frozen(start.probabilities).max()


def _scatter(totals: Totals, problem: Problem) -> Scatter:
    means = frozen(totals.moments.mean)
    weight = means[:, SQUARED_WEIGHT] ** 0.5
    scatter = Scatter(
        error=totals.moments.standard_error().T[OBSERVABLES:],
        lowest=totals.lowest.T,
        highest=totals.highest.T,
        reach=problem.observables.ranges * weight,
        chance=means[:, ACTIVITY] + start_chance(problem.start),
        grain=problem.observables.grains * weight,
        flips=means[:, MASS],
    )
    if not problem.unraveling.diffuses:
        return scatter
    # There are no jumps to miss, and a weight changes its sign without one.
    return scatter._replace(grain=0 * scatter.grain, flips=means[:, JUMPS])


def estimate_of(totals: Totals, problem: Problem, status: Status) -> Estimate:
    means, rho = totals.with_score()
    means = means.T
    ntraj, members = totals.ntraj, problem.method.members
    totals = totals.independent(members)
    tallies = Tallies(
        mass=means[MASS],
        mass_error=totals.moments.standard_error()[:, MASS],
        reverse_jumps=means[REVERSE_JUMPS],
        direct_jumps=means[JUMPS] - means[REVERSE_JUMPS],
        ess=ntraj / means[SQUARED_WEIGHT],
    )
    found = Estimate(
        ntraj,
        means[OBSERVABLES:],
        _scatter(totals, problem),
        tallies,
        frozen(totals.step_bias),
        totals.failure,
        status,
        rho,
        members=members,
    )
    if totals.with_weight is not None:
        products = frozen(totals.with_weight).T / max(totals.ntraj * (totals.ntraj - 1), 1)
        found = found._replace(divisor=Divisor(means[WEIGHT], products[WEIGHT], products[OBSERVABLES:]))
    return found if totals.truncation is None else found._replace(truncation=totals.truncation.T)


def check_weights(totals: Totals, failure_time: Scalar, ntraj: float) -> None:
    """`totals` may count pairs."""
    when_known(functools.partial(_check_weights, count=totals.ntraj, ntraj=ntraj), totals.moments, failure_time)


def _check_weights(moments: Moments, failure_time: Scalar, count: int, ntraj: float) -> None:
    if np.isnan(failure_time):
        last = Moments(count, np.asarray(moments.mean[-1], float), np.asarray(moments.squares[-1], float))
        errors = last.standard_error()
        values = last.mean[SQUARED_WEIGHT], errors[SQUARED_WEIGHT], last.mean[WEIGHT], errors[WEIGHT], last.mean[MASS]
        warn_of_weights(WeightChecks(*map(float, values)), ntraj)
