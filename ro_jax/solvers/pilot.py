"""The default steps of weighted trajectories, from the equation's scales and a short pilot run.

The pilot's key is fixed, so the steps depend on the problem alone.
"""

from collections.abc import Callable

import jax
import numpy as np

from .._numerics import xp
from .._numerics.transforms.tracing import frozen, is_traced, known
from .._numerics.types import AnyArray
from ..measurements.feedback import density_for_policy
from ..planning import step_size
from ..planning.grid import Grid
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.step_size import BiasModel, Demand
from ..planning.tabulation import on_grid
from ..runtime.chunks import Chunking, Numbered, over_chunks
from .batches import Sampled
from .sampling import ACTIVITY, for_any_times, sample_chunk
from .walk import Settings

PILOT_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
"""Digits of π, which no user's small key will repeat."""
_WINDOWS = 64
"""With uneven steps, the pilot tells how busy the trajectories are in each of so many parts of the run."""
_WORTH_A_PILOT = 1.25
"""A pilot with a program of its own is left out if it could not spare a fifth of the steps."""
_LEAST_SHARE = 1 / 16
"""However idle they seem, steps there get at most four times as long."""


def default_density(
    plan: Plan,
    bias: float,
    count: int,
    chunking: Chunking,
    reduce: Callable[..., Sampled],
    *rest: object,
    padded_for: Settings | None = None,
) -> AnyArray:
    """The steps per span at each probe, from `count` trajectories.

    `reduce`, `rest` and the padding are as for the run itself. With even steps the pilot then shares its compilation.
    """
    asked = step_size.demand(plan, bias)
    if plan.problem.feedback is not None:
        asked = asked._replace(resolution=xp.maximum(asked.resolution, density_for_policy(plan, bias, count)))
    spacing = step_size.spacing_for(plan, asked.density())
    small = Chunking(min(count, chunking.lanes))

    def context(plan: Plan, padded_for: Settings | None) -> tuple[Problem, Grid, BiasModel]:
        grid = plan.grid(spacing)
        parts = frozen(on_grid(plan.problem, grid)), grid, step_size.bias_model(plan, grid, nominal=asked.pace)
        return parts if padded_for is None or plan.traced else for_any_times(*parts, padded_for)

    numbered = Numbered.of(PILOT_KEY, 0, count)
    # A policy acts at the save times, so its pilot cannot have others.
    if is_traced(spacing, plan.ts, plan.edges) or plan.problem.feedback or not step_size.is_uneven(plan):
        shares_program = chunking.block is None and not plan.problem.method.branchless
        sums = over_chunks(reduce, numbered, chunking if shares_program else small, *context(plan, padded_for), *rest)
        return asked.density(step_size.refinement(sums.step_bias, bias))
    bound = step_size.expected_density(plan, bias)
    if _has_bounded_rates(plan) and _steps(plan, bound) <= _WORTH_A_PILOT * _steps(plan, asked.density()):
        return bound
    boundaries = plan.grid(spacing).boundaries()
    windows = boundaries[np.linspace(0, len(boundaries) - 1, _WINDOWS + 1).round().astype(int)]
    by_window = plan._replace(problem=plan.problem.without_observables(windows))
    settings = Settings(counts_pace=True)
    totals = over_chunks(sample_chunk, numbered, small, *context(by_window, settings), settings, None)
    factor = step_size.refinement(totals.step_bias, bias)
    if (paces := known(totals.moments.mean[: _WINDOWS + 1, ACTIVITY])) is not None:
        factor = np.maximum(factor * _busy_share(plan, asked, windows, np.nan_to_num(paces)) ** 0.5, 1)
    return asked.density(factor)


def _has_bounded_rates(plan: Plan) -> bool:
    """On a register, a Φ without parameters jumps no more often than the channels do."""
    return plan.problem.by_site and not (
        jax.tree.leaves(plan.problem.unraveling) or plan.problem.unraveling.runs_user_code
    )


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
