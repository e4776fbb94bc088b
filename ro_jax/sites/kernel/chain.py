"""The ket of a chain as a matrix product state of fixed bond dimension."""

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
from ..._numerics.machine.platform import einsum, total
from ..._numerics.machine.precision import complex_dtype, real_dtype
from ..._numerics.transforms.refusals import not_differentiable
from ..._numerics.transforms.tracing import select
from ...equation.in_time.functions import Moment
from ...equation.master import site_dims
from ...equation.observables import Observables
from ...equation.states import Start
from ...kernel.backend import Backend, Tuning
from ...kernel.propagator import Cache
from ...kernel.starts import Streams, draw_index
from ...kernel.step import Outcome
from ...operators.base import Operator
from ...operators.tensor import Dims
from ..chains import Chains
from ..operators.site_sum import SiteSum, joined_dims, sum_rows
from ..operators.tensors import reduced_state
from .chain_operators import applied_to_chain
from .chain_states import ChainStates, environments, single_states
from .group import Group
from .moves import Moves, applied, swept, with_identity
from .sweep import Marginals, Sweep, first_marginals, summed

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
        moves = Moves.of(len(now.dims), [*now.bonds, *(now.wider.supports if now.wider else ())])
        size = now.dims[0] ** 2
        gates = with_identity(sweep.half_step(now.couplings if now.bonds else np.zeros((0, size, size))))
        gates = gates[moves.rows_in(now.bonds)]

        def pairs(*, backward: bool) -> _Due | None:
            if now.wider is None:
                return None
            rows = moves.rows_in(now.wider.supports)
            return _Due.of(sweep.wider(backward=backward), rows, rows < len(now.wider.supports))

        singles = _Due.of(sweep.single(), moves.bond, moves.closes)
        there, back = (gates, pairs(backward=False), singles), (gates, pairs(backward=True))
        tensors, marginals, lost, outcomes = swept(
            x.tensors, moves, functools.partial(_forward, sweep), x.marginals, there, self.method, backward=False
        )
        tensors, _, more, later = swept(
            tensors, moves, functools.partial(_backward, sweep), marginals, back, self.method, backward=True
        )
        # The moves at one bond cut between different sites, so their amplitudes add in quadrature.
        amplitudes = x.amplitudes + sum(
            jnp.sqrt(sum_rows(part, moves.bond.tolist(), len(now.dims))) for part in (lost, more)
        )
        x = Chain(not_differentiable(tensors, _NO_GRADIENT), marginals, x.discarded + total(lost + more, 0), amplitudes)
        return x, None, summed(outcomes + later)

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


class _Due(NamedTuple):
    """A group for each move, and whether it is that move's turn. None says that it always is."""

    group: Group
    is_due: np.ndarray | None

    @staticmethod
    def of(groups: Group | None, rows: np.ndarray, is_due: np.ndarray) -> "_Due":
        each = jax.tree.map(lambda part: jnp.asarray(part)[np.where(is_due, rows, 0)], groups)
        return _Due(each, None if is_due.all() else is_due)


def _acted(sweep: Sweep, due: _Due, block: Array, marginals: Marginals) -> tuple[Array, Marginals, Outcome]:
    """A group's part of the step, on a centre of shape (n, anything, p, anything)."""

    def act() -> tuple[Array, Marginals, Outcome]:
        n, _, levels, _ = block.shape
        kets = ReIm.of(block.transpose(2, 1, 3, 0).reshape(levels, -1, n))
        matrix, after, outcome = sweep.act(due.group, reduced_state(kets), marginals)
        return applied(matrix.join().transpose(2, 0, 1), block), after, outcome

    if due.is_due is None:
        return act()
    act = jax.jit(act)  # It is then traced once, for its shapes and for the branch.
    idle = block, marginals, jax.tree.map(jnp.zeros_like, jax.eval_shape(act)[2])
    if sweep.backend.method.branchless:
        return select(jnp.asarray(due.is_due), act(), idle)
    return jax.lax.cond(due.is_due, act, lambda: idle)


def _forward(
    sweep: Sweep, block: Array, marginals: Marginals, at: tuple[Array, _Due | None, _Due]
) -> tuple[Array, Marginals, list[Outcome]]:
    gate, pair, single = at
    block, outcomes = applied(gate[None], block), []
    if pair is not None:
        block, _, outcome = _acted(sweep, pair, block, marginals)
        outcomes.append(outcome)
    first, marginals, outcome = _acted(sweep, single, block.reshape(*block.shape[:2], sweep.now.dims[0], -1), marginals)
    return first.reshape(block.shape), marginals, [*outcomes, outcome]


def _backward(
    sweep: Sweep, block: Array, marginals: Marginals, at: tuple[Array, _Due | None]
) -> tuple[Array, Marginals, list[Outcome]]:
    gate, pair = at
    outcomes = []
    if pair is not None:
        block, _, outcome = _acted(sweep, pair, block, marginals)
        outcomes.append(outcome)
    return applied(gate[None], block), marginals, outcomes
