"""The memory window: where each one starts, the bias that it leaves, and the warnings of that."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.types import AnyArray
from ...equation.master import is_constant
from ...errors import warn
from ...planning.grid import Grid
from ...planning.plan import Plan
from ...results.run import Estimate
from ...results.statistics import Moments
from ..sampling import Windows
from .forgetting import EXACT_DIMENSION, Rerun, heisenberg, sampled

_MOST_REMEMBERED = 0.25


def with_windows(grid: Grid, ts: AnyArray, length: float) -> tuple[Grid, Windows]:
    """The grid with a stop where each window starts, and halfway. Windows grow to begin between two steps."""
    boundaries = grid.boundaries()
    slack = 1e-9 * length

    def steps_before(lag: float) -> np.ndarray:
        return np.minimum(np.maximum(np.searchsorted(boundaries, ts - lag + slack, "right") - 1, 0), grid.saves)

    marks = [np.asarray(grid.saves), steps_before(length), steps_before(length / 2)]
    stops = np.unique(marks).astype(np.int32)
    ends, starts, halfway = np.searchsorted(stops, marks).astype(np.int32)
    return grid.saving_at(stops), Windows(ends, starts, halfway, np.searchsorted(grid.saves, stops).astype(np.int32))


class Memory(NamedTuple):
    length: float
    rerun: Rerun

    def _remembered(self, plan: Plan, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the start that are left after half a window and a whole one, and their errors."""
        problem = plan.problem
        ends = np.linspace(problem.ts[0] + self.length, problem.ts[-1], 3)[2 * is_constant(problem.eq) :]
        if problem.eq.dim > EXACT_DIMENSION:
            return sampled(problem, self.rerun, float(ends[-1]) - self.length, self.length)
        count = 2 * math.ceil(self.length / step / 2)
        offsets = (np.arange(count) + 0.5) * self.length / count
        shares = [list(heisenberg(problem, end - offsets, self.length / count)) for end in ends]
        worst = np.max(shares, axis=0)[[count // 2 - 1, -1]]
        return worst, 0 * worst

    def with_bias(self, found: Estimate, shorter: Moments, plan: Plan) -> Estimate:
        """The bias dies as the equation forgets its start. So the change on halving the window, and the factor by
        which the equation forgets in half a window, give what is left.
        """
        ts = np.asarray(plan.ts)
        cut_off = (ts - ts[0] > self.length) & (np.asarray(found.tallies.mass) > 0)
        if not cut_off.any() or not len(found.means) or found.failure.code:
            return found._replace(window_bias=0 * found.means)
        (half, whole), (_, noise) = self._remembered(plan, quiet_step(plan))
        ratio = np.clip(np.maximum(whole, noise) / np.maximum(np.maximum(half, noise), 1e-12), 0.2, 0.9)[:, None]
        ratio = np.where((half > 3 * noise)[:, None], ratio, 0.5)
        means, errors = found.reported()
        weight, *change = shorter.mean.T
        halved = (found.means + np.array(change)) / (1 if found.divisor is None else found.divisor.mean + weight)
        factor = cut_off * ratio / (1 - ratio)
        bias = factor * (halved - means)
        uncertainty = factor * shorter.standard_error().T[1:]
        ranges = np.asarray(plan.problem.observables.ranges)[:, -1]
        kept = whole - 2 * noise
        stalled = (whole > 0.8 * half) & (kept * ranges * min(found.tallies.mass[-1], 1) > errors[:, -1])
        if (kept > _MOST_REMEMBERED).any() or stalled.any():
            warn(
                f"the equation does not forget its start within memory = {self.length:g}: an observable keeps "
                f"{whole.max():.0%} of its range, because of a slow mode or a conserved quantity. The result may be "
                "wrong by more than `run.bias` shows. Use a longer `memory`, or none."
            )
        elif (2 * noise > _MOST_REMEMBERED).any():
            warn(
                f"too few trajectories to tell whether the equation forgets its start within memory = {self.length:g}."
            )
        elif (np.abs(bias) - 2 * uncertainty > errors).any():
            warn(
                f"memory = {self.length:g} leaves a bias of about {np.abs(bias).max():.1g}, which the error bars do "
                "not include; see `run.bias`. Use a longer `memory`."
            )
        return found._replace(window_bias=bias)


def quiet_step(plan: Plan) -> float:
    """One that resolves the damping, and the turning of the jump operators."""
    return float(plan.span / max(3 * plan.scales.damping.max(), 2 * plan.scales.frequency.max(), 8))
