"""Φ = 0."""

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from ..equation.master import MasterEquation
from ..kernel.transformation import QubitJumps, QubitPoint
from .shift import Shift


class Zero(Shift):
    """Φ = 0. The rate operator is J itself, and the drift is that of the Monte Carlo wave function.

    Examples:
        >>> eq = ro.models.eternal().eq
        >>> bool(ro.phi.Zero()(eq, jnp.array([0.6, 0.8]), 1.0).any())
        False
    """

    def channel_shifts(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None) -> ReIm:
        return channels.map(lambda part: jnp.zeros_like(part[:, 0]))

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps:
        return QubitJumps((), (), None)
