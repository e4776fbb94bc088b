"""The scheme of `Counting` where the equation is constant in pieces: each trajectory waits for its next jump."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits

from .._numerics.machine.precision import epsilon, is_double
from .._numerics.transforms.tracing import map_nodes
from .._numerics.types import Json
from ..core.stepper import Stepper
from ..equation.in_time.functions import TimePoint, Traceable
from ..equation.states import Pure
from ..execution.grid import Grid, Spacing
from ..kernel.step import Outcome
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..planning.waiting import Waiting, waiting_for
from ..results.failure import Failure
from ..results.sums import Sums
from ..sampling.means import with_event_sizes
from ..sampling.monitor import Diagnostics, Monitor
from ..sampling.sample import Job
from ..steppers.waiting_times import WaitingTimeStepper
from .jobs import means_job, recording
from .no_jump import NoJumpTrajectory, WithNoJumpTrajectory
from .scheme import Call, Scheme

_UNTHREADED = 256
"""Up to this dimension, one thread makes the matrices of waiting times in a fraction of a second."""


class _JumpCounter(Monitor):
    """Waiting times have no bias of the step to watch, and their stepper reports its own failure."""

    def after(
        self, so_far: Diagnostics, stepper: Stepper, grid: Grid, moment: TimePoint, outcome: Outcome
    ) -> Diagnostics:
        return so_far._replace(expected_jumps=so_far.expected_jumps + outcome.expected_jumps)

    def first_failure(self, last: Diagnostics, grid: Grid, valid: Array) -> Failure:
        return Failure()


class WaitingTimes(Scheme):
    """With `no_jump`, only the trajectories that jump at least once are sampled."""

    def __init__(self, call: Call, waiting: Waiting, no_jump: NoJumpTrajectory | None) -> None:
        plan, problem, options = call.plan, call.plan.problem, call.options
        self.call, self.grid, self.no_jump = call, waiting.grid, no_jump
        self.spacing = Spacing.even(waiting.tables.ticks.max())
        # Nothing is averaged or split, so the series leave the only bias.
        bias = waiting.bias * (no_jump.chance_of_others if no_jump else 1)
        self.plan = plan._replace(scales=jax.tree.map(np.zeros_like, plan.scales), other_bias=bias)
        self.stepper = WaitingTimeStepper(None, waiting.tables, execution=problem.execution)  # pyright: ignore[reportArgumentType]

        tuning = self.stepper.tuning(problem.observables.rows)
        chunking = problem.execution.chunking(tuning, int(options.ntraj), options.chunk, options.overshoot())
        products = int(self.grid.steps) + 10 * plan.mean(plan.scales.damping)
        self.chunking = problem.execution.in_rounds(chunking, products * (problem.eq.dim + 8) ** 2 / 4)
        call.checkpoint.note([self.spacing], waiting="plain" if no_jump is None else "with a jump")

    @staticmethod
    def of(call: Call) -> "WaitingTimes | None":
        """The scheme, if it is right for the call and faster than steps. A checkpoint goes on as it began."""
        plan, options, checkpoint = call.plan, call.options, call.checkpoint
        problem, begun = plan.problem, checkpoint.settings.get("waiting")
        if plan.traced or plan.failure.code or options.bond or options.memory or problem.feedback:
            return None
        if not (begun if checkpoint.resumes else options.dt is None):
            return None
        # The threads of NumPy's and SciPy's BLAS spin for a tenth of a second after their work, on the run's cores.
        with threadpool_limits(1 if problem.eq.dim <= _UNTHREADED else None):
            if (waiting := waiting_for(plan, options.bias, insists=checkpoint.resumes)) is None:
                return None
            no_jump = NoJumpTrajectory.of(problem, waiting, save_rho=options.save_rho)
        if not _is_resolved(waiting, no_jump, problem):
            return None
        return WaitingTimes(call, waiting, None if options.recorded or begun == "plain" else no_jump)

    def _job(self, stepper: WaitingTimeStepper, *, may_pad: bool) -> Job:
        problem, options = self.plan.problem, self.call.options
        problem = problem.replace(observables=map_nodes(Traceable.staged, problem.observables, Traceable))
        monitor = _JumpCounter(BiasModel(*np.zeros((3, 1))))
        extras = {"save_rho": options.save_rho, "normalize": options.normalize}
        return means_job(problem, self.grid, monitor, **extras, may_pad=may_pad)._replace(stepper=stepper)

    @functools.cached_property
    def job(self) -> Job:
        if (no_jump := self.no_jump) is None:
            return self._job(self.stepper, may_pad=True)
        job = self._job(self.stepper.replace(chances_of_no_jump=no_jump.chances), may_pad=True)
        return job._replace(start=no_jump.start_of_others(), statistic=WithNoJumpTrajectory(job.statistic, no_jump))

    @property
    def recording_job(self) -> Job:
        stepper = self.stepper.replace(counter_efficiency=self.plan.problem.stepper.efficiency)
        return recording(self._job(stepper, may_pad=False), self.call.options)

    @property
    def notes(self) -> Json:
        return {"waiting_times": True}

    def with_event_sizes(self, sums: Sums) -> Sums:
        """Beside the trajectory without a jump, an event moves a mean only by the others' share of its size."""
        problem = self.plan.problem
        share, given = self.no_jump.chance_of_others if self.no_jump else 1, problem.observables
        scaled = dataclasses.replace(given, ranges=share * given.ranges, grains=share * given.grains)
        return with_event_sizes(sums, self.stepper, problem.start, scaled)


def _is_resolved(waiting: Waiting, no_jump: NoJumpTrajectory | None, problem: Problem) -> bool:
    """Whether the norm falls by far more than the products round it."""
    if no_jump is None:
        return is_double() or (isinstance(problem.start, Pure) and problem.observables.are_linear)
    return no_jump.chance_of_others > 1e3 * int(waiting.grid.steps) * epsilon()
