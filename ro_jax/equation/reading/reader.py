"""Reads coefficients and time-dependent operators in all the forms that users may write."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias, TypeGuard, cast

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from ..._checks import as_times
from ..._numerics import xp
from ..._numerics.machine.precision import DOUBLE_EPSILON, rounding_of
from ..._numerics.transforms.tracing import is_traced
from ..._numerics.types import AnyArray
from ...operators.base import Operator
from ...operators.dense import Dense
from ...operators.on_sites import LocalSum, OnSites
from ...operators.sparse import Sparse
from ...operators.tensor import Dims
from ..in_time.derived import Derivation, Derived
from ..in_time.functions import (
    Constant,
    Host,
    Identified,
    TimeFunction,
    Traceable,
    TracedParts,
    UserFunction,
    hashable,
    untraceable_error,
)
from ..sums import OperatorStack, OperatorSum, SiteFunction
from ..types import Matrix, PeerObject, TimesLike
from . import foreign
from .arguments import bind
from .arrays import as_array, as_matrix, check_square, is_sparse, plain, rounding_in, shape_of, stack_matrices
from .closures import compared_values, recording_edges, trace_function, traced_edges_outside_fields
from .site_inputs import SiteObservableInput, SiteOperatorInput
from .structure import Structure

MAX_FUNCTION_DIMENSION = 1024
"""A function that returns a matrix is held dense and scanned at hundreds of times, which limits its dimension."""
_TRIAL_TIMES = (0.0, 1.0, 1e-3, 1e-9, 10.0, 1e3)
"""A function is first tried at these times, since it may be singular at 0 and its unit of time is unknown."""
BATH_ADVICE = "For the `a_ops` of `brmesolve`, use `MasterEquation.from_baths`."


Converted: TypeAlias = Matrix | OperatorSum
"""A converted operator is a matrix if it is constant, and otherwise a sum of terms."""


def _first_value(function: Callable[..., object], name: str) -> Matrix | None:
    """Return a function's value at the first trial time in its domain, or None if there is no such time."""
    for t in _TRIAL_TIMES:
        try:
            with np.errstate(all="ignore"):
                return plain(function(t))
        except jax.errors.JAXTypeError as error:
            raise untraceable_error(name) from error
        except (ArithmeticError, ValueError, IndexError):
            continue
    return None


def _first_site_operator(function: Callable[..., object]) -> SiteOperatorInput | None:
    """Return a function's value at the first trial time in its domain, or None unless that is a site operator."""
    for t in _TRIAL_TIMES:
        # `Reader.function` reports any real fault.
        with contextlib.suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            value = function(t)
            return value if isinstance(value, SiteOperatorInput) else None
    return None


def _merge_site_terms(pairs: list[tuple[object, object, str]]) -> list[tuple[object, object, str]]:
    """Return the terms after adding site operators that share a coefficient, which keeps compiled code short."""
    merged: dict[Hashable, tuple[object, object, str]] = {}
    for position, (item, factor, label) in enumerate(pairs):
        key = (item.dims, id(factor)) if isinstance(item, SiteOperatorInput) else position
        merged[key] = (
            cast(SiteOperatorInput, item) + cast(SiteOperatorInput, merged[key][0]) if key in merged else item,
            factor,
            label,
        )
    return list(merged.values())


def _is_scalar(value: object) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def _is_row(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_scalar, value))
    return _is_scalar(value) or (isinstance(value, np.ndarray | jax.Array) and value.ndim == 1)


def is_term_list(value: object) -> TypeGuard[Sequence[object]]:
    """Return whether a value is a list of operators, and not one matrix written as nested lists."""
    return isinstance(value, list | tuple) and not all(map(_is_row, value))


