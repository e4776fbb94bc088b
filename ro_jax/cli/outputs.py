"""What a command may write: nothing that it reads, and over an earlier file only if that is one of its own."""

import hashlib
import importlib.util
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._archive import as_path, check_writable, kind_of, write_atomically
from ..equation.types import PathLike

FIGURES = "png", "pdf", "svg"
TABLES = "nc", "csv"


def _file_of(argument: str | None) -> str | None:
    """Of FILE or FILE.py:NAME."""
    path = argument and (argument.rpartition(":")[0] if ".py:" in argument else argument)
    return path if path and as_path(path).is_file() else None


def source_text(problem: str) -> str | None:
    path = _file_of(problem)
    return path and importlib.util.decode_source(as_path(path).read_bytes())


def inputs_of(options: Namespace) -> list[str]:
    return [path for path in map(_file_of, (options.problem, options.phi)) if path is not None]


def check_apart(output: PathLike, others: Iterable[PathLike]) -> None:
    target = as_path(output)
    for other in others:
        path = as_path(other)
        if path == target or (path.exists() and target.exists() and path.samefile(target)):
            raise ValueError(f"{output} cannot be written, since this command also uses it as {other}")


def _is_in_the_way(path: PathLike) -> bool:
    """An empty file, as `mktemp` makes, holds nothing to lose."""
    check_writable(path)
    return as_path(path).exists() and as_path(path).stat().st_size > 0


def check_output(path: PathLike, kind: str, inputs: Iterable[PathLike]) -> None:
    check_apart(path, inputs)
    if _is_in_the_way(path) and (found := kind_of(path)) != kind:
        holds = "is not a result of ro_jax" if found is None else f"holds a {found}"
        raise ValueError(f"{path} exists and {holds}, so a {kind} does not replace it. Choose another, or delete it.")


def check_path(path: str, inputs: Iterable[PathLike] = (), suffixes: Sequence[str] = FIGURES) -> None:
    """For a figure or a table."""
    what = "figure" if suffixes is FIGURES else "table of results"
    if Path(path).suffix[1:].lower() not in suffixes:
        raise ValueError(f"the name of a {what} must end in {' or '.join('.' + name for name in suffixes)}, got {path}")
    check_apart(path, inputs)
    if _is_in_the_way(path) and not (_receipt(path).is_file() and _receipt(path).read_bytes() == _digest(path)):
        raise ValueError(
            f"{path} exists and is not a {what} that ro-jax wrote, or has been changed since. "
            "Choose another, or delete it."
        )


def note_written(path: str) -> None:
    """Only a checksum tells a figure or a table of ours from the user's own, or from one that they have edited."""
    write_atomically(_receipt(path), lambda file: file.write(_digest(path)))


def _receipt(path: str) -> Path:
    return as_path(path).with_name(f".{as_path(path).name[:200]}.sha256")


def _digest(path: str) -> bytes:
    with open(as_path(path), "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()
