"""Changes to JAX's settings for the whole process, which last only as long as a call of ours."""

import contextlib
import threading
from collections.abc import Callable, Iterator


class WhileInUse:
    """A context that may be nested, on any threads. The first to enter makes a change, and the last undoes it."""

    def __init__(self, change: Callable[[], Iterator[None]]) -> None:
        self._change = contextlib.contextmanager(change)
        self._undo = contextlib.ExitStack()
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()
