"""How long a constant equation takes to forget its start."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...planning.plan import Plan
from .forgetting import EXACT_DIMENSION, Rerun, heisenberg, sampled

_MOST_STEPS = 2**16
_MOST_DOUBLINGS = 12


class Relaxation(NamedTuple):
    """The largest share of its range that an observable keeps after each time, and the part that it keeps for good."""

    times: np.ndarray
    shares: np.ndarray
    kept: float = 0.0

    def share_at(self, times: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(times, self.times, np.log(np.maximum(self.shares, 1e-300))))

    def time_to(self, share: float) -> float:
        return float(self.times[min((self.shares > share).sum(), len(self.times) - 1)])


def relaxation(plan: Plan, rerun: Rerun, share: float, limit: float | None) -> Relaxation:
    """Until only `share` is left to forget, or until the time `limit`. The plan is one over a unit of time."""
    damping = float(plan.scales.damping.max())
    if damping == 0:
        raise ValueError("the equation has no damping, so it has no steady state")
    if plan.problem.eq.dim > EXACT_DIMENSION:
        return _from_trajectories(plan, rerun, share, limit, damping)
    step = 1 / max(3 * damping, float(plan.scales.frequency.max()))
    shares = [1.0]
    for rows in heisenberg(plan.problem, itertools.repeat(0.0, _MOST_STEPS), step):
        shares.append(float(rows.max()))
        times = step * (len(shares) - 1)
        level = limit is None and times * damping > 200 and abs(shares[len(shares) // 2] - shares[-1]) < share / 100
        if shares[-1] > 1e3:
            raise ValueError("the equation is unstable, so it has no steady state")
        if level or (shares[-1] <= share if limit is None else times >= limit):
            envelope = np.maximum.accumulate(shares[::-1])[::-1]
            return Relaxation(step * np.arange(len(shares)), envelope - level * shares[-1], level * shares[-1])
    raise _too_slow(step * _MOST_STEPS)


def _from_trajectories(plan: Plan, rerun: Rerun, share: float, limit: float | None, damping: float) -> Relaxation:
    """Runs of doubling length show when most has been forgotten. The rest is taken to decay at the same rate."""
    length = 2 / damping
    for _ in range(_MOST_DOUBLINGS):
        (half, whole), (_, noise) = (part.max(1) for part in sampled(plan.problem, rerun, 0.0, length))
        if not noise < 0.2:
            break
        if whole < max(0.1, 3 * noise) or (limit is not None and length >= limit):
            left = max(whole, noise, 1e-3)
            rate = -math.log(min(left, 0.99)) / length
            if half > 6 * noise and half > left:
                rate = min(rate, math.log(half / left) * 2 / length)
            times = np.linspace(0, limit or -math.log(share) / rate, 257)
            return Relaxation(times, np.exp(-rate * times))
        length *= 2
    if limit is None:
        raise _too_slow(length)
    return Relaxation(np.array([0, limit]), np.ones(2))


def _too_slow(time: float) -> ValueError:
    return ValueError(
        f"the equation was not seen to forget its start by t = {time:.3g}. It has a slow mode or a conserved "
        "quantity, or its weights grow too fast. Pass `burn_in` if you know how long it takes."
    )
