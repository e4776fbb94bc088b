"""What the steppers that follow a Φ have in common."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.primitives import derivative_only
from .._numerics.types import AnyArray
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.master import channel_count
from ..kernel import transformation
from ..kernel.step import Outcome
from ..kernel.transformation import Detectors, Transformation


class PhiStepper(Stepper):
    """A stepper that asks its Φ how R is cut into jumps, and which detectors watch."""

    phi: Transformation

    @property
    def by_channel(self) -> bool:
        return transformation.jumps_by_channel(self.phi)

    @property
    def detectors(self) -> Detectors | None:
        return self.phi._detectors()

    @property
    def efficiency(self) -> Float[AnyArray, " m"] | None:
        given = transformation.shortcut(self.phi, "_counter_efficiency")
        return None if given is None else given * np.ones(channel_count(self.eq))

    @property
    def calls_user_code(self) -> bool:
        return transformation.calls_user_code(self.phi)

    @property
    def is_straight_through(self) -> bool:
        return self.execution.differentiable and self.gradient == "straight_through"

    def with_phi(self, phi: Any) -> Self:
        return self.replace(phi=phi)

    def without_phi(self) -> Self:
        return self.replace(phi=None)

    def rate_operator(
        self, psi: ReIm, moment: TimePoint
    ) -> tuple[Float[Array, " k"], Complex[Array, "k d"], Complex[Array, " d"]]:
        """The rates, the targets and the drift without H, at one ket of shape (d, 1)."""
        raise ValueError(f"`{type(self.phi).__name__}` makes no jumps, so it has no rate operator")

    def finish(self, batch: Batch, states: PyTree, outcome: Outcome, moment: TimePoint) -> tuple[Batch, StepInfo]:
        """End a step: let the counters miss some jumps, attach the derivative of the jumps, and update the batch."""
        if self.efficiency is not None:
            outcome = outcome.counted(jnp.asarray(self.efficiency), batch.streams.words(moment.number)[1])
        if self.is_straight_through:
            # Each count gets the derivative of its expectation.
            outcome = outcome._replace(
                jumps=outcome.jumps + derivative_only(outcome.expected_jumps),
                reverse_jumps=outcome.reverse_jumps + derivative_only(outcome.mass),
            )
        elif self.execution.differentiable:
            batch = batch.with_score(outcome)
        batch = batch.with_outcome(states, outcome)
        if batch.log is not None:
            batch = batch._replace(log=batch.log.after(outcome, moment, batch.weights, batch.streams))
        return batch, StepInfo.of(outcome, moment.step, channel_count(self.eq))
