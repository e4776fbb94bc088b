"""What a training is measured against: the floor, and the time that sampling takes."""

import dataclasses
import functools
import math
import warnings

from ..equation.master import MasterEquation
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..errors import AccuracyWarning, UnravelingError
from ..learning.fit import Fit
from ..phi.base import PhiLike
from .compare import measured
from .floor import Effort, bounds

_QUICK = Effort(3, 0.03)
"""About a second, for a floor that is good to a few percent."""
_QUICK_DIMENSION = 4
_SECONDS = 0.5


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
