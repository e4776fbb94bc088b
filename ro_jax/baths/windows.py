"""The part of a system that a bath sees: all of it, or on a register the sites within some bonds of its coupling."""

import equinox as eqx
import jax
import numpy as np

from .._numerics.machine.precision import computing
from .._numerics.transforms.tracing import is_traced, nodes_of
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import Constant, Host, TimeFunction
from ..equation.sums import OperatorSum, SiteFunction
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.tensor import Dims, Support, embedded, size_on
from ..sites.operators.site_sum import SiteSum, Term
from ..sites.register import SiteOperator


def supports_of(total: OperatorSum) -> set[Support]:
    locals_ = (term.template if isinstance(term, SiteFunction) else term for term in total.terms)
    return {term.support for local in nodes_of(list(locals_), SiteSum) for term in local.terms}


def _value(function: TimeFunction | None, t: Scalar) -> AnyArray:
    if function is None:
        return np.ones(())
    if isinstance(function, Constant):
        return function.value
    if isinstance(function, Host) and not is_traced(t):
        value = function.sample(np.array([t]))[0]
    elif is_traced(function, t):
        value = function(t)
    else:
        # Levels are found in double precision, whatever that of the call.
        with jax.ensure_compile_time_eval(), computing("double"):
            value = function(t)
    return value if is_traced(value) else np.asarray(value, np.result_type(value.dtype, float))


class Window(eqx.Module):
    """Some of the sites `dims`. Without any `dims`, it is the whole space."""

    dims: Dims = eqx.field(static=True, default=())
    sites: Support = eqx.field(static=True, default=())

    @property
    def levels(self) -> int:
        return size_on(self.dims, self.sites)

    def widened(self, bonds: set[Support]) -> "Window":
        """With the sites that are one bond away."""
        near = (site for bond in bonds if set(bond) & set(self.sites) for site in bond)
        return Window(self.dims, tuple(sorted({*self.sites, *near})))

    def matrix(self, total: OperatorSum, t: Scalar) -> AnyArray:
        """Of the terms that lie within it. It is made in NumPy unless something is traced."""
        pairs = zip(total.terms, total.coefficients, strict=True)
        return sum((self._of_term(term, t) * _value(f, t) for term, f in pairs), np.zeros(()))

    def restricted(self, total: OperatorSum) -> OperatorSum:
        """With the matrices of its constant terms made once, for a `matrix` at many times."""
        terms = (Dense(self._of_term(term, 0.0)) if isinstance(term, Operator) else term for term in total.terms)
        return OperatorSum(tuple(terms), total.coefficients)

    def _of_term(self, term: Operator | TimeFunction | SiteFunction, t: Scalar) -> AnyArray:
        if isinstance(term, TimeFunction):
            return _value(term, t)
        operator = term.filled(_value(term.entries, t)) if isinstance(term, SiteFunction) else term
        if self.dims and isinstance(operator, SiteSum):
            return operator.table([Term(self.sites)], self._place, self.levels)[0]
        return operator.dense() if is_traced(operator) else operator.on_host()

    def _place(self, term: Term) -> Support | None:
        return self.sites if set(term.support) <= set(self.sites) else None

    def placed(self, matrix: AnyArray) -> AnyArray | SiteOperator:
        """As an operator of the whole system."""
        return SiteOperator(self.dims, (self.sites,), (matrix,)) if self.dims else matrix

    def within(self, other: "Window", matrix: AnyArray) -> AnyArray:
        """As a matrix on a wider window."""
        return embedded(matrix, tuple(map(other.sites.index, self.sites)), tuple(self.dims[j] for j in other.sites))