class Reader:
    """A reader converts the parts of one equation, and collects their common dimension and their edges."""

    takes_superoperators = False
    reads_observables = False
    site_dims: Dims | None = None
    rounding = DOUBLE_EPSILON
    """This is the largest machine epsilon among the matrices that were read."""

    def __init__(
        self,
        args: Mapping[str, object] | None = None,
        edges: TimesLike | None = None,
        dim: int | None = None,
        structure: Structure | None = None,
    ) -> None:
        if args is not None and not isinstance(args, Mapping):
            raise TypeError(f"`args` must be a dict, got {type(args).__name__}")
        self.args = dict(args or {})
        foreign.refuse_feedback(self.args, "args")
        self.dim = dim
        self.structure = structure or Structure()
        self.edges: list[AnyArray] = []
        if edges is not None and len(jax.tree.leaves(edges)) and xp.asarray(edges).size:
            self.edges.append(as_times(xp.sort(xp.ravel(xp.asarray(edges))), "edges"))
        self.shared_edges = tuple(filter(is_traced, self.edges))

    def function(
        self, function: Callable[..., object], name: str, expected: tuple[int, ...] | None, *, origin: object = None
    ) -> UserFunction:
        """Return a user's function as a `Traceable` if JAX can trace it, and otherwise as a `Host`.

        `expected` is its shape if no trial time is in its domain. `origin` is the function that it wraps, if any.
        """
        function = bind(function, self.args, name)
        self.edges += foreign.jumps_of(function)
        try:
            result, captured, edges = trace_function(function)
        except Exception:  # Any failure to trace sends it to the host, where a real fault shows again.
            with recording_edges() as edges:
                value = _first_value(function, name)
        else:
            self.edges += edges
            moving = traced_edges_outside_fields(edges, function)
            parts = TracedParts(captured, moving, self.shared_edges)
            return Traceable(hashable(function), name, result.shape, parts, rounding_of(result.dtype))
        self.edges += edges
        if value is not None and value.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must return numbers, got values of type {value.dtype}")
        shape = expected if value is None else shape_of(value)
        if shape is None:
            raise ValueError(f"the size of `{name}` is unknown: it must be defined at t = 0 or t = 1")
        # The partial hides a module's arrays from `jit`, which would hand tracers to NumPy code.
        moving = tuple({id(group): group for group in edges if is_traced(group)}.values())
        origin = function if origin is None else origin
        if isinstance(origin, Derivation) and not is_traced(origin):
            parts = TracedParts((), moving, self.shared_edges)
            fields = functools.partial(function), name, tuple(shape), parts, origin.rounding
            return Derived(*fields, derivation=Identified(origin))
        parts = TracedParts(compared_values(function, _TRIAL_TIMES), moving, self.shared_edges)
        rounding = DOUBLE_EPSILON if value is None else rounding_of(value.dtype)
        return Host(functools.partial(function), name, tuple(shape), parts, rounding)

    def scalar(self, value: object, name: str) -> TimeFunction:
        """Return a number, a string or a scalar function as a function of time."""
        if foreign.is_bath(value):
            raise TypeError(
                f"`{name}` is a QuTiP environment or its spectrum, and not a function of time. {BATH_ADVICE}"
            )
        if isinstance(value, str):
            value = foreign.from_string(value, self.args, name)
        if is_function(value):
            f = self.function(value, name, ())
            if f.size != 1:
                raise ValueError(f"`{name}` must return one number, got shape {f.shape}")
            return dataclasses.replace(f, shape=())
        array = as_array(value, name)
        if array.size != 1:
            hint = " For samples over time, use `ro.Tabulated(times, values)`." if array.ndim == 1 else ""
            raise ValueError(f"`{name}` must be a number or a function of t, got shape {array.shape}.{hint}")
        return Constant(array.reshape(()))

    def is_coefficient(self, value: object) -> bool:
        """Return whether a value stands for a coefficient, and not for an operator."""
        if foreign.is_bath(value):
            return True
        if is_function(value):
            if foreign.is_evolving(value) or _first_site_operator(bind(value, self.args, "coefficient")) is not None:
                return False
            return self.function(value, "coefficient", ()).size == 1
        return isinstance(value, str) or _is_row(value)

    def is_pair(self, terms: Sequence[object]) -> bool:
        """Return whether a list is one pair (operator, coefficient), and not a list of terms."""
        return len(terms) == 2 and self.is_coefficient(terms[1])

    def _check_size(self, shape: tuple[int, ...], name: str) -> None:
        if self.site_dims is not None and shape != (self.dim, self.dim):
            raise ValueError(f"`{name}` has shape {shape}. Place it on the sites of the equation with `sites.op`.")
        check_square(shape, name, self.dim)
        self.dim = shape[0]

    def _check_sites(self, operator: SiteOperatorInput | OnSites, name: str) -> None:
        self.structure = self.structure.including(operator, name)
        if self.dim not in (None, operator.shape[0]) or self.site_dims not in (None, operator.dims):
            raise ValueError(
                f"`{name}` is on sites of dimensions {list(operator.dims)}, which do not match the equation"
            )
        self.dim = operator.shape[0]
        self.site_dims = operator.dims

    def _site_function(self, function: Callable[..., object], name: str) -> SiteFunction | None:
        """Return the function as a `SiteFunction` if its values are site operators, and otherwise None."""
        if foreign.is_self_contained(function):
            return None
        function = bind(function, self.args, name)
        example = _first_site_operator(function)
        if example is None:
            return None
        self._check_sites(example, name)
        template = jax.tree.map(lambda matrix: np.ones(matrix.shape), example)._as_operator()
        return SiteFunction(template, self.function(example._entries_of(function, name), name, None, origin=function))

    def _read_term(self, value: object, name: str) -> Matrix | Operator | UserFunction | SiteFunction:
        """Return one term as a matrix, a function, or an operator that is on sites or has traced sparse entries."""
        if isinstance(value, SiteOperatorInput):
            self._check_sites(value, name)
            self.rounding = max([self.rounding, *map(rounding_in, jax.tree.leaves(value))])
            return value._as_operator()
        if isinstance(value, OnSites):
            if not self.reads_observables:
                raise TypeError(f"`{name}` is a `sites.string` or a `sites.entropy`, which can only be observables")
            self._check_sites(value, name)
            return value
        if is_function(value) and (on_sites := self._site_function(value, name)) is not None:
            return on_sites
        if is_function(value):
            f = self.function(value, name, None if self.dim is None else (self.dim, self.dim))
            self._check_size(f.shape, name)
            if f.shape[0] > MAX_FUNCTION_DIMENSION:
                raise ValueError(
                    f"`{name}` is a function that returns a matrix, which is held dense, and the limit for that is "
                    f"d = {MAX_FUNCTION_DIMENSION}. A list of terms, [A0, (A1, f), ...], stays sparse."
                )
            self.rounding = max(self.rounding, f.own_rounding)
            return f
        if (entries := foreign.diagonals(value)) is not None and is_traced(entries):
            shape = cast(PeerObject, value).shape
            self._check_size(shape, name)
            order = Sparse.of(scipy.sparse.coo_array((np.arange(entries[1].size) + 1, entries[1:]), shape))
            return eqx.tree_at(lambda s: s.values, order, entries[0][order.values - 1])
        matrix = as_matrix(value, name)
        self._check_size(shape_of(matrix), name)
        self.rounding = max(self.rounding, rounding_in(plain(value)))
        return matrix

    def _check_declared_structure(self, value: object, name: str) -> None:
        """Record the subsystems that a value declares, and refuse a superoperator where none is expected."""
        self.structure = self.structure.including(value, name)
        if foreign.is_superoperator(value) and not self.takes_superoperators:
            raise TypeError(
                f"`{name}` is a superoperator. Add it to `qutip.liouvillian(H, c_ops)`, and pass the sum to "
                "`MasterEquation.from_liouvillian`."
            )

    def _pairs(self, value: object, name: str) -> list[tuple[object, object, str]]:
        """Return an operator's terms as a flat list of (operator, coefficient, name for error messages)."""
        self._check_declared_structure(value, name)
        if is_function(value) and foreign.is_evolving(value):
            terms, edges = foreign.terms_of(bind(value, self.args, name), name)
            self.edges += edges
            return [(term, f, name) for term, f in terms]
        if isinstance(value, SiteObservableInput):
            return [(term, factor, name) for term, factor in value._weighted_terms()]
        if not is_term_list(value):
            return [(value, 1.0, name)]
        if self.is_pair(value):
            self._check_declared_structure(value[0], name)
            if isinstance(value[0], SiteObservableInput):
                raise TypeError(f"`{name}` gives a `sites.string` or `sites.entropy` a coefficient. Scale the result.")
            return [(value[0], value[1], name)]
        if len(value) == 2 and self.is_coefficient(value[0]):
            raise TypeError(f"`{name}` must be (operator, coefficient), but the coefficient comes first")
        return [pair for i, term in enumerate(value) for pair in self._pairs(term, f"{name}[{i}]")]

    def operator(self, value: object, name: str) -> Converted:
        """Return an operator in any form as one matrix if that is possible, and otherwise as a sum of terms."""
        constants = []
        terms = []
        coefficients = []
        for item, factor, label in _merge_site_terms(self._pairs(value, name)):
            term = self._read_term(item, label)
            f = self.scalar(factor, f"the coefficient of {label}")
            number = f.value if isinstance(f, Constant) and not is_traced(f) else None
            if number is not None and not isinstance(term, eqx.Module):
                constants.append(term * number.item())
            else:
                terms.append(term if isinstance(term, eqx.Module) else as_operator(term))
                coefficients.append(None if number == 1 else f)
        sparse = [matrix for matrix in constants if scipy.sparse.issparse(matrix)]
        dense = [matrix for matrix in constants if not scipy.sparse.issparse(matrix)]
        if sparse and dense and not is_traced(dense):
            sparse = sparse + list(map(scipy.sparse.csr_array, dense))
            dense = []
        totals = [sum(group[1:], group[0]) for group in (sparse, dense) if group]
        if len(totals) == 1 and not terms:
            return totals[0]
        return OperatorSum((*map(as_operator, totals), *terms), (*[None] * len(totals), *coefficients))


