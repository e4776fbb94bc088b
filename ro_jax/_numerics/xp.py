"""NumPy's functions, or JAX's of the same name where an argument is traced. Use it as `xp.where(...)`.

Planning and statistics are written once with these. What is known then stays on the host, in double precision, and
needs no compilation, even beside other values that a JAX transformation has made abstract.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .machine import platform
from .transforms.tracing import is_traced

_AT_FULL_PRECISION = {"matmul": platform.matmul, "einsum": platform.einsum}


def __getattr__(name: str) -> Callable[..., Any]:
    return _either(name)


@functools.cache
def _either(name: str) -> Callable[..., Any]:
    if name.startswith("_"):
        raise AttributeError(name)
    in_numpy = getattr(np, name, None) or getattr(np.linalg, name)
    in_jax = _AT_FULL_PRECISION.get(name) or getattr(jnp, name, None) or getattr(jnp.linalg, name)

    def function(*args: object, **options: object) -> Any:
        if is_traced(args, options):
            return in_jax(*args, **options)
        # NumPy would hand some calls back to the methods of a JAX array.
        return in_numpy(*(np.asarray(a) if isinstance(a, jax.Array) else a for a in args), **options)

    return function


def rows(array: Any, index: Any) -> Any:
    """Return `array[index]`, also for a NumPy array with a traced index."""
    return (jnp.asarray(array) if is_traced(index) else array)[index]


def largest_at(values: Any, index: Any, others: Any) -> Any:
    """Return `values` with each entry raised to the largest of the `others` whose `index` points at it."""
    if is_traced(values, index, others):
        return jnp.asarray(values).at[index].max(others)
    raised = np.array(values)
    np.maximum.at(raised, index, others)
    return raised


def distinct(values: Any) -> Any:
    """Return the values sorted. Repeats are dropped unless they are traced, as compiled code cannot change a length."""
    return jnp.sort(values) if is_traced(values) else np.unique(values)
