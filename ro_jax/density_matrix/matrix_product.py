"""The density matrix of a chain as a matrix product state.

Each site has a Hermitian basis, with the identity first. In it ρ is real, with p² levels a site, and a rate of either
sign is one more term in a gate.
"""

import functools
import math
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum, sum_by
from .._numerics.types import AnyArray, Scalar
from ..equation.liouvillian import traceless_basis
from ..execution.base import Execution
from ..execution.cpu import Cpu
from ..kernel.propagator import half_step_matrix
from ..operators.tensor import Dims, Support
from ..sites.by_site import Groups, SiteGenerator
from ..sites.kernel.moves import Moves, applied, swept, with_identity


@functools.lru_cache(maxsize=8)
def hermitian_basis(p: int) -> Complex[np.ndarray, "p*p p p"]:
    """It is orthonormal."""
    return np.concatenate([np.eye(p)[None] / p**0.5, traceless_basis(p).toarray().reshape(-1, p, p)])


def _pair_basis(p: int) -> Complex[np.ndarray, "p**4 p*p p*p"]:
    return np.einsum("mab,ncd->mnacbd", *[hermitian_basis(p)] * 2).reshape(p**4, p * p, p * p)


def _generators(basis: np.ndarray, H: AnyArray, groups: Groups | None) -> Float[Array, "groups q q"]:
    """tr(E_m 𝓛E_n), for the terms of H and the channels of each group."""
    images = -1j * einsum("gab,nbc->gnac", H, basis)
    if groups is not None:
        L, rates = jnp.asarray(groups.operators), groups.rates / 2
        images += einsum("gk,gkab,nbc,gkdc->gnad", rates, L, basis, L.conj())
        images -= einsum("gk,gkba,gkbc,ncd->gnad", rates, L.conj(), L, basis)
    # That is one half of 𝓛E, and the other is its adjoint.
    return 2 * einsum("mba,gnab->gmn", basis, images).real


class Gates(NamedTuple):
    """Of one step: half of it for each pair of sites, and the whole for each site."""

    pairs: Float[Array, "pairs+1 p**4 p**4"]
    singles: Float[Array, "sites p*p p*p"]

    @staticmethod
    def of(now: SiteGenerator, supports: tuple[Support, ...], step: Scalar) -> "Gates":
        p, row_of = now.dims[0], {support: row for row, support in enumerate(supports)}
        pairs = jnp.zeros((len(supports), p**4, p**4))
        if now.bonds:
            pairs = pairs.at[np.array(list(map(row_of.get, now.bonds)))].add(
                _generators(_pair_basis(p), now.couplings, None)
            )
        if now.wider is not None:
            channels = _generators(_pair_basis(p), 0 * now.wider.operators[:, 0], now.wider)
            pairs = pairs.at[np.array(list(map(row_of.get, now.wider.supports)))].add(channels)
        singles = 2 * _generators(hermitian_basis(p), now.fields, now.single)
        pairs, singles = (half_step_matrix(1j * part, step, Cpu()).real for part in (pairs, singles))
        return Gates(with_identity(pairs), with_identity(singles))


class _Watch(NamedTuple):
    """What truncation does to the state of the two sites that it cuts apart.

    `lefts` and `rights` are the traces over all the sites before each tensor and after it, up to a factor.
    """

    lefts: Float[Array, "sites+2 n bond"]
    rights: Float[Array, "sites+1 n bond"]
    moved: Float[Array, "sites n"]

    @staticmethod
    def of(tensors: Array, moved: Array) -> "_Watch":
        end = jnp.zeros_like(tensors[0, :, 0, 0]).at[:, 0].set(1)
        rights = jax.lax.scan(lambda right, A: (_traced(right, A.swapaxes(1, 3)), right), end, tensors, reverse=True)[1]
        return _Watch(jnp.broadcast_to(end, (len(tensors) + 1, *end.shape)), rights, moved)

    def after(self, position: Array, block: Array, halves: Array) -> "_Watch":
        left, right = self.lefts[position], self.rights[position + 1]
        whole = einsum("na,napb,nb->np", left, block, right)
        # The halves have been scaled back to the norm 1.
        joined = einsum("napb,nbqc->napqc", *halves).reshape(block.shape)
        cut = einsum("na,napb,nb->np", left, joined, right) * (joined * block).sum((1, 2, 3))[:, None]
        # In this basis, the norm bounds the change of any mean of size 1 on the two sites.
        change = jnp.linalg.norm((cut - whole) / whole[:, :1], axis=1)
        return _Watch(
            self.lefts.at[position + 1].set(_traced(left, halves[0])),
            self.rights.at[position].set(_traced(right, halves[1].swapaxes(1, 3))),
            self.moved.at[position].add(change),
        )


def _traced(vector: Float[Array, "n bond"], tensor: Array) -> Array:
    """With one more site traced out, and the norm 1."""
    vector = einsum("na,nab->nb", vector, tensor[:, :, 0])
    return vector / jnp.linalg.norm(vector, axis=1, keepdims=True)


