"""How long a constant equation takes to forget its start."""

import bisect
import itertools
import time
from typing import NamedTuple

import numpy as np

from ..equation.master import channel_count
from ..planning.plan import Plan
from ..planning.problem import Problem
from .forgetting import Rerun, sampled
from .heisenberg import (
    SQUARED_DIMENSION,
    STEPPED_DIMENSION,
    Adjoint,
    Carried,
    fits_on_host,
    hermitian_rows,
    implicit,
    ranges_of,
    shares_of,
    squared,
    stepped,
    weakly_damped,
)

_EVEN_STEPS = 2**13
"""After these, implicit steps take over."""
_WEAK_DIMENSION = 256
_WEAK_CHANNELS = 16
"""Up to these, a step of `weakly_damped` takes a fraction of a second."""
_WEAK_LOOKS = 1024
"""They reach 700 damping times. Weights would not last for a slower equation."""
_HORIZON = 1e6
"""In damping times. Trajectories could not be followed for longer."""
_MOST_DOUBLINGS = 12
"""Of short runs, which then reach several thousand damping times."""
_UNSTABLE = 1e3
"""No equation that keeps ρ near the physical states stretches an observable's range so far."""
_LEVEL_AFTER = 200
"""In damping times. Before that, a share that hardly falls may be waiting for a slower process to begin."""
_VISIBLE = 0.1
"""The least share that short runs tell from their noise with ease."""
_TOO_NOISY = 0.2
"""With such an error in a share, the weights have grown too large to tell anything."""
_NOTHING = 1e-9
"""A share that no error bar could show."""
_SIGNIFICANT = 3.5
"""The range of four means exceeds this many errors of a difference by chance once in 400 times."""


class Relaxation(NamedTuple):
    """The largest share of its range that an observable keeps after each time, and the part that it keeps for good."""

    times: np.ndarray
    shares: np.ndarray
    kept: float = 0.0
    limits: np.ndarray | None = None
    """The lowest and the highest steady value that each real row can have, where those are known."""
    from_every_start: bool = True
    """False if only a few starts were compared."""

    def share_at(self, times: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(times, self.times, np.log(np.maximum(self.shares, 1e-300))))

    def time_to(self, share: float) -> float:
        return float(self.times[min((self.shares > share).sum(), len(self.times) - 1)])

    def at_least(self, other: "Relaxation") -> "Relaxation":
        times = np.union1d(self.times, other.times)
        own, others = (np.where(times <= curve.times[-1], curve.share_at(times), 0) for curve in (self, other))
        return self._replace(times=times, shares=np.maximum(own, others))


class Goal(NamedTuple):
    """Until only `share` is left to forget; or, for a given burn-in, until the time `limit` or the `deadline`."""

    share: float
    limit: float | None
    deadline: float | None

    @property
    def is_overdue(self) -> bool:
        return self.limit is not None and self.deadline is not None and time.monotonic() > self.deadline


def relaxation(plan: Plan, rerun: Rerun, goal: Goal) -> Relaxation:
    """The plan is one over a unit of time."""
    problem = plan.problem
    damping = float(plan.scales.damping.max())
    if damping == 0:
        raise ValueError("the equation has no damping, so it has no steady state")
    # A step resolves the damping, and the turning of the jump operators.
    step = 1 / max(3 * damping, float(plan.scales.frequency.max()))
    carried = _carried(problem, step, damping) if fits_on_host(problem) else None
    if carried is None and _needs_weak_steps(plan):
        carried = weakly_damped(Adjoint.at(problem, 0.0), hermitian_rows(problem), 1 / (6 * damping))
        return _followed(problem, itertools.islice(carried, _WEAK_LOOKS), goal, damping)._replace(limits=None)
    if carried is None:
        return _from_trajectories(problem, rerun, goal, damping, goal.share)
    curve = _followed(problem, carried, goal, damping)
    if problem.eq.dim <= STEPPED_DIMENSION or curve.kept or goal.limit is not None:
        return curve
    # Implicit steps lose the modes that turn fast. Trajectories see those, if they are large.
    return curve.at_least(_from_trajectories(problem, rerun, goal, damping, _VISIBLE))


