"""Linear maps on batches of kets: dense, sparse, and sums and stacks of these."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .split import Split, matmul

_UNROLLED_WIDTH = 24


class Operator(eqx.Module):
    """A matrix, possibly tall: the jump operators are stacked into one of shape (m·d, d)."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(self, x: Split) -> Split: ...

    @abc.abstractmethod
    def adjoint(self) -> "Operator": ...

    def blockwise(self, x: Split) -> Split:
        """Σ_α A_α x_α over the square blocks of a stack, for x of shape (m, d, n)."""
        return self.apply(x.map(lambda part: part[0]))

    @abc.abstractmethod
    def dense(self) -> Array: ...

    @abc.abstractmethod
    def diagonal(self) -> Array: ...

    @abc.abstractmethod
    def row_sums(self) -> Array:
        """An upper bound on Σ_j |A_ij|, for Gershgorin's bound on the spectrum."""

    @property
    def is_diagonal(self) -> bool:
        return False


class Dense(Operator):
    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def apply(self, x: Split) -> Split:
        a = jnp.asarray(self.matrix)
        if not jnp.iscomplexobj(a):
            return x.map(lambda part: matmul(a, part))
        product = matmul(jnp.block([[a.real, -a.imag], [a.imag, a.real]]), jnp.concatenate(x))
        return Split(*jnp.split(product, 2))

    def adjoint(self) -> "Dense":
        return Dense(self.matrix.conj().T)

    def blockwise(self, x: Split) -> Split:
        m, d, n = x.re.shape
        wide = jnp.reshape(self.matrix, (m, d, d)).swapaxes(0, 1).reshape(d, m * d)
        return Dense(wide).apply(x.map(lambda part: part.reshape(m * d, n)))

    def dense(self) -> Array:
        return jnp.asarray(self.matrix)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def row_sums(self) -> Array:
        return jnp.abs(self.matrix).sum(1)


def _slots(rows: np.ndarray, size: int) -> np.ndarray | None:
    """For each row, the positions of its entries, padded; None if the padding would dominate."""
    counts = np.bincount(rows, minlength=size)
    width = max(int(counts.max()), 1)
    if width * size > 4 * max(rows.size, size):
        return None
    order = np.argsort(rows, kind="stable")
    slots = np.full((width, size), rows.size, np.int32)
    slots[np.arange(rows.size) - np.repeat(np.cumsum(counts) - counts, counts), rows[order]] = order
    return slots


class Sparse(Operator):
    """Coordinate storage, with padded row and column tables that turn a product into gathers."""

    values: Any
    rows: Any
    columns: Any
    row_slots: Any
    column_slots: Any
    size: tuple[int, int] = eqx.field(static=True)
    on_diagonal: bool = eqx.field(static=True)

    @staticmethod
    def of(matrix: Any) -> "Sparse":
        coo: Any = scipy.sparse.csr_array(matrix).tocoo()
        rows, columns = coo.row.astype(np.int32), coo.col.astype(np.int32)
        height, width = map(int, coo.shape)
        diagonal = height == width and bool((rows == columns).all())
        return Sparse(coo.data, rows, columns, _slots(rows, height), _slots(columns, width), (height, width), diagonal)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def is_diagonal(self) -> bool:
        return self.on_diagonal

    @property
    def one_entry_a_row(self) -> bool:
        return self.row_slots is not None and self.row_slots.shape[0] == 1

    def apply(self, x: Split) -> Split:
        if self.on_diagonal:
            return x.times(self.diagonal()[:, None])
        if self.row_slots is None:
            terms = x.map(lambda part: part[self.columns]).times(jnp.asarray(self.values)[:, None])
            return terms.map(lambda part: jax.ops.segment_sum(part, self.rows, self.size[0]))
        values = jnp.append(self.values, 0)[self.row_slots]
        columns = jnp.append(self.columns, 0)[self.row_slots]

        def gathered(value: Array, column: Array) -> Split:
            return x.map(lambda part: part.at[column].get(mode="promise_in_bounds")).times(value[..., None])

        if values.shape[0] > _UNROLLED_WIDTH:
            return gathered(values, columns).sum(0)
        return functools.reduce(Split.plus, map(gathered, values, columns))

    def adjoint(self) -> "Sparse":
        slots = (self.column_slots, self.row_slots)
        height, width = self.size
        return Sparse(self.values.conj(), self.columns, self.rows, *slots, (width, height), self.on_diagonal)

    def blockwise(self, x: Split) -> Split:
        block, rows = jnp.divmod(self.rows, self.size[1])
        terms = x.map(lambda part: part[block, self.columns]).times(jnp.asarray(self.values)[:, None])
        return terms.map(lambda part: jax.ops.segment_sum(part, rows, self.size[1]))

    def dense(self) -> Array:
        return jnp.zeros_like(jnp.asarray(self.values), shape=self.size).at[self.rows, self.columns].add(self.values)

    def diagonal(self) -> Array:
        return jax.ops.segment_sum(jnp.where(self.rows == self.columns, self.values, 0), self.rows, self.size[0])

    def row_sums(self) -> Array:
        return jax.ops.segment_sum(jnp.abs(self.values), self.rows, self.size[0])


