"""Reads users' spellings of coefficients and time-dependent operators."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._checks import as_times
from .._tracing import is_traced, real_dtype
from . import foreign
from .arrays import as_array, as_matrix, check_square, plain, plain_dense
from .functions import Constant, Host, Named, TimeFunction, Traced, needs_jnp
from .operators import Sparse, as_operator
from .sums import OperatorSum
from .tables import seen_edges

MAX_FUNCTION_DIMENSION = 1024


class _WithArgs(eqx.Module):
    function: Callable[..., Any]
    args: dict[str, Any]
    as_dict: bool = eqx.field(static=True)

    def __call__(self, t: Any) -> Any:
        return self.function(t, self.args) if self.as_dict else self.function(t, **self.args)


def _bind(function: Any, args: dict[str, Any], name: str) -> Any:
    """A function of t alone, from either of QuTiP's styles: f(t, args) or f(t, w, ...)."""
    if foreign.is_self_contained(function):
        return foreign.with_args(function, args)
    try:
        extra = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return function
    if [p.name for p in extra] == ["args"] and extra[0].kind is not extra[0].VAR_POSITIONAL:
        return _WithArgs(function, args, True)
    named = [p for p in extra if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if missing := [p.name for p in named if p.default is p.empty and p.name not in args]:
        raise TypeError(f"`{name}` must be a function of t alone, or get {', '.join(missing)} from `args=`")
    if not any(p.kind is p.VAR_KEYWORD for p in extra):
        args = {p.name: args[p.name] for p in named if p.name in args}
    return _WithArgs(function, args, False) if args else function


def _first_value(function: Any, name: str) -> Any:
    """A value of a function whose domain is not known yet; None if no trial time is in it."""
    for t in (0.0, 1.0, 1e-3, 1e-9, 10.0, 1e3):
        try:
            with np.errstate(all="ignore"):
                return plain(function(t))
        except jax.errors.JAXTypeError as error:
            raise needs_jnp(name) from error
        except (ArithmeticError, ValueError):
            continue
    return None


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def _is_row(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_scalar, value))
    return _is_scalar(value) or (isinstance(value, np.ndarray | jax.Array) and value.ndim == 1)


def is_term_list(value: Any) -> bool:
    """Whether a list holds operators, as opposed to being one matrix written as nested lists."""
    return isinstance(value, list | tuple) and not all(map(_is_row, value))


