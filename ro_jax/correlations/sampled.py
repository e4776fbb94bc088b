"""A correlation from trajectories: its steps, its batches and its error bars."""

import dataclasses
import functools

import numpy as np

from .._checks import as_key, check_bytes
from .._numerics import xp
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import frozen, is_traced
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray, KeyWords, Scalar
from ..errors import Status
from ..operators.base import Operator
from ..planning import step_size
from ..planning.entering import on_this_device
from ..planning.grid import Grid, Spacing
from ..planning.plan import Plan, make_plan
from ..planning.problem import Problem, prepare
from ..planning.representation import for_backend
from ..planning.step_size import BiasModel
from ..planning.tabulation import on_grid
from ..results.statistics import Scatter
from ..runtime.checkpoints import Checkpoint
from ..runtime.chunks import Chunking, Numbered, choose_chunking, over_chunks
from ..runtime.loop import block_size
from ..runtime.progress import compilations_shown
from ..runtime.reporting import checked, with_errors_of_plan
from ..solvers.batches import Sampling
from ..solvers.derivatives.completion import Derivatives
from ..solvers.independent import LEAST_FOR_TARGET, check_weights, chunks_a_batch, estimate_of, start_chance
from ..solvers.options import TRACED, Options
from ..solvers.pilot import PILOT_KEY
from ..solvers.sampling import ACTIVITY, MASS, SQUARED_WEIGHT
from .branches import STOPS_BEFORE, Branching, BranchSums, correlate_chunk
from .factors import operator_of, size_of, stride_of
from .question import Answer, Outputs, Question


def from_trajectories(question: Question, outputs: Outputs, options: Options) -> Answer:
    eq, state, phi, A, factors, t, window, relaxation = question
    before = xp.stack([0 * t, xp.maximum(t - window.length, 0), xp.maximum(t - window.shorter, 0), t])
    problem = prepare(eq, state, xp.concatenate([before, t + outputs.taus]), phi, [A], bond=options.bond)
    problem.observables.check_linear("`correlation`")
    sizes = [xp.where(size_of(F) > 0, size_of(F), 1) for F in factors]
    operators = tuple(
        for_backend(operator_of(F * (1 / size)), name, problem.backend())
        for F, size, name in zip(factors, sizes, "BC", strict=False)
    )
    (problem, operators, key), axes = on_this_device((problem, operators, as_key(options.key)))
    plan = step_size.with_best_order(make_plan(problem, operators, key).for_sampling(), options.dt)
    if plan.traced:
        options.check_allowed(TRACED)
    scale = sizes[0] * sizes[-1]
    if outputs.transform is None:
        options = options.for_observables(problem.observables, scale)
    else:
        options = options.for_observables(problem.observables, scale * min(relaxation, outputs.taus[-1]))
    strides = xp.stack([stride_of(F) / size for F, size in zip(factors, sizes, strict=True)])
    begins_at_t = not is_traced(t) and bool(t == 0)
    job = _Job(plan, operators, outputs, options, scale, strides, relaxation, begins_at_t)
    with compilations_shown(options.progress):
        answer = job.answer(key, window.factor)
    return leaving(answer._replace(ntraj=None), axes)._replace(ntraj=answer.ntraj) if plan.traced else answer


