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
    return tuple(dims[site] for site in support)


def size_on(dims: Dims, support: Support) -> int:
    return math.prod(dims_on(dims, support))


def rows_by_support(dims: Dims, support: Support) -> Int[np.ndarray, "p rest"]:
    """The basis states, by their part on the support and their part on the other sites."""
    index = np.arange(math.prod(dims), dtype=np.int32).reshape(dims)
    return np.moveaxis(index, support, range(len(support))).reshape(size_on(dims, support), -1)


def embedded(matrices: Inexact[AnyArray, "... p p"], support: Support, dims: Dims) -> Inexact[AnyArray, "... d d"]:
    """Times the identity on the other sites."""
    if support == tuple(range(len(dims))):
        return matrices
    rows = rows_by_support(dims, support)
    own, others = np.divmod(np.argsort(rows.ravel()), rows.shape[1])
    return matrices[..., own[:, None], own] * (others[:, None] == others)
