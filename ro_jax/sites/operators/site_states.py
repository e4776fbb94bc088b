"""What can be asked of the states of a register, however they are held."""

import dataclasses
import functools
import math
from typing import Protocol, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._numerics import xp
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import each_matrix, einsum, matmul
from ..._numerics.types import AnyArray
from ...operators.states import States, StateVectors
from ...operators.tensor import Dims, Support
from .arranged import Arranged, state_of_rows
from .blocks import BLOCK_LEVELS, in_runs
from .tensors import reduced_state, support_first

_BRA_LEVELS = 1024
"""A product state is written out on so many levels at a time."""


class SiteStates(States, Protocol):
    """One state for each of n trajectories."""

    @property
    def block(self) -> int:
        """How many neighbouring sites count as one."""
        ...

    @property
    def levelled(self) -> bool:
        """Whether all sites have as many levels as the largest."""
        ...

    def reduced(self, dims: Dims, supports: list[Support]) -> ReIm:
        """Of shape (supports, p, p, n), for supports of one shape."""
        ...

    def product_mean(self, dims: Dims, sites: Support, matrices: Inexact[AnyArray, "sites p p"]) -> ReIm:
        """Of a product of one matrix on each of the sites. The matrices may be padded."""
        ...

    def overlap(self, dims: Dims, kets: Inexact[AnyArray, "sites p"]) -> ReIm:
        """⟨kets|ψ⟩, with one ket on every site. They may be padded."""
        ...

    def schmidt_weights(self, dims: Dims, cut: int) -> Float[Array, "n k"]:
        """The eigenvalues of the reduced state of the sites before `cut`."""
        ...


def product_on(psi: ReIm, dims: Dims, sites: Support, matrices: Inexact[AnyArray, "sites p p"]) -> ReIm:
    own = {site: matrices[row, : dims[site], : dims[site]] for row, site in enumerate(sites)}
    kets = Arranged.of(psi, dims)
    for block in in_runs(dims, sites, BLOCK_LEVELS):
        kets = kets.times(functools.reduce(xp.kron, map(own.get, block)), block)
    return kets.kets()


@dataclasses.dataclass(frozen=True)
class Kets:
    """`SiteStates` that are written out. `by_products` suits long ones on a CPU."""

    psi: ReIm
    by_products: bool = False
    block = 1
    levelled = False

    def kets(self) -> ReIm:
        return self.psi

    def reduced(self, dims: Dims, supports: list[Support]) -> ReIm:
        if not self.by_products:
            return ReIm.stack([reduced_state(support_first(self.psi, dims, support)) for support in supports])

        def rows(support: Support, psi: ReIm) -> Array:
            return Arranged.of(psi, dims).facing(support).numbers

        # In a loop, since XLA would otherwise hold a copy of the kets for every support at once.
        each = [functools.partial(rows, support) for support in supports]
        return jax.lax.map(lambda i: state_of_rows(jax.lax.switch(i, each, self.psi)), jnp.arange(len(each)))

    def product_mean(self, dims: Dims, sites: Support, matrices: AnyArray) -> ReIm:
        return self.psi.dot(product_on(self.psi, dims, sites, matrices))

    def overlap(self, dims: Dims, kets: AnyArray) -> ReIm:
        rest = self.psi
        for block in in_runs(dims, range(len(dims)), _BRA_LEVELS):
            bra = functools.reduce(xp.kron, (kets[site, : dims[site]] for site in block)).conj()
            parts = jnp.stack([bra.real, bra.imag])
            re, im = rest.map(lambda part, parts=parts: matmul(parts, part.reshape(parts.shape[1], -1)))
            rest = ReIm(re[0] - im[1], re[1] + im[0])
        return rest

    def schmidt_weights(self, dims: Dims, cut: int) -> Array:
        left = math.prod(dims[:cut])
        matrices = self.psi.join().reshape(left, -1, self.psi.shape[-1])
        smaller = matrices if left <= matrices.shape[1] else matrices.swapaxes(0, 1)
        return each_matrix(jnp.linalg.eigvalsh, einsum("arn,brn->nab", smaller, smaller.conj()))


def as_site_states(states: States) -> SiteStates:
    """Return the states with the methods that site operators need. Only plain state vectors lack them."""
    return Kets(states.psi) if isinstance(states, StateVectors) else cast(SiteStates, states)