def is_function(value: object) -> TypeGuard[Callable[..., object]]:
    """Return whether a value is a function. A `Qobj` is callable too, but does not count as one."""
    return callable(value) and foreign.unwrap(value) is value


def as_operator(matrix: Matrix) -> Operator:
    """Return a converted matrix as a `Sparse` or a `Dense` operator, whichever matches its storage."""
    return Sparse.of(matrix) if is_sparse(matrix) else Dense(matrix)


def constant_site_sum(value: Converted) -> LocalSum | None:
    """Return a sum of site operators with constant coefficients as one operator, and None for any other value."""
    if not isinstance(value, OperatorSum) or not all(isinstance(term, LocalSum) for term in value.terms):
        return None
    if not all(isinstance(f, Constant | None) for f in value.coefficients):
        return None
    factors = (f.value if isinstance(f, Constant) else 1.0 for f in value.coefficients)
    parts = [cast(LocalSum, term) * f for term, f in zip(value.terms, factors, strict=True)]
    return parts[0].added(parts)


def stack_operators(parts: Sequence[Converted]) -> OperatorSum | OperatorStack:
    """Return the operators one above the other, as a single operator if they are all constant."""
    on_sites = [local for part in parts if (local := constant_site_sum(part)) is not None]
    if len(on_sites) == len(parts):
        return OperatorSum((on_sites[0].stacked(on_sites),), (None,))
    matrices = [part for part in parts if not isinstance(part, OperatorSum)]
    tall = stack_matrices(matrices) if len(matrices) == len(parts) else None
    return OperatorStack(tuple(map(as_sum, parts))) if tall is None else as_sum(tall)


def as_sum(value: Converted) -> OperatorSum:
    """Return the result of `Reader.operator` as a function of t, even if it is constant."""
    if isinstance(value, OperatorSum):
        return value
    return OperatorSum((as_operator(value),), (None,))
