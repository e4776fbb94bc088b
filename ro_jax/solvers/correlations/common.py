"""What the two front doors share."""

import dataclasses
import math

from ..._checks import as_positive, check_concrete
from ..._numerics.types import AnyArray
from ...equation.master import MasterEquation, is_constant
from ...equation.types import StateLike
from ...errors import warn
from ...phi.base import PhiLike
from ...results.steady import NOTICEABLE
from ..options import Options
from .exact import from_density
from .factors import Factor, are_equal, size_of
from .question import Answer, Outputs, Question
from .sampled import from_trajectories
from .stationary import Stationary


def read_options(ntraj: float | None, **given: object) -> Options:
    if not (isinstance(ntraj, float) and ntraj == math.inf):
        return Options.read(ntraj=ntraj, **given)
    if given["bond"] is not None:
        raise ValueError("`bond` cannot be used with ntraj=math.inf, which holds a density matrix")
    unlimited = Options.read(ntraj=None, **given | {"target_stderr": None, "time_limit": None})
    return dataclasses.replace(unlimited, ntraj=math.inf)


def distinct(right: Factor, left: Factor) -> tuple[Factor, ...]:
    return (right,) if are_equal(right, left) else (right, left)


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
    message = "the steady state cannot go under `jit`, `vmap` or `grad`. Use `correlation` with a long, finite `t`."
    check_concrete((eq, state, phi, operators, options.key), message)
    if not is_constant(eq):
        raise ValueError("the steady state needs an equation that does not depend on time. Pass a finite `t`.")
    size = math.prod(float(size_of(operator)) for operator in operators) or 1.0
    burn_in = None if burn_in is None else as_positive(burn_in, "burn_in")
    return Stationary(eq, state, phi, averaged, size, options, burn_in)


def answer(question: Question, outputs: Outputs, options: Options) -> Answer:
    if options.ntraj == math.inf:
        return from_density(question, outputs)
    return from_trajectories(question, outputs, options)


def joined(parts: AnyArray) -> AnyArray:
    """From the real parts followed by the imaginary ones."""
    return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]


def warn_if_above_target(errors: AnyArray, ntraj: float, options: Options) -> None:
    """The window and the burn-in add a little to error bars that have just reached it."""
    target = options.target_stderr
    if target is not None and not errors.max() <= target * math.hypot(1, 2 * NOTICEABLE):
        warn(f"after {ntraj} trajectories the standard error is {errors.max():.2g}, above {target:g}")
