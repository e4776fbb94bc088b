"""The derivatives that a traced run's own trajectories lack, and the errors for those that it cannot have."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics.transforms.primitives import derivative_only, no_derivative
from ..._numerics.transforms.refusals import anchor_of, not_differentiable
from ..._numerics.transforms.tracing import frozen, is_traced
from ..._numerics.types import AnyArray, Scalar, Tree
from ...equation.states import Mixed
from ...execution.grid import Grid
from ...planning.motion import jump_guard
from ...planning.problem import Problem
from ...results.run import JumpRecords, Run
from ...results.sums import Mean, Sums
from ...sampling.budget import Budget
from .faint import faint_guard
from .kicks import SharedRun, Source, change_from
from .times import moving_times
from .weak import too_rare, weak_parts

_ONLY_MEANS = (
    "only `expect` and `rho` of weighted trajectories without `bond` or `feedback` have a derivative by {}. "
    "`negative_mass`, the numbers of jumps, single trajectories and reverse jumps do not, and a correlation "
    "only with `ntraj=math.inf`."
)
_TIMES = _ONLY_MEANS.format("a save time or an edge")
_WEAK = _ONLY_MEANS.format("a rate or a population that is zero, or too small for `ntraj` to sample") + (
    " An eigenvalue of a rate matrix or of an initial ρ counts, unless you write those as channels or as kets."
)
_PATHWISE = "`Diffusive` has no derivative by {}. Use jumps for that: leave out `phi`."
_ESTIMATES = (
    "`stderr` and the other estimates of a run's errors have no derivative. Return them with `has_aux=True`, or wrap "
    "them in `jax.lax.stop_gradient`."
)
_RECORDS = (
    "`jump_records` have no derivative, since a jump is a random choice. Return them with `has_aux=True`. The mean "
    "numbers of jumps, `direct_jumps` and `reverse_jumps`, do have one."
)


class Gap(NamedTuple):
    """Part of a derivative that a result without kicks lacks, if `anchor` is differentiated and `where` holds."""

    anchor: Scalar
    where: AnyArray | bool
    message: str


def _refusing(tree: Tree, gap: Gap) -> Tree:
    """Return the tree, made to raise the gap's error if it is differentiated where the gap applies."""

    def refuse(leaf: AnyArray) -> AnyArray:
        zeros = no_derivative(jnp.shape(leaf), gap.anchor, gap.message, gap.where)
        return leaf + zeros if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else leaf

    return jax.tree.map(refuse, tree) if is_traced(gap.anchor) else tree


class Derivatives(NamedTuple):
    """What a run needs to complete its derivatives.

    `problem` is the one to run. It holds fixed everything whose derivative the `sources` supply.
    """

    problem: Problem
    sources: list[Source]
    gaps: list[Gap]
    guard: Scalar

    @staticmethod
    def of(scanned: Problem, problem: Problem, grid: Grid, ntraj: float, *, throw: bool) -> "Derivatives":
        """Return the `Derivatives` of a run, where `problem` is `scanned` averaged over the steps of the grid."""
        sources, anchor = moving_times(scanned)
        guard = jump_guard(scanned)
        if problem.stepper.bond is not None:
            return Derivatives(problem, [], [], guard + not_differentiable(jnp.asarray(anchor), _TIMES))
        if not problem.stepper.makes_jumps:
            guard += not_differentiable(jnp.asarray(anchor), _PATHWISE.format("a save time or an edge"))
            if isinstance(start := problem.start, Mixed) and is_traced(start.probabilities, start.rho):
                is_weak = jnp.any(frozen(start.probabilities) <= too_rare(ntraj))
                message = _PATHWISE.format("a population of the start that is too small for `ntraj` to sample")
                guard += no_derivative((), anchor_of((start.probabilities, start.rho)), message, is_weak)
            return Derivatives(problem, [], [], guard)
        guard = guard + faint_guard(problem, grid, ntraj, throw=throw)
        weak = weak_parts(scanned, problem, grid, ntraj)
        gaps = [Gap(anchor, True, _TIMES), *(Gap(anchor, where, _WEAK) for anchor, where in weak.anchors)]
        return Derivatives(weak.problem, sources + weak.sources, gaps, guard)

    def without_kicks(self, means: AnyArray, estimates: Tree) -> tuple[AnyArray, Tree]:
        """Return the means and estimates of a solver without kicks, with an error for derivatives that need kicks."""
        means, anchor = _first_order(means, self.guard)
        means = functools.reduce(_refusing, self.gaps, means)
        return means, _refusing(frozen(estimates), Gap(anchor, True, _ESTIMATES))

    def with_kicks(self, sums: Sums, grid: Grid, budget: Budget) -> Sums:
        """Return the sums with the derivatives from further trajectories added to the means and to ρ."""
        problem = frozen(self.problem)
        shared = SharedRun(
            problem, problem.execution.scheduled(grid), budget.key, sums.ntraj, budget.chunking, "rho" in sums
        )
        for source in self.sources:
            rows, rho = change_from(source, shared)
            observables = sums["observables"]._replace(mean=sums["observables"].mean + rows)
            sums = sums.with_parts(observables=observables, rho=None if rho is None else Mean(sums["rho"].mean + rho))
        return sums

    def completed(self, run: Run, *, kicked: bool) -> Run:
        """Return the run, made to raise an error for each derivative that would be wrong."""
        followed = "negative_mass", "reverse_jumps", "direct_jumps", "ess", "trajectories", "currents", "ensemble"
        fields = {name: getattr(run, name) for name in (*followed, "_expect", "rho")}
        fields, anchor = _first_order(fields, self.guard)
        for gap in self.gaps:
            fields |= _refusing({name: fields[name] for name in (followed if kicked else fields)}, gap)
        estimates = "_stderr", "negative_mass_stderr", "step_error", "dt", "failure_time", "_truncation"
        fields |= _refusing({name: frozen(getattr(run, name)) for name in estimates}, Gap(anchor, True, _ESTIMATES))
        records: JumpRecords | None = _refusing(frozen(run.jump_records), Gap(anchor, True, _RECORDS))
        return dataclasses.replace(run, **fields, jump_records=records)


@jax.jit
def _first_order(results: Tree, guard: Scalar) -> tuple[Tree, Scalar]:
    """Return the results without second derivatives, which `derivative_only` refuses, and an anchor.

    The anchor is a number that has a derivative if any of the results does.
    """
    results = jax.tree.map(lambda value: frozen(value) + derivative_only(value + guard), results)
    return results, anchor_of(results)
