"""The stepper of `ro.phi.Diffusive` on the whole space."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from ..core.stepper import Batch, StepInfo
from ..equation.generator import Generator
from ..equation.in_time.functions import pin
from ..equation.master import generator
from ..kernel.backend import Backend
from ..kernel.detection import of_generator
from ..kernel.kicks import Draws, KickSequence, TermsOf, apply_kicks, by_matrices, hermitian_phase, outcome_of, terms
from ..kernel.propagator import Cache
from ..kernel.starts import generic_ket
from ..kernel.state_vector import StateVectorBackend
from .diffusing import KetAndBraStepper, normalised
from .jumps import JumpStepper

_SMALL = 32
"""Up to this dimension, forming the matrices of a kick costs less than applying its operators to a chunk."""


class _KetJumpStepper(JumpStepper):
    """Holds even a qubit as a ket, since a Bloch vector has no phase."""

    @property
    def backend(self) -> Backend[PyTree]:
        return StateVectorBackend(self.eq, self.phi, self.execution, self.screening)


class DiffusionStepper(KetAndBraStepper):
    """A step is half a step of H, the kicks of all channels, and the other half of H."""

    @property
    def jumping(self) -> JumpStepper:
        return _KetJumpStepper(self.eq, self.phi, execution=self.execution, screening=self.screening)

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        moment = batch.moment(t, dt)
        flow, cache = self.jumping.backend.flow(moment, batch.cache)
        streams, signs = self.noise.shared(batch.streams)
        channels = self._channels(generator(pin(self.eq, moment), moment.time), dt)

        sides = batch.state.map(lambda psi: flow.hamiltonian_half_step(psi)[:, None])
        sides, tally = apply_kicks(*channels, sides, None, Draws(streams.words(moment.number)[0], signs))
        sides = sides.map(lambda psi: flow.hamiltonian_half_step(psi[:, 0]))

        trace = sides.left.dot(sides.ket).re
        tally = jax.tree.map(lambda part: part[None], tally)
        outcome = outcome_of(tally, trace if self.noise.has_bra else None, self.noise)
        return self.finish(batch._replace(cache=cache), normalised(sides, trace), outcome, moment)

    def _channels(self, now: Generator, dt: Scalar) -> tuple[KickSequence, PyTree, TermsOf]:
        """The first three arguments of `apply_kicks`."""
        count = len(now.rates)
        if now.dim <= _SMALL:
            return by_matrices(self.noise, now.dense_jumps(), now.rates, dt, self.phase_offsets)

        # Among so many levels, a mean in one generic state is close to the average over all.
        ket = generic_ket(now.dim)
        once = now.channels(ket)
        back = jax.lax.map(lambda amounts: of_generator(now)(amounts)[1](ket), jnp.eye(count))
        phases = hermitian_phase(ket.dot(once).join(), back.dot(once).join(), once.squared_norm())[:, 0]
        sizes = now.jumps.row_sums().reshape(count, -1).max(1)
        sequence = KickSequence.of(self.noise, now.rates, dt, sizes, phases + self.phase_offsets)

        def terms_of(channel: tuple[Array, Array], x: ReIm) -> ReIm:
            return ReIm.stack(terms(*of_generator(now)(channel[0]), channel[1], x[:, 0]))[:, :, None]

        return sequence, (np.eye(count)[sequence.channel], sequence.g), terms_of

    def encode_side(self, psi: ReIm) -> ReIm:
        return psi

    def decode_side(self, side: ReIm) -> ReIm:
        return side

    def first_cache(self, *, for_any_step: bool = False) -> Cache | None:
        return self.jumping.first_cache(for_any_step=for_any_step)
