"""Parts of an equation at many times at once, in NumPy and in double precision. That needs no compilation."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Inexact

from ...operators.base import Operator
from ...operators.generic import GenericStates
from ..sums import OperatorStack, OperatorSum, RateVector, SiteFunction
from .functions import Constant, Table, TimeFunction

Term = Operator | TimeFunction | SiteFunction


class Sampled(NamedTuple):
    """Results have a row for each time, or one for all. `rows` are those of the times in any table."""

    times: np.ndarray
    rows: slice | np.ndarray = slice(None)

    def values(self, function: object) -> Inexact[np.ndarray, "times ..."]:
        """Of a function of time. None is 1."""
        if function is None:
            return np.ones(1, complex)
        if isinstance(function, Constant):
            return np.asarray(function.value, complex)[None]
        if isinstance(function, Table):
            return np.asarray(function.values[self.rows], complex)
        return np.asarray(cast(TimeFunction, function).sample(self.times), complex)

    def rates(self, rates: object) -> Complex[np.ndarray, "times m"]:
        """Of channels that have one each. None is one channel of rate zero."""
        if not isinstance(rates, RateVector):
            return np.zeros((1, 1), complex) if rates is None else self.values(rates)
        return np.stack(np.broadcast_arrays(*map(self.values, rates.functions)), axis=1)[:, list(rates.index)]

    def matrices(self, operators: OperatorSum | OperatorStack) -> Complex[np.ndarray, "times height d"]:
        return self._gathered(operators, self._matrix)

    def means(
        self, operators: OperatorSum | OperatorStack, states: GenericStates
    ) -> Complex[np.ndarray, "times count k"]:
        return self._gathered(operators, lambda term: self._means(term, states))

    def _gathered(self, operators: OperatorSum | OperatorStack, of_term: Callable[[Term], np.ndarray]) -> np.ndarray:
        if isinstance(operators, OperatorSum):
            pairs = zip(operators.coefficients, operators.terms, strict=True)
            return sum((self.values(f)[:, None, None] * of_term(term) for f, term in pairs), np.zeros(()))
        parts = [self._gathered(part, of_term) for part in operators.parts]
        rows = max(map(len, parts))
        return np.concatenate([np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts], axis=1)

    def _matrix(self, term: Term) -> np.ndarray:
        if isinstance(term, SiteFunction):
            return np.array([term.filled(entries).on_host() for entries in self.values(term.entries)])
        return term.on_host()[None] if isinstance(term, Operator) else self.values(term)

    def _means(self, term: Term, states: GenericStates) -> np.ndarray:
        if isinstance(term, Operator):
            return term.means_in(states)[None]
        if isinstance(term, SiteFunction):
            weights = [block.reshape(-1, block.shape[-1]) for block in term.template.entry_weights(states)]
            return (self.values(term.entries) @ np.concatenate(weights))[:, None]
        return states.means(self.values(term))[:, None]
