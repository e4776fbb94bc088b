"""The steps that training and validation take, with the coefficients tabulated on them."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..equation.functions import OnGrid, map_functions
from ..solvers import step_size
from ..solvers.grid import make_grid
from ..solvers.plan import Plan
from ..solvers.problem import Problem, tabulate

MAX_TRAINING_STEPS = 10**5
_TRAINING_BIAS = 4e-3


class Schedule(eqx.Module):
    """`eq` and `saves` have a first axis over the equations; `times` and `widths` one over jitters after it.

    Shorter grids are padded with steps of length zero. `problem` holds what the equations share.
    """

    problem: Problem
    eq: Any
    times: Any
    widths: Any
    saves: Any

    def of(self, member: Any) -> "Schedule":
        """For one of the equations."""
        arrays, rest = eqx.partition((self.eq, self.times, self.widths, self.saves), eqx.is_array)
        return Schedule(self.problem, *eqx.combine(jax.tree.map(lambda leaf: leaf[member], arrays), rest))


def training_step(plans: list[Plan]) -> float:
    """Coarser than the step for sampling: a gradient needs far less accuracy than a mean."""
    rate_times_step = 0.2 if plans[0].problem.eq.dim == 2 else 0.33
    fractions = [
        min(step_size.surveyed_step(plan.survey, _TRAINING_BIAS), rate_times_step / (plan.survey.damping.max() + 1e-9))
        for plan in plans
    ]
    return float(step_size.on_ladder(min(fractions)) * plans[0].span)


def make_schedule(problems: list[Problem], dt: float, jitters: int) -> Schedule:
    """An optimiser learns to hide negative rates between the points of a fixed grid, so the
    boundaries of the steps are shifted by a different amount in each jitter.
    """
    grids = [make_grid(problem, dt) for problem in problems]
    length = max(max(int(grid.steps) for grid in grids), 1)
    if length > MAX_TRAINING_STEPS:
        raise ValueError(
            f"learning would take {length} time steps, and the limit is {MAX_TRAINING_STEPS}. Use a larger `dt`."
        )
    shifts = (np.arange(jitters)[:, None] + 0.5) / jitters - 0.5
    tables, times, widths = [], [], []
    for problem, grid in zip(problems, grids, strict=True):
        steps = np.arange(int(grid.steps))
        middles, lengths = grid.locate(steps)
        starts = middles + lengths * (np.where(np.isin(steps, grid.firsts), 0, shifts) - 0.5)
        lengths = np.diff(starts, append=problem.ts[-1])
        padding = (0, 0), (0, length - len(steps))
        times.append(np.pad(starts + lengths / 2, padding, mode="edge"))
        widths.append(np.pad(lengths, padding))
        tables.append(tabulate(problem, times[-1].ravel(), keep_traced=False))
    family = [table.eq for table in tables]
    if len(family) > 1:
        family = [map_functions(lambda f: OnGrid(f.values, None) if isinstance(f, OnGrid) else f, eq) for eq in family]
    # A function too large to tabulate is known by its stamp alone, so the stamps must agree too.
    stamps = [table.stamp[len(problem.stamp) :] for table, problem in zip(tables, problems, strict=True)]
    eq, _ = _stacked(list(zip(family, stamps, strict=True)))
    shared = tables[0].replace(eq=None, phi=None)
    return Schedule(shared, eq, np.array(times), np.array(widths), np.array([g.saves for g in grids]))


def _stacked(family: list[Any]) -> Any:
    arrays, rests = zip(*(eqx.partition(eq, eqx.is_array) for eq in family), strict=True)
    try:
        if all(eqx.tree_equal(rest, rests[0]) for rest in rests):
            return eqx.combine(jax.tree.map(lambda *leaves: np.stack(leaves), *arrays), rests[0])
    except ValueError:
        pass
    raise ValueError(
        "the equations in `eq` must differ only in their numbers: the same channels and terms, "
        "with constants, functions and sparse matrices in the same places"
    )
