"""The folder of a sweep: what it was run with, the state of each point, and the locks by which processes share it."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from .. import _old_formats
from .._archive import FORMAT_VERSION, as_path, header_of, write_atomically
from .._numerics.types import Json
from ..equation.types import PathLike
from .axes import Axis, check_size, recorded

_MANIFEST = "sweep.json"
_PATIENCE = 0.02
"""Seconds to wait for a point. A look at its state holds its lock too, for far less than this."""
REMEDY = "Use another folder, or delete this one."


def write_json(path: Path, contents: Json) -> None:
    write_atomically(path, lambda file: file.write(json.dumps(contents, indent=1, ensure_ascii=False).encode()))


@dataclasses.dataclass(frozen=True)
class Folder:
    """`description` is empty if the folder does not say what it was run with."""

    path: Path
    axes: list[Axis]
    description: Json

    @staticmethod
    def read(given: PathLike) -> "Folder":
        path = as_path(given)
        if not (path / _MANIFEST).exists():
            return Folder(path, [_read_axis(**_old_formats.axis_of_names(path)).in_order()], {})
        try:
            description = json.loads((path / _MANIFEST).read_bytes())
            version = int(description["version"])
            axes = [_read_axis(**_old_formats.converted_axis(axis, version)) for axis in description.pop("axes")]
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path / _MANIFEST} is damaged: {type(error).__name__}: {error}") from error
        if version > FORMAT_VERSION:
            raise ValueError(f"{given} has format version {version}, and this ro_jax reads up to {FORMAT_VERSION}.")
        check_size([len(axis.rows) for axis in axes])
        return Folder(path, axes, description)

    @staticmethod
    @contextlib.contextmanager
    def opened(given: PathLike) -> Iterator["Folder | None"]:
        """What it holds, if that is worth protecting. The jobs of an array, which start at once, take turns in here."""
        path = as_path(given)
        (path / ".locks").mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(path / ".locks" / _MANIFEST):
            _look_again(path)
            has_work = any(path.glob("*=*.npz")) or any(path.glob("*=*.ckpt"))
            if not (path / _MANIFEST).exists():
                yield Folder.read(path) if has_work else None
                return
            folder = Folder.read(path)
            # A sweep whose every point has failed may be run again with other settings.
            is_void = not has_work and any(path.glob("*.failed")) and not folder.running()
            yield None if is_void else folder
            for record in path.glob("*.failed") if is_void else ():
                record.unlink()

    def extended(self, axes: Sequence[Axis]) -> list[Axis]:
        """Its own axes in their order, with the values of the same axes added."""
        given = {axis.names: axis for axis in axes}
        if given.keys() != {axis.names for axis in self.axes}:
            own = " × ".join(", ".join(axis.names) for axis in self.axes)
            raise ValueError(f"{self.path} holds another sweep: it differs in over, which was {own}. {REMEDY}")
        joined = [axis.including(given[axis.names]) for axis in self.axes]
        check_size([len(axis.rows) for axis in joined])
        if any(axis.shares_a_file for axis in joined):
            raise ValueError(f"{self.path} holds a value that differs from a new one only in capitals. {REMEDY}")
        return joined

    def write(self) -> None:
        axes = [{"names": axis.names, "values": [list(map(_stored, row)) for row in axis.rows]} for axis in self.axes]
        write_json(
            self.path / _MANIFEST, {"format": "ro_jax", "version": FORMAT_VERSION, **self.description, "axes": axes}
        )

    def file(self, name: str, suffix: str = "npz") -> Path:
        return self.path / f"{name}.{suffix}"

    def notes(self, name: str) -> Json:
        """What a finished point tells of its run."""
        return header_of(self.file(name)).get("point", {})

    def error(self, name: str) -> str | None:
        try:
            return json.loads(self.file(name, "failed").read_bytes())["error"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError):
            return f"the record of its failure, {name}.failed, is damaged"

    @contextlib.contextmanager
    def claimed(self, name: str, patience: float = _PATIENCE) -> Iterator[bool]:
        """Whether the point is this process's. The system frees the lock of one that is killed."""
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.path / ".locks" / name).acquire(patience, _PATIENCE / 4))
            except filelock.Timeout:
                yield False
            else:
                _look_again(self.path)
                yield True

    def running(self) -> set[str]:
        def is_taken(name: str) -> bool:
            # A colleague's folder may be read but not locked.
            with contextlib.suppress(OSError), self.claimed(name, 0) as is_free:
                return not is_free
            return False

        return set(filter(is_taken, (lock.name for lock in self.path.glob(".locks/*=*"))))


def _stored(value: object) -> object:
    return [value.real, value.imag] if isinstance(value, complex) else recorded(value)


def _read_axis(names: list[str], values: list[list[Any]], *, rounded: bool = False) -> Axis:
    rows = [tuple(complex(*value) if isinstance(value, list) else value for value in row) for row in values]
    return dataclasses.replace(Axis.named(tuple(names), rows), rounded=rounded)


def _look_again(path: Path) -> None:
    """NFS remembers for up to a minute that a file was missing, unless its folder is opened."""
    os.scandir(path).close()
