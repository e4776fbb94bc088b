"""A correlation from trajectories: its steps, its batches and its error bars."""

import dataclasses
import functools
from typing import cast

import numpy as np

from .._checks import as_key, check_bytes
from .._numerics import xp
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import frozen, is_traced
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray, KeyWords, Scalar
from ..execution.chunks import Chunking
from ..execution.grid import Grid, Spacing
from ..operators.base import Operator
from ..planning import step_size
from ..planning.entering import on_this_device
from ..planning.plan import Plan, make_plan
from ..planning.problem import Problem, prepare
from ..planning.step_size import BiasModel
from ..planning.tabulation import on_grid
from ..results.error_bars import ErrorBarInputs
from ..results.sums import Extremes, Sums
from ..sampling.budget import Budget
from ..sampling.means import start_chance, step_bias, with_event_sizes
from ..sampling.monitor import Monitor
from ..sampling.progress import compilations_shown
from ..sampling.sample import Job, sample
from ..solvers.derivatives.completion import Derivatives
from ..solvers.options import TRACED, Options
from ..solvers.pilot import PILOT_KEY, pilot_job
from ..solvers.reporting import check_weights, raise_or_warn, with_errors_of_plan
from ..solvers.time_steps import in_rounds
from .branches import STOPS_BEFORE, BranchMeans
from .factors import operator_of, size_of, stride_of
from .question import Answer, Outputs, Question


def from_trajectories(question: Question, outputs: Outputs, options: Options) -> Answer:
    eq, state, phi, A, factors, t, window, relaxation = question
    before = xp.stack([0 * t, xp.maximum(t - window.length, 0), xp.maximum(t - window.shorter, 0), t])
    problem = prepare(eq, state, xp.concatenate([before, t + outputs.taus]), phi, [A], bond=options.bond)
    problem.observables.check_linear("`correlation`")
    sizes = [xp.where(size_of(F) > 0, size_of(F), 1) for F in factors]
    operators = tuple(
        problem.stepper.converted_operator(operator_of(F * (1 / size)), name)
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
    correlator = _Correlator(plan, operators, outputs, options, scale, strides, relaxation, begins_at_t)
    with compilations_shown(options.progress):
        answer = correlator.answer(key, window.factor)
    return leaving(answer._replace(ntraj=None), axes)._replace(ntraj=answer.ntraj) if plan.traced else answer


@dataclasses.dataclass(frozen=True)
class _Correlator:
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
        return problem.execution.chunking(tuning, int(self.options.ntraj), None, self.options.overshoot())

    def _job(self, problem: Problem, grid: Grid, model: BiasModel) -> Job:
        before = None if self.begins_at_t else problem.execution.scheduled(grid.saving_at(grid.saves[:STOPS_BEFORE]))
        observed = problem.observables.without_labels(), problem.ts, Monitor.of(problem, model)
        statistic = BranchMeans(*observed, before, self.operators, self.outputs.transform)
        return Job(problem.stepper, problem.start, grid.saving_at(grid.saves[STOPS_BEFORE - 1 :]), statistic)

    def _default_spacing(self) -> Spacing:
        """The pilot has to branch too, since the operators may wake a state that was at rest."""
        plan, bias = self.plan, self.options.bias
        asked, count = step_size.demand(plan, bias), plan.problem.tuning().pilot
        budget = Budget(count, PILOT_KEY, plan.problem.execution.for_pilot(self.chunking, count))
        sums, _ = sample(pilot_job(plan, asked, self._job), budget)
        return step_size.spacing_for(plan, asked.density(step_size.refinement(step_bias(sums), bias)))

    def _largest_amplitude(self, sums: Sums) -> Scalar:
        """|Bψ||C†ψ| just after a jump. In a weak signal that is far above its usual size, and few samples have one."""
        lengths = xp.minimum(frozen(sums["squared_lengths"].mean) ** 0.5 + self.strides, 1)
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

    def _error_bars(self, sums: Sums) -> AnyArray:
        """An event moves A by its range at most, and a jump by its grain."""
        problem = self.plan.problem
        _, transform, watched = self.outputs
        squared_weight, expected_jumps, mass = (
            frozen(sums[name].mean[1:]) for name in ("squared_weight", "expected_jumps", "negative_mass")
        )
        ranges, grains = (part[0, STOPS_BEFORE:] for part in (problem.observables.ranges, problem.observables.grains))
        weight = squared_weight**0.5
        is_complex = len(self.operators) > 1 or not problem.observables.layout.real
        reach, grain = (
            xp.concatenate([part, part * is_complex])
            for part in (ranges * weight, grains * weight * self._largest_amplitude(sums))
        )
        chance = xp.tile(expected_jumps, 2) + start_chance(problem.start)
        flips = xp.tile(mass, 2)
        if transform is not None:
            reach = self._transformed(reach)
            # The other outputs are checks, which wider error bars would blunt.
            grain = self._transformed(grain) * (np.arange(len(transform)) < watched)
            chance, flips = chance.max(), flips.max()
        with np.errstate(all="ignore"):
            lowest, highest = sums["output_extremes"]
            scatter = ErrorBarInputs(sums.standard_error("outputs"), lowest, highest, reach, chance, grain, flips)
            return self.scale * scatter.error_bars(sums["outputs"].mean, sums.ntraj)

    def _largest_error(self, sums: Sums) -> float:
        return float(self._error_bars(sums)[: self.outputs.watched].max())

    def answer(self, key: KeyWords, bias_factor: float) -> Answer:
        """`bias_factor` is that of the memory window."""
        options = self.options
        spacing = step_size.choose_spacing(self.plan, options.dt, self._default_spacing)
        plan, grid = step_size.checked_grid(self.plan, spacing)
        problem = on_grid(plan.for_steps(spacing.longest), grid)
        derivatives = Derivatives.of(plan.problem, problem, grid, options.ntraj, throw=True) if plan.traced else None
        job = self._job(
            problem if derivatives is None else derivatives.problem, grid, step_size.bias_model(self.plan, grid)
        )
        chunking = in_rounds(self.chunking, problem, grid, passes=len(self.operators) ** 2)
        sums, _ = sample(job, options.budget(key, chunking, self._largest_error))

        # The counts are checked as those of a run that measures nothing.
        unmeasured = problem.without_observables(problem.ts[STOPS_BEFORE - 1 :]).observables
        counts = sums.with_parts(extremes=Extremes(*sums["observables"]))
        counts = with_errors_of_plan(with_event_sizes(counts, problem.stepper, problem.start, unmeasured), plan, grid)
        errors = xp.hypot(self._error_bars(sums), bias_factor * self.scale * sums["window_change"].mean)
        means = raise_or_warn(
            self.scale * cast(BranchMeans, job.statistic).means_of(sums), counts, plan, grid, throw=True
        )
        check_weights(sums, np.nan)
        truncation = xp.tile(self.scale * problem.observables.ranges[0, STOPS_BEFORE:] * sums["moved"].mean, 2)
        if self.outputs.transform is not None:
            truncation = self._transformed(truncation)
        estimates = errors, spacing.longest, counts["step_error"].mean, truncation
        if derivatives is not None:
            means, estimates = derivatives.without_kicks(means, estimates)
        errors, dt, bias, truncation = estimates
        return Answer(means, errors, sums.ntraj, dt, bias, truncation)
