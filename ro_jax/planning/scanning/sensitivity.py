"""What a function would do if its traced values changed. At an amplitude of zero, nothing else shows its shape."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.guarded import divide
from ..._numerics.programs import Staged
from ..._numerics.tracing import frozen, is_traced
from ..._numerics.types import AnyArray, Scalar
from ...equation.functions import Traceable, UserFunction

_SIZING_TIMES = 256


class Sensitivity(eqx.Module):
    """The derivative of a function along a fixed, generic direction of the traced arrays that it captures."""

    function: Staged
    directions: tuple[AnyArray | None, ...]

    @staticmethod
    def of(function: Traceable) -> "Sensitivity":
        staged = function.as_program()

        def direction(array: AnyArray) -> AnyArray | None:
            if not is_traced(array) or not jnp.issubdtype(array.dtype, jnp.inexact):
                return None
            sizes = abs(jnp.asarray(frozen(array)))
            generic = 2 + np.cos(np.arange(array.size) ** 1.5).reshape(array.shape)
            return (generic * jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(initial=0), 1))).astype(
                array.dtype
            )

        return Sensitivity(jax.tree.map(jnp.asarray, frozen(staged)), tuple(map(direction, staged.captured)))

    def __call__(self, t: Scalar) -> tuple[Array, Array]:
        """The value too."""
        rows = [i for i, direction in enumerate(self.directions) if direction is not None]

        def with_arrays(*arrays: Array) -> Array:
            captured = dict(enumerate(self.function.captured)) | dict(zip(rows, arrays, strict=True))
            return Staged(self.function.program, tuple(captured.values()))(t)

        arrays, directions = ([part[i] for i in rows] for part in (self.function.captured, self.directions))
        value, change = jax.jvp(with_arrays, arrays, directions)
        return value, jnp.nan_to_num(change, posinf=0, neginf=0)


class _Outline(eqx.Module):
    """It holds the function's tables too, so that the scan finds their knots."""

    sensitivity: Sensitivity
    factor: Scalar
    tables: object

    def __call__(self, t: Scalar) -> Array:
        return _outlined(self.sensitivity, self.factor, t)


@jax.jit
def _outlined(sensitivity: Sensitivity, factor: Scalar, t: Scalar) -> Array:
    value, change = sensitivity(t)
    return value + factor * change


def outline_of(function: UserFunction, ts: AnyArray) -> UserFunction:
    """What to scan: the function, plus its derivative by its traced values at a like size."""
    if not isinstance(function, Traceable) or not is_traced(function):
        return function
    sensitivity = Sensitivity.of(function)
    return dataclasses.replace(function, function=_Outline(sensitivity, _factor(sensitivity, ts), function.function))


@eqx.filter_jit
def _factor(sensitivity: Sensitivity, ts: AnyArray) -> Array:
    def sizes(t: Array) -> Array:
        return jnp.stack([abs(jnp.nan_to_num(part, posinf=0, neginf=0)).max() for part in sensitivity(t)])

    times = ts[0] + (ts[-1] - ts[0]) * (np.arange(_SIZING_TIMES) + 0.381966) / _SIZING_TIMES
    value, change = jax.lax.map(sizes, times, batch_size=16).mean(0)
    return jnp.where((value > 0) & (change > 0), 0.1 * divide(value, change), 1)
