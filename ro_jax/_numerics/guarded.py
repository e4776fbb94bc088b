"""Arithmetic whose value and derivative stay finite at zero."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .platform import on_accelerator
from .precision import real_dtype
from .types import AnyArray, Scalar


def divide(a: Scalar, b: Scalar) -> Array:
    """a / b, but 0 with a finite derivative where b is too small to be squared."""
    xp: ModuleType = jnp if any(isinstance(x, jax.Array) for x in (a, b)) else np
    usable = ~(xp.abs(b) <= np.finfo(real_dtype()).tiny ** 0.5)
    return xp.where(usable, a / xp.where(usable, b, 1), 0)  # pyright: ignore[reportReturnType]


def root(x: AnyArray) -> Array:
    """The square root, with derivative 0 at and below 0."""
    usable = ~(x <= 0)
    return jnp.where(usable, jnp.sqrt(jnp.where(usable, x, 1)), 0)


@jax.custom_jvp
def inverse_root(x: Array) -> Array:
    """1/√x to rounding, for x > 0. On a CPU it is Newton's method from a guess read off the exponent bits,
    because XLA keeps square roots and divisions out of the loops that `fused` makes.
    """
    if on_accelerator():
        return jax.lax.rsqrt(x)
    double = x.dtype == np.float64
    guess = np.int64(0x5FE6EB50C7B537A9) if double else np.int32(0x5F375A86)
    bits = jax.lax.shift_right_logical(jax.lax.bitcast_convert_type(x, guess.dtype), guess.dtype.type(1))
    y = jax.lax.bitcast_convert_type(guess - bits, x.dtype)
    half = x / 2
    for _ in range(4 if double else 3):
        y = y * (1.5 - half * y * y)
    return y


inverse_root.defjvps(lambda tangent, y, x: -0.5 * y**3 * tangent)
