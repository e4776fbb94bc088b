"""The front door for spectra."""

import contextlib
import dataclasses
import math
import warnings

import numpy as np

from .._checks import as_positive
from .._numerics.transforms.tracing import power_of_two
from ..equation.master import MasterEquation, check_equation
from ..equation.reading.arrays import as_array
from ..equation.types import KeyLike, OperatorLike, StateLike, TimesLike
from ..errors import AccuracyWarning, warn
from ..phi.base import PhiLike
from ..results.cautions import RARE_SIGMAS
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
from .exact import exact_spectrum
from .factors import Factor, adjoint, are_equal, as_factor, identity, shifted
from .quadrature import Parts, outputs_for
from .question import Answer, Question
from .results import Spectrum
from .sampled import from_trajectories
from .stationary import other_key

_LEAST_INTERVALS = 256
_MOST_INTERVALS = 2**18
"""The least resolve lines that lie within twenty widths of the frame."""
_TRIAL = 512
"""Trajectories that find gross faults in the spacing of the delays, before a longer run."""


@solver
def spectrum(
    eq: MasterEquation,
    state: StateLike,
    omegas: TimesLike,
    A: OperatorLike,
    B: OperatorLike,
    *,
    ntraj: float | None = None,
    key: KeyLike = 0,
    phi: PhiLike | None = None,
    dt: float | None = None,
    bond: int | None = None,
    burn_in: float | None = None,
    delay: float | None = None,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    precision: str | None = None,
) -> Spectrum:
    r"""The spectrum of the fluctuations in the steady state, without the sharp line of the means.

    $$S(\omega) = \int_{-\infty}^\infty \left(\langle A(\tau) B(0) \rangle - \langle A \rangle
    \langle B \rangle\right) e^{-i\omega\tau}\, d\tau$$

    Args:
        eq: an equation that does not depend on time.
        state: where trajectories start. It matters only if the steady state is not unique.
        omegas: angular frequencies, in any order.
        A: the later operator: σ₊ or a† for emission.
        B: the earlier one. Unless it is A†, the spectrum is complex and takes twice as long.
        ntraj: as for `unravel`. `math.inf` uses the density matrix, with a linear solve for each frequency.
        key: an int or a JAX key.
        phi: as for `unravel`.
        dt: the longest step.
        bond: as for `correlation`.
        burn_in: how long trajectories wait for the steady state. None finds it.
        delay: where their integral ends. None finds it. You are warned if the correlation has not died out there.
        target_stderr: stop once every standard error is at most this.
        time_limit: stop after about this many seconds.
        progress: show a progress bar. None shows one on a terminal.
        precision: as for `unravel`.

    Returns:
        A `Spectrum`, whose `expect` and `stderr` have one entry for each frequency.

    Examples:
        >>> down = np.array([[0, 0], [1, 0]])
        >>> eq = ro.MasterEquation(np.diag([3, 0]), [(down, 1.0), (down.T, 1.0)])
        >>> ro.spectrum(eq, [1, 0], [3, 4], down.T, down, ntraj=np.inf).expect.round(3).tolist()
        [1.0, 0.5]
    """
    options = Options.read_or_exact(
        ntraj, key=key, dt=dt, bond=bond, target_stderr=target_stderr, time_limit=time_limit, progress=progress
    )
    check_equation(eq)
    check_parity(eq, A, state)
    later, earlier = as_factor(A, "A", eq, state), as_factor(B, "B", eq, state)
    check_stationary(eq, state, phi, later, earlier, key)
    frequencies = _as_frequencies(omegas)
    is_real = are_equal(later, adjoint(earlier))
    if options.ntraj == math.inf:
        S = exact_spectrum(eq, state, frequencies, later, earlier, is_real=is_real)
        return Spectrum(frequencies, S, 0 * S, math.inf, math.inf, 0.0, 0.0, np.zeros(len(S)), math.inf)

    steady = stationary(eq, state, phi, [later, earlier], [later, earlier], options, burn_in)
    delay = steady.delay if delay is None else as_positive(delay, "delay")
    window = steady.checked_window(with_means=True)
    relaxation = steady.curve.time_to(1 / math.e)
    (a, b), (a_error, b_error) = steady.means()

    def one_side(A: Factor, B: Factor, options: Options, *, real: bool) -> tuple[Parts, Answer]:
        question = Question(eq, state, phi, A, distinct(B, identity(B)), steady.burn_in, window, relaxation)
        return _resolved(question, frequencies, delay, options, real=real)

    later, earlier = shifted(later, a), shifted(earlier, b)
    if is_real:
        parts, found = one_side(later, earlier, options, real=True)
        sides = [parts]
        truncation = found.truncation[: len(frequencies)]
        means, errors = parts.integral
    else:
        # Negative delays give the conjugate of the same integral for B† and A†.
        each = dataclasses.replace(options, target_stderr=options.target_stderr and options.target_stderr / 2**0.5)
        halved = dataclasses.replace(each, time_limit=each.time_limit and each.time_limit * 0.6)
        parts, found = one_side(later, earlier, halved, real=False)
        rest = dataclasses.replace(each, key=other_key(options, 2))
        mirrored, other = one_side(adjoint(earlier), adjoint(later), rest, real=False)
        sides = [parts, mirrored]
        truncation = (found.truncation + other.truncation)[: len(frequencies)]
        means = joined(parts.integral[0]) + joined(mirrored.integral[0]).conj()
        errors = np.hypot(parts.integral[1], mirrored.integral[1])

    # The errors of the two means leave a constant in the correlation, and the start leaves a part that dies out.
    constant = 2 * a_error * b_error * delay * abs(np.sinc(frequencies * delay / (2 * np.pi)))
    leftover = 2 * steady.leftover * relaxation
    errors = np.hypot(errors, np.tile(np.hypot(constant, leftover), len(sides)))
    _warn_if_alive(sides, delay, 2 * a_error * b_error * delay)
    warn_if_above_target(errors, found.ntraj, options)
    errors = errors if is_real else joined(errors)
    warn_if_truncated(truncation, errors, means)
    estimates = found.dt, found.step_error, truncation
    return Spectrum(frequencies, means, errors, steady.burn_in, delay, *estimates, found.ntraj)


