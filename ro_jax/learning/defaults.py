"""How long and how hard `learn` tries when it is not told."""

import math
from collections.abc import Sequence

from .._numerics.types import KeyWords
from ..equation.master import MasterEquation
from ..phi.base import Effort, Phi
from ..phi.local_neural import LocalNeural
from ..phi.neural import Neural
from ..planning.plan import Plan

# Above a qubit the gradient is noisier, so a small batch needs a small learning rate. The loss has local
# minima too. Several starts avoid them, where updates are cheap enough for that.
_UP_TO_DIMENSION = {
    2: Effort(1000, 128, 1e-2, 8192),
    3: Effort(500, 64, 5e-3, 2048, starts=3),
    4: Effort(800, 128, 1e-2, 4096),
    8: Effort(700, 64, 5e-3, 2048),
    math.inf: Effort(200, 32, 3e-3, 512),
}
_VARIED_UP_TO_DIMENSION = _UP_TO_DIMENSION | {2: Effort(1500, 128, 1e-2, 8192)}
_REVERSE = Effort(1000, 1, 1e-2, 1)


def defaults_for(dim: int, *, reverse: bool, varied: bool) -> Effort:
    """`varied` is for many starting states or equations."""
    table = _VARIED_UP_TO_DIMENSION if varied else _UP_TO_DIMENSION
    return _REVERSE if reverse else next(defaults for limit, defaults in table.items() if dim <= limit)


def new_phi(plan: Plan, family: Sequence[MasterEquation], key: KeyWords, *, cut: bool) -> Phi:
    """The network that `learn` makes for itself. With `cut=False` it starts as W, or as W by site."""
    if plan.problem.by_site:
        return LocalNeural(family, plan.ts, key=key)
    return Neural(family, plan.ts, key=key, cut=cut)
