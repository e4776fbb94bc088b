"""The steps that training and validation take, with the coefficients averaged over them."""

import contextlib
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.transforms.tracing import map_nodes, nodes_of, power_of_two
from .._numerics.types import AnyArray, Index, Scalar, Tree
from .._numerics.user_code.programs import Stamp
from ..equation.in_time.functions import Moment, Table, TimeFunction
from ..equation.master import MasterEquation
from ..planning import step_size
from ..planning.grid import Grid, Spacing
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.scanning.scanned import Scanned
from ..planning.tabulation import over_steps

MAX_TRAINING_STEPS = 10**5
"""An update keeps the states of every step."""
_LEAST_ROWS = 64
_TRAINING_BIAS = 4e-3
"""Sixteen times that of sampling, so that steps are four times as long."""


class _OneOf(TimeFunction):
    """The same coefficient in each equation of a family, of which one is in use."""

    functions: tuple[TimeFunction, ...]
    member: Index

    def __call__(self, t: Scalar) -> Array:
        return jnp.stack([function(t) for function in self.functions])[self.member]


class Schedule(eqx.Module):
    """`eq` and `saves` have a first axis over the equations; `times` and `widths` one over jitters after it.

    Shorter grids are padded with steps of length zero. `problem` holds what the equations share. `sources` has
    the user's function behind each table of each equation, for a Φ that asks about other times.
    """

    problem: Problem
    eq: MasterEquation
    times: AnyArray
    widths: AnyArray
    saves: AnyArray
    sources: tuple[tuple[TimeFunction, ...], ...] = ()

    def of(self, member: Index) -> "Schedule":
        """For one of the equations."""
        arrays, rest = eqx.partition((self.eq, self.times, self.widths, self.saves), eqx.is_array)
        eq, *grid = eqx.combine(jax.tree.map(lambda leaf: leaf[member], arrays), rest)
        if self.sources:
            sources = iter(self.sources)
            eq = map_nodes(lambda table: Table(table.values, _OneOf(next(sources), member)), eq, Table)
        return Schedule(self.problem, eq, *grid)

    def moments(self, jitter: Index) -> Moment:
        """Every step of one equation, along the first axis."""
        numbers = jnp.arange(self.times.shape[1], dtype=jnp.int32)
        rows = numbers + jitter * len(numbers)
        return Moment(rows, self.times[jitter], self.widths[jitter], numbers, jnp.zeros(len(numbers)))


def unscanned(plan: Plan) -> MasterEquation:
    """The equation in the form that the step has it, on the whole space or by site."""
    return map_nodes(lambda scanned: scanned.function, plan.problem.eq, Scanned)


def training_spacings(plans: Sequence[Plan], dt: float | None) -> list[Spacing]:
    """Coarser than the steps for sampling: a gradient needs far less accuracy than a mean."""

    def default(plan: Plan) -> Spacing:
        asked = step_size.demand(plan, _TRAINING_BIAS)
        damping = step_size.if_uneven(plan, plan.scales.damping, plan.scales.damping.max())
        return step_size.spacing_for(plan, np.maximum(asked.density(), damping / plan.problem.tuning().training_pace))

    spacings = [step_size.choose_spacing(plan, dt, functools.partial(default, plan), _TRAINING_BIAS) for plan in plans]
    if any(len(spacing.changes) for spacing in spacings):
        return spacings
    return [min(spacings, key=lambda spacing: float(spacing.longest))] * len(plans)


def _jittered(grid: Grid, jitters: int) -> Float[np.ndarray, "jitters steps+1"]:
    """An optimiser learns to hide negative rates between the points of a fixed grid, so the
    boundaries of the steps are shifted by a different amount in each jitter. The knots stay.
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
    if not plans[0].problem.method.branchless:
        # A CPU skips the steps of length zero, so a few standard numbers of them serve any span and any rates.
        length = finer * max(power_of_two(-(-length // finer)), _LEAST_ROWS)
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
    method = tables[0].method._replace(bra=any(problem.method.bra for problem in tables))
    shared = tables[0].replace(
        method=method, eq=None, unraveling=None, stamp=Stamp(tuple(problem.stamp for problem in tables))
    )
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
