"""Reduced states of kets on a register, and other operations on the axes of a few sites."""

import itertools
import math

import jax.numpy as jnp
from jaxtyping import Inexact

from ..._numerics import xp
from ..._numerics.arrays.matrices import gram, hermitian
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import total
from ..._numerics.types import AnyArray
from ...operators.tensor import Dims, Support, size_on


def widened(matrices: Inexact[AnyArray, "k p p"], dims: Dims, levels: int) -> AnyArray:
    """Return the matrices padded with zeros, so that every site has `levels` levels."""
    widths = [(0, 0)] + [(0, levels - dim) for dim in dims] * 2
    tensors = xp.pad(matrices.reshape(-1, *dims, *dims), widths)
    return tensors.reshape(len(matrices), levels ** len(dims), -1)


def split_at(dims: Dims, support: Support) -> list[int]:
    """Return a shape with an axis for each site of a sorted support, between axes for the sites around them."""
    shape = []
    for before, site in itertools.pairwise((-1, *support)):
        shape += [math.prod(dims[before + 1 : site]), dims[site]]
    return [*shape, math.prod(dims[support[-1] + 1 :])]


def support_first(psi: ReIm, dims: Dims, support: Support) -> ReIm:
    """Return kets of shape (d, n) in the shape (p, d/p, n), where the first axis is that of the support."""
    shape = split_at(dims, support)
    axes = range(1, len(shape), 2)
    moved = psi.reshape(*shape, -1).map(lambda part: jnp.moveaxis(part, axes, range(len(support))))
    return moved.reshape(size_on(dims, support), -1, psi.shape[-1])


def reduced_state(kets: ReIm) -> ReIm:
    """Return the unnormalised reduced states, of shape (p, p, n), of kets of shape (p, rest, n)."""
    if kets.shape[0] > 4:
        return gram(kets).conj()
    re, im = kets
    both = total(re[:, None] * (re - im) + im[:, None] * (re + im), 2)
    return hermitian(both.reshape(-1, both.shape[-1]))


def traces(matrices: Inexact[AnyArray, "k p p"], rho: ReIm) -> ReIm:
    """Return tr(A_k ρ), of shape (k, n)."""
    return matrices.swapaxes(1, 2).reshape(len(matrices), -1) @ rho.reshape(-1, rho.shape[-1])
