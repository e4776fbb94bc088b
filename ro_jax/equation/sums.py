"""Operators that depend on time: sums of terms with coefficients, and stacks of such sums."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._numerics.types import Scalar
from ..operators.base import Operator
from ..operators.composite import Combination, Stack
from ..operators.dense import Dense
from .functions import TimeFunction


class OperatorSum(eqx.Module):
    """Σ_k f_k(t) A_k(t). A coefficient of None is 1."""

    terms: tuple[Operator | TimeFunction, ...]
    coefficients: tuple[TimeFunction | None, ...]

    @property
    def is_constant(self) -> bool:
        return len(self.terms) == 1 and isinstance(self.terms[0], Operator) and self.coefficients[0] is None

    @property
    def height(self) -> int:
        return cast(Operator, self.terms[0]).shape[0]

    def __call__(self, t: Scalar) -> Operator:
        terms = tuple(term if isinstance(term, Operator) else Dense(term(t)) for term in self.terms)
        if len(terms) == 1 and self.coefficients[0] is None:
            return terms[0]
        total = Combination(tuple(1.0 if f is None else f(t) for f in self.coefficients), terms)
        return Dense(total.dense()) if all(isinstance(term, Dense) for term in terms) else total


class OperatorStack(eqx.Module):
    """Jump operators that could not be stacked beforehand."""

    parts: tuple[OperatorSum, ...]

    @property
    def height(self) -> int:
        return sum(part.height for part in self.parts)

    def __call__(self, t: Scalar) -> Operator:
        stack = Stack(tuple(part(t) for part in self.parts))
        return Dense(stack.dense()) if all(isinstance(part, Dense) for part in stack.parts) else stack


class RateVector(eqx.Module):
    """One rate a channel. Channels that share a function evaluate it once."""

    functions: tuple[TimeFunction, ...]
    index: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Inexact[Array, " m"]:
        values = [function(t) for function in self.functions]
        return jnp.stack([values[i] for i in self.index])
