"""What is asked of either way to compute a correlation, and what trajectories answer."""

import math
import sys
from typing import NamedTuple

from jaxtyping import Float

from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation
from ..equation.types import OperatorLike, StateLike
from ..long_runs.results import Window
from ..phi.base import PhiLike
from .factors import Factor


class Question(NamedTuple):
    """tr(A Λ_τ[B ρ(t) C]), where `state` is ρ(0). `factors` are B and C†, or B alone if they are equal.

    `relaxation` is the time in which the equation forgets a jump.
    """

    eq: MasterEquation
    state: StateLike
    phi: PhiLike | None
    A: OperatorLike | Factor
    factors: tuple[Factor, ...]
    t: Scalar
    window: Window = Window()
    relaxation: float = math.inf


class Outputs(NamedTuple):
    """The delays, and what is wanted of the real parts of the correlation there followed by the imaginary ones.

    That is `transform` times them, or they themselves. Only the first `watched` have to reach a `target_stderr`.
    """

    taus: Float[AnyArray, " delays"]
    transform: Float[AnyArray, "outputs 2*delays"] | None = None
    watched: int = sys.maxsize


class Answer(NamedTuple):
    means: Float[AnyArray, " outputs"]
    errors: Float[AnyArray, " outputs"]
    ntraj: float
    dt: Scalar
    step_error: Scalar
    truncation: Float[AnyArray, " outputs"]
    """A rough bound on what `bond` leaves in each."""
