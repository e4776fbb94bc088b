"""Index arithmetic on a tensor product. Site 0 is the leftmost factor, and a support is a tuple of sites."""

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int

from .._numerics import xp
from .._numerics.arrays.matrices import gram, hermitian
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import total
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


def widened(matrices: Inexact[AnyArray, "k p p"], dims: Dims, levels: int) -> AnyArray:
    """With zeros for the levels that each site gains in order to have `levels`."""
    widths = [(0, 0)] + [(0, levels - dim) for dim in dims] * 2
    tensors = xp.pad(matrices.reshape(-1, *dims, *dims), widths)
    return tensors.reshape(len(matrices), levels ** len(dims), -1)


def split_at(dims: Dims, support: Support) -> list[int]:
    """A shape with an axis for each site of a sorted support, between axes for the sites around them."""
    shape = []
    for before, site in itertools.pairwise((-1, *support)):
        shape += [math.prod(dims[before + 1 : site]), dims[site]]
    return [*shape, math.prod(dims[support[-1] + 1 :])]


def support_first(psi: ReIm, dims: Dims, support: Support) -> ReIm:
    """Kets of shape (d, n) as (p, d/p, n)."""
    shape = split_at(dims, support)
    axes = range(1, len(shape), 2)
    moved = psi.reshape(*shape, -1).map(lambda part: jnp.moveaxis(part, axes, range(len(support))))
    return moved.reshape(size_on(dims, support), -1, psi.shape[-1])


def reduced_state(kets: ReIm) -> ReIm:
    """Of kets of shape (p, rest, n). The result has the shape (p, p, n), and is not normalised."""
    if kets.shape[0] > 4:
        return gram(kets).conj()
    re, im = kets
    both = total(re[:, None] * (re - im) + im[:, None] * (re + im), 2)
    return hermitian(both.reshape(-1, both.shape[-1]))


def traces(matrices: Inexact[AnyArray, "k p p"], rho: ReIm) -> ReIm:
    """tr(A_k ρ), of shape (k, n)."""
    return matrices.swapaxes(1, 2).reshape(len(matrices), -1) @ rho.reshape(-1, rho.shape[-1])
