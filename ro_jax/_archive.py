"""The package's file format: an `.npz` of plain arrays with a JSON header, written atomically."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._numerics.types import Json, Scalar

FORMAT_VERSION = 5
"""Any change to the meaning of a file needs a new version, and a conversion in `_old_formats.py`."""


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a file path, got {type(path).__name__}")
    return Path(os.path.realpath(Path(path).expanduser()))


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an error if `path` cannot be written, so that a run fails before its work and not after it."""
    target = as_path(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"cannot write {path}: it names a directory")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only or not a regular file")
    trial = _temporary(target)
    try:
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error


def write_atomically(path: str | os.PathLike[str], write: Callable[[IO[bytes]], object]) -> None:
    """Write a file through a temporary one, so that an earlier file stays intact until the new one is on disk."""
    check_writable(path)
    target = as_path(path)
    temporary = _temporary(target)
    try:
        with open(temporary, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], kind: str, header: Json, arrays: Mapping[str, Scalar]) -> None:
    text = json.dumps({"format": "ro_jax", "version": FORMAT_VERSION, "kind": kind, **header})
    plain: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    # `np.savez` would pickle arrays of objects, and accepts `allow_pickle` only from NumPy 2.2 on.
    if objects := [name for name, array in plain.items() if array.dtype.hasobject]:
        raise TypeError(f"cannot write {path}: `{objects[0]}` is not an array of numbers")
    write_atomically(path, lambda file: np.savez(file, header=np.array(text), **plain))


def header_of(path: str | os.PathLike[str]) -> Json:
    """Return the header of a file of any version, or an empty dict if the file is missing or not a ro_jax file."""
    with (
        contextlib.suppress(OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile, zlib.error),
        zipfile.ZipFile(as_path(path)) as archive,
        archive.open("header.npy") as file,
    ):
        return dict(json.loads(str(np.lib.format.read_array(file))))
    return {}


def kind_of(path: str | os.PathLike[str]) -> str | None:
    return header_of(path).get("kind")


def read(path: str | os.PathLike[str]) -> tuple[Json, dict[str, np.ndarray]]:
    """Return the header and the arrays, converted to the current format. Nothing in the file is ever executed."""
    with open(as_path(path), "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is empty, truncated or not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("header", "{}")))
            if not isinstance(header, dict) or header.get("format") != "ro_jax" or "kind" not in header:
                raise ValueError("it has no ro_jax header")
            version = int(header.get("version", ""))
        except (ValueError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged or is not a ro_jax file: {error}") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this ro_jax reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if version == FORMAT_VERSION:
        return header, arrays
    from ._old_formats import converted

    try:
        return converted(header, arrays, version)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error
