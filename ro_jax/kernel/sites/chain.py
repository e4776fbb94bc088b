"""A chain as a matrix product state of fixed bond dimension.

Between steps, every tensor but the first is a right isometry. A step sweeps the centre to the right and back. At each
bond it joins two tensors, acts on them, and cuts them apart again, keeping the largest Schmidt values. A spare site at
the right end lets the last real site be treated like the others.
"""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays.guarded import divide
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, matmul, total
from ..._numerics.machine.precision import complex_dtype, real_dtype
from ..._numerics.transforms.refusals import not_differentiable
from ..._numerics.types import AnyArray
from ...equation.in_time.functions import Moment
from ...equation.master import site_dims
from ...equation.observables import Observables
from ...equation.states import Chains, Start
from ...operators.base import Operator
from ...operators.site_sum import SiteSum, joined_dims
from ...operators.tensor import Dims, Support, reduced_state
from ..backend import Backend, Tuning
from ..propagator import Cache
from ..starts import Streams, draw_index
from ..step import Outcome
from .chain_operators import applied_to_chain
from .chain_states import ChainStates, environments, single_states
from .group import Group
from .sweep import Marginals, Sweep, first_marginals, summed
from .truncation import cut

_NO_GRADIENT = (
    "a run with `bond` has no derivative: truncation is not smooth where Schmidt values cross. "
    "Differentiate a smaller register with `bond=None`."
)


_LONGEST_KET = 2**16
"""A kept trajectory then takes a megabyte at each save time."""


class Chain(NamedTuple):
    tensors: Complex[Array, "sites+1 n bond p bond"]
    marginals: Marginals
    discarded: Float[Array, " n"]
    amplitudes: Float[Array, "sites n"]
    """For each bond, the sum of the norms of what was cut off. Unlike the weight, it does not vanish with the step."""


