"""The default steps of weighted trajectories, from the equation's scales and a short pilot run.

The pilot's key is fixed, so the steps depend on the problem alone.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from .._numerics import xp
from .._numerics.transforms.tracing import frozen, is_traced, known
from .._numerics.types import AnyArray
from ..execution.chunks import Chunking
from ..execution.grid import Grid
from ..kernel.step import Outcome
from ..planning import step_size
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.step_size import BiasModel, Demand
from ..planning.tabulation import on_grid
from ..sampling.budget import Budget
from ..sampling.means import step_bias
from ..sampling.monitor import Monitor
from ..sampling.sample import Job, sample
from .jobs import means_job

JobFor: TypeAlias = Callable[[Problem, Grid, BiasModel], Job]
"""Makes a solver's job for a problem that is tabulated on a grid. Its sums must have a "step_bias"."""

PILOT_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
"""Digits of π, which no user's small key will repeat."""
_WINDOWS = 64
"""With uneven steps, the pilot tells how busy the trajectories are in each of so many parts of the run."""
_WORTH_A_PILOT = 1.25
"""A pilot with a program of its own is left out if it could not save a fifth of the steps."""
_LEAST_SHARE = 1 / 16
"""However idle the trajectories seem in a part of the run, its steps get at most four times as long."""


def step_density_from_pilot(
    plan: Plan, bias: float, count: int, chunking: Chunking, job_for: JobFor, *, shares_program: bool = True
) -> AnyArray:
    """The steps per span at each probe that leave this `bias`, as a pilot run of `count` trajectories shows.

    `job_for` and `chunking` are those of the run itself. With even steps the pilot can then share its compilation,
    unless `shares_program` says that the run will have another.
    """
    asked = step_size.demand(plan, bias)
    if (feedback := plan.problem.feedback) is not None:
        asked = asked._replace(resolution=xp.maximum(asked.resolution, feedback.step_density(plan, bias, count)))
    spacing = step_size.spacing_for(plan, asked.density())
    small = Chunking(min(count, chunking.lanes))
    # A policy acts at the save times, so its pilot cannot have others.
    keeps_times = feedback is not None or is_traced(spacing, plan.ts, plan.edges)
    if keeps_times or not step_size.is_uneven(plan):
        chunks = plan.problem.execution.for_pilot(chunking, count) if shares_program else small
        sums, _ = sample(pilot_job(plan, asked, job_for), Budget(count, PILOT_KEY, chunks))
        return asked.density(step_size.refinement(step_bias(sums), bias))
    return _uneven_density(plan, asked, bias, Budget(count, PILOT_KEY, small))


def pilot_job(plan: Plan, asked: Demand, job_for: JobFor) -> Job:
    """The job on the coarsest steps that the equation allows, without derivatives."""
    grid = plan.grid(step_size.spacing_for(plan, asked.density()))
    problem = on_grid(plan.problem, grid)
    problem = problem.with_settings(execution=problem.execution.without_grad())
    return frozen(job_for(problem, grid, step_size.bias_model(plan, grid, nominal=asked.pace)))


class _PaceMonitor(Monitor):
    """Counts the angle of drift among the expected jumps."""

    def events(self, outcome: Outcome, interval: Array) -> Array:
        return outcome.pace


def _uneven_density(plan: Plan, asked: Demand, bias: float, budget: Budget) -> AnyArray:
    """The steps get longer in those parts of the run in which the pilot's trajectories do little."""
    bound = step_size.expected_density(plan, bias)
    if _has_bounded_rates(plan.problem) and _steps(plan, bound) <= _WORTH_A_PILOT * _steps(plan, asked.density()):
        return bound
    boundaries = plan.grid(step_size.spacing_for(plan, asked.density())).boundaries()
    windows = boundaries[np.linspace(0, len(boundaries) - 1, _WINDOWS + 1).round().astype(int)]
    by_window = plan._replace(problem=plan.problem.without_observables(windows))

    def job_for(problem: Problem, grid: Grid, model: BiasModel) -> Job:
        return means_job(problem, grid, _PaceMonitor(model), may_pad=not plan.traced)

    sums, _ = sample(pilot_job(by_window, asked, job_for), budget)
    factor = step_size.refinement(step_bias(sums), bias)
    if (paces := known(sums["expected_jumps"].mean)) is not None:
        factor = np.maximum(factor * _busy_share(plan, asked, windows, np.nan_to_num(paces)) ** 0.5, 1)
    return asked.density(factor)


def _has_bounded_rates(problem: Problem) -> bool:
    """On a register, a Φ without parameters jumps no more often than the channels do."""
    return problem.by_site and not (jax.tree.leaves(problem.phi) or problem.stepper.calls_user_code)


def _steps(plan: Plan, density: AnyArray) -> int:
    return int(plan.grid(step_size.spacing_for(plan, density)).steps)


def _busy_share(plan: Plan, asked: Demand, windows: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """At each probe, how much the trajectories did in a step, relative to the window in which they did most.

    Strong damping may meet states that are already dark. The floor allows for states that the pilot missed.
    """
    cells = np.concatenate([windows[:1], plan.probes.borders, windows[-1:]])
    steps = np.diff(np.interp(windows, cells, np.append(0, np.cumsum(asked.pace * plan.probes.shares))))
    busy = np.diff(paces) / np.where(steps > 0, steps, np.inf)
    busy = np.lib.stride_tricks.sliding_window_view(np.pad(busy, 1), 3).max(1)
    shares = np.maximum(busy / (busy.max() or 1), _LEAST_SHARE)
    overlapping = [
        np.clip(np.searchsorted(windows, ends, "right") - 1, 0, _WINDOWS - 1) for ends in (cells[:-1], cells[1:])
    ]
    return np.array([shares[first : last + 1].max() for first, last in zip(*overlapping, strict=True)])
