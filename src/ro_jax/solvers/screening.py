"""Faults of an equation that show only when it is evaluated: not Hermitian, not finite, diverging."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._tracing import epsilon, frozen, is_traced, known, namespace
from ..equation.functions import Named, named_functions
from ..equation.master import MasterEquation
from ..errors import Status
from .survey import Survey


class Failure(NamedTuple):
    """The first thing that went wrong. With none, `code` is 0 and `time` is infinite."""

    code: Any = 0
    time: Any = np.inf
    value: Any = 0.0

    @staticmethod
    def where(condition: Any, status: Status, time: Any, value: Any = 0.0) -> "Failure":
        xp = namespace(condition, time, value)
        return Failure(xp.where(condition, status.code, 0), xp.where(condition, time, np.inf), xp.asarray(value))

    def earliest(self, other: "Failure") -> "Failure":
        xp = namespace(self, other)
        return Failure(*(xp.where(other.time < self.time, b, a) for a, b in zip(self, other, strict=True)))


def check_values(found: Survey) -> Failure:
    """Raise if H is not Hermitian or a rate is not real. Under `jit`, return that as a failure."""
    wrong = found.defects > max(1e-6, 200 * epsilon())
    if is_traced(wrong):
        return Failure.where(jnp.any(wrong), Status.INVALID_EQUATION, -np.inf)
    if wrong.any():
        row, kind = np.unravel_index(found.defects.argmax(), wrong.shape)
        faults = [
            "`H` must be Hermitian",
            "`B` must be Hermitian",
            "`superoperator` must preserve the trace and Hermiticity",
        ]
        fault = faults[kind] if kind < 3 else f"`the rate of channels[{kind - 3}]` must be real"
        raise ValueError(f"{fault}, but at t = {found.times[row]:.4g} is off by {found.defects.max():.2g} of its size")
    return Failure()


def _values(function: Named, times: np.ndarray) -> np.ndarray | None:
    values = known(function.sample(times))
    return None if values is None else values.reshape(len(times), -1)


def _pole(function: Named, first: float, last: float) -> float | None:
    """Zoom in on the sharpest bend. At a pole it keeps growing; at a kink, a jump or a peak it does not."""
    bend, centre = 0.0, first
    for zoom in range(4 if epsilon() < 1e-10 else 3):
        times = first + (last - first) * (np.arange(512) + 0.37) / 512
        values = _values(function, times)
        if values is None or np.isnan(values).any():
            return None
        if np.isinf(values).any():
            return float(times[np.isinf(values).any(1).argmax()])
        bends = np.abs(np.diff(values, 2, axis=0)).max(1)
        if bends.max() <= max(3 * bend, 50 * np.median(bends), 1e-4 * np.abs(values).max()):
            return None
        bend, centre = bends.max(), float(times[bends.argmax() + 1])
        reach = (last - first) / (64 if zoom else 128)
        first, last = max(first, centre - reach), min(last, centre + reach)
    return float(centre)


def find_divergence(eq: MasterEquation, ts: Any) -> tuple[float, str] | None:
    """The earliest pole of any coefficient within the run, and the coefficient's name."""
    if is_traced(ts) or ts[-1] == ts[0]:
        return None
    poles = []
    for function in named_functions(frozen(eq)):
        last, pole = ts[-1], None
        # A zoom finds one pole, so look again before it.
        while np.prod(function.shape) <= 4096 and (earlier := _pole(function, ts[0], last)) is not None:
            pole, last = earlier, earlier - (ts[-1] - ts[0]) / 200
            if last <= ts[0]:
                break
        if pole is not None:
            poles.append((pole, function.name))
    return min(poles, default=None)


def source_of_nan(eq: MasterEquation, t: float) -> str:
    """Which input is not finite at t. If every coefficient is, Φ is left."""
    for function in named_functions(frozen(eq)):
        values = _values(function, np.array([t]))
        if values is not None and not np.isfinite(values).all():
            return function.name
    return "phi"