class Combination(Operator):
    """Σ_k c_k A_k, applied term by term so that sparse terms stay sparse."""

    coefficients: tuple[Any, ...]
    terms: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    @property
    def is_diagonal(self) -> bool:
        return all(term.is_diagonal for term in self.terms)

    def _pairs(self) -> Any:
        return zip(self.coefficients, self.terms, strict=True)

    def apply(self, x: Split) -> Split:
        return functools.reduce(Split.plus, (term.apply(x).times(c) for c, term in self._pairs()))

    def adjoint(self) -> "Combination":
        return Combination(tuple(map(jnp.conj, self.coefficients)), tuple(t.adjoint() for t in self.terms))

    def dense(self) -> Array:
        return functools.reduce(jnp.add, (c * term.dense() for c, term in self._pairs()))

    def diagonal(self) -> Array:
        return functools.reduce(jnp.add, (c * term.diagonal() for c, term in self._pairs()))

    def row_sums(self) -> Array:
        return functools.reduce(jnp.add, (jnp.abs(c) * term.row_sums() for c, term in self._pairs()))


class Stack(Operator):
    """Square operators of mixed kinds, one above the other, or side by side if `wide`."""

    parts: tuple[Operator, ...]
    wide: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        d = self.parts[0].shape[0]
        return (d, len(self.parts) * d) if self.wide else (len(self.parts) * d, d)

    def apply(self, x: Split) -> Split:
        if not self.wide:
            return Split.concatenate([part.apply(x) for part in self.parts])
        blocks = map(Split, jnp.split(x.re, len(self.parts)), jnp.split(x.im, len(self.parts)))
        return functools.reduce(Split.plus, (p.apply(b) for p, b in zip(self.parts, blocks, strict=True)))

    def adjoint(self) -> "Stack":
        return Stack(tuple(part.adjoint() for part in self.parts), not self.wide)

    def blockwise(self, x: Split) -> Split:
        blocks = zip(self.parts, map(Split, x.re, x.im), strict=True)
        return functools.reduce(Split.plus, (part.apply(block) for part, block in blocks))

    def dense(self) -> Array:
        return jnp.concatenate([part.dense() for part in self.parts], axis=int(self.wide))

    def diagonal(self) -> Array:
        return self.parts[0].diagonal()

    def row_sums(self) -> Array:
        sums = jnp.stack([part.row_sums() for part in self.parts])
        return sums.sum(0) if self.wide else sums.ravel()


def as_operator(matrix: Any) -> Operator:
    """The storage that matches a converted matrix."""
    return Sparse.of(matrix) if scipy.sparse.issparse(matrix) else Dense(matrix)
