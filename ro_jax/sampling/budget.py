"""How many trajectories a run takes, in which rounds, and when it has enough."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.transforms.tracing import known
from .._numerics.types import KeyWords
from ..execution.chunks import Chunking
from ..results.sums import Sums
from .devices import anywhere
from .progress import Progress

MAX_TRAJECTORIES = 4 * 10**9
"""A trajectory's number selects its random numbers, and has 32 bits."""
_GROWTH = 16
"""A run that may stop adds a sixteenth to its trajectories at a time, which is the most that it overshoots by."""
_WIDENING = 8
"""Each width of a chunk needs a compilation, so a chunk grows by this large factor at once."""


class Target(NamedTuple):
    """A run stops once `largest_error(sums)` is at most `stderr`, and it has the `least` trajectories to trust that."""

    stderr: float
    largest_error: Callable[[Sums], float]
    least: int


class Span(NamedTuple):
    """The trajectories from `first` up to `stop`, in chunks of `lanes` trajectories each."""

    first: int
    stop: int
    lanes: int


class Budget(NamedTuple):
    """At most `ntraj` trajectories of one key. The `deadline` is a reading of `time.monotonic`."""

    ntraj: int
    key: KeyWords
    chunking: Chunking
    target: Target | None = None
    deadline: float | None = None
    progress: bool | None = False

    def is_met(self, sums: Sums | None) -> bool:
        """Whether there are enough trajectories, or one of them is known to have failed."""
        if sums is None:
            return False
        if sums.ntraj >= self.ntraj or ("failure" in sums and known(sums["failure"].code)):
            return True
        target = self.target
        return target is not None and sums.ntraj >= target.least and target.largest_error(sums) <= target.stderr

    def is_overdue(self) -> bool:
        return self.deadline is not None and anywhere(time.monotonic() > self.deadline)

    def _needed(self, sums: Sums | None) -> int | None:
        """The trajectories that the target takes in all, as far as the error bars tell by now."""
        if self.target is None or sums is None or not np.isfinite(error := self.target.largest_error(sums)):
            return None
        return int(np.clip(sums.ntraj * (error / self.target.stderr) ** 2, sums.ntraj, self.ntraj))

    def next_round(self, sums: Sums | None) -> Span:
        """It depends on the sums so far and not on the clock, so a resumed run adds the same sums in the same order."""
        done = 0 if sums is None else sums.ntraj
        lanes, devices, chunks, widest = self.chunking
        if widest > lanes and (needed := self._needed(sums)) is not None:
            # A wider chunk fills an accelerator. It is taken as long as it neither passes the target, nor leans on
            # the error bars of far fewer trajectories than its own.
            room = min(needed - done, _WIDENING * done) // devices
            while lanes < (wider := min(_WIDENING * lanes, widest)) <= room:
                lanes = wider
        if self.target is not None or self.deadline is not None:
            chunks = int(np.clip(done // (_GROWTH * lanes * devices), 1, chunks))
        return Span(done, min(done + lanes * devices * chunks, self.ntraj), lanes)

    def progress_of(self, sums: Sums | None) -> Progress:
        total = self._needed(sums) or (None if self.ntraj == MAX_TRAJECTORIES else self.ntraj)
        return Progress(0 if sums is None else sums.ntraj, total)
