"""Operators that depend on time, as their means in generic states, in NumPy and in double precision."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Inexact

from ...equation.functions import Constant, Table, TimeFunction, UserFunction
from ...equation.sums import OperatorStack, OperatorSum, SiteFunction
from ...operators.base import Operator
from ...operators.generic import GenericStates


class Sampled(NamedTuple):
    """Results have a row for each time, or one for all. `rows` are those of the times in any table."""

    states: GenericStates
    times: np.ndarray
    rows: slice = slice(None)

    def values(self, function: object) -> Inexact[np.ndarray, "times ..."]:
        """Of a function of time. None is 1."""
        if function is None:
            return np.ones(1, complex)
        if isinstance(function, Constant):
            return np.asarray(function.value, complex)[None]
        if isinstance(function, Table):
            return np.asarray(function.values[self.rows], complex)
        return np.asarray(cast(UserFunction, function).sample(self.times), complex)

    def means(self, operators: OperatorSum | OperatorStack) -> Complex[np.ndarray, "times count k"]:
        if isinstance(operators, OperatorSum):
            return self._added(operators, [self._means_of_term(term) for term in operators.terms])
        parts = list(map(self.means, operators.parts))
        rows = max(map(len, parts))
        return np.concatenate([np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts], axis=1)

    def matrices(self, total: OperatorSum) -> Complex[np.ndarray, "times m m"]:
        terms = [term.on_host()[None] if isinstance(term, Operator) else self.values(term) for term in total.terms]
        return self._added(total, terms)

    def _added(self, total: OperatorSum, terms: list[np.ndarray]) -> np.ndarray:
        pairs = zip(total.coefficients, terms, strict=True)
        return sum((self.values(f)[:, None, None] * term for f, term in pairs), np.zeros(()))

    def _means_of_term(self, term: Operator | TimeFunction | SiteFunction) -> np.ndarray:
        if isinstance(term, Operator):
            return term.means_in(self.states)[None]
        if isinstance(term, SiteFunction):
            weights = [block.reshape(-1, block.shape[-1]) for block in term.template.entry_weights(self.states)]
            return (self.values(term.entries) @ np.concatenate(weights))[:, None]
        return self.states.means(self.values(term))[:, None]
