"""From the words of a command line to a model, a Φ and numbers."""

import ast
import dataclasses
import inspect
import itertools
import math
import operator
import runpy
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._checks import MAX_SAVE_TIMES, as_count
from .._numerics.types import Json
from ..io.axes import check_size
from ..io.study import Sweep
from ..phi.base import PhiLike
from ..sweeps.jobs import phi_from

_CONSTANTS = {"true": True, "false": False, "none": None}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def named_models() -> dict[str, Callable[..., models.Model]]:
    return {name: getattr(models, name) for name in models.__all__ if name != "Model"}


def number(text: str) -> Any:
    """A number, or arithmetic on numbers and pi, such as 3*pi/8."""

    def evaluate(node: ast.AST) -> Any:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | complex):
            return node.value
        if isinstance(node, ast.Name) and node.id in ("pi", "π", "inf"):
            return math.inf if node.id == "inf" else math.pi
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](evaluate(node.left), evaluate(node.right))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](evaluate(node.operand))
        raise SyntaxError

    try:
        return evaluate(ast.parse(text.strip().replace("−", "-"), mode="eval").body)
    except (SyntaxError, KeyError, ZeroDivisionError):
        raise ValueError(f"{text!r} is not a number. Write it like 0.5, 1e6 or 3*pi/8.") from None


def _items(text: str) -> list[str]:
    """Of a,b,c, which may stand in brackets and end in a comma."""
    return [
        part.strip() for part in text.strip().removeprefix("[").removesuffix("]").strip().removesuffix(",").split(",")
    ]


def _range(text: str) -> tuple[Any, Any, int, bool]:
    """The start, the stop, the count, and whether the ratios are even."""
    words = text.split(":")
    is_log = words[-1].strip().lower() == "log"
    parts = [number(word) for word in words[: len(words) - is_log]]
    if len(parts) != 3 or not 1 <= parts[2] < math.inf or parts[2] != int(parts[2]):
        raise ValueError(f"{text!r} must be START:STOP:COUNT or START:STOP:COUNT:log, with a whole count")
    if is_log and not parts[0] * parts[1] > 0:
        raise ValueError(f"{text!r} is logarithmic, so its ends must have one sign, and neither may be 0")
    return parts[0], parts[1], as_count(parts[2], "COUNT", 1, MAX_SAVE_TIMES), is_log


def numbers(text: str) -> list[Any]:
    """A list a,b,c; or start:stop:count for even steps that include both ends, and with :log for even ratios."""
    if ":" not in text:
        return list(map(number, _items(text)))
    start, stop, count, is_log = _range(text)
    values = (np.geomspace if is_log else np.linspace)(start, stop, count).tolist()
    # Rounding must not make 8 of 7.999999999999999, nor 0 of 1e-17.
    if is_log:
        values = [float(f"{value:.14g}") for value in values[:-1]] + values[-1:]
    values = [value if is_log or abs(value) > 1e-15 * abs(start) else 0.0 for value in values]
    whole = isinstance(start, int) and isinstance(stop, int) and all(value == int(value) for value in values)
    return list(map(int, values)) if whole else values


def value_of(text: str, default: object = None) -> Any:
    """Text where the argument's default is text, a number where it is a number, and otherwise whichever it reads as."""
    word = text.strip()
    if isinstance(default, str):
        return word
    if word.lower() in _CONSTANTS:
        return _CONSTANTS[word.lower()]
    try:
        return number(word)
    except ValueError:
        if isinstance(default, int | float | complex) or not word:
            raise
        return word


def _defaults(source: object) -> Json:
    signature = inspect.signature(source) if callable(source) else inspect.Signature()
    return {name: parameter.default for name, parameter in signature.parameters.items()}


def parameters_of(source: object, options: Namespace) -> Json:
    return {name: value_of(text, _defaults(source).get(name)) for name, text in map(assignment, options.set)}


def grid_of(source: object, groups: Sequence[Sequence[str]]) -> dict[tuple[str, ...], list[Any]]:
    """From each `--over`, with the `--with` that follow it."""
    defaults = {"key": 0} | _defaults(source)
    assigned = [list(map(assignment, group)) for group in groups]

    def is_range(name: str, text: str) -> bool:
        return ":" in text and not isinstance(defaults.get(name), str)

    def values(name: str, text: str) -> list[Any]:
        return numbers(text) if is_range(name, text) else [value_of(item, defaults.get(name)) for item in _items(text)]

    lengths = [
        {_range(text)[2] if is_range(name, text) else len(_items(text)) for name, text in group} for group in assigned
    ]
    check_size(list(map(max, lengths)))
    names = [name for group in assigned for name, _ in group]
    for group, counts in zip(assigned, lengths, strict=True):
        if len(counts) > 1:
            raise ValueError(f"{' and '.join(dict(group))} move together, and need the same number of values")
        if twice := [name for name, _ in group if names.count(name) > 1]:
            raise ValueError(f"{twice[0]} is swept twice. Give all its values at once.")
    return {tuple(dict(group)): list(zip(*itertools.starmap(values, group), strict=True)) for group in assigned}


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip().isidentifier():
        raise ValueError(f"{text!r} must be NAME=VALUE")
    return name.strip(), value


def _from_file(path: str, name: str) -> Any:
    if not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        names = runpy.run_path(path, run_name="ro_jax_problem")
    except Exception as error:
        raise ValueError(f"{path} failed: {type(error).__name__}: {error}") from error
    if name not in names:
        raise ValueError(f"{path} must define `{name}`: a `ro.models.Model`, or a function that returns one")
    return names[name]


def find_model(problem: str) -> object:
    """A model's function by name, or what FILE.py or FILE.py:NAME defines."""
    path, _, name = problem.rpartition(":") if ".py:" in problem else (problem, "", "model")
    if path.endswith(".py"):
        return _from_file(path, name)
    if problem not in named_models():
        raise ValueError(f"there is no model {problem!r}. `ro-jax models` lists them; a file's name must end in .py.")
    return named_models()[problem]


def build_model(source: object, options: Namespace) -> models.Model:
    signature = inspect.signature(source) if callable(source) else inspect.Signature()
    parameters = parameters_of(source, options)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        raise ValueError(
            f"{options.problem} takes {', '.join(signature.parameters) or 'no parameters'}: {error}"
        ) from None
    model = source(**parameters) if callable(source) else source
    if not isinstance(model, models.Model):
        raise TypeError(f"{options.problem} must give a `ro.models.Model`, got {type(model).__name__}")
    return model if options.times is None else dataclasses.replace(model, ts=numbers(options.times))


def find_phis(text: str | None) -> PhiLike | Sweep | None:
    return _from_file(*text.rsplit(":", 1)) if text is not None and ".py:" in text else phi_from(text)


def find_phi(text: str | None) -> PhiLike | None:
    if isinstance(phi := find_phis(text), Sweep):
        raise ValueError(f"{text} is a folder, which only a sweep can take as --phi. Name one of its files.")
    return phi
