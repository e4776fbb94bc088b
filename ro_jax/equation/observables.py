"""The operators whose means a solver reports."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import frozen, is_traced, known, map_nodes, nodes_of
from .._numerics.types import AnyArray
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.on_sites import OnSites
from ..operators.sparse import Sparse
from ..operators.states import States, StateVectors
from ..operators.tensor import Dims
from .in_time.functions import Constant, Table, TimeFunction, TimePoint, UserFunction, pin
from .reading.arrays import HERMITIAN_TOLERANCE, non_hermiticity
from .reading.callbacks import StateFunction, is_state_function
from .reading.reader import Converted, Reader, is_function, is_term_list, stack_operators
from .reading.structure import Structure
from .spreads import grain_of, range_of
from .sums import OperatorStack, OperatorSum, SiteFunction
from .types import Matrix, ObservablesLike

FEW_ROWS = 6
"""Runs with up to this many real means share a compiled program. Each unused row slows a qubit's run by about 1%."""

_TABLE_ENTRIES = 2**25
"""This many entries take half a gigabyte. A larger observable is evaluated at each save time, and not tabulated."""

Spread: TypeAlias = Callable[[Matrix | OnSites], AnyArray]


class Layout(eqx.Module):
    """A layout records the names of the observables, if they came in a dict, and which of them are Hermitian."""

    names: tuple[Hashable, ...] | None = eqx.field(static=True)
    hermitian: tuple[bool, ...] = eqx.field(static=True)

    @property
    def real(self) -> bool:
        return all(self.hermitian)

    def arrange(self, values: AnyArray, axis: int = 0) -> Any:
        """Return the values as the user gave the observables: as an array, or as a dict.

        The observables lie along `axis`. A result counts that axis from the end, since `vmap` adds axes in front.
        """
        if self.names is None:
            return values
        rows = zip(self.names, self.hermitian, xp.moveaxis(values, axis, 0), strict=True)
        return {name: row.real if real else row for name, real, row in rows}

    def as_array(self, arranged: Any) -> np.ndarray:
        """Return the output of `arrange` as one array, with the observables along its first axis."""
        return np.asarray(arranged if self.names is None else list(arranged.values()))

    def join(self, rows: AnyArray, axis: int = 0) -> AnyArray:
        """Return the means, from rows that hold their real parts followed by any imaginary parts."""
        if self.real:
            return rows
        real, imaginary = xp.split(rows, 2, axis)
        return real + 1j * imaginary

    def separate(self, values: AnyArray) -> AnyArray:
        """Return the real parts of the means followed by any imaginary parts. This is the inverse of `join`."""
        return values if self.real else xp.concatenate([np.real(values), np.imag(values)])

    @property
    def keys(self) -> list[str] | list[int]:
        """The key of each observable in labelled results, which is its name or else its position."""
        return list(range(len(self.hermitian))) if self.names is None else list(map(str, self.names))

    def labels(self) -> list[str]:
        return [str(name) for name in self.names or (f"observable {i}" for i in range(len(self.hermitian)))]


