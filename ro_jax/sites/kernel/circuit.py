"""The Hamiltonian of a register as layers of gates, and the order in which a step applies them.

The gates of a layer commute, and each is the exact evolution of all the terms in its block of sites. So only what
lies between blocks is split off. Diagonal terms form one layer, which takes one pass over the state.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._numerics.arrays.reim import ReIm
from ..._numerics.transforms.primitives import fused
from ..._numerics.types import AnyArray, Scalar
from ...operators.tensor import Dims, Support, dims_on, size_on
from ..operators.arranged import Arranged
from ..operators.blocks import BLOCK_LEVELS, block_of, covering, in_runs, packed
from ..operators.site_sum import SiteSum, Term

_WHOLE_LEVELS = 32
"""A register of up to this size is one block."""
TABLE_LEVELS = 1024
"""Diagonal terms are exponentiated on blocks of this size, since that costs ten times as much as a product."""

# Omelyan, Mryglod and Folk (Comput. Phys. Commun. 146, 188) give these for two parts.
_XI, _LAMBDA, _CHI = 0.1786178958448091, -0.2123418310626054, -0.06626458266981849
_SWEEPS = {2: (0.5,), 4: (_XI, 0.5 - _LAMBDA - _XI, _CHI + _LAMBDA + _XI - 0.5, 0.5 - _CHI - _XI)}
"""By the order: the lengths of the sweeps through the layers, inward and outward by turns, in half a step."""


class Layer(NamedTuple):
    blocks: tuple[Support, ...]
    terms: frozenset[Support]
    diagonal: bool = False


@functools.lru_cache(maxsize=32)
def _layers(dims: Dims, supports: frozenset[Support], mixing: frozenset[Support]) -> tuple[Layer, ...]:
    fields = {support for support in supports if len(support) == 1}
    levels = _WHOLE_LEVELS if math.prod(dims) <= _WHOLE_LEVELS else BLOCK_LEVELS
    waiting = set(supports)
    layers = []
    while waiting & (mixing | fields):
        blocks = packed(dims, covering(dims, waiting & mixing, levels, disjoint=True), levels)
        alone = {site for (site,) in waiting & fields} - set(itertools.chain(*blocks))
        blocks += in_runs(dims, sorted(alone), levels)
        held = {support for support in (waiting if mixing else fields) if block_of(support, blocks)}
        layers.append(Layer(tuple(blocks), frozenset(held)))
        waiting -= held
    if waiting:
        layers.append(Layer(tuple(covering(dims, waiting, TABLE_LEVELS, disjoint=False)), frozenset(waiting), True))
    return tuple(reversed(layers))


def layers_of(H: SiteSum) -> tuple[Layer, ...]:
    """From the outside in. The innermost is the largest, since it is applied least often, and has the fields."""
    return _layers(H.dims, frozenset(term.support for term in H.terms), H.mixing_supports)


def has_only_fields(layer: Layer) -> bool:
    return all(len(support) == 1 for support in layer.terms)


def _sequence(count: int, order: int) -> list[tuple[int, float]]:
    """The layers of the first half of a step, each with its share of the whole step."""
    sweeps = ((layer, length) for turn, length in enumerate(_SWEEPS[order]) for layer in range(count)[:: (-1) ** turn])
    merged = itertools.groupby(sweeps, operator.itemgetter(0))
    return [(layer, sum(length for _, length in parts)) for layer, parts in merged]


class Circuit:
    """The two halves of one step of H, the second the mirror image of the first. Only the whole is of that `order`.

    `half_step` exponentiates a stack of matrices.
    """

    def __init__(
        self, H: SiteSum, layers: Sequence[Layer], order: int, step: Scalar, half_step: Callable[[AnyArray], Array]
    ) -> None:
        self.dims = H.dims
        self.stages = [(layers[i], share) for i, share in _sequence(len(layers), order)]
        blocks = [block for layer in layers if not layer.diagonal for block in layer.blocks]
        size = max((size_on(H.dims, block) for block in blocks), default=0)
        terms = {layer: _energies(H, layer) if layer.diagonal else _matrices(H, layer, size) for layer in layers}
        generators = [2 * share * jnp.asarray(terms[layer]) for layer, share in self.stages if not layer.diagonal]
        gates = iter(half_step(jnp.concatenate(generators)) if generators else ())
        self.factors = [
            [jnp.exp(-1j * share * step * energies) for energies in terms[layer]]
            if layer.diagonal
            else [next(gates) for _ in layer.blocks]
            for layer, share in self.stages
        ]

    def take(self, stage: int, levels: int) -> dict[Support, Array]:
        """The gates of one stage of both halves, for the caller to apply, if they have up to so many levels."""
        if not self.stages or (layer := self.stages[stage][0]).diagonal:
            return {}
        sizes = [size_on(self.dims, block) for block in layer.blocks]
        if max(sizes) > levels:
            return {}
        self.stages.pop(stage)
        gates = zip(layer.blocks, self.factors.pop(stage), sizes, strict=True)
        return {block: gate[:size, :size] for block, gate, size in gates}

    def half(self, kets: Arranged, *, second: bool) -> Arranged:
        for (layer, _), factors in list(zip(self.stages, self.factors, strict=True))[:: -1 if second else 1]:
            apply = times_diagonals if layer.diagonal else times_matrices
            kets = apply(kets, layer.blocks, factors)
        return kets


def _matrices(H: SiteSum, layer: Layer, size: int) -> AnyArray:
    def place(term: Term) -> Support | None:
        return block_of(term.support, layer.blocks) if term.support in layer.terms else None

    return H.table(list(map(Term, layer.blocks)), place, size)


def _energies(H: SiteSum, layer: Layer) -> list[Float[Array, " levels"]]:
    """The diagonal of each block's terms."""
    energies = dict.fromkeys(layer.blocks, jnp.zeros(()))
    for part, block in itertools.product(H.blocks, layer.blocks):
        own = [
            (row, support)
            for row, (support, _) in enumerate(part.terms)
            if support in layer.terms and block_of(support, layer.blocks) == block
        ]
        if own:
            rows = np.array([row for row, _ in own])[:, None]
            levels = np.array([_levels_within(H.dims, block, support) for _, support in own])
            energies[block] += jnp.real(jnp.diagonal(part.matrices, 0, 1, 2))[rows, levels].sum(0)
    return list(energies.values())


