"""The ket of a chain as a matrix product state of fixed bond dimension."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._checks import check_bytes
from ..._numerics.arrays.guarded import divide
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, total
from ..._numerics.machine.precision import complex_dtype, real_dtype
from ..._numerics.transforms.refusals import not_differentiable
from ..._numerics.types import Scalar
from ...core.stepper import Batch, StepInfo
from ...equation.in_time.functions import TimePoint
from ...equation.master import site_dims
from ...equation.observables import Observables
from ...equation.states import Start
from ...execution.chunks import Tuning
from ...kernel.starts import Chunk, draw_index
from ...kernel.step import Outcome
from ...operators.base import Operator
from ...operators.tensor import Dims
from ...steppers.diffusing import Diffusing
from ..chains import Chains, as_chains
from ..kernel.chain_operators import applied_to_chain
from ..kernel.chain_states import ChainStates, environments, single_states
from ..kernel.diffusing_sweep import DiffusingSweep
from ..kernel.group import Group
from ..kernel.moves import Moves, applied, swept, with_identity
from ..kernel.sweep import Marginals, Sweep, first_marginals, summed
from ..operators.site_sum import SiteSum, sum_rows
from ..operators.tensors import reduced_state
from .base import SiteStepper
from .chain_inputs import check_terms, observables_on_chain, operator_on_chain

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


class ChainStepper(SiteStepper):
    """A step sweeps along the chain and back. It cuts every bond to `largest_bond`, or to what any state needs."""

    largest_bond: int = eqx.field(static=True)

    @property
    def bond(self) -> int:
        return self.largest_bond

    @property
    def useful_bond(self) -> int:
        return useful_bond(self.dims, self.largest_bond)

    @property
    def has_kets(self) -> bool:
        return self.eq.dim <= _LONGEST_KET

    @property
    def is_small(self) -> bool:
        return False

    def checked(self) -> Self:
        """The stepper, if a matrix product state can take its equation and fits in memory."""
        check_terms(self.eq, self.block)
        needed = chain_numbers(self.dims, self.useful_bond) * real_dtype().itemsize
        what = f"a state at bond = {self.bond} on {len(self.dims)} sites"
        check_bytes(needed, what, "Use a smaller `bond`.", on_device=True)
        return self

    def read_start(self, state: Any) -> Start:
        return as_chains(state, site_dims(self.eq) or (), self.block, self.bond)

    def converted(self, observables: Observables) -> Observables:
        return observables_on_chain(observables, site_dims(self.eq) or (), self.block)

    def converted_operator(self, operator: Operator, name: str) -> Operator:
        return operator_on_chain(operator, name, site_dims(self.eq) or (), self.block)

    def kets(self, batch: Batch) -> Complex[Array, "ntraj d"]:
        if not self.has_kets:
            raise ValueError("with `bond`, kets of so many sites are too long to write out. Use `expect`.")
        return super().kets(batch)

    def first_states(self, start: Start, chunk: Chunk) -> tuple[Chain, Array]:
        assert isinstance(start, Chains)
        index, score = draw_index(start.probabilities, chunk.streams)
        spare = self.useful_bond - start.tensors.shape[-1]
        tensors = jnp.pad(jnp.asarray(start.tensors, complex_dtype()), [(0, 0), (0, 1), (0, spare), (0, 0), (0, spare)])
        tensors = tensors.at[:, -1, 0, 0, 0].set(1)[index].swapaxes(0, 1)
        zeros = jnp.zeros((len(self.dims), len(index)), real_dtype())
        return Chain(not_differentiable(tensors, _NO_GRADIENT), _marginals(tensors), zeros[0], zeros), score

    def encode(self, psi: ReIm) -> Chain:
        raise TypeError("a matrix product state starts from `Chains`")

    def decode(self, states: Chain) -> ReIm:
        kets = states.tensors[0, :, :1, : self.dims[0]].reshape(len(states.discarded), -1, self.useful_bond)
        for tensor, levels in zip(states.tensors[1:], (*self.dims[1:], 1), strict=True):
            kets = einsum("nda,napb->ndpb", kets, tensor[:, :, :levels]).reshape(len(kets), -1, self.useful_bond)
        return ReIm.of(kets[..., 0].T)

    def measure(self, states: Chain, observables: Observables, save: TimePoint) -> Array:
        return observables.measure_on(ChainStates(states.tensors, self.block), save, len(states.discarded))

    def acted_on(self, states: Chain, operators: Sequence[Operator], amounts: ReIm) -> tuple[Chain, Array]:
        stack = SiteSum.stacked(cast(Sequence[SiteSum], operators)).joined(self.block).levelled()
        stack = jax.tree.map(lambda matrices: not_differentiable(matrices, _NO_GRADIENT), stack)
        tensors, squares, lost = applied_to_chain(stack, amounts.join(), states.tensors, self.execution)
        return Chain(
            tensors, _marginals(tensors), states.discarded + total(lost, 0), states.amplitudes + jnp.sqrt(lost)
        ), squares

    def truncation(self, states: Chain) -> Array:
        errors = states.amplitudes**2
        return jnp.stack([states.discarded, divide(total(errors**2, 0), total(errors, 0))])

    def _sweep(self, batch: Batch, moment: TimePoint) -> Sweep:
        return Sweep(self, batch.streams, moment, levelled=True)

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        moment, x = batch.moment(t, dt), batch.state
        sweep = self._sweep(batch, moment)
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
            x.tensors, moves, functools.partial(_forward, sweep), x.marginals, there, self.execution, backward=False
        )
        tensors, _, more, later = swept(
            tensors, moves, functools.partial(_backward, sweep), marginals, back, self.execution, backward=True
        )
        # The moves at one bond cut between different sites, so their amplitudes add in quadrature.
        amplitudes = x.amplitudes + sum(
            jnp.sqrt(sum_rows(part, moves.bond.tolist(), len(now.dims))) for part in (lost, more)
        )
        x = Chain(not_differentiable(tensors, _NO_GRADIENT), marginals, x.discarded + total(lost + more, 0), amplitudes)
        return self.finish(batch, x, summed(outcomes + later), moment)

    def tuning(self, rows: int) -> Tuning:
        side = self.useful_bond * max(self.dims)
        return Tuning(
            numbers=max(16 * side**2, 1024),
            least_lanes=16,
            pilot=8,
            training_pace=0.15,
            resolved_jumps=0.5 * len(self.dims),
            workspace=chain_numbers(self.dims, self.useful_bond),
        )


class ChainDiffusionStepper(Diffusing, ChainStepper):
    """The same sweep, in which the channels diffuse."""

    def suited_to_rates(self) -> Self:
        return self.refuse_negative_rates("`bond`")

    def _sweep(self, batch: Batch, moment: TimePoint) -> Sweep:
        return DiffusingSweep(self, batch.streams, moment, levelled=True)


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
    return sweep.stepper.execution.when(jnp.asarray(due.is_due), lambda _: act(), idle)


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