class Reader:
    """Converts the parts of one equation, and collects their common size and their edges."""

    def __init__(self, args: Mapping[str, Any] | None = None, edges: Any = None) -> None:
        if args is not None and not isinstance(args, Mapping):
            raise TypeError(f"`args` must be a dict, got {type(args).__name__}")
        self.args = dict(args or {})
        self.dim: int | None = None
        self.edges: list[Any] = []
        if edges is not None and len(jax.tree.leaves(edges)) and (is_traced(edges) or np.size(edges)):
            self.edges.append(as_times(edges if is_traced(edges) else np.sort(np.ravel(edges)), "edges"))

    def function(self, function: Any, name: str, expected: tuple[int, ...] | None) -> Named:
        """A traced function if JAX can trace it, otherwise one for the host."""
        function = _bind(function, self.args, name)
        self.edges += foreign.jumps_of(function)
        token = seen_edges.set(self.edges)
        try:
            time = jax.ShapeDtypeStruct((), real_dtype())
            value = jax.eval_shape(lambda t: jnp.asarray(plain_dense(function(t))), time)
            return Traced(function, name, value.shape)
        except Exception:  # Any failure to trace sends it to the host, where a real fault shows again.
            value = _first_value(function, name)
        finally:
            seen_edges.reset(token)
        if value is not None and value.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must return numbers, got values of type {value.dtype}")
        shape = expected if value is None else value.shape
        if shape is None:
            raise ValueError(f"the size of `{name}` is unknown: it must be defined at t = 0 or t = 1")
        # The partial hides a module's arrays from `jit`, which would hand tracers to NumPy code.
        return Host(functools.partial(function), name, tuple(shape))

    def scalar(self, value: Any, name: str) -> TimeFunction:
        if isinstance(value, str):
            value = foreign.from_string(value, self.args, name)
        if is_function(value):
            f = self.function(value, name, ())
            if np.prod(f.shape) != 1:
                raise ValueError(f"`{name}` must return one number, got shape {f.shape}")
            return type(f)(f.function, name, ())
        array = as_array(value, name)
        if array.size != 1:
            hint = " For samples over time, use `ro.Tabulated(times, values)`." if array.ndim == 1 else ""
            raise ValueError(f"`{name}` must be a number or a function of t, got shape {array.shape}.{hint}")
        return Constant(array.reshape(()))

    def is_coefficient(self, value: Any) -> bool:
        if is_function(value):
            return not foreign.is_evolving(value) and np.prod(self.function(value, "coefficient", ()).shape) == 1
        return isinstance(value, str) or _is_row(value)

    def _check_size(self, shape: tuple[int, ...], name: str) -> None:
        check_square(shape, name, self.dim)
        self.dim = shape[0]

    def _term(self, value: Any, name: str) -> Any:
        """A converted matrix, a sparse operator with traced entries, or a function."""
        if is_function(value):
            f = self.function(value, name, None if self.dim is None else (self.dim, self.dim))
            self._check_size(f.shape, name)
            if f.shape[0] > MAX_FUNCTION_DIMENSION:
                raise ValueError(
                    f"`{name}` is a function that returns a matrix, which is held dense, and the limit for that is "
                    f"d = {MAX_FUNCTION_DIMENSION}. A list of terms, [A0, (A1, f), ...], stays sparse."
                )
            return f
        if (entries := foreign.diagonals(value)) is not None and is_traced(entries):
            self._check_size(value.shape, name)
            order = Sparse.of(scipy.sparse.coo_array((np.arange(entries[1].size) + 1, entries[1:]), value.shape))
            return eqx.tree_at(lambda s: s.values, order, entries[0][order.values - 1])
        matrix = as_matrix(value, name)
        self._check_size(matrix.shape, name)
        return matrix

    def _pairs(self, value: Any, name: str) -> list[tuple[Any, Any, str]]:
        if foreign.is_evolving(value):
            terms, edges = foreign.terms_of(foreign.with_args(value, self.args), name)
            self.edges += edges
            return [(term, f, name) for term, f in terms]
        if not is_term_list(value):
            return [(value, 1.0, name)]
        if len(value) == 2 and self.is_coefficient(value[1]):
            return [(value[0], value[1], name)]
        if len(value) == 2 and self.is_coefficient(value[0]):
            raise TypeError(f"`{name}` must be (operator, coefficient), but the coefficient comes first")
        return [pair for i, term in enumerate(value) for pair in self._pairs(term, f"{name}[{i}]")]

    def operator(self, value: Any, name: str) -> Any:
        """A converted matrix if the operator is constant, otherwise an `OperatorSum`."""
        constants, terms, coefficients = [], [], []
        for item, factor, label in self._pairs(value, name):
            term = self._term(item, label)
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
            sparse, dense = sparse + list(map(scipy.sparse.csr_array, dense)), []
        totals = [sum(group[1:], group[0]) for group in (sparse, dense) if group]
        if len(totals) == 1 and not terms:
            return totals[0]
        return OperatorSum((*map(as_operator, totals), *terms), (*[None] * len(totals), *coefficients))


def is_function(value: Any) -> bool:
    """`Qobj` is callable too, but is not a function of time."""
    return callable(value) and foreign.unwrap(value) is value


def as_sum(value: Any) -> OperatorSum:
    """What `Reader.operator` returns, always as a function of t."""
    if isinstance(value, OperatorSum):
        return value
    return OperatorSum((as_operator(value),), (None,))
