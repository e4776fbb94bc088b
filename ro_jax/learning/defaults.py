"""How long and how hard `learn` tries when it is not told."""

import math
from typing import NamedTuple


class Defaults(NamedTuple):
    steps: int
    ntraj: int
    learning_rate: float
    validation: int
    starts: int = 1


# Above a qubit the gradient is noisier, so a small batch needs a small learning rate. The loss has local
# minima too. Several starts avoid them, where updates are cheap enough for that.
_UP_TO_DIMENSION = {
    2: Defaults(1000, 128, 1e-2, 8192),
    3: Defaults(500, 64, 5e-3, 2048, starts=3),
    4: Defaults(800, 128, 1e-2, 4096),
    8: Defaults(700, 64, 5e-3, 2048),
    math.inf: Defaults(200, 32, 3e-3, 512),
}
_VARIED_UP_TO_DIMENSION = _UP_TO_DIMENSION | {2: Defaults(1500, 128, 1e-2, 8192)}
_REVERSE = Defaults(1000, 1, 1e-2, 1)


def defaults_for(dim: int, *, reverse: bool, varied: bool) -> Defaults:
    """`varied` is for many starting states or equations."""
    table = _VARIED_UP_TO_DIMENSION if varied else _UP_TO_DIMENSION
    return _REVERSE if reverse else next(defaults for limit, defaults in table.items() if dim <= limit)
