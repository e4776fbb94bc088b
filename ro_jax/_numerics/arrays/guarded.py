"""Arithmetic whose value and derivative stay finite at zero."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..machine.precision import real_dtype
from ..types import AnyArray, Scalar


def divide(a: Scalar, b: Scalar) -> Array:
    """Return a / b, or 0 with a finite derivative where b is so small that its square underflows."""
    xp: ModuleType = jnp if any(isinstance(x, jax.Array) for x in (a, b)) else np
    usable = ~(xp.abs(b) <= np.finfo(real_dtype()).tiny ** 0.5)
    return xp.where(usable, a / xp.where(usable, b, 1), 0)  # pyright: ignore[reportReturnType]


def root(x: AnyArray) -> Array:
    """Return the square root of x. At and below 0, both the value and the derivative are 0."""
    usable = ~(x <= 0)
    return jnp.where(usable, jnp.sqrt(jnp.where(usable, x, 1)), 0)
