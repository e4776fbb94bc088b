"""The steps of the density-matrix solver. Diffrax takes a second to import, so this is imported when it is needed."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import epsilon
from .._numerics.types import AnyArray, Scalar
from ..planning.stretches import Stretches

_SAFE_TURN = 0.25
"""In radians of the typical frequency. Such a step is right for every mode, however faint."""


class _Control(diffrax.AbstractAdaptiveStepSizeController):
    """The tolerance alone would leave a population below it to chance: steps grow until they amplify it.

    So ρ_ij is also held, more loosely, to √(ρ_ii ρ_jj), which bounds it. An entry that is only rounding, as in a dark
    state, could never meet that, so this rule does not shorten steps below `_SAFE_TURN`.
    """

    inner: diffrax.PIDController
    tolerance: Scalar
    stretches: Stretches

    rtol = property(lambda self: self.tolerance)  # pyright: ignore[reportAssignmentType]
    atol = property(lambda self: self.tolerance)  # pyright: ignore[reportAssignmentType]
    norm = property(lambda self: self.inner.norm)  # pyright: ignore[reportAssignmentType]

    def wrap(self, direction: Any) -> "_Control":
        return self

    def init(self, *args: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.inner.init(*args)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, start: Array, end: Array, before: ReIm, after: ReIm, args: None, error: ReIm, order: float, state: Any
    ) -> Any:
        before, after, error = jax.lax.stop_gradient((before, after, error))
        sizes = jnp.fmax(abs(before.join()), abs(after.join()))
        errors = abs(error.join())
        overall = jnp.sqrt(((errors / (self.tolerance * (1 + sizes))) ** 2).mean() / 2)

        # Populations count down to the square of the rounding, which is as faint as an amplitude can make them.
        amplitudes = jnp.sqrt(jnp.diagonal(sizes) + epsilon() ** 2)
        relative = (errors / (self.tolerance**0.6 * (amplitudes[:, None] * amplitudes + sizes))).max()
        turn = (end - start) * self.stretches.frequencies[self.stretches.moment((start + end) / 2).row]
        scaled = jnp.maximum(overall, jnp.minimum(relative, (turn / _SAFE_TURN) ** order))
        scaled = jnp.where(jnp.isnan(scaled), jnp.inf, scaled)
        return self.inner.adapt_step_size(start, end, 0.0, 0.0, args, scaled, order, state)


def step_control(tolerance: Scalar, longest: AnyArray | None, stretches: Stretches) -> Any:
    inner = diffrax.PIDController(0.0, 1.0, dtmin=epsilon() / 2, dtmax=longest, force_dtmin=False)
    return _Control(inner=inner, tolerance=tolerance, stretches=stretches)  # pyright: ignore[reportCallIssue]
