"""Independent trajectories in batches, until there are enough. `unravel` and `steady_state` both use this."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Generic, Protocol, TypeVar, cast

import numpy as np

from .._numerics.types import KeyWords, Scalar
from ..errors import Status
from ..results.failure import Failure
from ..results.statistics import counted
from ..runtime.checkpoints import Checkpoint
from ..runtime.chunks import Chunking, Numbered, Summable, over_chunks
from ..runtime.driver import Job, drive
from ..runtime.progress import Progress
from .options import MAX_TRAJECTORIES, Options

_GROWTH = 16
"""A run that may stop adds a sixteenth to its trajectories at a time, which is the most that it overshoots by."""


class Sampled(Summable, Protocol):
    """The sums over some trajectories."""

    @property
    def ntraj(self) -> int: ...

    @property
    def failure(self) -> Failure: ...

    @property
    def step_bias(self) -> Scalar:
        """The bias of the step, as the trajectories have measured it."""
        ...


Totalled = TypeVar("Totalled", bound=Sampled)


@dataclasses.dataclass(frozen=True)
class Sampling(Generic[Totalled]):
    """A `Job`. Its batches depend on the count so far alone, so a resumed run adds the same sums in the same order.

    `reduce(streams, valid, chunking, *context)` gives the sums of a chunk. Error bars are trusted to stop the run
    from `least` trajectories on.
    """

    label: ClassVar[str] = "sampling"
    unit: ClassVar[str] = "traj"
    reduce: Callable[..., Totalled]
    context: tuple[object, ...]
    key: KeyWords
    chunking: Chunking
    options: Options
    largest_error: Callable[[Totalled], float]
    least: int
    chunks_a_batch: int = 1
    unpadded: Callable[[Totalled], Totalled] = lambda sums: sums

    def sample(self, first: int, stop: int) -> Totalled:
        sums = over_chunks(self.reduce, Numbered.of(self.key, first, stop), self.chunking, *self.context)
        return counted(self.unpadded(sums), stop - first)

    def advance(self, sums: Totalled | None) -> Totalled:
        done = 0 if sums is None else sums.ntraj
        unit = self.chunking.unit
        growing = int(np.clip(done // (_GROWTH * unit), 1, self.chunks_a_batch))
        chunks = growing if self.options.may_stop else self.chunks_a_batch
        new = self.sample(done, min(done + unit * chunks, int(self.options.ntraj)))
        with np.errstate(all="ignore"):
            return new if sums is None else sums.merge(new)

    def finished(self, sums: Totalled | None) -> bool:
        if sums is None:
            return False
        target = self.options.target_stderr
        accurate = target is not None and sums.ntraj >= self.least and self.largest_error(sums) <= target
        return sums.ntraj == self.options.ntraj or bool(sums.failure.code) or accurate

    def progress(self, sums: Totalled | None) -> Progress:
        done = 0 if sums is None else sums.ntraj
        target = self.options.target_stderr
        most = int(self.options.ntraj)
        if target is not None and sums is not None and np.isfinite(error := self.largest_error(sums)):
            return Progress(done, int(np.clip(done * (error / target) ** 2, done, most)))
        return Progress(done, None if most == MAX_TRAJECTORIES else most)

    def run(self, checkpoint: Checkpoint) -> tuple[Totalled, Status]:
        options = self.options
        sums = checkpoint.state(self.sample(0, 0)) if checkpoint.resumes else None
        if sums is not None and sums.ntraj > options.ntraj:
            raise ValueError(
                f"{checkpoint.path} already holds {sums.ntraj} trajectories, more than ntraj = {options.ntraj}"
            )
        job = cast(Job[Totalled | None], self)
        sums, status = drive(job, sums, checkpoint=checkpoint, progress=options.progress, deadline=options.deadline)
        return cast(Totalled, sums), status
