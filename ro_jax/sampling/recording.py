"""Keeps single trajectories, their jumps and their currents, while another statistic sums over them."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import complex_dtype, real_dtype
from .._numerics.types import AnyArray
from ..core.jump_log import JumpLog
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.observables import Layout
from ..errors import Status
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..results.run import Records, Trajectories
from ..results.sums import Sums
from .budget import Budget
from .checkpoints import Checkpoint
from .means import Means
from .sample import Job, sample
from .statistic import Carry, StepwiseStatistic


class Recording(StepwiseStatistic):
    """Wraps `means`. It leaves `room` for so many jumps of each trajectory, and keeps the currents of `detectors`.

    Its tally is that of `means`, and the charge ∫ I dt of each detector.
    """

    keeps_records: ClassVar[bool] = True
    means: Means
    keeps_kets: bool = eqx.field(static=True)
    room: int = eqx.field(static=True)
    detectors: int = eqx.field(static=True)

    def begin(self, batch: Batch) -> Carry:
        n = len(batch.mass)
        batch, tally = self.means.begin(batch._replace(log=JumpLog.empty(n, self.room) if self.room else None))
        return batch, (tally, jnp.zeros((self.detectors, n), real_dtype()) if self.detectors else None)

    def tally(self, stepper: Stepper, grid: Grid, moment: TimePoint, so_far: Any, info: StepInfo) -> Any:
        tally, charges = so_far
        charges = None if charges is None or info.outcome is None else charges + info.outcome.charges
        return self.means.tally(stepper, grid, moment, tally, info), charges

    def observe(self, stepper: Stepper, chunk: Chunk, carry: Carry, s: Array) -> PyTree:
        batch, (tally, charges) = carry
        now = self.means.snapshot(stepper, (batch, tally), s)
        kets = kets_to_keep(stepper, batch) if self.keeps_kets else jnp.zeros((0, len(batch.mass)), complex_dtype())
        path = (kets, batch.weights, now.measured) if self.keeps_kets or self.detectors else None
        return self.means.summarise(stepper, chunk, now), (path, charges)

    def reduce(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry, observed: PyTree) -> Sums:
        (batch, (tally, _)), (summaries, kept) = last, observed
        path, charges = self.means.at_save_times(kept)
        records = Records(
            trajectories=path and over_time(self.means.observables.layout, *path),
            jumps=batch.log and batch.log.records(by_channel=stepper.by_channel),
            currents=None if charges is None else divide(jnp.diff(charges.T), jnp.diff(self.means.ts)),
        )
        return self.means.reduce(stepper, grid, chunk, (batch, tally), summaries).replace(records=(records,))

    def completed(self, sums: Sums) -> Sums:
        return self.means.completed(sums)


def kets_to_keep(stepper: Stepper, batch: Batch) -> Complex[Array, "d n"]:
    """The kets. They get the length 0 if they are too long to write out, or are only half of a trajectory."""
    return stepper.kets(batch).T if stepper.has_kets else jnp.zeros((0, len(batch.mass)), complex_dtype())


def over_time(layout: Layout, kets: AnyArray, weights: AnyArray, rows: Float[Array, "times rows n"]) -> Trajectories:
    """Single trajectories, from what was stacked over the save times."""
    return Trajectories(kets.transpose(2, 0, 1), weights.T, layout.join(rows.transpose(2, 1, 0), 1))


def sample_records(
    job: Job, count: int, budget: Budget, checkpoint: Checkpoint, so_far: Sums | None
) -> tuple[Sums, Status]:
    """`sample` the first `count` trajectories of a budget, with a job whose statistic is a `Recording`.

    A checkpoint holds no records, so the trajectories that it has summed are run again from their own random numbers.
    """
    lanes, devices, _, _ = budget.chunking
    chunking = budget.chunking._replace(lanes=min(lanes, -(-count // devices)), widest=0)
    chunking = chunking.in_whole_samples(job.stepper.members)
    # The number of chunks is compiled in. A traced run has a single round, and any other takes one chunk at a time.
    chunks = -(-count // chunking.lanes) if job.stepper.execution.differentiable else 1
    budget = budget._replace(ntraj=count, chunking=chunking._replace(per_round=chunks))
    if so_far is not None:
        again = Budget(min(count, so_far.ntraj), budget.key, budget.chunking)
        so_far = so_far.replace(records=sample(job, again)[0].records)
    return sample(job, budget, checkpoint, so_far)
