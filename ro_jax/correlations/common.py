"""What the two front doors share."""

import math

from .._checks import as_positive, check_concrete
from .._numerics.types import AnyArray
from ..equation.master import MasterEquation, is_constant, parity_of
from ..equation.types import OperatorLike, StateLike
from ..errors import warn
from ..long_runs.results import NOTICEABLE
from ..phi.base import PhiLike
from ..results.cautions import warn_of_target
from ..solvers.options import Options
from .factors import Factor, are_equal, as_factor, size_of
from .stationary import Stationary


def distinct(right: Factor, left: Factor) -> tuple[Factor, ...]:
    return (right,) if are_equal(right, left) else (right, left)


def check_stationary(eq: MasterEquation, *others: object) -> None:
    message = "the steady state cannot go under `jit`, `vmap` or `grad`. Use `correlation` with a long, finite `t`."
    check_concrete((eq, others), message)
    if not is_constant(eq):
        raise ValueError("the steady state needs an equation that does not depend on time. Pass a finite `t`.")


def check_parity(eq: MasterEquation, A: OperatorLike, state: StateLike) -> None:
    """A picks the part of BρC that has its own parity. With one level alone, no jump acts on the odd part."""
    if (parity := parity_of(eq)) is None or eq.dim == 2:
        return
    if not parity.is_even(as_factor(A, "A", eq, state)):
        raise ValueError(
            "the equation has a fermionic bath, and `A` is odd in the fermions, or could not be shown to be even in "
            "this basis. The regression theorem holds for even operators alone, such as c†c."
        )


def stationary(
    eq: MasterEquation,
    state: StateLike,
    phi: PhiLike | None,
    averaged: list[Factor],
    operators: list[Factor],
    options: Options,
    burn_in: float | None,
) -> Stationary:
    """For the correlation of the `operators`."""
    size = math.prod(float(size_of(operator)) for operator in operators) or 1.0
    burn_in = None if burn_in is None else as_positive(burn_in, "burn_in")
    return Stationary(eq, state, phi, averaged, size, options, burn_in)


def joined(parts: AnyArray) -> AnyArray:
    """From the real parts followed by the imaginary ones."""
    return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]


def warn_if_above_target(errors: AnyArray, ntraj: float, options: Options) -> None:
    """The window and the burn-in add a little to error bars that have just reached it."""
    warn_of_target(errors.max(), ntraj, options.target_stderr, math.hypot(1, 2 * NOTICEABLE))


def warn_if_truncated(truncation: AnyArray, errors: AnyArray, means: AnyArray) -> None:
    if (truncation > 2 * abs(errors) + 1e-4 * abs(means).max()).any():
        warn(
            f"truncation to this `bond` may bias the result by up to {truncation.max():.2g}, which the error bars do "
            "not include; see `truncation_error`. Compare with a larger `bond`."
        )
