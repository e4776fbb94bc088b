"""What `learn` returns."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `learn`.

    Attributes:
        phi: the learned Φ, or the starting one if learning did not improve on it.
        before, after: the objective of the starting Φ and of `phi`, on trajectories that played no
            part in training, at a finer step. For the reverse-jump ensemble, infinite if a
            population goes negative.
        before_stderr, after_stderr: their standard errors.
        history: the objective on the training batch of each update. NaN where one was skipped.
        objective: what was minimised, in words.
        dt: the step of the validation.
    """

    phi: Any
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
