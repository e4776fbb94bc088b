"""An operator held as its non-zero entries."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact, Int

from .._checks import MAX_DIMENSION, as_count
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import on_accelerator, sum_by
from .._numerics.types import AnyArray
from .base import Operator
from .generic import GenericStates

_UNROLLED_WIDTH = 24
"""Rows with up to this many entries are summed in one fused loop. Longer ones would compile slowly."""


def _entry_positions(rows: np.ndarray, size: int) -> np.ndarray | None:
    """Return the positions of each row's entries, padded to one length, or None if the padding would dominate."""
    counts = np.bincount(rows, minlength=size)
    width = max(int(counts.max()), 1)
    if width * size > 4 * max(rows.size, size):
        return None
    order = np.argsort(rows, kind="stable")
    slots = np.full((width, size), rows.size, np.int32)
    slots[np.arange(rows.size) - np.repeat(np.cumsum(counts) - counts, counts), rows[order]] = order
    return slots


class Sparse(Operator):
    """A matrix in coordinate storage, with padded row and column tables that turn a product into gathers."""

    values: Inexact[AnyArray, " entries"]
    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    row_slots: Int[AnyArray, "width rows"] | None
    column_slots: Int[AnyArray, "width columns"] | None
    size: tuple[int, int] = eqx.field(static=True)
    on_diagonal: bool = eqx.field(static=True)

    @staticmethod
    def of(matrix: np.ndarray | scipy.sparse.sparray) -> "Sparse":
        coo: Any = scipy.sparse.csr_array(matrix).tocoo()
        return Sparse.of_entries(coo.data, coo.row, coo.col, *map(int, coo.shape))

    @staticmethod
    def of_entries(values: AnyArray, rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> "Sparse":
        """Return the operator with these entries. Entries at the same position are added."""
        as_count(height, "number of channels or observables times the dimension", 0, MAX_DIMENSION)
        rows = rows.astype(np.int32)
        columns = columns.astype(np.int32)
        diagonal = height == width and bool((rows == columns).all())
        slots = _entry_positions(rows, height), _entry_positions(columns, width)
        return Sparse(values, rows, columns, *slots, (height, width), diagonal)

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.asarray(self.values), (self.rows, self.columns)), self.size)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def is_diagonal(self) -> bool:
        return self.on_diagonal

    def diagonal_gram(self, weights: Array) -> Array | None:
        if self.row_slots is None or self.row_slots.shape[0] != 1:
            return None
        d = self.size[1]
        terms = weights[self.rows // d] * jnp.real(self.values * jnp.conj(self.values))
        return self.adjoint()._sum_by_row(terms)

    def _sum_by_row(self, terms: AnyArray) -> Array:
        """Return the sum over each row of `terms`, which has one number for each entry."""
        if self.row_slots is None:
            return sum_by(terms, self.rows, self.size[0])
        return jnp.append(terms, 0)[self.row_slots].sum(0)

    def apply(self, x: ReIm) -> ReIm:
        return _gathered_product(self, x) if on_accelerator() else self._product(x)

    def _product(self, x: ReIm) -> ReIm:
        if self.on_diagonal:
            return x * self.diagonal()[:, None]
        if self.row_slots is None:
            terms = x[self.columns] * jnp.asarray(self.values)[:, None]
            return terms.map(lambda part: sum_by(part, self.rows, self.size[0]))
        values = jnp.append(self.values, 0)[self.row_slots]
        columns = jnp.append(self.columns, 0)[self.row_slots]

        def gathered(value: Array, column: Array) -> ReIm:
            return x.map(lambda part: part.at[column].get(mode="promise_in_bounds")) * value[..., None]

        if values.shape[0] > _UNROLLED_WIDTH:
            return gathered(values, columns).sum(0)
        return ReIm.added(map(gathered, values, columns))

    def adjoint(self) -> "Sparse":
        slots = (self.column_slots, self.row_slots)
        height, width = self.size
        return Sparse(self.values.conj(), self.columns, self.rows, *slots, (width, height), self.on_diagonal)

    def blockwise(self, x: ReIm) -> ReIm:
        block, rows = jnp.divmod(self.rows, self.size[1])
        terms = x[block, self.columns] * jnp.asarray(self.values)[:, None]
        return terms.map(lambda part: sum_by(part, rows, self.size[1]))

    def dense(self) -> Array:
        return jnp.zeros_like(jnp.asarray(self.values), shape=self.size).at[self.rows, self.columns].add(self.values)

    def on_host(self) -> np.ndarray:
        return self.to_scipy().toarray()

    def means_in(self, states: GenericStates) -> np.ndarray:
        blocks, rows = np.divmod(np.asarray(self.rows), states.dim)
        count = self.size[0] // states.dim
        terms = (ket[rows].conj() * np.asarray(self.values) * ket[np.asarray(self.columns)] for ket in states.kets().T)
        sums = [np.bincount(blocks, term.real, count) + 1j * np.bincount(blocks, term.imag, count) for term in terms]
        return np.stack(sums, axis=1)

    def diagonal(self) -> Array:
        return self._sum_by_row(jnp.where(self.rows == self.columns, self.values, 0))

    def row_sums(self) -> Array:
        return self._sum_by_row(jnp.abs(self.values))


@eqx.filter_custom_jvp
def _gathered_product(matrix: Sparse, x: ReIm) -> ReIm:
    return matrix._product(x)


@_gathered_product.def_jvp
def _(primals: tuple[Sparse, ReIm], tangents: tuple[Sparse, ReIm]) -> tuple[ReIm, ReIm]:
    """Return the product and its derivative, in a form whose reverse mode is deterministic on a GPU.

    Reverse mode would turn the gathers into a scatter, which a GPU adds in any order. So the derivative by x is written
    as the transpose of the adjoint's gathers, which reverse mode turns back into those.
    """
    (matrix, x), (matrix_change, x_change) = primals, tangents
    product = _gathered_product(matrix, x)
    filled = ReIm(
        *(jnp.zeros_like(part) if change is None else change for part, change in zip(x, x_change, strict=True))
    )
    (change,) = jax.linear_transpose(matrix.adjoint()._product, product)(filled)
    if matrix_change.values is not None:
        change = change + eqx.combine(matrix_change, matrix)._product(x)
    return product, change
