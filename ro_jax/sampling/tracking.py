"""While a long job runs, its progress is shown and its checkpoint is kept up to date."""

import contextlib
from collections.abc import Callable, Iterator

from .checkpoints import Checkpoint, Storable
from .progress import Progress, progress_bar


@contextlib.contextmanager
def tracking(
    checkpoint: Checkpoint | None, show: bool | None, start: Progress, label: str, unit: str
) -> Iterator[Callable[[Storable, Progress], None]]:
    """Yield the function to which the job reports its state and its progress, after each part of its work."""
    with checkpoint or contextlib.nullcontext(), progress_bar(show, start, label, unit) as bar:

        def report(state: Storable, now: Progress) -> None:
            if checkpoint is not None:
                checkpoint.update(state)
            bar.total = now.total
            bar.set_postfix_str(now.note, refresh=False)
            bar.update(now.done - bar.n)

        yield report