def _needs_weak_steps(plan: Plan) -> bool:
    """With negative rates, the weights of short runs drown the slow decay that is sought."""
    eq = plan.problem.eq
    is_small = eq.dim <= _WEAK_DIMENSION and channel_count(eq) <= _WEAK_CHANNELS and fits_on_host(plan.problem)
    return is_small and bool(plan.scales.gain.any())


def _carried(problem: Problem, step: float, damping: float) -> Carried | None:
    A = hermitian_rows(problem)
    adjoint = Adjoint.at(problem, 0.0)
    if problem.eq.dim <= SQUARED_DIMENSION:
        return squared(adjoint, A, step)
    if problem.eq.dim > STEPPED_DIMENSION:
        return implicit(adjoint, A, 1 / damping)

    def one_after_the_other() -> Carried:
        t, last = 0.0, A
        for t, last in stepped(problem, A, itertools.repeat(0.0, _EVEN_STEPS), step):
            yield t, last
        yield from implicit(adjoint, last, t / 16, t) or ()

    return one_after_the_other()


def _followed(problem: Problem, carried: Carried, goal: Goal, damping: float) -> Relaxation:
    first = ranges_of(hermitian_rows(problem))
    times = [0.0]
    shares = [1.0]
    for t, A in carried:
        times.append(t)
        shares.append(float(shares_of(A, first).max()))
        if shares[-1] > _UNSTABLE:
            raise ValueError("the equation is unstable, so it has no steady state")
        change = abs(shares[bisect.bisect(times, t / 2) - 1] - shares[-1])
        level = goal.limit is None and t * damping > _LEVEL_AFTER and change < goal.share / 100
        done = shares[-1] <= goal.share if goal.limit is None else t >= goal.limit or shares[-1] < _NOTHING
        if level or done or goal.is_overdue:
            envelope = np.maximum.accumulate(shares[::-1])[::-1]
            # Even steps split the equation, which moves its steady state a little.
            exact = not SQUARED_DIMENSION < problem.eq.dim <= STEPPED_DIMENSION
            limits = np.linalg.eigvalsh(A)[:, [0, -1]].T if exact else None
            return Relaxation(np.array(times), envelope - level * shares[-1], level * shares[-1], limits)
        if goal.limit is None and t * damping > _HORIZON:
            break
    raise _too_slow(times[-1])


def _from_trajectories(problem: Problem, rerun: Rerun, goal: Goal, damping: float, enough: float) -> Relaxation:
    """Runs of doubling length, until their starts cannot be told apart or only the share `enough` is left.

    The rest is taken to decay no faster than the last that was seen.
    """
    length = 2 / damping
    for _ in range(_MOST_DOUBLINGS):
        if goal.is_overdue:
            break
        (half, whole), (_, noise) = sampled(problem, rerun, 0.0, length)
        if not (noise < _TOO_NOISY).all():
            break
        if (whole <= np.maximum(enough, _SIGNIFICANT * noise)).all() or length >= (goal.limit or np.inf):
            left = np.clip(np.maximum(whole, noise), goal.share / 2, 0.99)
            overall = -np.log(left) / length
            # Noise must not make the later decay look like none at all.
            lately = np.log(np.maximum(half / left, 1.5)) * 2 / length
            rates = np.where(half > np.maximum(enough, _SIGNIFICANT * noise), np.minimum(overall, lately), overall)
            end = goal.limit or length + max((np.log(left / goal.share) / rates).max(), 0)
            times = np.linspace(0, end, 257)[:, None]
            shares = np.exp(-overall * np.minimum(times, length) - rates * np.maximum(times - length, 0))
            return Relaxation(times[:, 0], shares.max(1), from_every_start=False)
        length *= 2
    if goal.limit is None:
        raise _too_slow(length)
    return Relaxation(np.array([0, goal.limit]), np.ones(2), from_every_start=False)


def _too_slow(time: float) -> ValueError:
    return ValueError(
        f"the equation was not seen to forget its start by t = {time:.3g}. It has a slow mode or a conserved "
        "quantity, or its weights grow too fast. Pass `burn_in` if you know how long it takes."
    )
