"""The orthogonal unraveling."""

from jaxtyping import Array

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from ..equation.master import MasterEquation
from ..kernel.transformation import QubitJumps, QubitPoint
from .shift import Shift


class Orthogonal(Shift):
    r"""The Φ for which every jump is orthogonal to ψ.

    $$R = W = QJQ, \qquad Q = 1 - |\psi\rangle\langle\psi|$$

    No Φ has less negative rate at a given state, and W is positive if the dynamics is P-divisible.

    Examples:
        >>> model = ro.models.eternal()
        >>> float(ro.unravel(model.eq, model.state, model.ts, ro.phi.Orthogonal()).negative_mass[-1])
        0.0
    """

    def channel_shifts(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None) -> ReIm:
        return psi.dot(channels)

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps:
        return QubitJumps((at.w,), (at.r * -1,), None)
