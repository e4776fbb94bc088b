"""The steps that training and validation take, with the coefficients averaged over them."""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.transforms.tracing import map_nodes, nodes_of
from .._numerics.types import AnyArray, Index, Scalar, Tree
from .._numerics.user_code.programs import Stamp
from ..equation.in_time.functions import Table, TimeFunction
from ..equation.master import MasterEquation
from ..execution.grid import Grid, Spacing
from ..planning import step_size
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.scanning.scanned import Scanned
from ..planning.tabulation import over_steps

MAX_TRAINING_STEPS = 10**5
"""The steps are limited because an update stores the states of every step."""
_TRAINING_BIAS = 4e-3
"""Training allows sixteen times the bias of sampling, so that its steps are four times as long."""


class _OneOf(TimeFunction):
    """The same coefficient in each equation of a family, of which one is in use."""

    functions: tuple[TimeFunction, ...]
    member: Index

    def __call__(self, t: Scalar) -> Array:
        return jnp.stack([function(t) for function in self.functions])[self.member]


class Steps(NamedTuple):
    """The midpoints and the lengths of the steps of one run. Those of length zero, at the end, are padding."""

    times: Float[AnyArray, " steps"]
    lengths: Float[AnyArray, " steps"]

    @property
    def span(self) -> AnyArray:
        return self.lengths.sum()

    def start_and_length(self, i: Index) -> tuple[Scalar, Scalar]:
        return self.times[i] - self.lengths[i] / 2, self.lengths[i]


class Schedule(eqx.Module):
    """The steps of a family of equations on several shifted grids, with the coefficients averaged over them.

    `eq` and `saves` have a first axis over the equations, and `times` and `widths` a second one over the jitters.
    `problem` holds what the equations share. `sources` has the user's function behind each table of each equation,
    for a Φ that asks about other times.
    """

    problem: Problem
    eq: MasterEquation
    times: AnyArray
    widths: AnyArray
    saves: AnyArray
    sources: tuple[tuple[TimeFunction, ...], ...] = ()

    def of(self, member: Index, jitter: Index) -> tuple[Problem, Steps, AnyArray]:
        """Return one member's problem on one shifted grid, its steps, and the number of steps before each save."""
        arrays, rest = eqx.partition(self.eq, eqx.is_array)
        eq = eqx.combine(jax.tree.map(lambda leaf: leaf[member], arrays), rest)
        sources, jitters = iter(self.sources), self.times.shape[1]

        def on_grid(table: Table) -> Table:
            rows = table.values.reshape(jitters, -1, *table.shape)[jitter]
            return Table(rows, _OneOf(next(sources), member) if self.sources else None)

        problem = self.problem.with_settings(eq=map_nodes(on_grid, eq, Table))
        return problem, Steps(self.times[member, jitter], self.widths[member, jitter]), self.saves[member]


def unscanned(plan: Plan) -> MasterEquation:
    """Return the equation without its scans, in the form that the step uses: on the whole space or by site."""
    return map_nodes(lambda scanned: scanned.function, plan.problem.eq, Scanned)


def training_spacings(plans: Sequence[Plan], dt: float | None) -> list[Spacing]:
    """Return the spacings for training, which are coarse because a gradient needs far less accuracy than a mean."""

    def default(plan: Plan) -> Spacing:
        asked = step_size.demand(plan, _TRAINING_BIAS)
        damping = step_size.if_uneven(plan, plan.scales.damping, plan.scales.damping.max())
        return step_size.spacing_for(plan, np.maximum(asked.density(), damping / plan.problem.tuning().training_pace))

    spacings = [step_size.choose_spacing(plan, dt, functools.partial(default, plan), _TRAINING_BIAS) for plan in plans]
    if any(len(spacing.changes) for spacing in spacings):
        return spacings
    return [min(spacings, key=lambda spacing: float(spacing.longest))] * len(plans)


def _jittered(grid: Grid, jitters: int) -> Float[np.ndarray, "jitters steps+1"]:
    """Return the boundaries of the steps, shifted by a different amount for each jitter. The knots stay fixed.

    On a fixed grid, an optimiser would learn to hide negative rates between the points.
    """
    boundaries = grid.boundaries()
    shifts = (np.arange(jitters)[:, None] + 0.5) / jitters - 0.5
    movable = ~np.isin(np.arange(len(boundaries)), grid.firsts)
    return boundaries + shifts * movable * np.diff(boundaries, append=boundaries[-1])


def make_schedule(plans: Sequence[Plan], spacings: Sequence[Spacing], jitters: int, finer: int = 1) -> Schedule:
    grids = [plan.grid(spacing) for plan, spacing in zip(plans, spacings, strict=True)]
    length = max(max(int(grid.steps) for grid in grids), 1)
    if length > MAX_TRAINING_STEPS:
        raise ValueError(
            f"learning would take {length} time steps, and the limit is {MAX_TRAINING_STEPS}. Use a larger `dt`."
        )
    length = finer * plans[0].problem.execution.standard_steps(-(-length // finer))
    tables = []
    times = []
    widths = []
    for plan, grid in zip(plans, grids, strict=True):
        boundaries = _jittered(grid, jitters)
        padding = (0, 0), (0, length + 1 - boundaries.shape[1])
        times.append(np.pad((boundaries[:, 1:] + boundaries[:, :-1]) / 2, padding, mode="edge"))
        widths.append(np.pad(np.diff(boundaries), padding))
        tables.append(over_steps(plan.problem, list(boundaries), length))
    eq = _stacked([map_nodes(lambda table: Table(table.values), problem.eq, Table) for problem in tables])
    sources = (
        [table.source for table in nodes_of(problem.eq, Table) if table.source is not None] for problem in tables
    )
    # If one equation needs bras, all get them.
    stepper = max((problem.stepper for problem in tables), key=lambda stepper: stepper.has_bra)
    stamp = Stamp(tuple(problem.stepper.stamp for problem in tables))
    stepper = stepper.replace(eq=None, execution=tables[0].execution, stamp=stamp)
    shared = tables[0].replace(stepper=stepper.without_phi(), phi=None)
    saves = np.array([grid.saves for grid in grids])
    return Schedule(shared, eq, np.array(times), np.array(widths), saves, tuple(zip(*sources, strict=True)))


def _stacked(family: Sequence[Tree]) -> Tree:
    arrays, rests = zip(*(eqx.partition(eq, eqx.is_array) for eq in family), strict=True)
    with contextlib.suppress(ValueError):
        if all(eqx.tree_equal(rest, rests[0]) for rest in rests):
            return eqx.combine(jax.tree.map(lambda *leaves: np.stack(leaves), *arrays), rests[0])
    raise ValueError(
        "the equations in `eq` must differ only in their numbers: the same channels and terms, "
        "with constants, functions and sparse matrices in the same places"
    )
