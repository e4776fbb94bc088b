"""The stepper of the rate-operator method: drift, and jumps at the rates of R, with a weight for negative ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum
from .._numerics.types import Scalar
from ..core.stepper import Batch, StepInfo
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import generator
from ..execution.chunks import Tuning
from ..kernel.backend import Backend
from ..kernel.detection import Apparatus, of_generator
from ..kernel.propagator import Cache
from ..kernel.qubit import QubitBackend
from ..kernel.state_vector import StateVectorBackend
from ..kernel.step import Outcome, advance
from ..kernel.transformation import Detectors, shortcut
from ..operators.bloch import PAULI, Bloch
from .base import PhiStepper


class JumpStepper(PhiStepper):
    """Independent trajectories, with one rate operator for the whole system."""

    @property
    def backend(self) -> Backend[PyTree]:
        """A qubit is a Bloch vector, unless its jumps need the vectors that make up R."""
        is_bloch = self.eq.dim == 2 and not self.by_channel and shortcut(self.phi, "cut") is None
        return (QubitBackend if is_bloch else StateVectorBackend)(self.eq, self.phi, self.execution, self.screening)

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        moment = batch.moment(t, dt)
        if self.detectors is not None:
            return self._step_under_detectors(batch, moment, self.detectors)
        flow, cache = self.backend.flow(moment, batch.cache)
        bits, _ = batch.streams.words(moment.number)
        states, outcome = advance(flow, batch.state, bits, straight_through=self.is_straight_through)
        return self.finish(batch._replace(cache=cache), states, outcome, moment)

    def _step_under_detectors(self, batch: Batch, moment: TimePoint, detectors: Detectors) -> tuple[Batch, StepInfo]:
        """The homodyne detectors act before and after the jumps, which get the share of each rate that is left."""
        now = generator(pin(self.eq, moment), moment.time)
        slots = 1 + np.arange(len(detectors.channels))
        apparatus = Apparatus.of(detectors, slots, np.arange(len(now.rates)), now.rates, moment.step)
        flow, cache = self.backend.flow(moment, batch.cache, apparatus.left)
        jump_bits, detector_bits = batch.streams.words(moment.number)

        def jumps(psi: ReIm) -> tuple[ReIm, Outcome]:
            states, outcome = advance(flow, self.encode(psi), jump_bits, straight_through=self.is_straight_through)
            return self.decode(states), outcome

        psi, outcome = apparatus.around(jumps, of_generator(now), ReIm.dot, self.decode(batch.state), detector_bits)
        return self.finish(batch._replace(cache=cache), self.encode(psi), outcome, moment)

    def rate_operator(self, psi: ReIm, moment: TimePoint) -> tuple[Array, Array, Array]:
        R = self.backend.flow(moment)[0].rate_operator(self.encode(psi))
        rates, targets = R.branches()
        if isinstance(R.drift, Bloch):
            drift = einsum("kn,kij,jn->in", jnp.stack(R.drift), PAULI.copy() / 2, psi.join())
        else:
            drift = R.drift.join()
        kets = jax.vmap(self.decode)(targets).join()
        return rates[:, 0] / moment.step, kets[..., 0], drift[:, 0] / moment.step

    def encode(self, psi: ReIm) -> PyTree:
        return self.backend.encode(psi)

    def decode(self, states: PyTree) -> ReIm:
        return self.backend.decode(states)

    def first_cache(self, *, for_any_step: bool = False) -> Cache | None:
        return self.backend.first_cache(for_any_step=for_any_step)

    def tuning(self, rows: int) -> Tuning:
        return self.backend.tuning(rows)
