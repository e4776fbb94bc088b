"""Reads users' spellings of coefficients and time-dependent operators."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._checks import as_times
from .._numerics.precision import real_dtype
from .._numerics.tracing import is_traced
from .._numerics.types import AnyArray
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.sparse import Sparse
from . import foreign
from .arguments import bind
from .arrays import as_array, as_matrix, check_square, is_sparse, plain, plain_dense, shape_of, stack_matrices
from .functions import Constant, Host, TimeFunction, Traceable, UserFunction, hashable, needs_jnp
from .structure import Structure
from .sums import OperatorStack, OperatorSum
from .tables import seen_edges
from .types import Matrix, PeerObject, TimesLike

MAX_FUNCTION_DIMENSION = 1024
BATH_ADVICE = (
    "For the `a_ops` of `brmesolve`, pass `qutip.bloch_redfield_tensor(H, a_ops, fock_basis=True)` to "
    "`MasterEquation.from_liouvillian`."
)


Converted: TypeAlias = Matrix | OperatorSum
"""A matrix if the operator is constant, otherwise a sum of terms."""


def _first_value(function: Callable[..., object], name: str) -> Matrix | None:
    """A value of a function whose domain is not known yet; None if no trial time is in it."""
    for t in (0.0, 1.0, 1e-3, 1e-9, 10.0, 1e3):
        try:
            with np.errstate(all="ignore"):
                return plain(function(t))
        except jax.errors.JAXTypeError as error:
            raise needs_jnp(name) from error
        except (ArithmeticError, ValueError, IndexError):
            continue
    return None


def _is_scalar(value: object) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def _is_row(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_scalar, value))
    return _is_scalar(value) or (isinstance(value, np.ndarray | jax.Array) and value.ndim == 1)


def is_term_list(value: object) -> TypeGuard[Sequence[object]]:
    """Whether a list holds operators, as opposed to being one matrix written as nested lists."""
    return isinstance(value, list | tuple) and not all(map(_is_row, value))


class Reader:
    """Converts the parts of one equation, and collects their common size and their edges."""

    takes_superoperators = False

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
        if edges is not None and len(jax.tree.leaves(edges)) and (is_traced(edges) or np.size(edges)):
            self.edges.append(as_times(edges if is_traced(edges) else np.sort(np.ravel(edges)), "edges"))

    def function(self, function: Callable[..., object], name: str, expected: tuple[int, ...] | None) -> UserFunction:
        """A traced function if JAX can trace it, otherwise one for the host."""
        function = bind(function, self.args, name)
        self.edges += foreign.jumps_of(function)
        token = seen_edges.set(self.edges)
        try:
            time = jax.ShapeDtypeStruct((), real_dtype())
            value = jax.eval_shape(lambda t: jnp.asarray(plain_dense(function(t))), time)
            return Traceable(hashable(function), name, value.shape)
        except Exception:  # Any failure to trace sends it to the host, where a real fault shows again.
            value = _first_value(function, name)
        finally:
            seen_edges.reset(token)
        if value is not None and value.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must return numbers, got values of type {value.dtype}")
        shape = expected if value is None else shape_of(value)
        if shape is None:
            raise ValueError(f"the size of `{name}` is unknown: it must be defined at t = 0 or t = 1")
        # The partial hides a module's arrays from `jit`, which would hand tracers to NumPy code.
        return Host(functools.partial(function), name, tuple(shape))

    def scalar(self, value: object, name: str) -> TimeFunction:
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
            return type(f)(f.function, name, ())
        array = as_array(value, name)
        if array.size != 1:
            hint = " For samples over time, use `ro.Tabulated(times, values)`." if array.ndim == 1 else ""
            raise ValueError(f"`{name}` must be a number or a function of t, got shape {array.shape}.{hint}")
        return Constant(array.reshape(()))

    def is_coefficient(self, value: object) -> bool:
        if foreign.is_bath(value):
            return True
        if is_function(value):
            return not foreign.is_evolving(value) and self.function(value, "coefficient", ()).size == 1
        return isinstance(value, str) or _is_row(value)

    def _check_size(self, shape: tuple[int, ...], name: str) -> None:
        check_square(shape, name, self.dim)
        self.dim = shape[0]

    def _term(self, value: object, name: str) -> Matrix | Operator | UserFunction:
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
            shape = cast(PeerObject, value).shape
            self._check_size(shape, name)
            order = Sparse.of(scipy.sparse.coo_array((np.arange(entries[1].size) + 1, entries[1:]), shape))
            return eqx.tree_at(lambda s: s.values, order, entries[0][order.values - 1])
        matrix = as_matrix(value, name)
        self._check_size(shape_of(matrix), name)
        return matrix

    def _note(self, value: object, name: str) -> None:
        """Check what a peer's object says about itself."""
        self.structure = self.structure.including(value, name)
        if foreign.is_superoperator(value) and not self.takes_superoperators:
            raise TypeError(
                f"`{name}` is a superoperator. Add it to `qutip.liouvillian(H, c_ops)`, and pass the sum to "
                "`MasterEquation.from_liouvillian`."
            )

    def _pairs(self, value: object, name: str) -> list[tuple[object, object, str]]:
        self._note(value, name)
        if is_function(value) and foreign.is_evolving(value):
            terms, edges = foreign.terms_of(bind(value, self.args, name), name)
            self.edges += edges
            return [(term, f, name) for term, f in terms]
        if not is_term_list(value):
            return [(value, 1.0, name)]
        if len(value) == 2 and self.is_coefficient(value[1]):
            self._note(value[0], name)
            return [(value[0], value[1], name)]
        if len(value) == 2 and self.is_coefficient(value[0]):
            raise TypeError(f"`{name}` must be (operator, coefficient), but the coefficient comes first")
        return [pair for i, term in enumerate(value) for pair in self._pairs(term, f"{name}[{i}]")]

    def operator(self, value: object, name: str) -> Converted:
        constants = []
        terms = []
        coefficients = []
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
            sparse = sparse + list(map(scipy.sparse.csr_array, dense))
            dense = []
        totals = [sum(group[1:], group[0]) for group in (sparse, dense) if group]
        if len(totals) == 1 and not terms:
            return totals[0]
        return OperatorSum((*map(as_operator, totals), *terms), (*[None] * len(totals), *coefficients))


def is_function(value: object) -> TypeGuard[Callable[..., object]]:
    """`Qobj` is callable too, but is not a function of time."""
    return callable(value) and foreign.unwrap(value) is value


def as_operator(matrix: Matrix) -> Operator:
    """The storage that matches a converted matrix."""
    return Sparse.of(matrix) if is_sparse(matrix) else Dense(matrix)


def stack_operators(parts: Sequence[Converted]) -> OperatorSum | OperatorStack:
    """Operators one above the other, as one matrix where they are all constant."""
    matrices = [part for part in parts if not isinstance(part, OperatorSum)]
    tall = stack_matrices(matrices) if len(matrices) == len(parts) else None
    return OperatorStack(tuple(map(as_sum, parts))) if tall is None else as_sum(tall)


def as_sum(value: Converted) -> OperatorSum:
    """What `Reader.operator` returns, always as a function of t."""
    if isinstance(value, OperatorSum):
        return value
    return OperatorSum((as_operator(value),), (None,))
