"""An operator held as a sum of small matrices, each on a few sites. Nothing here has the size of the whole space."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Complex, Inexact

from ..._checks import MAX_DIMENSION, as_count, check_bytes
from ..._numerics import xp
from ..._numerics.arrays.matrices import shared
from ..._numerics.arrays.reim import ReIm
from ..._numerics.transforms.tracing import is_traced
from ..._numerics.types import AnyArray, Scalar
from ...operators.generic import GenericStates, kron_columns
from ...operators.on_sites import LocalSum
from ...operators.sparse import Sparse
from ...operators.spreads import gershgorin_range, widest_gap
from ...operators.states import States
from ...operators.tensor import Dims, Support, dims_on, embedded, rows_by_support
from .site_states import as_site_states
from .tensors import widened


class Term(NamedTuple):
    """Where a matrix acts, and to which operator of a stack it belongs."""

    support: Support
    owner: int = 0


class Block(eqx.Module):
    """Terms whose sites have the same dimensions. One array for all keeps compiled code independent of their number."""

    terms: tuple[Term, ...] = eqx.field(static=True)
    matrices: Inexact[AnyArray, "terms p p"]


def _blocks(parts: Iterable[Block], dims: Dims) -> tuple[Block, ...]:
    by_shape: dict[Dims, list[Block]] = {}
    for part in parts:
        by_shape.setdefault(dims_on(dims, part.terms[0].support), []).append(part)
    return tuple(
        Block(
            tuple(term for part in group for term in part.terms),
            xp.concatenate([part.matrices for part in group]),
        )
        for group in by_shape.values()
    )


def _is_diagonal(matrix: AnyArray) -> bool:
    return not is_traced(matrix) and not (np.asarray(matrix) * (1 - np.eye(len(matrix)))).any()


def sum_rows(values: AnyArray, rows: Sequence[int], count: int) -> AnyArray:
    """`sum_by` for rows that are known beforehand, which needs gathers alone."""
    members: list[list[int]] = [[] for _ in range(count)]
    for position, row in enumerate(rows):
        members[row].append(position)
    slots = np.array(list(itertools.zip_longest(*members, fillvalue=len(rows))))
    return xp.concatenate([values, xp.zeros_like(values[:1])])[slots].sum(0)


class SiteSum(LocalSum):
    """A stack of `count` operators on sites of dimensions `dims`. Every support is sorted."""

    dims: Dims = eqx.field(static=True)
    count: int = eqx.field(static=True)
    blocks: tuple[Block, ...]
    mixing: frozenset[Support] | None = eqx.field(static=True, default=None)
    """Its terms on several sites are diagonal, except on these supports. None says nothing of any."""

    @staticmethod
    def of(dims: Dims, terms: Iterable[tuple[Term, AnyArray]], count: int = 1) -> "SiteSum":
        terms = list(terms)
        blocks = _blocks((Block((term,), matrix[None]) for term, matrix in terms), dims)
        mixing = (term.support for term, matrix in terms if len(term.support) > 1 and not _is_diagonal(matrix))
        return SiteSum(dims, count, blocks, frozenset(mixing))

    @classmethod
    def added(cls, parts: Sequence["SiteSum"]) -> "SiteSum":
        dims = parts[0].dims
        blocks = _blocks((block for part in parts for block in part.blocks), dims)
        return SiteSum(dims, parts[0].count, blocks, frozenset().union(*(part.mixing_supports for part in parts)))

    @classmethod
    def stacked(cls, parts: Sequence["SiteSum"]) -> "SiteSum":
        firsts = [0, *itertools.accumulate(part.count for part in parts)]
        blocks = (
            Block(tuple(Term(support, first + owner) for support, owner in block.terms), block.matrices)
            for part, first in zip(parts, firsts, strict=False)
            for block in part.blocks
        )
        return SiteSum(parts[0].dims, firsts[-1], _blocks(blocks, parts[0].dims))

    def zero(self) -> "SiteSum":
        return SiteSum.of(self.dims, [(Term((0,)), np.zeros((self.dims[0],) * 2))])

    @property
    def terms(self) -> list[Term]:
        return [term for block in self.blocks for term in block.terms]

    @property
    def mixing_supports(self) -> frozenset[Support]:
        """Those of several sites whose terms are not known to be diagonal."""
        supports = (term.support for term in self.terms) if self.mixing is None else self.mixing
        return frozenset(support for support in supports if len(support) > 1)

    def __mul__(self, factor: Scalar | complex) -> "SiteSum":
        return jax.tree.map(lambda matrices: matrices * factor, self)

    def moved_to(self, support_of: Callable[[Term], Support | None]) -> Iterator[Block]:
        """Each term written on a support that includes its own. Those that get None are left out."""
        for block in self.blocks:
            kinds: dict[tuple[Support, Dims], list[tuple[int, Term]]] = {}
            for row, term in enumerate(block.terms):
                if (wider := support_of(term)) is not None:
                    kind = tuple(map(wider.index, term.support)), dims_on(self.dims, wider)
                    kinds.setdefault(kind, []).append((row, Term(wider, term.owner)))
            for kind, members in kinds.items():
                rows, terms = zip(*members, strict=True)
                yield Block(terms, embedded(block.matrices[np.array(rows)], *kind))

    def table(self, places: Sequence[Term], support_of: Callable[[Term], Support | None], size: int) -> AnyArray:
        """For each place, the sum of the terms that `support_of` moves there, padded with zeros to (size, size)."""
        row_of = {place: row for row, place in enumerate(places)}
        blocks = list(self.moved_to(support_of))
        if not blocks:
            return np.zeros((len(places), size, size))
        parts = [xp.pad(b.matrices, [(0, 0)] + [(0, size - b.matrices.shape[1])] * 2) for b in blocks]
        return sum_rows(xp.concatenate(parts), [row_of[term] for b in blocks for term in b.terms], len(places))

    def joined(self, size: int) -> "SiteSum":
        """With each run of `size` neighbouring sites counted as one."""
        if size == 1:
            return self

        def whole_runs(term: Term) -> Support:
            runs = {site // size for site in term.support}
            return tuple(sorted(s for r in runs for s in range(r * size, min((r + 1) * size, len(self.dims)))))

        dims = joined_dims(self.dims, size)
        blocks = []
        for block in self.moved_to(whole_runs):
            terms = [Term(tuple(sorted({site // size for site in support})), owner) for support, owner in block.terms]
            blocks.append(Block(tuple(terms), block.matrices))
        mixing = (tuple(sorted({site // size for site in support})) for support in self.mixing_supports)
        return SiteSum(dims, self.count, _blocks(blocks, dims), frozenset(mixing))

    def levelled(self) -> "SiteSum":
        """With as many levels on every site as the largest has."""
        levels = max(self.dims)
        dims = (levels,) * len(self.dims)
        blocks = (
            Block(b.terms, widened(b.matrices, dims_on(self.dims, b.terms[0].support), levels)) for b in self.blocks
        )
        return self if dims == self.dims else SiteSum(dims, self.count, _blocks(blocks, dims))

    def entry_weights(self, states: GenericStates) -> list[Complex[np.ndarray, "terms p p k"]]:
        """For each block, what its entries add to the means in `states`."""
        return [np.array([states.entry_weights(self.dims, term.support) for term in b.terms]) for b in self.blocks]

    def means_in(self, states: GenericStates) -> np.ndarray:
        means = np.zeros((self.count, states.factors[0].shape[1]), complex)
        for block, weights in zip(self.blocks, self.entry_weights(states), strict=True):
            owners = [term.owner for term in block.terms]
            np.add.at(means, owners, np.einsum("tab,tabk->tk", np.asarray(block.matrices), weights))
        return means

    def generic_means(self) -> Complex[AnyArray, "count 3"]:
        """In three fixed product states, which tell operators apart. Stored signatures depend on them."""
        kets = generic_kets(self.dims)
        means = np.zeros((self.count, 3), complex)
        for block in self.blocks:
            states = np.array([functools.reduce(kron_columns, dims_on(kets, term.support)) for term in block.terms])
            values = (states.conj()[:, :, None] * block.matrices[..., None] * states[:, None]).sum((1, 2))
            means = means + sum_rows(values, [term.owner for term in block.terms], self.count)
        return means

    @property
    def shape(self) -> tuple[int, int]:
        return self.count * math.prod(self.dims), math.prod(self.dims)

    def sparse(self) -> Sparse:
        d = as_count(self.shape[1], "dimension of the whole space", 1, MAX_DIMENSION // self.count)
        check_bytes(64 * d * len(self.terms), "a sparse matrix on all the sites", "Use a Φ whose jumps go by site.")
        parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for block in self.blocks:
            for (support, owner), matrix in zip(block.terms, block.matrices, strict=True):
                index = rows_by_support(self.dims, support)
                i, j = np.nonzero(np.ones(matrix.shape) if is_traced(matrix) else matrix)
                values = xp.repeat(matrix[i, j], index.shape[1])
                parts.append((values, owner * d + index[i].ravel().astype(int), index[j].ravel()))
        values, rows, columns = (xp.concatenate(group) for group in zip(*parts, strict=True))
        if is_traced(values):
            return Sparse.of_entries(values, rows, columns, *self.shape)
        return Sparse.of(scipy.sparse.coo_array((values, (rows, columns)), self.shape))

    def means_on(self, states: States) -> ReIm:
        states = as_site_states(states)
        local = self.joined(states.block).levelled() if states.levelled else self.joined(states.block)
        parts = []
        for block in local.blocks:
            row_of = {support: row for row, support in enumerate(dict.fromkeys(term.support for term in block.terms))}
            rhos = states.reduced(local.dims, list(row_of))[np.array([row_of[term.support] for term in block.terms])]
            terms = rhos * shared(block.matrices.swapaxes(1, 2))
            parts.append(terms.reshape(len(block.terms), -1, terms.shape[-1]).sum(1))
        owners = [term.owner for term in local.terms]
        return ReIm.concatenate(parts).map(lambda part: jnp.asarray(sum_rows(part, owners, self.count)))

    def spread(self) -> AnyArray:
        return sum((gershgorin_range(term) for block in self.blocks for term in block.matrices), np.zeros(()))

    def grain(self) -> AnyArray:
        return xp.stack([np.zeros(()), *(widest_gap(block.matrices) for block in self.blocks)]).max()


def joined_dims(dims: Dims, size: int) -> Dims:
    return tuple(math.prod(dims[first : first + size]) for first in range(0, len(dims), size))


def generic_kets(dims: Dims) -> tuple[Complex[np.ndarray, "p 3"], ...]:
    """Three unit kets for each site. `RandomState` never changes its stream."""
    rng = np.random.RandomState(1)
    kets = (rng.standard_normal((dim, 3)) + 1j * rng.standard_normal((dim, 3)) for dim in dims)
    return tuple(ket / np.linalg.norm(ket, axis=0) for ket in kets)