class Observables(eqx.Module):
    """The stacked observables. Their functions of time are tabulated, so they are measured at a save time's index.

    For each real row, `ranges` bounds the difference of any two values, and `grains` is how far one jump may move it.
    """

    operators: OperatorSum | OperatorStack | None
    ranges: Float[AnyArray, "rows times"]
    grains: Float[AnyArray, "rows times"]
    layout: Layout

    @property
    def rows(self) -> int:
        """The number of real numbers that `measure` returns for each ket."""
        return len(self.ranges)

    @property
    def are_linear(self) -> bool:
        """Whether all the means follow from the density matrix."""
        return all(part.is_linear for part in nodes_of(self.operators, Operator))

    def check_linear(self, user: str) -> None:
        if not self.are_linear:
            raise ValueError(f"{user} cannot measure `sites.entropy`, which belongs to single trajectories")

    def without_labels(self) -> Self:
        """Return the observables without their names and ranges, so that compiled code does not depend on those."""
        rows = np.zeros((self.rows, 0))
        return dataclasses.replace(self, ranges=rows, grains=rows, layout=Layout(None, self.layout.hermitian))

    def at(self, save: TimePoint) -> Operator | None:
        """Return the stack of observables at a save time, or None if there are none."""
        return None if self.operators is None else pin(self.operators, save)(save.time)

    def measure(self, psi: ReIm, save: TimePoint) -> Float[Array, "rows n"]:
        """Return ⟨A⟩ in each ket: the real parts, then the imaginary parts unless every A is Hermitian."""
        return self.measure_on(StateVectors(psi), save, psi.shape[1])

    def measure_on(self, states: States, save: TimePoint, count: int) -> Float[Array, "rows n"]:
        """Return the rows of `measure` for `count` states in any representation."""
        if (stack := self.at(save)) is None:
            return jnp.zeros((0, count), real_dtype())
        means = stack.means_on(states)
        return means.re if self.layout.real else jnp.concatenate([means.re, means.im])

    def trace(self, rho: Complex[Array, "d d"], save: TimePoint) -> Float[Array, " rows"]:
        """Return tr(Aρ) for a density matrix, in the rows of `measure`."""
        if (stack := self.at(save)) is None:
            return jnp.zeros(0)
        means = jnp.trace(stack.apply(ReIm.of(rho)).join().reshape(-1, *rho.shape), axis1=1, axis2=2)
        return means.real if self.layout.real else jnp.concatenate([means.real, means.imag])


class Listed(NamedTuple):
    """The user's observables as a list, with their keys if they came in a dict."""

    keys: tuple[Hashable, ...] | None
    items: list[object]

    @staticmethod
    def of(observables: ObservablesLike) -> "Listed":
        """Return the list for None, one operator, a list or a dict."""
        if isinstance(observables, Mapping):
            return Listed(tuple(observables), list(observables.values()))
        if observables is None or (isinstance(observables, list | tuple) and not observables):
            return Listed(None, [])
        if is_term_list(observables) or len(getattr(observables, "shape", ())) == 3:
            several = cast(Sequence[object], observables)
            return Listed(None, [several[i] for i in range(len(several))])
        return Listed(None, [observables])

    def with_items(self, items: list[Any]) -> ObservablesLike:
        """Return other observables under the same keys, in a form that the solvers accept."""
        return items if self.keys is None else dict(zip(self.keys, items, strict=True))

    def name(self, i: int) -> str:
        """Return the name of observable i for error messages."""
        return f"observables[{i if self.keys is None else self.keys[i]!r}]"


def as_observables(
    listed: Listed, dim: int, structure: Structure, ts: AnyArray, dims: Dims | None, moving: AnyArray
) -> Observables:
    """Return the user's observables, converted, checked and tabulated at the save times `ts`.

    `dims` are the dimensions of the equation's sites, if it is held by site. `moving` is `ts` with its derivatives.
    """
    reader = Reader(dim=dim, structure=structure)
    reader.site_dims = dims
    reader.reads_observables = True
    parts = [_read_observable(reader, item, listed.name(i), moving) for i, item in enumerate(listed.items)]
    layout = Layout(listed.keys, tuple(is_hermitian(part, ts) for part in parts))

    def table(spread: Spread) -> AnyArray:
        rows = [_spread_over_time(spread, part, ts) for part in parts] * (1 if layout.real else 2)
        return xp.stack(rows) if parts else np.zeros((0, len(ts)))

    return Observables(stack_operators(parts) if parts else None, table(range_of), table(grain_of), layout)


def _read_observable(reader: Reader, item: object, name: str, ts: AnyArray) -> Converted:
    """Return one observable, with its functions of time tabulated unless the table would be too large."""
    if is_function(item) and is_state_function(item):
        matrices = StateFunction(item, name, reader.dim or 0, reader.structure).as_matrices(ts)
        return matrices[0] if len(matrices) == 1 else OperatorSum((Table(matrices),), (None,))

    def tabulated(function: UserFunction) -> TimeFunction:
        if function.size * len(ts) > _TABLE_ENTRIES:
            return function
        values = function.sample(ts)
        numbers = known(values)
        if numbers is not None and not (finite := np.isfinite(numbers).reshape(len(ts), -1).all(1)).all():
            raise ValueError(f"`{function.name}` is not finite at t = {frozen(ts)[finite.argmin()]:g}")
        return Table(values)

    return map_nodes(tabulated, reader.operator(item, name), UserFunction)