def _as_frequencies(omegas: TimesLike) -> np.ndarray:
    values = np.atleast_1d(np.asarray(as_array(omegas, "omegas")))
    if values.ndim != 1 or not values.size or values.dtype.kind == "c":
        raise ValueError(f"`omegas` must be a non-empty list of real frequencies, got shape {values.shape}")
    return values.astype(float)


def _resolved(
    question: Question, omegas: np.ndarray, delay: float, options: Options, *, real: bool
) -> tuple[Parts, Answer]:
    """With delays ever closer, until the spline through them predicts the correlation between them."""
    # Users look where the lines are.
    intervals = power_of_two(max(_LEAST_INTERVALS, int(delay * abs(np.median(omegas)) / 2)))
    trial = dataclasses.replace(options, ntraj=_TRIAL, target_stderr=None, key=other_key(options, 3), progress=False)
    stages = [options] if options.ntraj <= 4 * _TRIAL else [trial, options]
    while intervals <= _MOST_INTERVALS:
        with (
            warnings.catch_warnings(action="ignore", category=AccuracyWarning)
            if stages[1:]
            else contextlib.nullcontext()
        ):
            found = from_trajectories(question, outputs_for(omegas, delay, intervals, real=real), stages[0])
        parts = Parts.of(found)
        if (excess := parts.excess()) > 1:
            # Halving the spacing gains a factor of 64, once the lines are resolved at all.
            intervals *= 4 if excess > 32 else 2
        elif stages[1:]:
            stages = stages[1:]
        else:
            return parts, found
    raise ValueError(
        f"the correlation turns too fast for {_MOST_INTERVALS} delays up to {delay:.3g}. Use a rotating frame, "
        "or ntraj=math.inf."
    )


def _warn_if_alive(sides: list[Parts], delay: float, allowed: float) -> None:
    for side in sides:
        (tail, tail_error), (means, errors) = side.tail, side.integral
        if (abs(tail) > RARE_SIGMAS * tail_error + errors / 2 + 4 * allowed + 1e-4 * abs(means).max()).any():
            warn(
                f"the correlation has not died out by the delay {delay:.3g}: the last quarter still adds "
                f"{abs(tail).max():.2g} to the spectrum. Pass a longer `delay`. A conserved quantity or an undamped "
                "oscillation gives a sharp line, which no delay resolves."
            )
            return