def useful_bond(dims: Dims, bond: int) -> int:
    """No state needs more."""
    return min(bond, max(dims) ** (len(dims) // 2))


class ChainBackend(Backend[Chain]):
    by_site: ClassVar[bool] = True

    @property
    def has_kets(self) -> bool:
        return self.eq.dim <= _LONGEST_KET

    @property
    def dims(self) -> Dims:
        return joined_dims(site_dims(self.eq) or (), self.unraveling.block)

    @property
    def bond(self) -> int:
        return useful_bond(self.dims, self.method.bond or 1)

    def start(self, start: Start, streams: Streams) -> tuple[Chain, Array]:
        assert isinstance(start, Chains)
        index, score = draw_index(start.probabilities, streams)
        spare = self.bond - start.tensors.shape[-1]
        tensors = jnp.pad(jnp.asarray(start.tensors, complex_dtype()), [(0, 0), (0, 1), (0, spare), (0, 0), (0, spare)])
        tensors = tensors.at[:, -1, 0, 0, 0].set(1)[index].swapaxes(0, 1)
        zeros = jnp.zeros((len(self.dims), len(index)), real_dtype())
        return Chain(not_differentiable(tensors, _NO_GRADIENT), _marginals(tensors), zeros[0], zeros), score

    def encode(self, psi: ReIm) -> Chain:
        raise TypeError("a matrix product state starts from `Chains`")

    def decode(self, x: Chain) -> ReIm:
        kets = x.tensors[0, :, :1, : self.dims[0]].reshape(len(x.discarded), -1, self.bond)
        for tensor, levels in zip(x.tensors[1:], (*self.dims[1:], 1), strict=True):
            kets = einsum("nda,napb->ndpb", kets, tensor[:, :, :levels]).reshape(len(kets), -1, self.bond)
        return ReIm.of(kets[..., 0].T)

    def measure(self, x: Chain, observables: Observables, save: Moment) -> Array:
        return observables.measure_on(ChainStates(x.tensors, self.unraveling.block), save, len(x.discarded))

    def acted_on(self, x: Chain, operators: Sequence[Operator], amounts: ReIm) -> tuple[Chain, Array]:
        stack = SiteSum.stacked(cast(Sequence[SiteSum], operators)).joined(self.unraveling.block).levelled()
        stack = jax.tree.map(lambda matrices: not_differentiable(matrices, _NO_GRADIENT), stack)
        tensors, squares, lost = applied_to_chain(stack, amounts.join(), x.tensors, self.method)
        return Chain(tensors, _marginals(tensors), x.discarded + total(lost, 0), x.amplitudes + jnp.sqrt(lost)), squares

    def truncation(self, x: Chain) -> Array:
        errors = x.amplitudes**2
        return jnp.stack([x.discarded, divide(total(errors**2, 0), total(errors, 0))])

    def step(
        self, x: Chain, cache: Cache | None, streams: Streams, moment: Moment, *, straight_through: bool
    ) -> tuple[Chain, None, Outcome]:
        sweep = Sweep(self, streams, moment, straight_through=False, levelled=True)
        now = sweep.now
        sites = [(site, site + 1) for site in range(len(now.dims))]
        size = now.dims[0] ** 2
        gates = sweep.half_step(_by_bond(now.couplings if now.bonds else np.zeros((0, size, size)), now.bonds, sites))

        def pairs(*, backward: bool) -> Group | None:
            groups = sweep.wider(backward=backward)
            return now.wider and jax.tree.map(lambda part: _by_bond(part, now.wider.supports, sites), groups)  # pyright: ignore

        rightward = functools.partial(_rightward, sweep)
        start = x.tensors[0], x.marginals
        bonds = x.tensors[1:], gates, pairs(backward=False), sweep.single()
        (centre, marginals), (left, lost, outcomes) = jax.lax.scan(rightward, start, bonds)
        leftward = functools.partial(_leftward, sweep, marginals)
        centre, (right, more, later) = jax.lax.scan(leftward, centre, (left, gates, pairs(backward=True)), reverse=True)
        tensors = not_differentiable(jnp.concatenate([centre[None], right]), _NO_GRADIENT)
        amplitudes = x.amplitudes + jnp.sqrt(lost) + jnp.sqrt(more)
        return (
            Chain(tensors, marginals, x.discarded + total(lost + more, 0), amplitudes),
            None,
            summed(outcomes + later),
        )

    def tuning(self, rows: int) -> Tuning:
        side = self.bond * max(self.dims)
        return Tuning(
            numbers=max(16 * side**2, 1024),
            least_lanes=16,
            pilot=8,
            training_pace=0.15,
            resolved_activity=0.5 * len(self.dims),
            rough=True,
            stored_numbers=math.inf,
            workspace=chain_numbers(self.dims, self.bond),
        )


def _marginals(tensors: Array) -> Marginals:
    """The spare site takes the place of the row of zeros."""
    return first_marginals(single_states(tensors, environments(tensors))).at[-2].set(0)[:-1]


def chain_numbers(dims: Dims, bond: int) -> int:
    """The real numbers that a step holds for one trajectory: several copies of the tensors, and a workspace."""
    return 12 * (len(dims) + 1) * bond**2 * max(dims) + 16 * (bond * max(dims)) ** 2


def _by_bond(values: AnyArray, supports: Sequence[Support], bonds: Sequence[Support]) -> Array:
    """A row for every bond, with zeros for those that have none."""
    row_of = {support: row for row, support in enumerate(supports)}
    padding = np.zeros((1, *values.shape[1:]), values.dtype)
    return jnp.concatenate([values, padding])[np.array([row_of.get(bond, len(values)) for bond in bonds])]


def _joined(left: Array, right: Array) -> Complex[Array, "n bond p*p bond"]:
    n, bond, levels, _ = left.shape
    return matmul(left.reshape(n, -1, bond), right.reshape(n, bond, -1)).reshape(n, bond, levels**2, bond)


def _applied(matrix: Complex[Array, "#n p p"], block: Complex[Array, "n a p b"]) -> Array:
    if block.shape[2] > 4:
        return einsum("...pq,...aqb->...apb", matrix, block)
    return functools.reduce(
        jnp.add, (matrix[:, None, :, q, None] * block[:, :, None, q] for q in range(block.shape[2]))
    )


def _acted(sweep: Sweep, group: Group, block: Array, marginals: Marginals) -> tuple[Array, Marginals, Outcome]:
    """A group's part of the step, on a centre of shape (n, anything, p, anything)."""
    n, _, levels, _ = block.shape
    kets = ReIm.of(block.transpose(2, 1, 3, 0).reshape(levels, -1, n))
    matrix, marginals, outcome = sweep.act(group, reduced_state(kets), marginals)
    return _applied(matrix.join().transpose(2, 0, 1), block), marginals, outcome


def _rightward(
    sweep: Sweep, carry: tuple[Array, Marginals], at: tuple[Array, Array, Group | None, Group]
) -> tuple[tuple[Array, Marginals], tuple[Array, Array, list[Outcome]]]:
    centre, marginals = carry
    following, gate, pair, single = at
    n, bond, levels, _ = centre.shape
    block = _applied(gate[None], _joined(centre, following))
    outcomes = []
    if pair is not None:
        block, _, outcome = _acted(sweep, pair, block, marginals)
        outcomes.append(outcome)
    block, marginals, outcome = _acted(sweep, single, block.reshape(n, bond, levels, -1), marginals)
    isometry, rest, lost = cut(block.reshape(n, bond * levels, -1), bond, sweep.backend.method)
    return (rest.reshape(centre.shape), marginals), (isometry.reshape(centre.shape), lost, [*outcomes, outcome])


def _leftward(
    sweep: Sweep, marginals: Marginals, centre: Array, at: tuple[Array, Array, Group | None]
) -> tuple[Array, tuple[Array, Array, list[Outcome]]]:
    preceding, gate, pair = at
    n, bond, levels, _ = centre.shape
    block = _joined(preceding, centre)
    outcomes = []
    if pair is not None:
        block, _, outcome = _acted(sweep, pair, block, marginals)
        outcomes.append(outcome)
    isometry, rest, lost = cut(_applied(gate[None], block).reshape(n, bond * levels, -1).mT, bond, sweep.backend.method)
    return rest.mT.reshape(centre.shape), (isometry.mT.reshape(centre.shape), lost, outcomes)
