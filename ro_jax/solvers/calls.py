"""The wrapper around every call of a solver, which sets the precision and locks the checkpoint."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

from .._checks import check_choice
from .._numerics.machine.precision import PRECISIONS, computing, is_transformed, precision
from ..equation.types import PathLike
from ..errors import warn
from ..sampling.checkpoints import held, stored_precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def solving(asked: object, checkpoint: PathLike | None) -> Iterator[None]:
    """Lock the checkpoint, and compute in the precision that the user or the checkpoint asks for."""
    with held(checkpoint), computing(_precision(asked, checkpoint)):
        yield


def for_caller(result: Result) -> Result:
    """Return the result with NumPy arrays, which are safe in either precision. A traced result is unchanged."""
    return result if is_transformed() else jax.tree.map(_on_host, result)


def solver(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function in `solving` and `for_caller`, using any `precision` and `checkpoint` keywords of the call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        with solving(named.get("precision"), cast(PathLike | None, named.get("checkpoint"))):
            return for_caller(function(*args, **named))

    return call


def _precision(asked: Any, checkpoint: PathLike | None) -> str | None:
    if asked is not None:
        check_choice(asked, "precision", PRECISIONS)
    if is_transformed():
        if asked not in (None, precision()):
            raise ValueError(
                f"under `jit`, `vmap` and `grad` the precision is JAX's, which is {precision()}. Leave out "
                f'precision="{asked}", and call jax.config.update("jax_enable_x64", {asked == "double"}) first.'
            )
        return None
    stored = stored_precision(checkpoint)
    if (asked, stored) == ("double", "single"):
        warn(f"{checkpoint} was started in single precision, and goes on in that. Start a new checkpoint for double.")
    return stored or asked


def _on_host(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
