"""The progress bar."""

from typing import Any

import jax
from tqdm import tqdm


def progress_bar(show: bool | None, total: int | None, done: int, label: str, unit: str) -> Any:
    """With `show=None`, it appears only on a terminal, and only once the work has taken a second."""
    disable = True if jax.process_index() else None if show is None else not show
    return tqdm(
        total=total,
        initial=done,
        desc=label,
        unit=unit,
        unit_scale=total is None or total >= 10**4,
        disable=disable,
        delay=0 if show else 1,
        leave=False,
    )
