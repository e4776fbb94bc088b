"""The one loop on the host. It advances a job, and sees to stopping, progress and checkpoints."""

import contextlib
import time
from typing import ClassVar, Protocol

from ..errors import Status
from ..kernel.flow import State
from .checkpoints import Checkpoint
from .devices import anywhere
from .progress import Progress, progress_bar


class Job(Protocol[State]):
    """Work that is done in parts. Its state is a pytree of arrays, which a checkpoint can hold."""

    label: ClassVar[str]
    unit: ClassVar[str]

    def advance(self, state: State, /) -> State:
        """Do the next part. It must depend on the state alone, so that a resumed job ends as an unbroken one does."""
        ...

    def finished(self, state: State, /) -> bool: ...

    def progress(self, state: State, /) -> Progress: ...


def drive(
    job: Job[State],
    state: State,
    *,
    checkpoint: Checkpoint | None = None,
    progress: bool | None = False,
    deadline: float | None = None,
) -> tuple[State, Status]:
    """The last state, and whether the job finished. Work stops after the first part that ends beyond `deadline`,
    a reading of `time.monotonic`.
    """
    shown = job.progress(state)
    with checkpoint or contextlib.nullcontext(), progress_bar(progress, shown, job.label, job.unit) as bar:
        while not job.finished(state):
            state = job.advance(state)
            if checkpoint is not None:
                checkpoint.update(state)
            now = job.progress(state)
            bar.total = now.total
            bar.set_postfix_str(now.note, refresh=False)
            bar.update(now.done - shown.done)
            shown = now
            if deadline is not None and anywhere(time.monotonic() > deadline):
                break
    return state, Status.OK if job.finished(state) else Status.TIME_LIMIT
