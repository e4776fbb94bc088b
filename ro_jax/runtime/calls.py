"""What every solver's call is wrapped in: its precision, and the lock on its checkpoint."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

from .._checks import check_choice
from .._numerics.machine.precision import PRECISIONS, computing, is_transformed, precision
from ..equation.types import PathLike
from ..errors import warn
from .checkpoints import held, stored_precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def solver(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function with the keyword `precision`, and perhaps `checkpoint`. The result holds no array that would
    trouble code in another precision.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        path = cast(PathLike | None, named.get("checkpoint"))
        with held(path), computing(_precision(named.get("precision"), path)):
            result = function(*args, **named)
        return result if is_transformed() else jax.tree.map(_on_host, result)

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
