"""The rule that ends a training once further updates would not help."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .fit import LEAST_GAIN, NEAR_FLOOR

_WINDOW = 60
"""After this many updates in a row without a negative rate, there is no gradient left to follow."""
_PATIENCE = 250
"""A training that has gained nothing ends after this many updates."""


class Stopping(NamedTuple):
    """The stopping rule. It depends only on the history, so a resumed training stops where an unbroken one would."""

    before: float
    is_about_mass: bool
    floor: Callable[[], float]
    """This returns the least mass of any unraveling. It takes a second, so it is called only when it matters."""

    def is_due(self, history: np.ndarray, objective: str) -> bool:
        if self.is_about_mass and self.before == 0:
            return True
        if len(history) < _WINDOW:
            return False
        lately = history[-_WINDOW:]
        if self.is_about_mass and not lately.any():
            return True
        if len(history) >= _PATIENCE and history[_WINDOW:].mean() > self.before - LEAST_GAIN * abs(self.before):
            return bool(lately.mean() > self.before - LEAST_GAIN * abs(self.before))
        # Signed weights can take the mass below the floor, so it must also have stopped falling.
        has_settled = (
            len(history) >= 2 * _WINDOW and lately.mean() > (1 - LEAST_GAIN) * history[-2 * _WINDOW : -_WINDOW].mean()
        )
        return objective == "negative_mass" and has_settled and lately.mean() <= NEAR_FLOOR * self.floor() < np.inf
