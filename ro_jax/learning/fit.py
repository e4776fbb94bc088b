"""What `learn` returns."""

import dataclasses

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

    def __repr__(self) -> str:
        return (
            f"Fit({self.objective}: {self.before:.3g} → {self.after:.3g} ± {self.after_stderr:.1g}, "
            f"updates={len(self.history)}, phi={type(self.phi).__name__})"
        )
