"""The response of a function to a change of its traced values. At zero amplitude, nothing else shows its shape."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.arrays.guarded import divide
from ..._numerics.arrays.irregular import even_times, irregular
from ..._numerics.machine.compiling import Compiled
from ..._numerics.transforms.tracing import concrete, frozen, is_traced
from ..._numerics.types import AnyArray, Scalar
from ..._numerics.user_code.programs import Staged
from ...equation.in_time.functions import Traceable, UserFunction

_SIZING_TIMES = 256
"""The number of times at which a function's size is sampled. Only a rough size is needed."""


class Sensitivity(eqx.Module):
    """The derivative of a function along a fixed, generic direction of the traced arrays that it captures."""

    function: Staged
    moving: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(function: Traceable) -> "Sensitivity":
        staged = function.as_program()
        moving = [i for i, array in enumerate(staged.captured) if is_traced(array) and eqx.is_inexact_array(array)]
        return Sensitivity(jax.tree.map(jnp.asarray, frozen(staged)), tuple(moving))

    def __call__(self, t: Scalar) -> tuple[Array, Array]:
        """Return the value of the function at t, and its derivative along the fixed direction."""

        def with_arrays(*arrays: Array) -> Array:
            captured = dict(enumerate(self.function.captured)) | dict(zip(self.moving, arrays, strict=True))
            return Staged(self.function.program, tuple(captured.values()))(t)

        arrays = [self.function.captured[i] for i in self.moving]
        value, change = jax.jvp(with_arrays, arrays, list(map(_direction, arrays)))
        return value, jnp.nan_to_num(change, posinf=0, neginf=0)


def _direction(array: AnyArray) -> Array:
    """Return a generic tangent that is proportional to each entry, and so independent of units.

    An entry of zero is scaled by the largest entry, or by 1 if all are zero.
    """
    sizes = abs(array)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(initial=0), 1))
    return (sizes * (2 + irregular(*array.shape))).astype(array.dtype)


class _Outline(eqx.Module):
    """A function plus a multiple of its sensitivity. It holds the tables too, so that the scan finds their knots."""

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
    """Return what to scan: the function plus its derivative in its traced values, scaled to a comparable size."""
    if not isinstance(function, Traceable) or not is_traced(function):
        return function
    sensitivity = Sensitivity.of(function)
    return dataclasses.replace(function, function=_Outline(sensitivity, _factor(sensitivity, ts), function.function))


@Compiled
def _factor(sensitivity: Sensitivity, ts: AnyArray) -> Array:
    def sizes(t: Array) -> Array:
        return jnp.stack([abs(jnp.nan_to_num(part, posinf=0, neginf=0)).max() for part in sensitivity(t)])

    value, change = jax.lax.map(sizes, even_times(ts[0], ts[-1], _SIZING_TIMES), batch_size=16).mean(0)
    return jnp.where((value > 0) & (change > 0), 0.1 * divide(value, change), 1)


def hidden_frequency(function: UserFunction, ts: AnyArray) -> Scalar:
    """Return how fast the sensitivity of a constant function varies, in units of the run, and 0 for other functions."""
    if not isinstance(function, Traceable) or not is_traced(function):
        return 0.0
    return concrete(_hidden_frequency(Sensitivity.of(function), ts))


@Compiled
def _hidden_frequency(sensitivity: Sensitivity, ts: AnyArray) -> Array:
    def mixed(t: Array) -> Array:
        return jnp.stack([(part.ravel() * irregular(part.size)).sum() for part in sensitivity(t)])

    count = _SIZING_TIMES * (1 if sensitivity.function.shape else 16)
    values, changes = jax.lax.map(mixed, even_times(ts[0], ts[-1], count), batch_size=_SIZING_TIMES).T
    return jnp.where((values == values[0]).all(), divide(abs(jnp.diff(changes)).sum(), abs(changes).mean()), 0)
