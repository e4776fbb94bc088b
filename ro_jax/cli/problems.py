"""From the words of a command line to a model, a Φ and numbers."""

import ast
import dataclasses
import inspect
import math
import operator
import runpy
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import models, phi
from ..io.storage import load
from ..learning.fit import Fit
from ..phi.base import PhiLike

PHI_NAMES = {
    "orthogonal": phi.Orthogonal,
    "zero": phi.Zero,
    "fixed-basis": phi.FixedBasis,
    "local": phi.Local,
    "counting": phi.Counting,
    "diffusive": phi.Diffusive,
}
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
        return evaluate(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, KeyError, ZeroDivisionError):
        raise ValueError(f"{text!r} is not a number. Write it like 0.5, 1e6 or 3*pi/8.") from None


def numbers(text: str) -> list[Any]:
    """A list a,b,c, or start:stop:count for even steps that include both ends."""
    if ":" not in text:
        return [number(part) for part in text.split(",")]
    parts = [number(part) for part in text.split(":")]
    if len(parts) != 3 or not 1 <= parts[2] <= 10**7 or parts[2] != int(parts[2]):
        raise ValueError(f"{text!r} must be start:stop:count, with a whole count")
    values = np.linspace(parts[0], parts[1], int(parts[2])).tolist()
    whole = all(isinstance(part, int) for part in parts[:2]) and all(value == int(value) for value in values)
    return list(map(int, values)) if whole else values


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


def build_model(source: object, options: Namespace, **overrides: object) -> models.Model:
    signature = inspect.signature(source) if callable(source) else inspect.Signature()
    words = [name for name, parameter in signature.parameters.items() if isinstance(parameter.default, str)]
    parameters = {name: text if name in words else number(text) for name, text in map(assignment, options.set)}
    parameters |= overrides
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


def find_phi(text: str | None) -> PhiLike | None:
    if text is None:
        return None
    if text in PHI_NAMES:
        return PHI_NAMES[text]()
    if ".py:" in text:
        return _from_file(*text.rsplit(":", 1))
    if not Path(text).exists():
        raise ValueError(
            f"--phi must be {', '.join(PHI_NAMES)}, a saved Φ or FILE.py:NAME, and there is no file {text}"
        )
    saved = load(text)
    return saved.phi if isinstance(saved, Fit) else saved
