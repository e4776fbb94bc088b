"""The steps of a run, which all trajectories share. They are even between one knot and the next."""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._numerics import xp
from .._numerics.transforms.tracing import concrete, is_traced, padded, power_of_two, search
from .._numerics.types import AnyArray, Index, Scalar
from ..equation.in_time.functions import TimePoint

MAX_STEPS = 10**9
"""Steps are numbered in 32 bits."""
MAX_ABSTRACT_STEPS = 2**14
"""A differentiable loop needs a bound on its steps. With this bound it stores 2 × 128 states."""


class Spacing(NamedTuple):
    """The longest step allowed: `limits[0]` before `changes[0]`, `limits[1]` from there to `changes[1]`, and so on."""

    changes: Float[AnyArray, " k"]
    limits: Float[AnyArray, " k+1"]

    @staticmethod
    def even(dt: Scalar) -> "Spacing":
        return Spacing(np.zeros(0), concrete(dt).reshape(1))

    @property
    def longest(self) -> Scalar:
        return self.limits.max()

    def scaled(self, factor: Scalar, cap: Scalar = np.inf) -> "Spacing":
        return Spacing(self.changes, xp.minimum(self.limits * factor, cap)).simplified()

    def simplified(self) -> "Spacing":
        if is_traced(self):
            return self
        differs = np.diff(self.limits) != 0
        return Spacing(self.changes[differs], self.limits[np.append(True, differs)])

    def at(self, times: AnyArray) -> AnyArray:
        if not len(self.changes):
            return self.limits[0] + np.zeros(len(times))
        return xp.rows(self.limits, search(self.changes, times, "right"))


class Segments(eqx.Module):
    """Runs of at most `length` steps between save times, from `starts` to `ends`, for loops of a fixed length."""

    starts: Int[AnyArray, " segments"]
    ends: Int[AnyArray, " segments"]
    length: int = eqx.field(static=True)

    @staticmethod
    def of(saves: np.ndarray) -> "Segments":
        """Return the segments whose length wastes the least work, counting each record as one step."""
        stops = np.unique(saves)
        counts = np.diff(stops)
        longest = min(counts.max(initial=1), 2 * math.isqrt(stops[-1]) + 8)
        lengths = np.unique(np.append(np.geomspace(1, longest, 64).round(), longest)).astype(int)
        length = int(min(lengths, key=lambda length: (-(-counts // length)).sum() * (length + 1)))
        starts = np.concatenate([stops[:0], *(np.arange(a, b, length) for a, b in itertools.pairwise(stops))])
        return Segments(starts.astype(np.int32), np.append(starts, stops[-1])[1:].astype(np.int32), length)


class Grid(eqx.Module):
    """The time steps of a run. Interval j runs from `knots[j]`, in steps of `widths[j]`, numbered from `firsts[j]`.

    Save time s is reached after `saves[s]` steps. If those are padded, only the first `used` count. An execution
    adds what its loop needs: the `segments`, or a bound on the steps and saves together.
    """

    knots: Float[AnyArray, " intervals"]
    widths: Float[AnyArray, " intervals"]
    firsts: Int[AnyArray, " intervals"]
    saves: Int[AnyArray, " times"]
    segments: Segments | None = None
    used: Int[AnyArray, ""] | None = None
    most_events: int | None = eqx.field(static=True, default=None)

    def saving_at(self, saves: AnyArray) -> "Grid":
        """Return a grid with the same steps, which runs from the first of the given `saves` to the last."""
        return Grid(self.knots, self.widths, self.firsts, saves)

    @property
    def is_abstract(self) -> bool:
        """Whether the steps are known only inside compiled code. There are then at most `MAX_ABSTRACT_STEPS`."""
        return is_traced(self)

    @property
    def steps(self) -> AnyArray:
        return self.saves[-1]

    def refined(self, factor: int) -> "Grid":
        """Return the grid with each step divided into `factor` steps."""
        return Grid(self.knots, self.widths / factor, self.firsts * factor, self.saves * factor)

    def interval(self, i: Index) -> AnyArray:
        return search(self.firsts, i, "right") - 1

    def moment(self, i: Index) -> TimePoint:
        """Return step i as a `TimePoint`, whose time is the midpoint of the step."""
        j = self.interval(i)
        return TimePoint(i, self.knots[j] + (i - self.firsts[j] + 0.5) * self.widths[j], self.widths[j], number=i)

    def start_and_length(self, i: Index) -> tuple[Scalar, Scalar]:
        """Return the start and the length of step i, as `Stepper.step` takes them."""
        moment = self.moment(i)
        return moment.time - moment.step / 2, moment.step

    def boundaries(self) -> np.ndarray:
        """Return the start of each step and the end of the last. An empty grid counts as one step of length zero."""
        steps = np.arange(max(int(self.steps), 1))
        j = self.interval(steps)
        return np.append(self.knots[j] + (steps - self.firsts[j]) * self.widths[j], self.knots[-1])

    def width_at(self, times: AnyArray) -> AnyArray:
        return xp.rows(self.widths, xp.maximum(search(self.knots, times, "right") - 1, 0))


def make_grid(ts: AnyArray, edges: AnyArray, spacing: Spacing) -> Grid:
    """Return a grid whose steps end on the save times, on the edges, and wherever the spacing changes."""
    changes = spacing.changes
    if is_traced(spacing) and len(changes):
        changes = xp.where(xp.diff(spacing.limits) != 0, changes, ts[0])
    inner = xp.concatenate([edges, changes])
    if len(inner):
        inner = padded(inner, power_of_two(len(inner)))
    knots = xp.sort(xp.concatenate([ts, xp.clip(inner, ts[0], ts[-1])]))
    lengths = xp.diff(knots, append=knots[-1:])
    # The slack keeps rounding in `ts` from adding a step.
    counts = xp.where(lengths > 0, xp.maximum(xp.ceil(lengths / spacing.at(knots) - 1e-3), 1), 0)
    if is_traced(counts):
        # The sum must fit in 32 bits. A run with this many steps is refused later.
        counts = xp.minimum(counts, MAX_STEPS / len(knots))
    elif not counts.sum() <= MAX_STEPS:
        raise ValueError(
            f"the run would need {counts.sum():.3g} steps of dt = {spacing.longest:.3g}, and the limit is "
            f"{MAX_STEPS:.0e}. Use a larger `dt`, a shorter `ts`, or a rotating frame."
        )
    counts = counts.astype(np.int32)
    firsts = (xp.cumsum(counts) - counts).astype(np.int32)
    saves = xp.rows(firsts, search(knots, ts))
    return Grid(knots, lengths / xp.maximum(counts, 1), firsts, saves)
