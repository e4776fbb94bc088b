"""What a command may write: nothing that it reads, and over an earlier file only a result of the same kind."""

import importlib.util
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path

from .._archive import as_path, check_writable, kind_of
from ..equation.types import PathLike

FIGURES = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<svg"}
TABLES = {"nc": b"ro_jax", "csv": b"stderr"}
"""By the suffix, what a file of ours has near its start."""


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


def check_path(path: str, inputs: Iterable[PathLike] = (), marks: Mapping[str, bytes] = FIGURES) -> None:
    """For a figure or a table."""
    suffix, what = Path(path).suffix[1:].lower(), "figure" if marks is FIGURES else "table of results"
    if suffix not in marks:
        raise ValueError(f"the name of a {what} must end in {' or '.join('.' + name for name in marks)}, got {path}")
    check_apart(path, inputs)
    if _is_in_the_way(path):
        with open(as_path(path), "rb") as file:
            if marks[suffix] not in file.read(2**16):
                raise ValueError(f"{path} exists and is not a {what}. Choose another, or delete it.")
