"""The usual scheme: small steps in time, which all trajectories share."""

import functools
from typing import TYPE_CHECKING, cast

from .. import _wings
from .._numerics import xp
from .._numerics.transforms.tracing import frozen
from .._numerics.types import Json
from ..equation.master import channel_count
from ..execution.chunks import Chunking
from ..execution.grid import Grid, Spacing
from ..kernel.kicks import KetAndBraNoise
from ..planning import step_size
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..planning.tabulation import on_grid
from ..results.run import Run
from ..results.sums import Sums
from ..sampling.means import with_event_sizes
from ..sampling.monitor import Monitor
from ..sampling.sample import Job
from .jobs import means_job, recording
from .options import Options
from .scheme import Call, Scheme

if TYPE_CHECKING:
    from ..steppers.diffusing import Diffusing
    from .derivatives.completion import Derivatives


class TimeSteps(Scheme):
    """The problem is tabulated on the grid of this `spacing`. `memory` is the run's memory window, if it has one."""

    def __init__(self, call: Call, spacing: Spacing, chunking: Chunking, memory: "_wings.Memory | None") -> None:
        self.call, self.spacing, self.memory = call, spacing, memory
        self.plan, self.grid = plan, grid = step_size.checked_grid(call.plan, spacing, throw=call.options.throw)
        self.problem = on_grid(plan.for_steps(spacing.longest), grid)
        if self.problem.stepper.has_bra:
            self.problem = _with_bra(self.problem, plan, call.options)
        self.derivatives: Derivatives | None = None
        if plan.traced:
            from .derivatives import completion  # Only a traced run loads it.

            self.derivatives = completion.Derivatives.of(
                plan.problem, self.problem, grid, call.options.ntraj, throw=call.options.throw
            )
            self.problem = self.derivatives.problem
        else:
            call.checkpoint.note([spacing])
        self.chunking = in_rounds(chunking, self.problem, grid)

    def _job(self, *, may_pad: bool) -> Job:
        model = step_size.bias_model(self.plan, self.grid)
        job = job_on_grid(self.call, self.problem, self.grid, model, may_pad=may_pad and self.memory is None)
        return job if self.memory is None else self.memory.windowed(job)

    @functools.cached_property
    def job(self) -> Job:
        return self._job(may_pad=True)

    @property
    def recording_job(self) -> Job:
        return recording(self._job(may_pad=False), self.call.options)

    @property
    def notes(self) -> Json:
        stepper = self.problem.stepper
        return {"pairs": True, "bra": stepper.has_bra} if stepper.members == 2 else {}

    def with_event_sizes(self, sums: Sums) -> Sums:
        return with_event_sizes(sums, self.problem.stepper, self.problem.start, self.problem.observables)

    def final_sums(self, sums: Sums) -> Sums:
        final = self.with_event_sizes(sums)
        if self.derivatives is not None and self.problem.feedback is None:
            final = self.derivatives.with_kicks(final, self.grid, self.budget)
        return final if self.memory is None else self.memory.with_bias(final, sums, self.plan)

    def refusing_wrong_derivatives(self, run: Run) -> Run:
        return (
            run if self.derivatives is None else self.derivatives.completed(run, kicked=self.problem.feedback is None)
        )


def job_on_grid(call: Call, problem: Problem, grid: Grid, model: BiasModel, *, may_pad: bool = True) -> Job:
    """The job for the means that the call asks for. The pilot run uses it too, and so shares its compilation."""
    options = call.options
    monitor = Monitor.of(problem, model, forbids_negative_rates=options.negative_rates == "raise")
    extras = {"save_rho": options.save_rho, "normalize": options.normalize}
    return means_job(problem, grid, monitor, **extras, may_pad=may_pad and not call.plan.traced)


def chunking_for(plan: Plan, options: Options) -> Chunking:
    problem = plan.problem
    tuning, execution = problem.tuning(), problem.execution
    if options.memory is not None:
        # A trajectory keeps its ten counts and what is measured, at three stops for each save time.
        kept = 3 * len(plan.ts) * (problem.observables.rows + 10 + 2 * problem.eq.dim * options.save_rho)
        tuning = tuning._replace(workspace=tuning.workspace + kept)
    elif not plan.traced:
        steps = plan.span / options.dt if options.dt else plan.mean(step_size.expected_density(plan))
        tuning = execution.for_small_job(tuning, (steps + len(plan.ts)) * problem.work_per_step())
    chunking = execution.chunking(tuning, int(options.ntraj), options.chunk, options.overshoot())
    return chunking.in_whole_samples(problem.stepper.members)


def in_rounds(chunking: Chunking, problem: Problem, grid: Grid, passes: int = 1) -> Chunking:
    """Choose how many chunks make a round, if each trajectory goes through the grid `passes` times."""
    if grid.is_abstract:
        return chunking
    return problem.execution.in_rounds(chunking, passes * (int(grid.steps) + len(problem.ts)) * problem.work_per_step())


def _with_bra(problem: Problem, plan: Plan, options: Options) -> Problem:
    """Check that the run can have bras, and set the least noise of a channel whose rate is traced.

    Less noise would make a derivative by that rate noisy, and more would make the means so. It is a twentieth of the
    other noise, and over all the channels and the whole run at most 0.02.
    """
    if options.memory is not None:
        raise ValueError("`memory` forgets old weights, but with a negative rate `Diffusive` has a bra in their place")
    problem.observables.check_linear("a `Diffusive` run with a negative or a traced rate")
    if cast(KetAndBraNoise, cast("Diffusing", problem.stepper).noise).least_rate is None:
        return problem
    least = xp.minimum(plan.mean(plan.scales.damping) / 20, 0.02 / channel_count(problem.eq)) / plan.span
    return problem.with_settings(noise=KetAndBraNoise(xp.asarray(frozen(least))))
