"""The first thing that went wrong in a run, as numbers that compiled code can carry."""

from typing import NamedTuple

import numpy as np

from .._numerics import xp
from .._numerics.machine.precision import USE_DOUBLE, precision
from .._numerics.types import AnyArray, Index, Scalar
from ..errors import Status, UnravelingError, error_for, not_finite

_REMEDIES = {
    Status.NEGATIVE_RATE: 'Try `ro.phi.Orthogonal()` or a Φ from `ro.learn`, or use negative_rates="weights".',
    Status.NOT_FINITE: "A coefficient or Φ is not finite. Call it outside `jit` to learn which, and when.",
    Status.STEP_TOO_COARSE: "Use a smaller `dt`, or `dt=None`.",
    Status.TOO_MANY_STEPS: "With traced `ts` or `dt=None` under `jit` or `vmap`, the limit is 16384 steps. "
    "Pass a number as `dt`, and concrete `ts`.",
    Status.TOO_MANY_STATES: "Choose a Φ whose jump targets stay put, such as `ro.phi.FixedBasis` in a basis that "
    'commutes with H; or raise `max_states`; or use negative_rates="weights".',
    Status.EMPTY_TARGET: "Use more members or a Φ whose targets stay populated, or use "
    'negative_rates="weights". `ro.witness` tells whether the equation itself is unphysical.',
    Status.INVALID_EQUATION: "H or a rate matrix is not Hermitian, or a rate is not real. "
    "Call it outside `jit` for details.",
    Status.NOT_MEASURABLE: "No detector can measure a channel whose rate is negative. Leave it out of `phi`, or write "
    "it as two channels and measure the one that stays positive.",
}
_ROUNDING_REMEDIES = {
    "single": "Single precision cannot resolve a phase of over 8000 rad, a decay over 80 000 lifetimes, a rate below "
    "1e-5 of another, or the spread of an observable outside 1e-15 to 1e15. Double precision goes much further. "
    f"Use a rotating frame or other units, and start `ts` near 0; or use double precision. {USE_DOUBLE}",
    "double": "It cannot resolve a phase of over 4e12 rad, a decay over 4e13 lifetimes, or a rate below 3e-14 of "
    "another. Use a rotating frame, subtract any constant from H, and start `ts` near 0.",
}


def remedy_for(status: Status) -> str:
    return _ROUNDING_REMEDIES[precision()] if status is Status.ROUNDING else _REMEDIES.get(status, "")


class Failure(NamedTuple):
    """The first failure of a run. `value` is the number that the message quotes.

    If nothing has failed, `code` is 0 and `time` is infinite.
    """

    code: Index = 0
    time: Scalar = np.inf
    value: Scalar = 0.0

    @staticmethod
    def where(condition: bool | np.bool_ | AnyArray, status: Status, time: Scalar, value: Scalar = 0.0) -> "Failure":
        return Failure(xp.where(condition, status.code, 0), xp.where(condition, time, np.inf), xp.asarray(value))

    def earliest(self, other: "Failure") -> "Failure":
        return Failure(*(xp.where(other.time < self.time, b, a) for a, b in zip(self, other, strict=True)))

    def merge(self, other: "Failure", n: Scalar, m: Scalar) -> "Failure":
        """Return the earlier failure. This is how failures combine when sums over trajectories are merged."""
        return self.earliest(other)

    def exception(self, culprit: str | None) -> UnravelingError:
        """Return the exception that describes this failure. `culprit` names the input that is not finite."""
        status = Status.from_code(int(self.code))
        time = float(self.time)
        value = float(self.value)
        if status is Status.NOT_FINITE:
            return not_finite(culprit, time, diverges=value == np.inf)
        if status is Status.TOO_MANY_STEPS and value:
            message = (
                f"a trajectory would make more than {value:.2g} jumps, which is the limit for a chunk of this size. "
                "Check the units of the rates and of `ts`. Use a shorter `ts`, or a smaller `chunk`."
            )
            return error_for(status, message, time)
        what = {
            Status.NEGATIVE_RATE: f"the rate operator has the negative rate {value:.3g} at t = {time:.4g}.",
            Status.NOT_MEASURABLE: f"the rate of the measured channel {value:.0f} is negative at t = {time:.4g}.",
            Status.STEP_TOO_COARSE: (
                f"the step is too coarse from t = {time:.4g}: the largest rate × step is {value:.3g}."
            ),
            Status.ROUNDING: f"{precision()} precision would give a wrong result.",
            Status.TOO_MANY_STATES: f"the ensemble needs more than {value:.0f} distinct states at t = {time:.4g}.",
            Status.EMPTY_TARGET: f"at t = {time:.4g} a reverse jump needs more members than its target state holds.",
        }
        return error_for(status, f"{what.get(status, '')} {remedy_for(status)}".strip(), time)