@dataclasses.dataclass(frozen=True)
class _Job:
    """The `operators` have the size 1, and `scale` is what that has divided the correlation by.

    `strides` are the `stride_of` each of them.
    """

    plan: Plan
    operators: tuple[Operator, ...]
    outputs: Outputs
    options: Options
    scale: Scalar
    strides: AnyArray
    relaxation: float
    begins_at_t: bool

    @functools.cached_property
    def chunking(self) -> Chunking:
        problem = self.plan.problem
        tuning = problem.tuning()
        count = 2 * len(problem.ts) if self.outputs.transform is None else sum(self.outputs.transform.shape)
        check_bytes(64 * count * real_dtype().itemsize, f"a correlation at {len(problem.ts)} delays", "Use fewer.")
        # A trajectory keeps its values in the branch and in the sum, and the sums over trajectories copy them twice.
        tuning = tuning._replace(workspace=2 * tuning.workspace + 4 * count)
        ntraj = int(self.options.ntraj)
        return choose_chunking(tuning, ntraj, traced=self.plan.traced, stride=self.options.stride())

    def _context(self, problem: Problem, grid: Grid, model: BiasModel) -> tuple[Problem, BiasModel, Branching]:
        part = functools.partial(grid.saving_at, branchless=problem.method.branchless)
        before = None if self.begins_at_t else part(grid.saves[:STOPS_BEFORE])
        return (
            problem,
            model,
            Branching(before, part(grid.saves[STOPS_BEFORE - 1 :]), self.operators, self.outputs.transform),
        )

    def _default_spacing(self) -> Spacing:
        """The pilot has to branch too, since the operators may wake a state that was at rest."""
        plan = self.plan
        bias = self.options.bias
        asked = step_size.demand(plan, bias)
        grid = plan.grid(step_size.spacing_for(plan, asked.density()))
        context = self._context(on_grid(plan.problem, grid), grid, step_size.bias_model(plan, grid, nominal=asked.pace))
        count = plan.problem.tuning().pilot
        chunking = (
            Chunking(min(count, self.chunking.lanes))
            if plan.traced or plan.problem.method.branchless
            else self.chunking
        )
        sums = over_chunks(correlate_chunk, Numbered.of(PILOT_KEY, 0, count), chunking, *frozen(context))
        return step_size.spacing_for(plan, asked.density(step_size.refinement(sums.step_bias, bias)))

    def _largest_amplitude(self, sums: BranchSums) -> Scalar:
        """|Bψ||C†ψ| just after a jump. In a weak signal that is far above its usual size, and few samples have one."""
        lengths = xp.minimum(frozen(sums.squared_lengths.mean) ** 0.5 + self.strides, 1)
        return lengths[0] * lengths[-1]

    @functools.cached_property
    def _gains(self) -> np.ndarray:
        return abs(np.asarray(self.outputs.transform))

    def _transformed(self, sizes: AnyArray) -> AnyArray:
        """The effect on each output of an event of these sizes, which lasts until the equation has forgotten it."""
        taus = self.outputs.taus
        lasting = max(len(taus) * min(self.relaxation / taus[-1], 1), 1)
        effects = self._gains * sizes
        return np.minimum(effects.sum(1), lasting * effects.max(1))

    def _error_bars(self, sums: BranchSums) -> AnyArray:
        """An event moves A by its range at most, and a jump by its grain."""
        problem = self.plan.problem
        _, transform, watched = self.outputs
        tallies = frozen(sums.tallies.moments.mean[1:])
        ranges, grains = (part[0, STOPS_BEFORE:] for part in (problem.observables.ranges, problem.observables.grains))
        weight = tallies[:, SQUARED_WEIGHT] ** 0.5
        is_complex = len(self.operators) > 1 or not problem.observables.layout.real
        reach, grain = (
            xp.concatenate([part, part * is_complex])
            for part in (ranges * weight, grains * weight * self._largest_amplitude(sums))
        )
        chance = xp.tile(tallies[:, ACTIVITY], 2) + start_chance(problem.start)
        flips = xp.tile(tallies[:, MASS], 2)
        if transform is not None:
            reach = self._transformed(reach)
            # The other outputs are checks, which wider error bars would blunt.
            grain = self._transformed(grain) * (np.arange(len(transform)) < watched)
            chance, flips = chance.max(), flips.max()
        with np.errstate(all="ignore"):
            scatter = Scatter(sums.values.standard_error(), sums.lowest, sums.highest, reach, chance, grain, flips)
            return self.scale * scatter.error_bars(sums.values.mean, sums.ntraj)

    def _sampling(self, problem: Problem, grid: Grid, key: KeyWords, chunking: Chunking) -> Sampling[BranchSums]:
        def largest_error(sums: BranchSums) -> float:
            return float(self._error_bars(sums)[: self.outputs.watched].max())

        context = self._context(problem, grid, step_size.bias_model(self.plan, grid))
        chunks = 1 if self.plan.traced else chunks_a_batch(problem, grid, len(self.operators) ** 2 * chunking.lanes)
        return Sampling(correlate_chunk, context, key, chunking, self.options, largest_error, LEAST_FOR_TARGET, chunks)

    def answer(self, key: KeyWords, bias_factor: float) -> Answer:
        """`bias_factor` is that of the memory window."""
        options = self.options
        spacing = step_size.choose_spacing(self.plan, options.dt, self._default_spacing)
        plan, grid = step_size.checked_grid(self.plan, spacing)
        problem = on_grid(plan.for_steps(spacing.longest), grid)
        derivatives = Derivatives.of(plan.problem, problem, grid, options.ntraj, throw=True) if plan.traced else None
        if derivatives is None:
            sums, _ = self._sampling(problem, grid, key, self.chunking).run(Checkpoint(None, "correlation", key))
        else:
            chunking = self.chunking._replace(block=block_size(grid))
            sums = self._sampling(derivatives.problem, grid, key, chunking).sample(0, int(options.ntraj))

        tallied = problem.without_observables(problem.ts[STOPS_BEFORE - 1 :])
        found = with_errors_of_plan(estimate_of(sums.tallies, tallied, Status.OK), plan, grid)
        errors = xp.hypot(self._error_bars(sums), bias_factor * self.scale * sums.change.mean)
        means = checked(self.scale * sums.values.mean, found, plan, grid, throw=True)
        check_weights(sums.tallies, np.nan, sums.ntraj)
        truncation = xp.tile(self.scale * problem.observables.ranges[0, STOPS_BEFORE:] * sums.truncation.mean, 2)
        if self.outputs.transform is not None:
            truncation = self._transformed(truncation)
        estimates = errors, spacing.longest, found.bias, truncation
        if derivatives is not None:
            means, estimates = derivatives.without_kicks(means, estimates)
        errors, dt, bias, truncation = estimates
        return Answer(means, errors, sums.ntraj, dt, bias, truncation)
