"""What the statistics of weighted trajectories see at a save time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.types import AnyArray, Index
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.in_time.functions import TimePoint, pin
from ..equation.observables import Observables
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..results.failure import Failure
from .monitor import Diagnostics, Monitor
from .statistic import Carry, StepwiseStatistic


class Snapshot(NamedTuple):
    """The trajectories at one time. The counts are those since the start."""

    log_weight: Float[Array, " n"]
    sign: Float[Array, " n"]
    score: Float[Array, " n"]
    measured: Float[Array, "rows n"]
    """The observables, without the weights."""
    negative_mass: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    jumps: Float[Array, " n"]
    step_bias: Float[Array, " n"]
    expected_jumps: Float[Array, " n"]
    truncation: Float[Array, "2 n"] | None
    kets: Complex[Array, "d n"] | None = None
    bras: Complex[Array, "d n"] | None = None

    def weight_since(self, earlier: "Snapshot | None") -> Float[Array, " n"]:
        """The factor by which each weight has changed since an earlier time, or since the start."""
        if earlier is None:
            return self.sign * jnp.exp(self.log_weight)
        return self.sign * earlier.sign * jnp.exp(self.log_weight - earlier.log_weight)


def measured_rows(stepper: Stepper, batch: Batch, observables: Observables, save: TimePoint) -> Float[Array, "rows n"]:
    """The real rows of observables that have no names, at a save time."""
    return jnp.asarray(observables.layout.separate(stepper.expect(batch, pin(observables, save), save.time).T))


class SnapshotStatistic(StepwiseStatistic):
    """Measures the `observables` at the save times `ts`, while a `monitor` watches the steps."""

    observables: Observables
    ts: Float[AnyArray, " times"]
    monitor: Monitor

    def begin(self, batch: Batch) -> Carry:
        return batch, self.monitor.start(len(batch.mass))

    def tally(
        self, stepper: Stepper, grid: Grid, moment: TimePoint, so_far: Diagnostics, info: StepInfo
    ) -> Diagnostics:
        assert info.outcome is not None, "the `step` of a stepper must return what `Batch.advanced` gives"
        return self.monitor.after(so_far, stepper, grid, moment, info.outcome)

    def observe(self, stepper: Stepper, chunk: Chunk, carry: Carry, s: Array) -> PyTree:
        return self.summarise(stepper, chunk, self.snapshot(stepper, carry, s))

    def snapshot(self, stepper: Stepper, carry: Carry, s: Index) -> Snapshot:
        batch, diagnostics = carry
        return Snapshot(
            log_weight=batch.log_weight,
            sign=batch.sign,
            score=batch.score,
            measured=measured_rows(stepper, batch, self.observables, TimePoint(s, self.ts[s])),
            negative_mass=batch.mass,
            reverse_jumps=batch.reverse_jumps,
            jumps=batch.jumps,
            step_bias=diagnostics.step_bias,
            expected_jumps=diagnostics.expected_jumps,
            truncation=stepper.truncation(batch.state),
        )

    def summarise(self, stepper: Stepper, chunk: Chunk, now: Snapshot) -> PyTree:
        """What is kept of a snapshot. By default that is all of it."""
        return now

    def failure(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry) -> Failure:
        return self.monitor.first_failure(last[1], grid, chunk.valid).earliest(stepper.failure(last[0]))
