"""Checks of plain arguments: counts, choices, keys and save times."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ._numerics import xp
from ._numerics.machine.memory import device_memory, host_memory
from ._numerics.machine.precision import is_double, real_dtype, users_switch
from ._numerics.transforms.tracing import is_traced, known
from ._numerics.types import AnyArray, KeyWords

MAX_SAVE_TIMES = 10**7
"""A longer list of times is almost surely a mistake, and its running sums alone would take gigabytes."""
MAX_DIMENSION = 2**31 - 1
"""The dimension is limited because indices have 32 bits."""


def check_concrete(values: object, message: str) -> None:
    if is_traced(values):
        raise TypeError(message)


def _number(value: Any, name: str, expected: str) -> float:
    check_concrete(value, f"`{name}` must be a concrete number, not a traced value")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be {expected}, got {value!r}")
    return cast(float, value)


def as_count(value: object, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return the value as an int between `least` and `most`. Whole floats such as 1e4 are accepted."""
    value = _number(value, name, "a whole number")
    if not -math.inf < value < math.inf or value != int(value) or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, got {value!r}")
    if value > most:
        raise ValueError(f"`{name}` is {min(value, 10**300):,.16g}, and the limit is {most:,.0f}")
    return int(value)


def as_positive(value: object, name: str) -> float:
    value = _number(value, name, "a positive number")
    if not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, got {value!r}")
    return float(value)


def as_real(value: object, name: str) -> float:
    if math.isnan(number := _number(value, name, "a real number")):
        raise ValueError(f"`{name}` must be a real number, got NaN")
    return float(number)


def check_choice(value: object, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_bytes(needed: float, what: str, remedy: str, *, on_device: bool = False) -> None:
    """Raise an error if `needed` bytes exceed the memory, which is better than being killed an hour into a run."""
    if needed > (limit := device_memory() if on_device else host_memory()):
        where = "a device" if on_device else "this process"
        raise ValueError(
            f"{what} would need {min(needed, 10**300) / 2**30:,.4g} GiB, and the limit is {limit / 2**30:,.3g} GiB, "
            f"the memory of {where}. {remedy}"
        )


def wide_key(key: object) -> list[int] | None:
    """Return all 64 bits of an integer key as two 32-bit words, or None if the key is not an integer."""
    if not isinstance(key, numbers.Integral) or isinstance(key, bool):
        return None
    if not -(2**63) <= int(key) < 2**64:
        raise ValueError(f"`key` must fit in 64 bits, got {key}")
    return [(int(key) >> 32) & 0xFFFFFFFF, int(key) & 0xFFFFFFFF]


def as_key(key: object) -> KeyWords:
    """Return the two 32-bit words of an int or a JAX key.

    An int n stands for `jax.random.key(n)`, which keeps only 32 bits if `jax_enable_x64` is off.
    """
    if (words := wide_key(key)) is not None:
        return np.array([words[0] if is_double() and users_switch() else 0, words[1]], np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    raise TypeError(f"`key` must be an int or one JAX key, got {key!r}")


def as_times(ts: object, name: str = "ts") -> Float[AnyArray, " times"]:
    """Check that the times increase, and return them as a double-precision NumPy array unless they are traced."""
    if isinstance(ts, range):
        as_count(len(ts), f"len({name})", 0, MAX_SAVE_TIMES)
    traced = is_traced(ts)
    try:
        times = xp.atleast_1d(xp.asarray(ts))
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a sequence of real times, got {ts!r}") from error
    if times.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real times, got values of type {times.dtype}")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"`{name}` must be a non-empty list of times, got shape {times.shape}")
    as_count(times.size, f"len({name})", 1, MAX_SAVE_TIMES)
    if not traced:
        return _checked_times(np.array(times, np.float64), name)
    if (values := known(times)) is not None:
        _checked_times(values, name)
    return times.astype(real_dtype())


def _checked_times(times: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(times).all():
        raise ValueError(f"`{name}` must be finite, got NaN or infinity at index {np.argmin(np.isfinite(times))}")
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        i = backwards[0]
        raise ValueError(f"`{name}` must be sorted in increasing order, but {times[i + 1]:g} follows {times[i]:g}")
    return times
