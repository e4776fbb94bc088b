"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax
from tqdm import tqdm

_COMPILATION = "/jax/core/compile/backend_compile_duration"
"""JAX reports this event as a number when a compilation starts, and as a duration when it ends."""
_TICK = 0.25
"""The time in seconds between two checks for a running compilation."""


class Progress(NamedTuple):
    """How far a job is. `total` is None while it is unknown."""

    done: int
    total: int | None
    note: str = ""


def progress_bar(show: bool | None, start: Progress, label: str, unit: str) -> tqdm:
    """Return a progress bar. With `show=None` it appears only on a terminal, once the work has taken a second."""
    return tqdm(
        total=start.total,
        initial=start.done,
        desc=label,
        unit=unit,
        unit_scale=start.total is None or start.total >= 10**4,
        disable=_hidden(show),
        delay=0 if show else 1,
        leave=False,
    )


def _hidden(show: bool | None) -> bool:
    return bool(jax.process_index()) or not (getattr(sys.stderr, "isatty", bool)() if show is None else show)


@contextlib.contextmanager
def compilations_shown(show: bool | None) -> Iterator[None]:
    """Show "compiling" and the elapsed time during compilations, when a progress bar is stalled or not yet shown."""
    if _hidden(show):
        yield
        return
    running: list[str] = []
    ended = threading.Event()

    def begin(event: str, value: float, **_: object) -> None:
        if event == _COMPILATION:
            running.append(event)

    def end(event: str, duration_secs: float, **_: object) -> None:
        if event in running:
            running.remove(event)

    def watch() -> None:
        while not ended.wait(_TICK):
            if running:
                with tqdm(bar_format="compiling: {elapsed}", delay=0 if show else 1, leave=False, miniters=0) as line:
                    while running and not ended.wait(_TICK):
                        line.update(0)

    jax.monitoring.register_scalar_listener(begin)
    jax.monitoring.register_event_duration_secs_listener(end)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        jax.monitoring.unregister_scalar_listener(begin)
        jax.monitoring.unregister_event_duration_listener(end)
        watcher.join()
