"""A statistic says what is wanted of the trajectories. It turns a chunk of them into named sums.

A solver hands one to `sample`, and makes its result from the sums that come back. For `unravel`, `means.py` sums,
`with_event_sizes` adds what the error bars need to know of the problem, and `results.run.make_run` reads them through
an `Estimate`. `long_runs/averages.py` is a shorter example.
"""

import abc
import functools
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
from jaxtyping import Array, PyTree

from .._numerics.machine.precision import real_dtype
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.states import Start
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..results.sums import Parts, Sums

Carry: TypeAlias = tuple[Batch, Any]
"""The trajectories, and a statistic's tally of what their steps have done so far."""


class Statistic(eqx.Module):
    keeps_records: ClassVar[bool] = False
    """Whether its sums come with a record of each trajectory."""

    @abc.abstractmethod
    def of_chunk(self, stepper: Stepper, start: Start, grid: Grid, chunk: Chunk) -> Sums:
        """Run the trajectories of a chunk through the grid, and sum over them. This is compiled."""

    @property
    def compiled_part(self) -> "Statistic":
        """The statistic without what only `completed` needs, on which compiled code should not depend."""
        return self

    def completed(self, sums: Sums) -> Sums:
        """Bring the sums of some chunks into their final form, once they have left the device."""
        return sums


class StepwiseStatistic(Statistic):
    """Takes the trajectories through the grid once. It keeps a tally of the steps, and observes each save time."""

    def of_chunk(self, stepper: Stepper, start: Start, grid: Grid, chunk: Chunk) -> Sums:
        carry = self.begin(stepper.init(start, len(chunk.valid), chunk))
        step, observe = functools.partial(self.step, stepper, grid), functools.partial(self.observe, stepper, chunk)
        last, observed = stepper.execution.integrate(step, observe, carry, grid)
        return self.reduce(stepper, grid, chunk, last, observed)

    def step(self, stepper: Stepper, grid: Grid, i: Array, carry: Carry) -> Carry:
        """Take step i of the grid."""
        batch, info = stepper.step(carry[0], *grid.start_and_length(i))
        return batch, self.tally(stepper, grid, grid.moment(i), carry[1], info)

    @abc.abstractmethod
    def begin(self, batch: Batch) -> Carry:
        """The trajectories at the start, with an empty tally."""

    @abc.abstractmethod
    def tally(self, stepper: Stepper, grid: Grid, moment: TimePoint, so_far: Any, info: StepInfo) -> Any:
        """Add one step to the tally."""

    @abc.abstractmethod
    def observe(self, stepper: Stepper, chunk: Chunk, carry: Carry, s: Array) -> PyTree:
        """What is kept of save time s."""

    def reduce(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry, observed: PyTree) -> Sums:
        """The sums, from the end of the run and from what was `observed`, which is stacked over the save times.

        By default what was observed is the parts themselves.
        """
        return sums_of(stepper, chunk, observed)


def sums_of(stepper: Stepper, chunk: Chunk, parts: Parts, records: PyTree = None) -> Sums:
    """The sums of one chunk. Its `records` have a row for each lane."""
    return Sums(chunk.valid.sum().astype(real_dtype()), parts, stepper.members, () if records is None else (records,))
