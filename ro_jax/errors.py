"""How a run ends: statuses, exceptions and the accuracy warning."""

import enum
import inspect
import warnings


class Status(enum.StrEnum):
    """How a run ended. `OK` and `TIME_LIMIT` are not failures.

    Examples:
        >>> ro.Status.OK == "ok"
        True
    """

    OK = "ok"
    TIME_LIMIT = "time_limit"
    NEGATIVE_RATE = "negative_rate"
    NOT_FINITE = "not_finite"
    STEP_TOO_COARSE = "step_too_coarse"
    TOO_MANY_STEPS = "too_many_steps"
    TOO_MANY_STATES = "too_many_states"
    EMPTY_TARGET = "empty_target"
    INVALID_EQUATION = "invalid_equation"
    NOT_MEASURABLE = "not_measurable"
    ROUNDING = "rounding"

    @property
    def code(self) -> int:
        """The integer that stands for this status in compiled code."""
        return list(Status).index(self)

    @classmethod
    def from_code(cls, code: int) -> "Status":
        return list(cls)[code]


class UnravelingError(RuntimeError):
    """A run failed. `status` says how, and `time` says when."""

    def __init__(self, message: str, status: Status = Status.NOT_FINITE, time: float | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.time = time


class NegativeRateError(UnravelingError):
    """The rate operator has a negative rate under `negative_rates="raise"`, or a measured channel has one.

    Examples:
        >>> model = ro.models.revival()
        >>> try:
        ...     ro.unravel(model.eq, model.state, model.ts, negative_rates="raise")
        ... except ro.NegativeRateError as error:
        ...     print(error.status, round(error.time, 1))
        negative_rate 1.6
    """


class IntegrationError(UnravelingError):
    """A coefficient or Φ is not finite, or the step or the precision cannot resolve it.

    Examples:
        >>> try:
        ...     ro.solve_master(ro.MasterEquation(None, [([[0, 0], [1, 0]], np.tan)]), [1, 0], [0, 2])
        ... except ro.IntegrationError as error:
        ...     print(error.status, round(error.time, 3))
        not_finite 1.571
    """


class EnsembleError(UnravelingError):
    """The reverse-jump ensemble has too many distinct states, or an empty target."""


class AccuracyWarning(UserWarning):
    """A result, or its error bar, may be less accurate than it looks."""


def error_for(status: Status, message: str, time: float | None) -> UnravelingError:
    """Return the exception that corresponds to a failed status."""
    if status in (Status.NEGATIVE_RATE, Status.NOT_MEASURABLE):
        return NegativeRateError(message, status, time)
    if status in (Status.TOO_MANY_STATES, Status.EMPTY_TARGET):
        return EnsembleError(message, status, time)
    return IntegrationError(message, status, time)


def not_finite(source: str | None, time: float, *, diverges: bool = False) -> IntegrationError:
    """Return the error for an input that is not finite, or diverges, at some time."""
    fault = "diverges" if diverges else "is not finite"
    message = f"`{source}` {fault} at t = {time:.4g}. Make it finite there, or end `ts` earlier."
    return IntegrationError(message, Status.NOT_FINITE, time)


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ro_jax"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
