"""The one way to sample: run a stepper over a grid for many trajectories, and add up a statistic of them."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.machine.compiling import Compiled
from .._numerics.transforms.tracing import select
from .._numerics.types import AnyArray, Index, KeyWords
from ..core.stepper import Stepper
from ..equation.states import Start
from ..errors import Status
from ..execution.grid import Grid
from ..kernel.starts import Chunk, Streams
from ..results.sums import Sums
from .budget import Budget, Span
from .checkpoints import Checkpoint
from .devices import on_each_device, to_host
from .statistic import Statistic
from .tracking import tracking


class Job(NamedTuple):
    """The `stepper` takes trajectories from the `start` through the `grid`, and the `statistic` sums over them."""

    stepper: Stepper
    start: Start
    grid: Grid
    statistic: Statistic

    def for_compiled_code(self) -> "Job":
        """Training brings a list of steps in place of a `Grid`, which needs no schedule."""
        grid = self.stepper.execution.scheduled(self.grid) if isinstance(self.grid, Grid) else self.grid
        return Job(self.stepper, self.start, grid, self.statistic.compiled_part)


def sample(
    job: Job, budget: Budget, checkpoint: Checkpoint | None = None, so_far: Sums | None = None
) -> tuple[Sums, Status]:
    """Add rounds of trajectories to the sums `so_far`, until the budget is met or its time is up.

    The `checkpoint` is kept up to date. Under `jit`, `vmap` and `grad` the sums are traced, so the budget can have no
    target. Their `with_score_gradients` then completes the derivatives.
    """
    statistic, sums = job.statistic, so_far
    job = job.for_compiled_code()
    program = sum_chunks if budget.chunking.devices == 1 else _sum_chunks_on_each_device
    with tracking(checkpoint, budget.progress, budget.progress_of(sums), "sampling", "traj") as report:
        while not budget.is_met(sums):
            span = budget.next_round(sums)
            with program.ready_for(job) as compiled:
                new = compiled(job, _Chunks.of(job, span, budget))
            new = statistic.completed(_gathered(new, span, budget.chunking.devices))
            sums = new if sums is None else sums + new
            report(sums, budget.progress_of(sums))
            if budget.is_overdue():
                break
    assert sums is not None
    return sums, Status.OK if budget.is_met(sums) else Status.TIME_LIMIT


def resumed(job: Job, checkpoint: Checkpoint, ntraj: float) -> Sums | None:
    """The sums in the checkpoint, if it has any. They must have the form of this job's, and at most `ntraj`."""
    if not checkpoint.resumes:
        return None
    *arguments, statistic = job.for_compiled_code()
    shapes = eqx.filter_eval_shape(statistic.of_chunk, *arguments, Chunk.first(2, checkpoint.key))
    template = job.statistic.completed(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    sums = Sums.from_arrays(checkpoint.arrays_like(template.named_arrays()), template.members)
    if sums.ntraj > ntraj:
        raise ValueError(f"{checkpoint.path} already holds {sums.ntraj} trajectories, more than ntraj = {ntraj}")
    return sums


class _Chunks(NamedTuple):
    """The chunks of one round. Each device takes `count` of them, and neighbouring chunks go to different devices.

    `count` is an array, so that its value is not compiled in. It is an int where the loop over the chunks is to be
    differentiated, or has to stack their records.
    """

    key: KeyWords
    first: AnyArray
    stop: AnyArray
    count: Index
    lanes: int
    devices: int

    @staticmethod
    def of(job: Job, span: Span, budget: Budget) -> "_Chunks":
        devices = budget.chunking.devices
        count = -(-(span.stop - span.first) // (span.lanes * devices))
        is_fixed = job.stepper.execution.differentiable or job.statistic.keeps_records
        first, stop = np.array([span.first, span.stop], np.uint32)
        return _Chunks(budget.key, first, stop, count if is_fixed else np.int32(count), span.lanes, devices)

    def chunk(self, j: Index, device: Index) -> Chunk:
        offset = (jnp.uint32(j) * self.devices + jnp.uint32(device)) * self.lanes
        numbers = offset + jnp.arange(self.lanes, dtype=jnp.uint32)
        return Chunk(Streams(self.key, self.first + numbers), numbers < self.stop - self.first)


def _sum_chunks(job: Job, chunks: _Chunks, device: Index = 0) -> Sums:
    """The sums of one device's chunks. Its records have a first axis over the chunks."""
    # With `jit` a chunk is traced once, for its shapes and for the loop.
    of_chunk = jax.jit(functools.partial(job.statistic.of_chunk, *job[:3]))
    if isinstance(chunks.count, int) and chunks.count == 1:
        sums = of_chunk(chunks.chunk(0, device))
        return sums.replace(records=jax.tree.map(lambda rows: rows[None], sums.records))

    def add_chunk(sums: Sums, j: Array) -> tuple[Sums, PyTree]:
        new = job.stepper.execution.recomputed(of_chunk)(chunks.chunk(j, device))
        own = new.replace(records=())
        # The zeros that the loop starts from give only the shapes. Added in, they would count as a minimum.
        return select(j == 0, own, sums + own), new.records

    shapes = of_chunk.eval_shape(chunks.chunk(0, device)).replace(records=())
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    if not isinstance(chunks.count, int):
        return jax.lax.fori_loop(0, chunks.count, lambda j, sums: add_chunk(sums, j)[0], zeros)
    sums, records = jax.lax.scan(add_chunk, zeros, jnp.arange(chunks.count))
    return sums.replace(records=records)


sum_chunks = Compiled(_sum_chunks)


@Compiled
def _sum_chunks_on_each_device(job: Job, chunks: _Chunks) -> Sums:
    return on_each_device(_sum_chunks, chunks.devices, job, chunks)


def _gathered(sums: Sums, span: Span, devices: int) -> Sums:
    """Add up the devices. Unless the sums are traced, that is done on the host, and in double precision."""
    records, count = to_host(sums.records, widen=False), span.stop - span.first
    sums = to_host(sums.replace(records=()))
    if devices > 1:
        sums = functools.reduce(operator.add, (jax.tree.map(operator.itemgetter(i), sums) for i in range(devices)))
        records = jax.tree.map(
            lambda rows: rows.swapaxes(0, 1).reshape(len(rows) * rows.shape[1], *rows.shape[2:]), records
        )
    records = jax.tree.map(lambda rows: rows.reshape(len(rows) * span.lanes, *rows.shape[2:])[:count], records)
    # Single precision cannot count past 2²⁴.
    return sums.replace(count=np.float64(count), records=records)
