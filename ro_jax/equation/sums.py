"""Operators that depend on time: sums of terms with coefficients, and stacks of such sums."""

import itertools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.transforms.tracing import map_nodes
from .._numerics.types import AnyArray, Scalar, Tree
from ..operators.base import Operator
from ..operators.composite import Combination, Stack
from ..operators.dense import Dense
from ..operators.on_sites import LocalSum
from .in_time.functions import TimeFunction


class SiteFunction(eqx.Module):
    """A function of time that returns a site operator. `template` fixes the sites, and `entries` gives the matrices."""

    template: LocalSum
    entries: TimeFunction

    @property
    def shape(self) -> tuple[int, int]:
        return self.template.shape

    def filled(self, entries: AnyArray) -> LocalSum:
        """Return the template with the matrices of its terms taken from one vector of entries."""
        leaves, structure = jax.tree.flatten(self.template)
        ends = itertools.accumulate(leaf.size for leaf in leaves)
        parts = [entries[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        return jax.tree.unflatten(structure, parts)

    def __call__(self, t: Scalar) -> LocalSum:
        return self.filled(self.entries(t))


class OperatorSum(eqx.Module):
    """The operator Σ_k f_k(t) A_k(t). A coefficient of None stands for 1."""

    terms: tuple[Operator | TimeFunction | SiteFunction, ...]
    coefficients: tuple[TimeFunction | None, ...]

    @property
    def is_constant(self) -> bool:
        return len(self.terms) == 1 and isinstance(self.terms[0], Operator) and self.coefficients[0] is None

    @property
    def height(self) -> int:
        return cast(Operator, self.terms[0]).shape[0]

    def __call__(self, t: Scalar) -> Operator:
        values = (term if isinstance(term, Operator) else term(t) for term in self.terms)
        terms = tuple(value if isinstance(value, Operator) else Dense(value) for value in values)
        if len(terms) == 1 and self.coefficients[0] is None:
            return terms[0]
        total = Combination(tuple(1.0 if f is None else f(t) for f in self.coefficients), terms)
        return Dense(total.dense()) if all(isinstance(term, Dense) for term in terms) else total


class OperatorStack(eqx.Module):
    """A stack that is assembled at each time, for operators that could not be stacked beforehand."""

    parts: tuple[OperatorSum, ...]

    @property
    def height(self) -> int:
        return sum(part.height for part in self.parts)

    def __call__(self, t: Scalar) -> Operator:
        stack = Stack(tuple(part(t) for part in self.parts))
        return Dense(stack.dense()) if all(isinstance(part, Dense) for part in stack.parts) else stack


class RateVector(eqx.Module):
    """The rates of all channels as a function of time. A function that channels share is evaluated once."""

    functions: tuple[TimeFunction, ...]
    index: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Inexact[Array, " m"]:
        values = [function(t) for function in self.functions]
        if len(self.index) > 32:
            return jnp.stack(values)[np.array(self.index)]
        return jnp.stack([values[i] for i in self.index])


def on_whole_space(tree: Tree) -> Tree:
    """Return the pytree with sparse matrices in place of its constant site operators."""

    def convert(total: OperatorSum) -> OperatorSum:
        terms = tuple(term.sparse() if isinstance(term, LocalSum) else term for term in total.terms)
        return OperatorSum(terms, total.coefficients)

    return map_nodes(convert, tree, OperatorSum)
