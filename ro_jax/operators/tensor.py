"""Index arithmetic on a tensor product. Site 0 is the leftmost factor, and a support is a tuple of sites."""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Inexact, Int

from .._numerics.types import AnyArray

Dims: TypeAlias = tuple[int, ...]
Support: TypeAlias = tuple[int, ...]


Item = TypeVar("Item")


def dims_on(dims: Sequence[Item], support: Support) -> tuple[Item, ...]:
    """Return the items of `dims` that belong to the sites of the support."""
    return tuple(dims[site] for site in support)


def size_on(dims: Dims, support: Support) -> int:
    """Return the dimension of the product of the sites of the support."""
    return math.prod(dims_on(dims, support))


def rows_by_support(dims: Dims, support: Support) -> Int[np.ndarray, "p rest"]:
    """Return the indices of the basis states, with a row for each state of the support and a column for the rest."""
    index = np.arange(math.prod(dims), dtype=np.int32).reshape(dims)
    return np.moveaxis(index, support, range(len(support))).reshape(size_on(dims, support), -1)


def embedded(matrices: Inexact[AnyArray, "... p p"], support: Support, dims: Dims) -> Inexact[AnyArray, "... d d"]:
    """Return matrices on the support as matrices on all the sites, with the identity on the others."""
    if support == tuple(range(len(dims))):
        return matrices
    rows = rows_by_support(dims, support)
    own, others = np.divmod(np.argsort(rows.ravel()), rows.shape[1])
    return matrices[..., own[:, None], own] * (others[:, None] == others)
