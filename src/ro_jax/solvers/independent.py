"""The driver for independent trajectories: batches, stopping rules and checkpoints."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from .._progress import progress_bar
from .._tracing import frozen, is_traced, known, namespace, real_dtype
from ..errors import Status, warn
from . import step_size
from .checkpoints import Checkpoint
from .devices import anywhere, default_chunk, numbers_a_trajectory, to_host
from .grid import Grid, make_grid, on_grid
from .loop import block_size
from .plan import Plan, check_grid, conclude, provenance, watch_zero_rates, when_known
from .problem import Problem, phi_digest
from .records import Wanted, record
from .result import Run
from .sampling import BIAS, JUMPS, MASS, OBSERVABLES, REVERSE_JUMPS, SQUARED_WEIGHT, Batch, Settings, Totals, sample

MAX_TRAJECTORIES = 4 * 10**9
_PILOT_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_LEAST_FOR_TARGET = 500
_WORK_A_BATCH = 10**9


class Limits(NamedTuple):
    """When to stop, and what to do on the way."""

    ntraj: int
    open_ended: bool = False
    target_stderr: float | None = None
    time_limit: float | None = None
    checkpoint: Any = None
    progress: bool | None = False


def _batch(plan: Plan, key: Any, first: int, stop: int, nominal: Any = 0.0) -> Batch:
    numbers = (namespace(x).asarray(x, real_dtype()) for x in (plan.frequency, nominal))
    return Batch(key, np.asarray(first, np.uint32), np.asarray(stop, np.uint32), *numbers)


def _run_batch(problem: Problem, grid: Grid, batch: Batch, settings: Settings) -> Totals:
    chunks = -(-int(batch.stop - batch.first) // (settings.lanes * settings.devices))
    totals = sample(problem, grid, batch, settings, np.asarray(chunks, np.int32) if settings.block is None else chunks)
    if settings.block is None:
        totals = frozen(totals)
        totals = totals if is_traced(totals) else to_host(totals)
    with np.errstate(all="ignore"):
        return functools.reduce(Totals.merge, (jax.tree.map(lambda a: a[i], totals) for i in range(settings.devices)))  # noqa: B023


def default_step(plan: Plan, settings: Settings, bias: float = step_size.DEFAULT_BIAS) -> Any:
    """From the survey and a short pilot run. Its key is fixed, so the step depends on the problem alone."""
    fraction = step_size.surveyed_step(plan.survey, bias)
    count = 64 if plan.problem.eq.dim <= 64 else 8
    if settings.block is not None:
        settings = settings._replace(lanes=count, block=None)
    grid = make_grid(plan.problem, fraction * plan.span)
    batch = _batch(plan, _PILOT_KEY, 0, count, fraction * plan.span)
    measured = _run_batch(frozen(on_grid(plan.problem, grid)), grid, batch, settings).moments.mean[:, BIAS]
    return step_size.refined_step(fraction, namespace(measured).nan_to_num(measured).max(), bias) * plan.span


def choose_settings(plan: Plan, ntraj: int, chunk: int | None, strict: bool, save_rho: bool, gradient: str) -> Settings:
    lanes = chunk or default_chunk(plan.problem)
    if plan.traced:
        return Settings(-(-ntraj // -(-ntraj // lanes)), 1, strict, save_rho, gradient, 0)
    devices = jax.device_count()
    # Powers of two keep the number of compilations small; for a qubit, idle lanes cost less than one.
    enough = max(1 << (-(-ntraj // devices) - 1).bit_length(), 4096 if plan.problem.eq.dim == 2 else 8)
    return Settings(min(lanes, enough), devices, strict, save_rho, "score", None)


def _largest_error(totals: Totals) -> float:
    return float(totals.moments.standard_error()[:, OBSERVABLES:].max())


def _sample_in_batches(
    plan: Plan, problem: Problem, grid: Grid, key: Any, dt: float, settings: Settings, limits: Limits, began: float
) -> tuple[Totals, Status]:
    """Batch boundaries depend on the count so far alone, so a resumed run adds the same sums in the same order."""
    unit = settings.lanes * settings.devices
    work = settings.lanes * (int(grid.steps) + len(plan.ts)) * numbers_a_trajectory(plan.problem)
    most, target = int(np.clip(_WORK_A_BATCH // work, 1, 256)), limits.target_stderr
    identity = {"key": np.asarray(key).tolist(), "dt": float(dt), "precision": real_dtype().name}
    identity |= {"phi": phi_digest(plan.problem), "negative_rates": settings.strict, "save_rho": settings.save_rho}
    saved = Checkpoint(limits.checkpoint, "sampling checkpoint", identity, plan.signature)
    totals = None
    if limits.checkpoint is not None:
        totals = saved.restore(_run_batch(problem, grid, _batch(plan, key, 0, 0), settings))
    done = 0 if totals is None else int(totals.moments.count)
    if done > limits.ntraj:
        raise ValueError(f"{limits.checkpoint} already holds {done} trajectories, more than ntraj = {limits.ntraj}")

    def finished() -> bool:
        if totals is None:
            return False
        accurate = target is not None and done >= _LEAST_FOR_TARGET and _largest_error(totals) <= target
        return done == limits.ntraj or bool(totals.failure.code) or accurate

    total = None if limits.open_ended else limits.ntraj
    with saved, progress_bar(limits.progress, total, done, "sampling", "traj") as bar:
        while not finished():
            growing = target is not None or limits.time_limit is not None
            stop = min(done + unit * (int(np.clip(done // (16 * unit), 1, most)) if growing else most), limits.ntraj)
            new = _run_batch(problem, grid, _batch(plan, key, done, stop), settings)
            # Single precision cannot count past 2²⁴, so the host keeps the exact number.
            new = new._replace(moments=new.moments._replace(count=np.float64(stop - done)))
            with np.errstate(all="ignore"):
                totals = new if totals is None else totals.merge(new)
            saved.update(totals)
            if target is not None and np.isfinite(error := _largest_error(totals)):
                bar.total = int(np.clip(stop * (error / target) ** 2, stop, limits.ntraj))
            bar.update(stop - done)
            done = stop
            if limits.time_limit is not None and anywhere(time.monotonic() - began > limits.time_limit):
                return totals, Status.OK if finished() else Status.TIME_LIMIT
    assert totals is not None
    if target is not None and not totals.failure.code and not _largest_error(totals) <= target:
        warn(f"after all {done} trajectories the standard error is {_largest_error(totals):.2g}, above {target:g}")
    return totals, Status.OK


def warn_of_weights(squared: Any, uncertainty: Any, ntraj: float) -> None:
    """From the last mean squared weight and its standard error."""
    ess = ntraj / squared
    few = ess < min(50, ntraj / 4) or (ntraj >= 100 and ess < ntraj / 4 and uncertainty > 0.7 * squared)
    if few or not np.isfinite(squared):
        warn(
            f"a few large weights dominate: the effective sample size is {float(ess):.3g} of {ntraj} trajectories, "
            "and the error bars may be too small. Use more trajectories, or a Φ from `ro.learn`."
        )


def run_independent(
    plan: Plan, key: Any, dt: Any, settings: Settings, limits: Limits, wanted: Wanted, throw: bool, began: float
) -> Run:
    if dt is None:
        dt = default_step(plan, settings, min(step_size.DEFAULT_BIAS, (limits.target_stderr or 1) / 4))
    grid = make_grid(plan.problem, dt)
    plan = check_grid(plan, grid, throw)
    problem, status, ntraj = on_grid(plan.problem, grid), Status.OK, limits.ntraj
    if plan.traced:
        settings = settings._replace(block=block_size(grid))
        totals = _run_batch(
            watch_zero_rates(problem) if throw else problem, grid, _batch(plan, key, 0, ntraj), settings
        )
    else:
        totals, status = _sample_in_batches(plan, problem, grid, key, dt, settings, limits, began)
        ntraj = int(totals.moments.count)
    means, rho = totals.with_score()
    means, errors, join = means.T, totals.moments.standard_error().T, problem.observables.join
    trajectories, jumps = record(problem, grid, key, settings, wanted._replace(count=min(wanted.count, ntraj)))
    xp = namespace(means)
    run = Run(
        ts=plan.ts,
        negative_mass=means[MASS],
        negative_mass_stderr=errors[MASS],
        reverse_jumps=means[REVERSE_JUMPS],
        direct_jumps=means[JUMPS] - means[REVERSE_JUMPS],
        ess=ntraj / means[SQUARED_WEIGHT],
        rho=rho,
        trajectories=trajectories,
        jump_records=jumps,
        ensemble=None,
        ntraj=ntraj,
        dt=xp.asarray(dt)[()],
        step_error=xp.nan_to_num(means[BIAS]).max(),
        failure_time=np.nan,
        _expect=join(means[OBSERVABLES:]),
        _stderr=join(errors[OBSERVABLES:]),
        _code=status.code,
        _signature=plan.survey.signature,
        _layout=problem.observables.layout,
        _provenance=provenance(plan, key, ntraj, dt, negative_rates="raise" if settings.strict else "weights"),
    )
    run = conclude(run, plan, grid, totals.failure, throw)
    if throw or known(run._code) is not None:
        squared = namespace(run._code, means).where(run._code > Status.TIME_LIMIT.code, 1, means[SQUARED_WEIGHT, -1])
        when_known(functools.partial(warn_of_weights, ntraj=ntraj), squared, errors[SQUARED_WEIGHT, -1])
    return run