class DensityChain(NamedTuple):
    """One for each of the n kets of the start. ρ is a multiple of the tensors, which have the norm 1.

    At each bond, `discarded` adds up the amplitudes that were cut off, whose squares would shrink with the step.
    `moved` adds up how far that changed the means on the two sites there.
    """

    tensors: Float[Array, "sites+1 n bond p*p bond"]
    discarded: Float[Array, "sites n"]
    moved: Float[Array, "sites n"]

    def stepped(self, gates: Gates, supports: tuple[Support, ...], execution: Execution) -> "DensityChain":
        moves = Moves.of(len(self.tensors) - 1, supports)
        pairs, sites = moves.rows_in(supports), np.where(moves.closes, moves.bond, len(self.tensors) - 1)

        def act(block: Array, watch: _Watch, at: tuple[Array, Array | None]) -> tuple[Array, _Watch, None]:
            block = applied(gates.pairs[at[0]][None], block)
            if at[1] is not None:
                first = block.reshape(*block.shape[:2], gates.singles.shape[-1], -1)
                block = applied(gates.singles[at[1]][None], first).reshape(block.shape)
            return block / jnp.sqrt((block**2).sum((1, 2, 3), keepdims=True)), watch, None

        sweep, watch = (
            functools.partial(swept, execution=execution, watch=_Watch.after),
            _Watch.of(self.tensors, self.moved),
        )
        tensors, watch, lost, _ = sweep(self.tensors, moves, act, watch, (pairs, sites), backward=False)
        tensors, watch, more, _ = sweep(tensors, moves, act, watch, (pairs, None), backward=True)
        amplitudes = sum_by(jnp.sqrt(lost) + jnp.sqrt(more), moves.bond, len(self.discarded))
        return DensityChain(tensors, self.discarded + amplitudes, watch.moved)


class DensityStates:
    """See `SiteStates`. Means are divided by the trace."""

    levelled = True
    block = 1

    def __init__(self, x: DensityChain) -> None:
        _, n, bond, levels, _ = x.tensors.shape
        self.p = math.isqrt(levels)

        def rightward(left: Array, tensor: Array) -> tuple[Array, tuple[Array, Array]]:
            after = self._through(left, tensor)
            size = jnp.linalg.norm(after, axis=1, keepdims=True)
            return after / size, (left, size)

        def leftward(right: Array, tensor: Array) -> tuple[Array, Array]:
            return self._through(right, tensor.swapaxes(1, 3)), right

        first, last = jnp.broadcast_to(jnp.eye(1, bond), (n, bond)), x.tensors[-1, :, :, 0, 0]
        end, (self.lefts, sizes) = jax.lax.scan(rightward, first, x.tensors[:-1])
        # With these tensors the trace of any number of sites stays of order one.
        self.tensors, trace = x.tensors[:-1] / sizes[..., None, None], (end * last).sum(1, keepdims=True)
        self.rights = jax.lax.scan(leftward, last / trace, self.tensors, reverse=True)[1]

    def _through(self, left: Array, tensor: Array) -> Array:
        """Traces a site out."""
        return self.p**0.5 * einsum("n...a,nab->n...b", left, tensor[:, :, 0])

    def reduced(self, dims: Dims, supports: list[Support]) -> ReIm:
        def of_pair(pair: Array) -> Array:
            opened = einsum("na,namb->nmb", self.lefts[pair[0]], self.tensors[pair[0]])
            opened = jax.lax.fori_loop(
                pair[0] + 1, pair[1], lambda site, left: self._through(left, self.tensors[site]), opened
            )
            return einsum("nma,nalb,nb->nml", opened, self.tensors[pair[1]], self.rights[pair[1]]).reshape(
                len(opened), -1
            )

        sites = np.array(supports, np.int32)
        if sites.shape[1] == 2:
            return ReIm.of(einsum("snm,mab->sabn", jax.lax.map(of_pair, sites), _pair_basis(self.p)))
        parts = (part[sites[:, 0]] for part in (self.lefts, self.tensors, self.rights))
        return ReIm.of(einsum("sna,snamb,snb,mpq->spqn", *parts, hermitian_basis(self.p)))

    def product_mean(self, dims: Dims, sites: Support, matrices: AnyArray) -> ReIm:
        first, last, spare = sites[0], sites[-1] + 1, (0, self.p - matrices.shape[-1])
        table = jnp.tile(jnp.eye(self.p) + 0j, (last - first, 1, 1))
        table = table.at[np.array(sites) - first].set(jnp.pad(matrices, [(0, 0), spare, spare]))

        def onward(left: Array, at: tuple[Array, Array]) -> tuple[Array, None]:
            return einsum("na,namb,mpq,qp->nb", left, at[0], hermitian_basis(self.p), at[1]), None

        closed = jax.lax.scan(onward, self.lefts[first] + 0j, (self.tensors[first:last], table))[0]
        return ReIm.of((closed * self.rights[last - 1]).sum(1))

    def _needs_a_ket(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a density matrix is no ket")

    kets = overlap = schmidt_weights = _needs_a_ket
