"""The statistic of `unravel` with `memory`: a trajectory counts with what its weight did in the last window only."""

import dataclasses
import operator
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._numerics.types import AnyArray, Index, Tree
from ..core.stepper import Stepper
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..results.sums import Moments, Parts, Sums
from ..sampling.means import Means
from ..sampling.sample import Job
from ..sampling.snapshots import Snapshot
from ..sampling.statistic import Carry


class Windows(NamedTuple):
    """The grid stops at the save times, and also where windows begin and halfway. These index its stops."""

    ends: Int[AnyArray, " times"]
    starts: Int[AnyArray, " times"]
    halfway: Int[AnyArray, " times"]


class WindowedMeans(Means):
    """Its sums also have the part "shorter_window": what halving the window changes in the weight and in each row."""

    windows: Windows = eqx.field(kw_only=True)
    save_of_stop: Int[AnyArray, " stops"] = eqx.field(kw_only=True)

    def snapshot(self, stepper: Stepper, carry: Carry, s: Index) -> Snapshot:
        return super().snapshot(stepper, carry, self.save_of_stop[s])

    def summarise(self, stepper: Stepper, chunk: Chunk, now: Snapshot) -> Snapshot:
        return now

    def at_save_times(self, observed: Tree) -> Tree:
        return jax.tree.map(lambda rows: rows[self.windows.ends], observed)

    def reduce(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry, observed: PyTree) -> Sums:
        def over_window(stops: tuple[Array, Array, Array]) -> Parts:
            now, start, halfway = (jax.tree.map(operator.itemgetter(stop), observed) for stop in stops)
            weight = now.weight_since(start)
            change = now.weight_since(halfway) - weight
            changes = Moments.of(jnp.concatenate([change[None], change * now.measured]), chunk.valid)
            return self.parts_at(stepper, chunk.valid, now, weight) | {"shorter_window": changes}

        return super().reduce(stepper, grid, chunk, last, jax.lax.map(over_window, tuple(self.windows)))


def windowed(job: Job, length: float) -> Job:
    """The job of `unravel` with a memory window of this length. A window grows to begin between two steps."""
    grid, means = job.grid, cast(Means, job.statistic)
    boundaries, slack = grid.boundaries(), 1e-9 * length

    def steps_before(lag: float) -> np.ndarray:
        return np.clip(np.searchsorted(boundaries, means.ts - lag + slack, "right") - 1, 0, grid.saves)

    marks = [np.asarray(grid.saves), steps_before(length), steps_before(length / 2)]
    stops = np.unique(marks).astype(np.int32)
    statistic = WindowedMeans(
        **{field.name: getattr(means, field.name) for field in dataclasses.fields(means)},
        windows=Windows(*np.searchsorted(stops, marks).astype(np.int32)),
        save_of_stop=np.searchsorted(grid.saves, stops).astype(np.int32),
    )
    return job._replace(grid=grid.saving_at(stops), statistic=statistic)
