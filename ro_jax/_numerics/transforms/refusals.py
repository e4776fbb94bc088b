"""Derivatives that cannot be given, and the error that says so."""

import equinox as eqx
import jax
from jaxtyping import Array

from ..machine.precision import real_dtype
from ..types import Scalar
from .tracing import frozen, is_traced


class DerivativeError(TypeError):
    """A derivative was asked for that does not exist, or that ro_jax cannot get right.

    Where that depends on values inside `jit`, the same message comes as a runtime error of JAX's.

    Examples:
        >>> def error_bar(rate):
        ...     eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], rate)])
        ...     return ro.unravel(eq, [1, 0], [0, 1], observables=[[1, 0], [0, 0]]).stderr[0, 1]
        >>> try:
        ...     jax.grad(error_bar)(1.0)
        ... except ro.DerivativeError as error:
        ...     print(str(error).partition(".")[0])
        `stderr` and the other estimates of a run's errors have no derivative
    """


def unless(condition: Scalar | bool, message: str, value: Array) -> Array:
    """Return the value, or raise an error if the condition holds. Compiled code raises only if the value is used."""
    condition = frozen(condition)
    if is_traced(condition):
        return eqx.error_if(value, condition, f"ro_jax: {message}")
    if condition:
        raise DerivativeError(message)
    return value


def not_differentiable(value: Array, message: str) -> Array:
    """Return the value, marked so that differentiating it is an error even if no result depends on it."""

    def refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        raise DerivativeError(message)

    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(refuse)
    return identity(value)


def anchor_of(tree: object) -> Scalar:
    """Return one number that has a derivative if any array in `tree` does."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf))
    return sum(array.real.sum().astype(real_dtype()) for array in arrays)
