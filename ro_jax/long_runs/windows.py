"""The memory window: the bias that it leaves, and the warnings of that."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..equation.master import MasterEquation, is_constant
from ..equation.types import ObservablesLike
from ..errors import warn
from ..phi.base import PhiLike
from ..planning.plan import Plan
from ..results.estimate import Estimate
from ..results.sums import Mean, Sums
from ..sampling.sample import Job
from ..solvers.options import Options
from .forgetting import Rerun, sampled, short_runs
from .heisenberg import (
    STEPPED_DIMENSION,
    STEPS_OF_ONE_LENGTH,
    Adjoint,
    Carried,
    fits_on_host,
    hermitian_rows,
    implicit,
    ranges_of,
    shares_of,
    stepped,
)
from .windowed_means import windowed

_MOST_REMEMBERED = 0.25
"""Above this share, halving the window no longer tells its bias."""
_RATIOS = 0.2, 0.9
"""The share that half a window leaves is kept between these. The bias is then neither waved away nor unbounded."""
_FAR_BACK = 4
"""In windows. By then the fast modes are gone, and a slow one shows however small its share is."""
_STALLED = 0.8
"""A share that falls by less in half a window is that of a slow mode."""


class Memory(NamedTuple):
    """The memory window of a call of `unravel`."""

    length: float
    rerun: Rerun

    @staticmethod
    def of(eq: MasterEquation, phi: PhiLike | None, observables: ObservablesLike, options: Options) -> "Memory":
        assert options.memory is not None
        return Memory(options.memory, short_runs(eq, phi, observables, options))

    def windowed(self, job: Job) -> Job:
        return windowed(job, self.length)

    def _remembered(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the start that are left after half a window and a whole one, and their errors."""
        problem = plan.problem
        ends = np.linspace(problem.ts[0] + self.length, problem.ts[-1], 3)[2 * is_constant(problem.eq) :]
        if problem.eq.dim > STEPPED_DIMENSION:
            return sampled(problem, self.rerun, float(ends[-1]) - self.length, self.length)
        worst = np.max([_stepped_shares(plan, end, self.length) for end in ends], axis=0)
        return worst, 0 * worst

    def _slow_share(self, plan: Plan) -> np.ndarray:
        """The share of each row that is left after several windows, where it hardly falls any more. Else zero."""
        problem = plan.problem
        end = float(problem.ts[-1])
        length = min(_FAR_BACK * self.length, float(plan.span))
        shares = (
            _stepped_shares(plan, end, length)
            if problem.eq.dim <= STEPPED_DIMENSION
            else _implicit_shares(plan, length)
        )
        (half, whole), (_, noise) = (
            sampled(problem, self.rerun, end - length, length) if shares is None else (shares, 0 * shares)
        )
        stalled = whole > _STALLED ** (length / self.length) * half
        return np.where(stalled, whole - 3 * noise, 0)

    def with_bias(self, final: Sums, sums: Sums, plan: Plan) -> Sums:
        """Add the window's bias to the `final` sums, from what halving it changes in those of the trajectories.

        The bias dies as the equation forgets its start. So that change, and the factor by which the equation forgets
        in half a window, give what is left.
        """
        found = Estimate(final)
        weighted, mass = found.mean("observables"), found.mean("negative_mass")
        ts = np.asarray(plan.ts)
        cut_off = (ts - ts[0] > self.length) & (mass > 0)
        if not cut_off.any() or not len(weighted) or final["failure"].code:
            return final.with_parts(window_bias=Mean(0 * weighted.T))
        (half, whole), (_, noise) = self._remembered(plan)
        ratio = np.clip(np.maximum(whole, noise) / np.maximum(np.maximum(half, noise), 1e-12), *_RATIOS)[:, None]
        # Where the shares are lost in noise, the bias is taken to equal the change.
        ratio = np.where((half > 3 * noise)[:, None], ratio, 0.5)
        means, errors = found.reported()
        weight, *change = sums["shorter_window"].mean.T
        halved = (weighted + np.array(change)) / (1 if found.divisor is None else found.divisor.mean + weight)
        factor = cut_off * ratio / (1 - ratio)
        bias = factor * (halved - means)
        uncertainty = factor * sums.standard_error("shorter_window").T[1:]
        at_stake = np.asarray(plan.problem.observables.ranges)[:, -1] * min(mass[-1], 1)

        def matters(share: np.ndarray) -> bool:
            return bool((share * at_stake > errors[:, -1]).any())

        kept = whole - 2 * noise
        stalled = matters(np.where(whole > _STALLED * half, kept, 0))
        if (kept > _MOST_REMEMBERED).any() or stalled or (matters(whole + noise) and matters(self._slow_share(plan))):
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
        return final.with_parts(window_bias=Mean(bias.T))


def _stepped_shares(plan: Plan, end: float, length: float) -> np.ndarray:
    """What is remembered at `end` of the state half of `length` before, and all of it."""
    # A step resolves the damping, and the turning of the jump operators.
    density = max(3 * plan.scales.damping.max(), 2 * plan.scales.frequency.max(), 8) / plan.span
    count = 2 * math.ceil(length * density / 2)
    times = end - (np.arange(count) + 0.5) * length / count
    A = hermitian_rows(plan.problem)
    return _halfway_and_last(stepped(plan.problem, A, times, length / count), count, ranges_of(A))


def _implicit_shares(plan: Plan, length: float) -> np.ndarray | None:
    """The same for the modes that do not turn fast, if the equation is constant and small enough."""
    problem = plan.problem
    if not is_constant(problem.eq) or not fits_on_host(problem):
        return None
    A = hermitian_rows(problem)
    carried = implicit(Adjoint.at(problem, 0.0), A, length / STEPS_OF_ONE_LENGTH)
    return None if carried is None else _halfway_and_last(carried, STEPS_OF_ONE_LENGTH, ranges_of(A))


def _halfway_and_last(carried: Carried, count: int, first: np.ndarray) -> np.ndarray:
    marks = itertools.islice(carried, count // 2 - 1, count, count // 2)
    return np.array([shares_of(A, first) for _, A in marks])
