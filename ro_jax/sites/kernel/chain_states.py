"""Measurements on matrix product states in which every tensor but the first is a right isometry."""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..._numerics import xp
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import each_matrix, einsum
from ..._numerics.types import AnyArray
from ...operators.tensor import Dims, Support


class ChainStates:
    """See `SiteStates`."""

    levelled = True

    def __init__(self, tensors: Complex[Array, "sites+1 n bond p bond"], block: int) -> None:
        self.tensors = tensors
        self.block = block
        self.lefts = environments(tensors)

    def kets(self) -> NoReturn:
        raise TypeError("a matrix product state is measured by site")

    def reduced(self, dims: Dims, supports: list[Support]) -> ReIm:
        sites = np.array(supports, np.int32)
        if sites.shape[1] == 1:
            return single_states(self.tensors[sites[:, 0]], self.lefts[sites[:, 0]])
        return jax.lax.map(lambda pair: _pair_state(self.tensors, self.lefts, *pair), sites)

    def product_mean(self, dims: Dims, sites: Support, matrices: AnyArray) -> ReIm:
        factors: list[AnyArray] = [np.eye(dim) for dim in dims]
        for row, site in enumerate(sites):
            factors[site] = matrices[row, : dims[site], : dims[site]]
        first, last = sites[0] // self.block, sites[-1] // self.block + 1
        joined = [functools.reduce(xp.kron, factors[j * self.block : (j + 1) * self.block]) for j in range(first, last)]
        table = xp.stack([xp.pad(matrix, (0, self.tensors.shape[3] - len(matrix))) for matrix in joined])

        def onward(left: Array, at: tuple[Array, Array]) -> tuple[Array, None]:
            tensor, matrix = at
            return einsum("nab,napc,qp,nbqd->ncd", left, tensor, matrix, tensor.conj()), None

        closed = jax.lax.scan(onward, self.lefts[first], (self.tensors[first:last], table))[0]
        return ReIm.of(jnp.trace(closed, axis1=1, axis2=2))

    def overlap(self, dims: Dims, kets: AnyArray) -> ReIm:
        own = [kets[site, :dim] for site, dim in enumerate(dims)]
        joined = [
            functools.reduce(xp.kron, own[first : first + self.block]) for first in range(0, len(own), self.block)
        ]
        table = xp.stack([xp.pad(ket, (0, self.tensors.shape[3] - len(ket))) for ket in joined])

        def onward(right: Array, at: tuple[Array, Array]) -> tuple[Array, None]:
            return einsum("napb,p,nb->na", at[0], at[1].conj(), right), None

        last = self.tensors[-1, :, :, 0, 0]
        return ReIm.of(jax.lax.scan(onward, last, (self.tensors[:-1], table), reverse=True)[0][:, 0])

    def schmidt_weights(self, dims: Dims, cut: int) -> Array:
        return each_matrix(jnp.linalg.eigvalsh, self.lefts[cut // self.block])


def _through(environment: Array, tensor: Array) -> Array:
    """From the left of a site to its right. The first axis is the trajectory, and the last two are bonds."""
    return einsum("n...ab,napc,nbpd->n...cd", environment, tensor, tensor.conj())


def environments(tensors: Array) -> Complex[Array, "sites+1 n bond bond"]:
    """For each site, the contraction of ket and bra over all the sites to its left."""
    _, n, bond, _, _ = tensors.shape
    first = jnp.broadcast_to(jnp.eye(bond, dtype=tensors.dtype), (n, bond, bond))
    return jax.lax.scan(lambda left, tensor: (_through(left, tensor), left), first, tensors)[1]


def single_states(tensors: Array, lefts: Array) -> ReIm:
    return ReIm.of(einsum("snab,snapc,snbqc->spqn", lefts, tensors, tensors.conj()))


def _pair_state(tensors: Array, lefts: Array, first: Array, second: Array) -> ReIm:
    opened = einsum("nab,napc,nbqd->npqcd", lefts[first], tensors[first], tensors[first].conj())
    opened = jax.lax.fori_loop(first + 1, second, lambda site, left: _through(left, tensors[site]), opened)
    rho = einsum("npqab,narc,nbsc->prqsn", opened, tensors[second], tensors[second].conj())
    return ReIm.of(rho).reshape(len(rho) ** 2, len(rho) ** 2, -1)
