"""The floating-point types in force, and the scope in which a call chooses them."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax._src import dtypes
from jax.extend.core import get_opaque_trace_state

from .settings import WhileInUse

PRECISIONS = ("double", "single")
DOUBLE_EPSILON = float(np.finfo(np.float64).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
USE_DOUBLE = (
    'Leave out precision="single"; or under `jit`, `vmap` and `grad`, first call '
    'jax.config.update("jax_enable_x64", True).'
)

_users_switch: ContextVar[bool | None] = ContextVar("users_switch", default=None)
"""During a call of the package, this holds the value that `jax_enable_x64` has outside the call."""


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def is_double() -> bool:
    return real_dtype() == np.float64


def precision() -> str:
    return "double" if is_double() else "single"


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def rounding_of(dtype: np.dtype) -> float:
    """Return the machine epsilon of a user's numbers, which still limits their accuracy after they are widened."""
    return float(np.finfo(dtype if dtype.kind in "fc" else float).eps)


def is_transformed() -> bool:
    """Return whether the caller is inside `jit`, `vmap` or `grad`.

    The caller's arguments do not show that, since a closure may hold a tracer.
    """
    here = get_opaque_trace_state()
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return here != get_opaque_trace_state()


def users_switch() -> bool:
    """Return whether `jax_enable_x64` is on in the user's own code, outside any call of the package."""
    return is_double() if (outside := _users_switch.get()) is None else outside


@contextlib.contextmanager
def computing(chosen: str | None = None) -> Iterator[None]:
    """Run the body in the chosen precision. None means double, unless a transformation or an outer call has set it.

    Users' functions are traced in here too, so their matrix products are not rounded to ten bits on a GPU.
    """
    keeps = chosen is None and (_users_switch.get() is not None or is_transformed())
    double = is_double() if keeps else chosen != "single"
    token = _users_switch.set(users_switch())
    try:
        with _precisions_apart, jax.enable_x64(double), jax.default_matmul_precision("highest"):
            yield
    finally:
        _users_switch.reset(token)


def unrounded(function: Callable[[], jax.Array]) -> Any:
    """Return `function()` in the precision of a solver, as a NumPy array if the caller's JAX would round it."""
    with computing():
        value = function()
    return value if value.dtype == jax.dtypes.canonicalize_dtype(value.dtype) else np.asarray(value)


@WhileInUse
def _precisions_apart() -> Iterator[None]:
    """Keep JAX's single- and double-precision copies of a NumPy array apart during a call.

    JAX caches its copy by the array alone, and returns it in the other precision too. An array that both the user's
    code and ours capture would then be rounded, or fail to compile. So the copies are cached here, by array and type.
    JAX's public table of conversions would also work, but an entry in it can never be removed.
    """
    own = dtypes.canonicalize_value
    typed = type(own(np.zeros(1)))
    originals, copies = weakref.WeakValueDictionary(), weakref.WeakValueDictionary()

    def converted(value: Any) -> Any:
        if type(value) not in (np.ndarray, np.matrix):
            return own(value)
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        key = id(value), dtype
        if originals.get(key) is not value or (copy := copies.get(key)) is None:
            originals[key] = value
            copies[key] = copy = typed(np.asarray(value, dtype))
        return copy

    dtypes.canonicalize_value = converted
    try:
        yield
    finally:
        dtypes.canonicalize_value = own
