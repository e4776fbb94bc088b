"""The default settings with which a Φ is trained."""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """The number of updates, the trajectories in each, the peak learning rate, and the trajectories of a validation."""

    steps: int
    ntraj: int
    learning_rate: float
    validation: int


_UP_TO_DIMENSION = {
    2: Effort(1000, 128, 1e-2, 8192),
    3: Effort(500, 64, 5e-3, 2048),
    4: Effort(800, 128, 1e-2, 4096),
    8: Effort(700, 64, 5e-3, 2048),
    math.inf: Effort(200, 32, 3e-3, 512),
}
"""Above a qubit the gradient is noisier, so a small batch needs a small learning rate."""
_VARIED_UP_TO_DIMENSION = _UP_TO_DIMENSION | {2: Effort(1500, 128, 1e-2, 8192)}
_REVERSE = Effort(1000, 1, 1e-2, 1)


def usual_effort(dim: int, *, reverse: bool = False, varied: bool = False) -> Effort:
    """Return the default effort at this dimension. `varied` means that there are many initial states or equations."""
    table = _VARIED_UP_TO_DIMENSION if varied else _UP_TO_DIMENSION
    return _REVERSE if reverse else next(effort for limit, effort in table.items() if dim <= limit)


class Training(NamedTuple):
    """How `learn` and `Loss` treat a Φ by default.

    Attributes:
        layered: whether its matrices are the layers of a network. It is then trained with Muon, not Adam,
            and above a qubit with a small cost on jumps.
        negative_rates: "weights", or "reverse" for a Φ that is made for reverse jumps.
        targets: with reverse jumps, the most distinct states that its jumps may add.
        gradient: the estimator.
        effort: how long and how hard to train. None goes by the dimension.
        jump_cost: the weight of that cost, on the logarithm of the number of jumps, in units of the first objective.

    Examples:
        >>> ro.phi.FixedBasis().training_defaults().negative_rates
        'reverse'
    """

    layered: bool = False
    negative_rates: str = "weights"
    targets: int = 15
    gradient: str = "straight_through"
    effort: Effort | None = None
    jump_cost: float = 0.12
