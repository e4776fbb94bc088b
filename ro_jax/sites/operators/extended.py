"""Observables of a register that extend over any number of its sites."""

import functools
import math
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Inexact

from ..._checks import check_bytes, check_concrete
from ..._numerics import xp
from ..._numerics.arrays.reim import ReIm
from ..._numerics.transforms.refusals import not_differentiable
from ..._numerics.transforms.tracing import is_traced
from ..._numerics.types import AnyArray
from ...operators.generic import GenericStates
from ...operators.on_sites import OnSites
from ...operators.sparse import Sparse
from ...operators.states import States
from ...operators.tensor import Dims, Support, size_on
from .site_states import as_site_states, product_on
from .site_sum import generic_kets


class String(OnSites):
    """A product of one matrix on each of the `sites`. They are padded with zeros to one size."""

    dims: Dims = eqx.field(static=True)
    sites: Support = eqx.field(static=True)
    matrices: Inexact[AnyArray, "sites p p"]
    kets: Inexact[AnyArray, "sites p"] | None = None
    """If it is the projector on their product. A fidelity is then one short pass over the state."""

    @staticmethod
    def of(dims: Dims, sites: Support, matrices: AnyArray) -> "String":
        if len(sites) < len(dims) or is_traced(matrices):
            return String(dims, sites, matrices)
        values, vectors = np.linalg.eigh(matrices)
        kets = vectors[..., -1] * np.sqrt(abs(values[:, -1:]))
        gaps = abs(kets[:, :, None] * kets[:, None].conj() - matrices).max((1, 2))
        return String(dims, sites, matrices, kets if (gaps <= 1e-14 * values[:, -1]).all() else None)

    def _factors(self) -> dict[int, AnyArray]:
        return {site: self.matrices[row, : self.dims[site], : self.dims[site]] for row, site in enumerate(self.sites)}

    def means_on(self, states: States) -> ReIm:
        states = as_site_states(states)
        if self.kets is None:
            return states.product_mean(self.dims, self.sites, self.matrices)[None]
        overlap = states.overlap(self.dims, self.kets)
        return (overlap.conj() * overlap)[None]

    def apply(self, x: ReIm) -> ReIm:
        return product_on(x, self.dims, self.sites, self.matrices)

    def sparse(self) -> Sparse:
        check_concrete(self, "a traced `sites.string` cannot be written out as a matrix")
        given = self._factors()
        factors = [scipy.sparse.csr_array(given.get(site, np.eye(dim))) for site, dim in enumerate(self.dims)]
        check_bytes(48 * math.prod(f.nnz for f in factors), "a `sites.string` as a matrix", "Use `ro.unravel`.")
        return Sparse.of(scipy.sparse.csr_array(functools.reduce(scipy.sparse.kron, factors)))

    def _typical(self, kets: tuple[np.ndarray, ...]) -> AnyArray:
        """The mean in product states, with the k-th root of its size for k sites. The mean itself would underflow."""
        means = xp.stack([xp.einsum("ak,ab,bk->k", kets[s].conj(), m, kets[s]) for s, m in self._factors().items()])
        return xp.exp(1j * xp.angle(means).sum(0)) * (abs(means) ** (1 / len(means))).prod(0)

    def generic_means(self) -> AnyArray:
        return self._typical(generic_kets(self.dims))[None]

    def means_in(self, states: GenericStates) -> np.ndarray:
        if states.dims != self.dims:
            return self.sparse().means_in(states)
        return np.asarray(self._typical(states.factors))[None]

    def spread(self) -> AnyArray:
        size = xp.svd(self.matrices, compute_uv=False)[:, 0].prod()
        if is_traced(self):
            return 2 * size
        matrices = np.asarray(self.matrices)
        is_positive = np.allclose(matrices, matrices.conj().mT) and np.linalg.eigvalsh(matrices).min() > -1e-12
        return size if is_positive else 2 * size

    def grain(self) -> AnyArray:
        return self.spread()


class Entropy(OnSites):
    """The entanglement between the sites before `cut` and the rest. It is measured like an operator, and is none."""

    dims: Dims = eqx.field(static=True)
    cut: int = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        return False

    def means_on(self, states: States) -> ReIm:
        message = "`sites.entropy` has no derivative. Leave it out of the observables of a run that is differentiated."
        weights = not_differentiable(as_site_states(states).schmidt_weights(self.dims, self.cut), message)
        entropy = -(weights * jnp.log(jnp.where(weights > 0, weights, 1))).sum(1)[None]
        return ReIm(entropy, jnp.zeros_like(entropy))

    def sparse(self) -> NoReturn:
        raise ValueError("`sites.entropy` belongs to single trajectories, and is no matrix")

    def generic_means(self) -> AnyArray:
        return np.ones((1, 3), complex)

    def means_in(self, states: GenericStates) -> np.ndarray:
        """Numbers that tell it from other cuts and from operators."""
        return np.cos(self.cut + np.arange(states.factors[0].shape[1]))[None] + 0j

    def spread(self) -> AnyArray:
        before = size_on(self.dims, tuple(range(self.cut)))
        return np.asarray(math.log(min(before, math.prod(self.dims) // before)))

    def grain(self) -> AnyArray:
        """What one site can share."""
        return np.minimum(self.spread(), math.log(max(self.dims)))
