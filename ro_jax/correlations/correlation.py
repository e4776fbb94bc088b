"""The front door for two-time correlations."""

import math
from typing import cast

import numpy as np

from .._checks import as_times
from .._numerics import xp
from .._numerics.transforms.tracing import is_traced, known, when_known
from .._numerics.types import Scalar
from ..equation.master import MasterEquation, check_equation
from ..equation.types import KeyLike, OperatorLike, StateLike, TimesLike
from ..phi.base import PhiLike
from ..solvers.calls import solver
from ..solvers.options import Options
from .common import (
    check_parity,
    check_stationary,
    distinct,
    joined,
    stationary,
    warn_if_above_target,
    warn_if_truncated,
)
from .exact import from_density
from .factors import Factor, adjoint, as_factor, identity
from .question import Outputs, Question
from .results import Correlation
from .sampled import from_trajectories


@solver
def correlation(
    eq: MasterEquation,
    state: StateLike,
    taus: TimesLike,
    A: OperatorLike,
    B: OperatorLike,
    C: OperatorLike | None = None,
    t: Scalar = 0.0,
    *,
    ntraj: float | None = None,
    key: KeyLike = 0,
    phi: PhiLike | None = None,
    dt: float | None = None,
    bond: int | None = None,
    burn_in: float | None = None,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    precision: str | None = None,
) -> Correlation:
    r"""A two-time correlation, by the regression theorem. For an equation with memory, that is an assumption.

    $$\langle C(t)\, A(t + \tau)\, B(t) \rangle = \mathrm{tr}\left(A\, \Lambda_\tau[B \rho(t)\, C]\right)$$

    At a finite `t` it works under `jit`, `vmap` and `grad`.

    Args:
        eq: the equation.
        state: the state at time 0.
        taus: increasing delays, from 0 or later.
        A: the later operator. At a finite `t` it may be any observable.
        B: the earlier one on its right.
        C: the earlier one on its left, or None. With C = B† a trajectory goes on as one, and otherwise as four.
        t: the earlier time. `math.inf` is the steady state.
        ntraj: as for `unravel`. `math.inf` uses the density matrix.
        key: an int or a JAX key.
        phi: as for `unravel`.
        dt: the longest step.
        bond: as for `unravel`. B and C are then sums of terms on one site or on two neighbours.
        burn_in: how long trajectories wait for the steady state. None finds it.
        target_stderr: stop once every standard error is at most this.
        time_limit: stop after about this many seconds.
        progress: show a progress bar. None shows one on a terminal.
        precision: as for `unravel`.

    Returns:
        A `Correlation`, whose `expect` and `stderr` are complex, with one entry for each delay.

    Examples:
        >>> down = np.array([[0, 0], [1, 0]])
        >>> g = ro.correlation(ro.MasterEquation(None, [(down, 1.0)]), [1, 0], [0, 2], down.T, down, t=1)
        >>> bool(abs(g.expect[1] - np.exp(-2)) < 4 * abs(g.stderr[1]))
        True
    """
    options = Options.read_or_exact(
        ntraj, key=key, dt=dt, bond=bond, target_stderr=target_stderr, time_limit=time_limit, progress=progress
    )
    check_equation(eq)
    check_parity(eq, A, state)
    taus = as_times(taus, "taus")
    if (delays := known(taus)) is not None and delays[0] < 0:
        raise ValueError("`taus` must not be negative. In the steady state, ⟨A(−τ)B⟩ is ⟨A B(τ)⟩: pass A as `C`.")
    right = as_factor(B, "B", eq, state)
    left = identity(right) if C is None else adjoint(as_factor(C, "C", eq, state))
    factors = distinct(right, left)
    is_steady = not is_traced(t) and np.ndim(t) == 0 and t == math.inf
    if burn_in is not None and not is_steady:
        raise ValueError("`burn_in` goes with t=math.inf")
    later = as_factor(A, "A", eq, state) if is_steady else A
    question = Question(eq, state, phi, later, factors, math.inf if is_steady else _as_time(t))
    if is_steady:
        check_stationary(eq, state, phi, later, factors, key)
    if options.ntraj == math.inf:
        g = from_density(question, taus)
        return Correlation(taus, g, np.zeros(len(taus), complex), question.t, 0.0, 0.0, np.zeros(len(taus)), math.inf)

    leftover = 0.0
    if is_steady:
        later = cast(Factor, later)
        steady = stationary(eq, state, phi, [later], [later, right, left], options, burn_in)
        question = question._replace(t=steady.burn_in, window=steady.checked_window(with_means=False))
        leftover = steady.leftover
    found = from_trajectories(question, Outputs(taus), options)
    errors = xp.hypot(found.errors, leftover) if leftover else found.errors
    warn_if_above_target(errors, found.ntraj, options)
    means, errors, truncation = joined(found.means), joined(errors), found.truncation[: len(taus)]
    if bond is not None:
        when_known(warn_if_truncated, truncation, errors, means)
    return Correlation(taus, means, errors, question.t, found.dt, found.step_error, truncation, found.ntraj)


def _as_time(t: Scalar) -> Scalar:
    times = as_times(t, "t")
    if len(times) != 1 or ((value := known(times)) is not None and value[0] < 0):
        raise ValueError(f"`t` must be one time, 0 or later, got {t!r}. For several, use a loop or `jax.vmap`.")
    return times[0]
