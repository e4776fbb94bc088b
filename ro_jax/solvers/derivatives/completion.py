"""Gives a traced run the derivatives that its own trajectories lack, and refuses those that it cannot have."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics.transforms.primitives import derivative_only, no_derivative
from ..._numerics.transforms.refusals import anchor_of, not_differentiable
from ..._numerics.transforms.tracing import frozen, is_traced
from ..._numerics.types import AnyArray, KeyWords, Scalar, Tree
from ...equation.states import Mixed
from ...planning.grid import Grid
from ...planning.motion import jump_guard
from ...planning.problem import Problem
from ...results.run import Estimate, JumpRecords, Run
from ...runtime.chunks import Chunking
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
    """If `anchor` is differentiated and `where` holds, a result that has no kicks lacks part of its derivative."""

    anchor: Scalar
    where: AnyArray | bool
    message: str


def _refusing(tree: Tree, gap: Gap) -> Tree:
    def refuse(leaf: AnyArray) -> AnyArray:
        zeros = no_derivative(jnp.shape(leaf), gap.anchor, gap.message, gap.where)
        return leaf + zeros if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else leaf

    return jax.tree.map(refuse, tree) if is_traced(gap.anchor) else tree


class Derivatives(NamedTuple):
    """`problem` is the one to run: it holds fixed what the `sources` see to."""

    problem: Problem
    sources: list[Source]
    gaps: list[Gap]
    guard: Scalar

    @staticmethod
    def of(scanned: Problem, problem: Problem, grid: Grid, ntraj: float, *, throw: bool) -> "Derivatives":
        """`problem` is `scanned` on the grid."""
        sources, anchor = moving_times(scanned)
        guard = jump_guard(scanned)
        if problem.method.bond is not None:
            return Derivatives(problem, [], [], guard + not_differentiable(jnp.asarray(anchor), _TIMES))
        if problem.unraveling.diffuses:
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
        """For a solver that has none: with an error in place of each derivative that would need them."""
        means, anchor = _first_order(means, self.guard)
        means = functools.reduce(_refusing, self.gaps, means)
        return means, _refusing(frozen(estimates), Gap(anchor, True, _ESTIMATES))

    def with_kicks(self, found: Estimate, grid: Grid, key: KeyWords, chunking: Chunking) -> Estimate:
        shared = SharedRun(frozen(self.problem), grid, key, int(found.ntraj), chunking, found.rho is not None)
        for source in self.sources:
            rows, rho = change_from(source, shared)
            found = found._replace(means=found.means + rows.T, rho=None if rho is None else found.rho + rho)
        return found

    def completed(self, run: Run, *, kicked: bool) -> Run:
        """With an error in place of each derivative that would be wrong."""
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
    """With no second derivative, which `derivative_only` refuses. The number has a derivative if any of them does."""
    results = jax.tree.map(lambda value: frozen(value) + derivative_only(value + guard), results)
    return results, anchor_of(results)
