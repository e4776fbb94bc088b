"""The result of `learn`, with its verdict and its advice to the user."""

import dataclasses
import math
import textwrap

import numpy as np

from .._numerics.types import Json
from ..phi.base import PhiLike
from ..results.labelled import HasLabels, Labelled
from .objectives import ZERO_IF_POSITIVE

LEAST_GAIN = 0.02
"""The least relative fall of the objective that counts as a gain. The step of the validation can change it as much."""
NEAR_FLOOR = 1.05
"""A mass within this factor of the floor counts as being at the floor."""


@dataclasses.dataclass(frozen=True)
class Fit(HasLabels):
    """The result of `learn`. Printed, it says what happened and what to do next.

    A figure that was not measured, or that a stored fit lacks, is NaN.

    Attributes:
        phi: the learned Φ. With no gain it is the one that you gave, or the default Φ.
        before: the objective of the starting Φ, on trajectories that played no part in training, at a finer
            step. For the reverse-jump ensemble, it is infinite if a population goes negative.
        after: the same for `phi`.
        before_stderr: the standard error of `before`.
        after_stderr: that of `after`.
        history: the objective on the training batch of each update. NaN where one was skipped.
        objective: what was minimised, in words.
        dt: the longest step of the validation.
        mass_before: the negative-rate mass of the starting Φ, whatever the objective was.
        mass_after: that of `phi`.
        sampling_cost_before: ln E[w²] at the last time, for the starting Φ. A large one is an underestimate.
        sampling_cost_after: the same for `phi`.
        floor: a quick estimate of `ro.floor`, for up to four levels and one equation and state.
        variance_before: with `observables`, the variance of a trajectory under the starting Φ, as `compare` finds it.
        variance_after: the same for `phi`.
        time_each_before: with `observables`, the seconds that a trajectory takes under the starting Φ.
        time_each_after: the same for `phi`.
        seconds: how long this call took to learn, with its compilation.
        parameters: as for a `Run`.

    Examples:
        >>> model = ro.models.phase_covariant(kappa=4)
        >>> fit = ro.learn(model.eq, model.state, model.ts, steps=40)
        >>> fit.verdict, round(fit.before, 1), fit.floor, len(fit.history)
        ('improved', 0.7, 0.0, 40)
    """

    phi: PhiLike
    before: float
    after: float
    before_stderr: float
    after_stderr: float
    history: np.ndarray
    objective: str
    dt: float
    mass_before: float = math.nan
    mass_after: float = math.nan
    sampling_cost_before: float = math.nan
    sampling_cost_after: float = math.nan
    floor: float = math.nan
    variance_before: float = math.nan
    variance_after: float = math.nan
    time_each_before: float = math.nan
    time_each_after: float = math.nan
    seconds: float = math.nan
    parameters: Json = dataclasses.field(default_factory=dict)

    def _labelled(self) -> Labelled:
        numbers = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.type is float}
        return Labelled.of({}, {(): numbers | {"verdict": self.verdict}, ("update",): {"history": self.history}})

    @property
    def verdict(self) -> str:
        """The outcome of the training, which is the first of these that holds.

        - "positive": the objective is about negative rates, and the mass is at most 0.001 and 5% of what it was.
        - "no gain": the objective fell by less than 2%, or than its standard error.
        - "at the floor": the floor is above zero, and the mass is at most 5% more.
        - "improved".
        """
        before, after = (
            (self.before, self.after) if math.isnan(self.mass_after) else (self.mass_before, self.mass_after)
        )
        if self.objective in ZERO_IF_POSITIVE and after <= min(1e-3, before / 20):
            return "positive"
        least = max(LEAST_GAIN * abs(self.before), self.before_stderr) if math.isfinite(self.before) else 0
        if not self.before - self.after > least:
            return "no gain"
        return "at the floor" if self._is_at_floor else "improved"

    @property
    def _is_at_floor(self) -> bool:
        return 0 < self.floor < math.inf and self.mass_after <= NEAR_FLOOR * self.floor

    @property
    def gain(self) -> float:
        """With `observables`, how many times faster the learned `phi` reaches a given error than the starting Φ."""
        after = self.variance_after * self.time_each_after
        return self.variance_before * self.time_each_before / after if after else math.nan

    @property
    def repaid_below(self) -> float:
        """The standard error below which one run with `phi` saves more time than learning took, or 0 if none does."""
        spared = self.variance_before * self.time_each_before - self.variance_after * self.time_each_after
        return math.sqrt(max(spared, 0) / self.seconds)

    def __repr__(self) -> str:
        with np.errstate(over="ignore"):
            before, after = np.exp([self.sampling_cost_before, self.sampling_cost_after])
        cost = "" if np.isnan(after) else f"E[w²]: {before:.3g} → {after:.3g}, "
        head = (
            f"Fit({self.verdict}, {self.objective}: {self.before:.3g} → {self.after:.3g} ± {self.after_stderr:.1g}, "
            f"{cost}updates={len(self.history)}, phi={type(self.phi).__name__})"
        )
        return "\n".join([head, *textwrap.wrap(self._of_mass(), 110), *textwrap.wrap(self._of_time(), 110)])

    def _of_mass(self) -> str:
        """Return the advice on the negative-rate mass that a printed fit shows."""
        if self.verdict == "positive":
            if self.before == 0:
                return "No trajectory met a negative rate, so there was nothing to learn."
            return "The negative rates are gone. Pass `fit.phi` to `unravel`."
        if self.floor == math.inf:
            return "ρ leaves the physical states, so no Φ can be positive. See `ro.witness`."
        if self._is_at_floor:
            where = f"at the floor of {self.floor:.2g}"
            if self.mass_after <= self.floor / NEAR_FLOOR:
                where = f"below the floor of {self.floor:.2g}, as only signed weights can be"
            return f"The mass is {where}. No Φ is positive, so little is left to gain."
        known = (
            "" if math.isnan(self.floor) else f"The mass is {self.mass_after:.2g}, and its floor is {self.floor:.2g}. "
        )
        if self.verdict == "no gain":
            return known + "Learning found no better Φ. `ro.compare` tries the other unravelings."
        more = "More `steps`, a larger `ntraj` or a wider network may lower the objective further"
        return known + more + (", though no Φ need reach the floor." if known else ".")

    def _of_time(self) -> str:
        """Return the advice on whether the learned Φ saves time, or an empty string if that was not measured."""
        if math.isnan(self.gain):
            return ""
        change = (
            f"The variance went from {self.variance_before:.2g} to {self.variance_after:.2g}, and the time for a "
            f"trajectory from {self.time_each_before:.2g} s to {self.time_each_after:.2g} s. "
        )
        if self.gain <= 1:
            return change + "So this Φ does not pay: for these observables, sample without it."
        return change + (
            f"So an error is reached {self.gain:.2g} times as fast. The {self.seconds:.0f} s of learning are repaid "
            f"by one run to an error below {self.repaid_below:.1g}."
        )
