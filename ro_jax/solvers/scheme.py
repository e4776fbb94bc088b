"""A scheme is a way to take independent weighted trajectories through time: by small steps, or by waiting times."""

import abc
import functools

import numpy as np

from .._numerics.transforms.tracing import known
from .._numerics.types import Json
from ..errors import Status, warn
from ..execution.chunks import Chunking
from ..execution.grid import Grid, Spacing
from ..planning import step_size
from ..planning.plan import Plan
from ..results.cautions import warn_of_target
from ..results.estimate import Estimate
from ..results.identity import Identity
from ..results.run import Records, Run
from ..results.sums import Sums
from ..sampling.budget import Budget
from ..sampling.checkpoints import Checkpoint
from ..sampling.sample import Job
from .options import Options
from .reporting import check_weights, conclude, provenance, run_identity


class Call:
    """One call of `unravel` with independent trajectories: its options, its checkpoint and the problem's identity."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self.plan, self.options = plan, options
        self.identity: Identity | None = run_identity(plan)
        self.checkpoint = Checkpoint(options.checkpoint, "sampling checkpoint", options.key)
        self.settings: Json = {
            "bond": options.bond,
            "memory": options.memory,
            "normalize": options.normalize or None,
            "feedback": plan.problem.feedback and True,
        }
        if self.identity is not None:
            stored = {"negative_rates": options.negative_rates == "raise", "save_rho": options.save_rho}
            self.checkpoint.claim(self.settings | stored, plan.ts, [self.identity], options.dt)

    def settled_spacing(self) -> Spacing | None:
        """The steps of the checkpoint, or the user's if those will do."""
        return (
            self.checkpoint.spacing()
            if self.checkpoint.resumes
            else step_size.given_spacing(self.plan, self.options.dt)
        )


class Scheme(abc.ABC):
    """Makes the jobs for `sample`, and turns the sums that come back into a `Run`.

    Its `plan` holds the failures and the bias that were found before any trajectory ran.
    """

    call: Call
    plan: Plan
    grid: Grid
    spacing: Spacing
    chunking: Chunking

    @property
    @abc.abstractmethod
    def job(self) -> Job:
        """The job for the trajectories of which only the sums are kept."""

    @property
    @abc.abstractmethod
    def recording_job(self) -> Job:
        """The job for those that are kept one by one. Its sums are the same."""

    @property
    @abc.abstractmethod
    def notes(self) -> Json:
        """What the run's provenance says of the scheme."""

    @abc.abstractmethod
    def with_event_sizes(self, sums: Sums) -> Sums:
        """The sums of the trajectories, with the sizes of their events; see `means.with_event_sizes`."""

    def final_sums(self, sums: Sums) -> Sums:
        """`with_event_sizes` of the final sums, with what is computed only once."""
        return self.with_event_sizes(sums)

    def refusing_wrong_derivatives(self, run: Run) -> Run:
        """The run with an error in place of each derivative that would be wrong."""
        return run

    @functools.cached_property
    def budget(self) -> Budget:
        def largest_error(sums: Sums) -> float:
            with np.errstate(all="ignore"):
                return float(Estimate(self.with_event_sizes(sums)).reported()[1].max())

        return self.call.options.budget(self.call.checkpoint.key, self.chunking, largest_error)

    def run_of(self, sums: Sums, status: Status) -> Run:
        """The result of all the trajectories, after the exception or the warnings that it calls for."""
        call, options = self.call, self.call.options
        notes = {"negative_rates": options.negative_rates, "automatic_step": options.dt is None}
        notes |= {name: value for name, value in call.settings.items() if value is not None} | self.notes
        record = provenance(self.plan, self.grid, self.spacing, call.checkpoint.key, sums.ntraj, **notes)
        records = sums.joined_records() or Records()
        final = self.final_sums(sums.replace(records=()))
        run = conclude(
            final, records, status, self.plan, self.grid, self.spacing, call.identity, record, throw=options.throw
        )
        if options.throw or known(run.failure_time) is not None:
            check_weights(sums, run.failure_time)
        if options.target_stderr is not None:
            self._warn_of_target(run)
        return self.refusing_wrong_derivatives(run)

    def _warn_of_target(self, run: Run) -> None:
        options, checkpoint = self.call.options, self.call.checkpoint
        if (
            checkpoint.resumes
            and options.dt is None
            and options.bias < min(float(run.step_error), step_size.DEFAULT_BIAS)
        ):
            warn(
                f"{checkpoint.path} was started with the step {float(run.dt):.3g}, which is kept. Its bias, about "
                f"{float(run.step_error):.1g}, is too coarse for this `target_stderr`. "
                "Start a new checkpoint for a finer step."
            )
        if run.status == Status.OK:
            warn_of_target(run._layout.separate(run._stderr).max(), run.ntraj, options.target_stderr)
