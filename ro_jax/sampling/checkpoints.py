"""Saving the state of a long computation, and resuming only the same computation from it."""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import filelock
import jax
import numpy as np

from .. import _archive
from .._checks import as_key, wide_key
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Json, KeyWords, Scalar
from ..equation.types import KeyLike, PathLike
from ..execution.grid import Spacing
from ..results.identity import Identity, same_times
from .devices import anywhere

_INTERVAL = 5.0
"""The least time in seconds between two writes, which is the work that a killed job loses."""
_WORK_PER_WRITE = 20
"""Work lasts at least this many times as long as a write, which bounds the cost of a slow disk."""
_REMEDY = "Use another `checkpoint` path, or delete the file to start again."


class Storable(Protocol):
    """The state of a computation."""

    def named_arrays(self) -> dict[str, Scalar]: ...


@contextlib.contextmanager
def held(path: PathLike | None) -> Iterator[None]:
    """Lock a checkpoint, since two jobs would overwrite each other's. The system frees the lock of a killed job."""
    with contextlib.ExitStack() as stack:
        if path is not None:
            _archive.check_writable(path)
            target = _archive.as_path(path)
            is_taken = False
            try:
                if jax.process_index() == 0:
                    stack.enter_context(filelock.FileLock(target.with_name(f".{target.name[:200]}.lock"), timeout=0))
            except filelock.Timeout:
                is_taken = True
            if anywhere(is_taken):
                raise ValueError(f"{path} is in use by another job. Wait for that, or use another `checkpoint` path.")
        yield


def stored_precision(path: PathLike | None) -> str | None:
    if path is None or not _archive.as_path(path).exists():
        return None
    return {"float32": "single", "float64": "double"}.get(_archive.read(path)[0].get("identity", {}).get("precision"))


class Checkpoint:
    """The checkpoint file at `path`, if there is one.

    As a context manager it writes the latest state every few seconds, and on leaving for any reason. `settings` are
    those of the computation that began the file, and are empty for a new one.
    """

    def __init__(self, path: PathLike | None, kind: str, key: KeyLike) -> None:
        self.path = path
        self.kind = kind
        self.settings: Json = {}
        self.stored: dict[str, np.ndarray] = {}
        if path is not None and _archive.as_path(path).exists():
            header, self.stored = _archive.read(path)
            if header["kind"] != kind:
                raise ValueError(f"{path} holds a {header['kind']}, not a {kind}. {_REMEDY}")
            self.settings = header.get("identity", {})
        # JAX's switch decides how many bits of an int count. A file that holds all 64 goes on with those.
        wide = wide_key(key)
        self.key: KeyWords = np.array(wide, np.uint32) if wide and wide == self.settings.get("key") else as_key(key)
        self._header: Json = {}
        self._arrays: dict[str, Scalar] = {}
        self._state: Storable | None = None
        self._due = 0.0

    @property
    def resumes(self) -> bool:
        return bool(self.stored)

    def identities(self) -> list[Identity]:
        """Return the stored identity of each equation. A training may have several."""
        found = (Identity.from_arrays(self.stored, f"{member}.") for member in itertools.count())
        return [identity for identity in itertools.takewhile(bool, found) if identity is not None]

    def claim(self, settings: Json, ts: AnyArray, identities: Sequence[Identity], dt: float | None) -> None:
        """Record what is computed, and refuse a file from any other computation. Without a `dt`, any step matches."""
        settings = json.loads(json.dumps(settings)) | {
            "key": np.asarray(self.key).tolist(),
            "precision": real_dtype().name,
        }
        if self.resumes and (differences := self._differences(settings, ts, identities, dt)):
            raise self._mismatch(*differences)
        self._header = settings | {"given_dt": dt}
        self._arrays = {"ts": ts}
        for member, identity in enumerate(identities):
            self._arrays |= identity.arrays(f"{member}.")

    def _differences(self, settings: Json, ts: AnyArray, identities: Sequence[Identity], dt: float | None) -> list[str]:
        """Return the names of what differs. Only the first kind of difference is given, since the rest follow."""
        stored = self.identities()
        for identity in stored:
            identity.check_known(self.path)
        if len(stored) != len(identities):
            return ["the number of equations"]
        differences = [name for name, value in settings.items() if self.settings.get(name) != value]
        differences += [] if dt in (None, self.settings.get("dt"), self.settings.get("given_dt")) else ["dt"]
        if differences or not same_times(ts, self._array("ts")):
            return differences or ["ts"]
        return next(filter(None, map(Identity.differences, identities, stored)), [])

    def _mismatch(self, *differences: str) -> ValueError:
        return ValueError(f"{self.path} belongs to another run: it differs in {', '.join(differences)}. {_REMEDY}")

    def _array(self, name: str) -> np.ndarray:
        if name not in self.stored:
            raise self._mismatch(f"lacking {name}")
        return self.stored[name]

    def spacing(self, member: int = 0) -> Spacing:
        return Spacing(self._array(f"changes.{member}"), self._array(f"limits.{member}"))

    def arrays_like(self, template: Mapping[str, Scalar]) -> dict[str, np.ndarray]:
        """Return the stored arrays that have the names in `template`. They must also have its shapes."""
        if any(name not in self.stored or self.stored[name].shape != np.shape(like) for name, like in template.items()):
            raise self._mismatch("shape of the saved state")
        return {name: self.stored[name] for name in template}

    def note(self, spacings: Sequence[Spacing], **choices: object) -> None:
        """Keep the steps and the other choices that were made for the computation, so that it resumes with them."""
        self._header |= choices | {"dt": float(spacings[0].longest)}
        for member, spacing in enumerate(spacings):
            self._arrays |= {f"changes.{member}": spacing.changes, f"limits.{member}": spacing.limits}

    def update(self, state: Storable) -> None:
        self._state = state
        if time.monotonic() > self._due:
            self._write()

    def _write(self) -> None:
        if self.path is None or self._state is None or jax.process_index():
            return
        began = time.monotonic()
        state, self._state = self._state.named_arrays(), None
        _archive.write(self.path, self.kind, {"identity": self._header}, state | self._arrays)
        self._due = time.monotonic() + max(_INTERVAL, _WORK_PER_WRITE * (time.monotonic() - began))

    def __enter__(self) -> "Checkpoint":
        self._due = time.monotonic() + 1
        return self

    def __exit__(self, *exception: object) -> None:
        self._write()