def _as_matrix(term: Operator | TimeFunction | SiteFunction, save: TimePoint) -> Matrix | OnSites:
    """Return the value of a term at a save time, as a matrix or an operator on sites."""
    if isinstance(term, SiteFunction):
        return term.filled(cast(AnyArray, _as_matrix(term.entries, save)))
    if isinstance(term, OnSites):
        return term
    if isinstance(term, Sparse) and not is_traced(term):
        return term.to_scipy()
    if isinstance(term, Operator):
        return term.matrix if isinstance(term, Dense) else term.dense()
    return term.values[save.row] if isinstance(term, Table) else term(save.time)


def _coefficient_values(coefficient: TimeFunction | None, count: int) -> AnyArray:
    """Return a term's coefficient at each save time."""
    if isinstance(coefficient, Table):
        return coefficient.values
    return np.ones(count) * (coefficient.value if isinstance(coefficient, Constant) else 1)


def is_hermitian(part: Converted, ts: AnyArray) -> bool:
    """Return whether an observable is Hermitian at every save time.

    The answer is False where that cannot be decided, since a complex mean loses nothing.
    """
    if not isinstance(part, OperatorSum):
        defect = non_hermiticity(part)
        return defect is not None and defect <= HERMITIAN_TOLERANCE
    part = frozen(part)
    if is_traced(part, ts):
        return False
    by_site = all(isinstance(term, OnSites | SiteFunction) for term in part.terms)
    # For random u and v, ⟨u|A|v⟩ equals the conjugate of ⟨v|A|u⟩ only if A is Hermitian.
    vectors = np.exp(2j * np.pi * np.random.default_rng(0).random((1 if by_site else part.height, 3)))

    def elements_of(matrix: Matrix | OnSites) -> np.ndarray:
        if isinstance(matrix, OnSites):
            return np.diag(matrix.generic_means()[0]) if by_site else elements_of(matrix.sparse().to_scipy())
        return vectors.conj().T @ np.asarray(matrix @ vectors)

    elements = np.zeros((len(ts), 3, 3), complex)
    for term, coefficient in zip(part.terms, part.coefficients, strict=True):
        rows = range(1 if isinstance(term, Operator) else len(ts))
        matrices = (frozen(_as_matrix(term, TimePoint(s, ts[s]))) for s in rows)
        blocks = np.array(list(map(elements_of, matrices)))
        elements += np.asarray(_coefficient_values(coefficient, len(ts)))[:, None, None] * blocks
    defects = np.abs(elements - elements.conj().swapaxes(1, 2)).max((1, 2))
    sizes = np.abs(elements).max((1, 2))
    return bool((defects <= HERMITIAN_TOLERANCE * sizes + 1e-14 * sizes.max()).all())


def _spread_over_time(spread: Spread, part: Converted, ts: AnyArray) -> Float[AnyArray, " times"]:
    """Return, for each save time, the sum over an observable's terms of |coefficient| times `spread` of the term."""
    part = frozen(part)
    if not isinstance(part, OperatorSum):
        return np.ones(len(ts)) * spread(part)
    total = np.zeros(len(ts))
    for term, coefficient in zip(part.terms, part.coefficients, strict=True):
        # An operator that is a function of time is sized at a few save times.
        rows = range(1) if isinstance(term, Operator) else range(0, len(ts), -(-len(ts) // 8))
        widths = [spread(frozen(_as_matrix(term, TimePoint(s, ts[s])))) for s in rows]
        total = total + abs(_coefficient_values(coefficient, len(ts))) * xp.stack(widths).max()
    return total
