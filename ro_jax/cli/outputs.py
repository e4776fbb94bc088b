"""What a command may write: nothing that it reads, and over an earlier file only a result of the same kind."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import filelock

from .._archive import as_path, check_writable, kind_of, write_atomically
from .._numerics.types import Json
from ..equation.types import PathLike
from .problems import assignment

_FIGURE_MARKS = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<svg"}
_MANIFEST = "sweep.json"
_NOT_OF_THE_RESULT = {"command", "traceback", "cores", "distributed", "output", "checkpoint", "over", "problem", "phi"}
_EFFORT = {"ntraj", "target_stderr", "time_limit"}
"""With checkpoints, these may change: each point then goes on from where it was."""


def _file_of(argument: str | None) -> str | None:
    """Of FILE or FILE.py:NAME."""
    path = argument and (argument.rpartition(":")[0] if ".py:" in argument else argument)
    return path if path and as_path(path).is_file() else None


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


def check_figure_path(path: str, inputs: Iterable[PathLike] = ()) -> None:
    suffix = Path(path).suffix[1:].lower()
    if suffix not in _FIGURE_MARKS:
        raise ValueError(
            f"the figure's name must end in {' or '.join('.' + name for name in _FIGURE_MARKS)}, got {path}"
        )
    check_apart(path, inputs)
    if _is_in_the_way(path):
        with open(as_path(path), "rb") as file:
            if _FIGURE_MARKS[suffix] not in file.read(1024):
                raise ValueError(f"{path} exists and is not a figure. Choose another, or delete it.")


def _settings(options: Namespace, kind: str, axis: str) -> Json:
    """All that the points of a sweep share. A file counts by its contents."""

    def known_by(argument: str | None) -> str | None:
        if argument is None or (path := _file_of(argument)) is None:
            return argument
        return hashlib.sha256(as_path(path).read_bytes()).hexdigest() + argument.removeprefix(path)

    settings = {name: value for name, value in vars(options).items() if name not in _NOT_OF_THE_RESULT}
    settings |= {"set": {name: text.strip() for name, text in map(assignment, options.set)}, "over": axis}
    settings["precision"] = options.precision or "double"
    return settings | {"job": kind, "problem": known_by(options.problem), "phi": known_by(options.phi)}


def claim_folder(options: Namespace, kind: str, axis: str) -> None:
    """A folder holds one sweep, and says which. More values may join it, and anything else is refused."""
    folder = as_path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / _MANIFEST
    settings = json.loads(json.dumps(_settings(options, kind, axis)))
    remedy = "Use another folder, or delete this one."
    # The jobs of an array may start at once.
    with filelock.FileLock(folder / ".sweep.lock"):
        # A sweep that failed before its first point has nothing to protect.
        if manifest.exists() and any(folder.glob("*=*.*")):
            stored = json.loads(manifest.read_text())
            free = _EFFORT if options.checkpoint else set()
            if names := [name for name in settings if name not in free and stored.get(name) != settings[name]]:
                raise ValueError(f"{options.output} holds another sweep: it differs in {', '.join(names)}. {remedy}")
            return
        # A point's checkpoint knows its problem, and refuses any other by itself.
        for result in folder.glob("*=*.npz"):
            if not (options.checkpoint and result.with_suffix(".ckpt").exists()):
                raise ValueError(
                    f"{options.output} holds {result.name} of a sweep whose settings are unknown. {remedy}"
                )
        write_atomically(manifest, lambda file: file.write(json.dumps(settings, indent=1).encode()))
