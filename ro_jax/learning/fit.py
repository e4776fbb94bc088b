"""What `learn` returns."""

import dataclasses
import math

import numpy as np

from ..phi.base import PhiLike


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `learn`.

    Attributes:
        phi: the learned Φ, or the starting one if learning did not improve on it.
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
        sampling_cost_after: the same for `phi`. These four are NaN if a stored fit lacks them.

    Examples:
        >>> model = ro.models.phase_covariant(kappa=4)
        >>> fit = ro.learn(model.eq, model.state, model.ts, steps=40)
        >>> round(fit.before, 1), len(fit.history)
        (0.7, 40)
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

    def __repr__(self) -> str:
        with np.errstate(over="ignore"):
            before, after = np.exp([self.sampling_cost_before, self.sampling_cost_after])
        cost = "" if np.isnan(after) else f"E[w²]: {before:.3g} → {after:.3g}, "
        return (
            f"Fit({self.objective}: {self.before:.3g} → {self.after:.3g} ± {self.after_stderr:.1g}, "
            f"{cost}updates={len(self.history)}, phi={type(self.phi).__name__})"
        )