def _levels_within(dims: Dims, block: Support, support: Support) -> np.ndarray:
    """For each level of the block, that of the support."""
    digits = np.indices(dims_on(dims, block)).reshape(len(block), -1)
    own = tuple(digits[block.index(site)] for site in support)
    return np.asarray(np.ravel_multi_index(own, dims_on(dims, support)))


def times_matrices(kets: Arranged, blocks: Sequence[Support], matrices: Sequence[Inexact[Array, "p p"]]) -> Arranged:
    """The matrices may be padded."""
    for block, matrix in zip(blocks, matrices, strict=True):
        size = size_on(kets.dims, block)
        kets = kets.times(matrix[:size, :size], block)
    return kets


def times_diagonals(kets: Arranged, blocks: Sequence[Support], diagonals: Sequence[Inexact[Array, " p"]]) -> Arranged:
    """In one pass. Neighbouring sites that lie in the same blocks count as one axis."""
    dims = kets.dims
    runs = itertools.groupby(range(len(dims)), lambda site: [site in block for block in blocks])
    memberships, shape = zip(*((within, size_on(dims, tuple(sites))) for within, sites in runs), strict=True)
    tables = [
        fused(ReIm.of(diagonal)).reshape(*np.where(within, shape, 1), 1)
        for diagonal, within in zip(diagonals, np.transpose(memberships), strict=True)
    ]
    psi = kets.kets()
    product = fused(psi.reshape(*shape, -1) * functools.reduce(operator.mul, tables))
    return Arranged.of(product.reshape(*psi.shape), dims)
