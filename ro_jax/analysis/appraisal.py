"""What a training is measured against, and when it may stop: the floor, and the time that sampling takes."""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from ..equation.master import MasterEquation
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..errors import AccuracyWarning, UnravelingError
from ..learning.fit import LEAST_GAIN, NEAR_FLOOR, Fit
from ..phi.base import PhiLike
from .compare import measured
from .floor import Effort, bounds

_QUICK = Effort(3, 0.03)
"""About a second, for a floor that is good to a few percent."""
_QUICK_DIMENSION = 4
_SECONDS = 0.5
_CLEAN = 60
"""Updates in a row without a negative rate, after which there is no gradient left to follow."""
_PATIENCE = 250
"""Updates, after which a training that has gained nothing ends."""


@dataclasses.dataclass
class Appraisal:
    """For one equation. `plain` is the Φ that learning has to beat."""

    eq: MasterEquation
    state: StateLike
    ts: TimesLike
    plain: PhiLike
    has_floor: bool

    @functools.cached_property
    def floor(self) -> float:
        if not self.has_floor or self.eq.dim > _QUICK_DIMENSION:
            return math.nan
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                found = bounds(self.eq, self.state, self.ts, self.plain, _QUICK)
        except UnravelingError:  # A training is worth keeping without its floor.
            return math.nan
        return found.upper if found.verdict == "none exists" else 0.0

    def with_times(self, fit: Fit, observables: ObservablesLike, precision: str) -> Fit:
        """At the default steps, since a learned Φ may ask for shorter ones."""
        problem = self.eq, self.state, self.ts, observables
        before, after = (
            measured("", phi, *problem, seconds=_SECONDS, key=0, precision=precision) for phi in (self.plain, fit.phi)
        )
        return dataclasses.replace(
            fit,
            variance_before=before.variance,
            variance_after=after.variance,
            time_each_before=before.time_each,
            time_each_after=after.time_each,
        )


class Stopping(NamedTuple):
    """When further updates are no use. It reads the history alone, so a resumed training stops where another would."""

    before: float
    is_about_mass: bool
    appraisal: Appraisal

    def is_due(self, history: np.ndarray, objective: str) -> bool:
        if self.is_about_mass and self.before == 0:
            return True
        if len(history) < _CLEAN:
            return False
        lately = history[-_CLEAN:]
        if self.is_about_mass and not lately.any():
            return True
        if len(history) >= _PATIENCE and history[_CLEAN:].mean() > self.before - LEAST_GAIN * abs(self.before):
            return bool(lately.mean() > self.before - LEAST_GAIN * abs(self.before))
        # Signed weights can take the mass below the floor, so it must also have stopped falling.
        has_settled = (
            len(history) >= 2 * _CLEAN and lately.mean() > (1 - LEAST_GAIN) * history[-2 * _CLEAN : -_CLEAN].mean()
        )
        return (
            objective == "negative_mass" and has_settled and lately.mean() <= NEAR_FLOOR * self.appraisal.floor < np.inf
        )
