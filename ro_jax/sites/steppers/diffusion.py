"""Diffusion of a register's state vector.

The kicks of the sites are folded into the gates at the centre of the step. A block of sites then takes two products
with the state: one for its reduced state, and one for its gate.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays.matrices import enlarged, kron
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, matmul
from ..._numerics.types import Scalar
from ...core.stepper import Batch, StepInfo
from ...equation.in_time.functions import TimePoint
from ...equation.observables import Observables
from ...kernel.kicks import KickTally, Sides, outcome_of
from ...kernel.starts import Chunk, Streams
from ...operators.tensor import Dims, Support, size_on
from ...steppers.diffusing import KetAndBraStepper, normalised
from ..kernel.circuit import Circuit, layers_of, times_matrices
from ..kernel.diffusing_sweep import DiffusingSweep
from ..kernel.group import Group
from ..operators.arranged import Arranged
from ..operators.blocks import BLOCK_LEVELS, in_runs
from .base import RegisterStepper
from .jumps import RegisterJumpStepper

_SMALL = 2**7
"""Up to this dimension, a gate for each trajectory takes longer to form than the passes that it would save."""


class Patch(NamedTuple):
    """Sites that are kicked in one pass, by `groups` on the `parts` of them, between two applications of `gate`."""

    sites: Support
    parts: Sequence[Support]
    groups: Group
    gate: Complex[Array, "p p"] | None = None


class Unfinished(NamedTuple):
    """Kets that still lack the last gates of their step. Joining those to the next step saves 1/7 of the time."""

    rows: Float[Array, "n 2d"]
    gates: dict[Support, Complex[Array, "p p"]]

    def __mul__(self, factors: Float[Array, " n"]) -> "Unfinished":  # pyright: ignore[reportIncompatibleMethodOverride]
        return Unfinished(self.rows * factors[:, None], self.gates)

    def arranged(self, dims: Dims) -> Arranged:
        return times_matrices(Arranged.of_rows(self.rows, dims), list(self.gates), list(self.gates.values()))


class RegisterDiffusionStepper(KetAndBraStepper, RegisterStepper):
    @property
    def jumping(self) -> RegisterJumpStepper:
        return RegisterJumpStepper(self.eq, self.phi, **self.settings)

    def encode_side(self, psi: ReIm) -> Unfinished:
        streams = Chunk.first(1, np.zeros(2, np.uint32)).streams
        shapes = jax.eval_shape(lambda: self._parts(streams, TimePoint(0, 0.0, 1.0))[-1])
        gates = {block: jnp.eye(len(shape), dtype=shape.dtype) for block, shape in shapes.items()}
        return Unfinished(Arranged.of(psi, self.dims).rows(), gates)

    def decode_side(self, side: Unfinished) -> ReIm:
        return side.arranged(self.dims).kets()

    def measure_side(self, psi: ReIm, observables: Observables, save: TimePoint) -> Array:
        return self.measure_kets(psi, observables, save)

    def _parts(
        self, streams: Streams, moment: TimePoint
    ) -> tuple[DiffusingSweep, list[Patch], Circuit, dict[Support, Array]]:
        """The parts of a step, from its centre outward: the kicks, the circuit, and the gates at its two ends."""
        sweep = DiffusingSweep(self, streams, moment).without_fields()
        H, order = sweep.now.hamiltonian, self.order
        # At fourth order the layer that comes first is at the centre too, and it should be the one with most sites.
        circuit = Circuit(H, layers_of(H)[:: 1 if order == 2 else -1], order, moment.step, sweep.half_step)
        return sweep, _patches(sweep, circuit), circuit, circuit.take(0, BLOCK_LEVELS)

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        moment, x = batch.moment(t, dt), batch.state
        sweep, patches, circuit, ends = self._parts(batch.streams, moment)
        first = jax.tree.map(matmul, ends, x.ket.gates)
        kets = x.map(lambda side: circuit.half(Unfinished(side.rows, first).arranged(sweep.now.dims), second=False))
        tally = []
        for patch in patches:
            kets, own = _kicked(sweep, patch, kets)
            tally.append(own)
        x = kets.map(lambda side: Unfinished(circuit.half(side, second=True).rows(), ends))
        trace = einsum("na,na->n", x.left.rows, x.ket.rows)
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *tally)
        outcome = outcome_of(joined, trace, self.noise)._replace(impurity=0 * trace)
        return self.finish(batch, normalised(x, trace), outcome, moment)


def _patches(sweep: DiffusingSweep, circuit: Circuit) -> list[Patch]:
    """In their order. The gates that they take over leave the `circuit`."""
    dims, wider = sweep.now.dims, sweep.now.wider
    is_large = sweep.stepper.eq.dim > _SMALL
    gates = circuit.take(-1, BLOCK_LEVELS) if is_large and wider is None else {}
    noisy = {site for site, channels in enumerate(sweep.now.single.channels) if channels.max() >= 0}
    left = sorted(noisy.difference(*gates)) if noisy or gates or wider else [0]

    def rows(groups: Group | None, chosen: Sequence[int]) -> Group:
        return jax.tree.map(operator.itemgetter(np.array(chosen)), groups)

    single = sweep.single()
    blocks = [*gates, *in_runs(dims, left, BLOCK_LEVELS if is_large else 4)]
    centre = [Patch(block, [(site,) for site in block], rows(single, block), gates.get(block)) for block in blocks]
    if wider is None:
        return centre
    before, after = (
        [Patch(support, [support], rows(groups, [i])) for i, support in enumerate(wider.supports)]
        for groups in (sweep.wider(backward=False), sweep.wider(backward=True))
    )
    return before if sweep.is_one_round else before + centre + after[::-1]


def _kicked(sweep: DiffusingSweep, patch: Patch, kets: Sides[Arranged]) -> tuple[Sides[Arranged], KickTally]:
    """The parts are kicked at once, so their x lack the correlations of Born's rule. The weight makes up for that."""
    dims, U = kets.ket.dims, patch.gate
    sizes = tuple(size_on(dims, part) for part in patch.parts)
    kets = kets.map(lambda side: side.ending(patch.sites))
    rho = kets.ket.state_with(kets.left)
    rho = rho if U is None else einsum("ab,nbc,dc->nad", U, rho, U.conj())
    states = [enlarged(_part_of(rho, sizes, i), patch.groups.operators.shape[-1]) for i in range(len(sizes))]
    matrices, tally = jax.vmap(sweep.kicks)(patch.groups, ReIm.stack(states))

    def gate(each: ReIm) -> Array:
        M = functools.reduce(kron, (each[i, :size, :size] for i, size in enumerate(sizes))).join()
        return M.transpose(2, 0, 1) if U is None else einsum("ab,bcn,cd->nad", U, M, U)

    both = matrices.map(gate)
    return Sides(kets.ket.each_times(both.ket), None if kets.bra is None else kets.bra.each_times(both.left)), tally


def _part_of(rho: Complex[Array, "n p p"], sizes: Dims, i: int) -> ReIm:
    shape = int(np.prod(sizes[:i])), sizes[i], int(np.prod(sizes[i + 1 :]))
    return ReIm.of(einsum("nlarlbr->abn", rho.reshape(-1, *shape, *shape)))
