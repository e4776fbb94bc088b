"""The parts of one step of a register whose channels diffuse."""

import jax
import jax.numpy as jnp

from ..._numerics.arrays.matrices import identity
from ..._numerics.arrays.reim import ReIm
from ...equation.in_time.functions import TimePoint
from ...kernel.kicks import Draws, KickTally, Sides, apply_kicks, by_matrices, outcome_of
from ...kernel.starts import Streams
from ...kernel.step import Outcome
from ...steppers.diffusing import Diffusing
from .group import Group, GroupFlow
from .sweep import Sweep


class DiffusingSweep(Sweep):
    """Each group of channels kicks its sites, where a `Sweep` lets it jump."""

    def __init__(self, stepper: Diffusing, streams: Streams, moment: TimePoint, *, levelled: bool = False) -> None:
        streams, self.signs = stepper.noise.shared(streams)
        super().__init__(stepper, streams, moment, levelled=levelled)
        self.noise, self.phase_offsets = stepper.noise, stepper.phase_offsets

    def kicks(self, group: Group, rho: ReIm) -> tuple[Sides[ReIm], KickTally]:
        """The matrices by which a group diffuses, if its sites have the part `rho` of |ψ⟩⟨χ|."""
        one = identity(rho.shape[0]).map(lambda part: jnp.broadcast_to(part, rho.shape))
        offsets = self.phase_offsets[group.channels]
        channels = by_matrices(self.noise, group.operators, group.rates, self.length_of(group), offsets)
        return apply_kicks(
            *channels, Sides(one, one if self.noise.has_bra else None), rho, Draws(group.bits, self.signs)
        )

    def _advance(self, flow: GroupFlow, x: ReIm) -> tuple[ReIm, Outcome]:
        x = flow.hamiltonian_half_step(x)
        matrices, tally = self.kicks(flow.group, flow.state_after(x))
        x = flow.hamiltonian_half_step(matrices.ket @ x)
        outcome = outcome_of(jax.tree.map(lambda part: part[None], tally), None, self.noise)
        return x * jax.lax.rsqrt(flow.dot(x, x).re), outcome._replace(impurity=0 * outcome.jumps)
