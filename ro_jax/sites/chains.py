"""Initial states as matrix product states."""

import math
from typing import cast

import numpy as np
from jaxtyping import Complex, Float

from .._checks import check_concrete
from .._numerics import xp
from .._numerics.types import AnyArray
from ..equation.reading.reader import is_function
from ..equation.states import Factorised, as_start, definite, is_mixture, mixture_weights
from ..equation.types import StateLike
from ..operators.generic import GenericStates
from ..operators.tensor import Dims
from .operators.site_sum import joined_dims
from .starts import SiteStart, split_off


class Chains(Factorised):
    """A mixture of matrix product states. All tensors but the first are right isometries where they have weight."""

    probabilities: Float[AnyArray, " k"]
    tensors: Complex[AnyArray, "k sites bond p bond"]

    def log_overlaps(self) -> Float[np.ndarray, " n"]:
        count, sites, bond, levels, _ = self.tensors.shape
        factors = GenericStates.of((levels,) * sites).factors
        row = np.tile(np.eye(1, bond), (count, factors[0].shape[1], 1))
        logarithms = np.zeros(row.shape[:2])
        for tensor, kets in zip(np.asarray(self.tensors).swapaxes(0, 1), factors, strict=True):
            row = np.einsum("kja,kapb,pj->kjb", row, tensor, kets.conj())
            norms = np.linalg.norm(row, axis=2)
            logarithms += np.log(norms)
            row = row / norms[..., None]
        return np.asarray(self.probabilities) @ logarithms


def as_chains(state: StateLike, dims: Dims, block: int, bond: int) -> Chains:
    """Each run of `block` sites counts as one, and every site gets as many levels as the largest has."""
    if is_function(state):
        raise ValueError("`bond` needs `state` to be a product state, a ket, a density matrix or a mixture of them")
    pairs = state if is_mixture(state) else [(state, 1.0)]
    probabilities = []
    chains = []
    for (part, _), weight in zip(pairs, mixture_weights(pairs), strict=True):
        if isinstance(part, SiteStart):
            if part.dims != dims:
                raise ValueError(f"`state` has the dims {list(part.dims)}, and the equation {list(dims)}")
            chains.append(part.isometries(block, bond))
            probabilities.append(weight)
            continue
        whole = definite(as_start(cast(StateLike, part), math.prod(dims)), "`bond`")
        check_concrete(whole, "with `bond`, a traced `state` must be a product state from `sites.product`")
        chains += [_factorised(ket, joined_dims(dims, block), bond) for ket in np.asarray(whole.kets).T]
        probabilities += list(weight * whole.probabilities)
    shape = np.max([tensor.shape for chain in chains for tensor in chain], axis=0)
    shape[[0, 2]] = shape[[0, 2]].max()
    tensors = [[xp.pad(t, [(0, gap) for gap in shape - t.shape]) for t in chain] for chain in chains]
    return Chains(xp.stack(probabilities), xp.stack([xp.stack(chain) for chain in tensors]))


def _factorised(ket: np.ndarray, dims: Dims, bond: int) -> list[np.ndarray]:
    """By singular values, from the last site to the first."""
    tensors = []
    rest = ket[:, None]
    for dim in reversed(dims[1:]):
        rest, isometry = split_off(rest.reshape(-1, dim, rest.shape[1]), bond)
        tensors.append(isometry)
    return [rest[None], *reversed(tensors)]
