"""A chunk is the trajectories that one device takes at once, with each in a lane of the arrays."""

import math
from typing import NamedTuple

from .._numerics.machine.precision import real_dtype

_CHUNK_BYTES = 2**28
"""The most that the workspace of a chunk may take on a CPU, so that a run stays within about a gigabyte."""
MOST_CHUNKS = 256
"""The most chunks that a device adds up in its own precision, before the host takes over in double precision."""


class Tuning(NamedTuple):
    """The sizes that suit a stepper. The first five set the speed of sampling, and the others shape training."""

    numbers: int
    """The size of the largest array that a step holds for one trajectory."""
    workspace: int = 0
    """The size of all that a step holds for one trajectory, where that is far more than `numbers`."""
    least_lanes: int = 8
    """A chunk is padded to this many lanes, because idle lanes cost less than another compilation."""
    cpu_lanes: int | None = None
    """The lanes with which a CPU is fastest, if its cache does not decide that."""
    pilot: int = 64
    """The number of trajectories in the pilot run, which chooses the step."""
    training_pace: float = 0.33
    """The largest rate × step in training."""
    resolved_jumps: float = 1.0
    """Training is penalised for more expected jumps than this in a step."""
    has_crossings: bool = True
    """Whether the eigenvalues of R can cross, so that training has to limit each trajectory's gradient."""
    stored_numbers: float = math.inf
    """The numbers that training stores of one trajectory's step, or infinity if recomputing is always faster."""

    @property
    def lanes_in_memory(self) -> int:
        return power_of_two_below(_CHUNK_BYTES / (real_dtype().itemsize * max(self.numbers, self.workspace)))


class Chunking(NamedTuple):
    """A chunk has `lanes` trajectories, and each of the `devices` runs `per_round` chunks in a *round*,
    which is the work between two visits to the host.

    A run that is still far from its target may widen its chunks up to `widest` lanes.
    """

    lanes: int
    devices: int = 1
    per_round: int = MOST_CHUNKS
    widest: int = 0

    def in_whole_samples(self, members: int) -> "Chunking":
        """Round the lanes up, so that no chunk ends within a pair of trajectories."""
        return self._replace(lanes=self.lanes + -self.lanes % members)


def power_of_two_below(count: float) -> int:
    """The largest power of two that does not exceed `count`, or 1."""
    return max(2 ** int(count).bit_length() // 2, 1)
