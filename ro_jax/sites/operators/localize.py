"""Finds the few-site terms in a matrix on the whole space."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ...operators.tensor import Dims, Support, dims_on, size_on

MAX_GROUP_SIZE = 256
"""The levels of the sites that one channel acts on. Each trajectory holds matrices of this side for it."""

MAX_TERM_SIZE = 1024
"""The largest term that a step can take; see `MAX_COUPLING_SIZE`."""


def local_terms(matrix: np.ndarray | scipy.sparse.sparray, dims: Dims, name: str) -> list[tuple[Support, np.ndarray]]:
    """On each site the matrix units |a⟩⟨b| are a basis, and remain one with the identity in place of |0⟩⟨0|.

    In that basis an entry acts on the sites where it is not the identity. Rewriting it site after site cancels
    all but a few entries of a matrix that is a sum of small terms.
    """
    entries: Any = scipy.sparse.coo_array(matrix)
    floor = 1e-13 * np.abs(entries.data).max(initial=0)
    stride = math.prod(dims)
    for dim in dims:
        stride //= dim
        first = (entries.row // stride % dim == 0) & (entries.col // stride % dim == 0)
        shifts = stride * np.arange(1, dim)[:, None]
        where = (entries.row[first] + shifts).ravel(), (entries.col[first] + shifts).ravel()
        entries = (
            entries - scipy.sparse.coo_array((np.tile(entries.data[first], dim - 1), where), entries.shape)
        ).tocoo()
        entries.data[np.abs(entries.data) <= floor] = 0
        entries.eliminate_zeros()
    rows = np.transpose(np.unravel_index(entries.row, dims))
    columns = np.transpose(np.unravel_index(entries.col, dims))
    terms: dict[Support, np.ndarray] = {}
    constant = 0.0
    for row, column, value in zip(rows, columns, entries.data, strict=True):
        support = tuple(np.flatnonzero(row | column).tolist())
        if not support:
            constant = value
            continue
        if size_on(dims, support) > MAX_TERM_SIZE:
            raise ValueError(f"`{name}` has a term on the sites {list(support)}, which is too many to treat by site")
        if support not in terms:
            terms[support] = np.zeros((size_on(dims, support),) * 2, entries.dtype)
        place = (np.ravel_multi_index(digits[list(support)], dims_on(dims, support)) for digits in (row, column))
        terms[support][*place] = value
    terms = terms or {(0,): np.zeros((dims[0], dims[0]), entries.dtype)}
    first, *rest = sorted(terms.items(), key=lambda term: term[0])
    return [(first[0], first[1] + constant * np.eye(len(first[1]))), *rest]
