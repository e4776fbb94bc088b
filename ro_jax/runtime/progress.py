"""The progress bar."""

from typing import NamedTuple

import jax
from tqdm import tqdm


class Progress(NamedTuple):
    """How far a job is. `total` is None while it is unknown."""

    done: int
    total: int | None
    note: str = ""


def progress_bar(show: bool | None, start: Progress, label: str, unit: str) -> tqdm:
    """With `show=None`, it appears only on a terminal, and only once the work has taken a second."""
    disable = True if jax.process_index() else None if show is None else not show
    return tqdm(
        total=start.total,
        initial=start.done,
        desc=label,
        unit=unit,
        unit_scale=start.total is None or start.total >= 10**4,
        disable=disable,
        delay=0 if show else 1,
        leave=False,
    )
