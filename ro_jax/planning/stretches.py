"""The time axis of the density-matrix solver.

The run is cut into stretches at the bounds of every function's panels, so no adaptive step can stride
over a pulse. The solver's own clock τ runs from 0 to 1, and gives even the shortest stretch a length
that it can resolve, which carries it through a singularity.

An edge that moves by δ adds a detour of two stretches: forward by δ with the function's earlier value, and back by δ
with its later one. δ is zero, so this changes derivatives alone, and is exact to the order of the solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import epsilon, is_double, real_dtype
from .._numerics.transforms.tracing import concrete, frozen, is_traced, nodes_of, padded, power_of_two, search
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import Pinned, TimeFunction, TimePoint
from .motion import Edges, Sides, margin_of, moving_edges
from .plan import Plan
from .problem import Problem
from .scanning.scanned import Scanned, Series
from .tabulation import for_compiled_code

_DETOUR = 1e-2
"""The length of a detour on the clock, on which the run takes 1. Single precision resolves it; one step crosses it."""
_MAX_STEP_PHASE = 0.15
"""The longest step, in radians at the typical energy. A qubit's phase is then accurate to 1e-7 per radian."""


class Detours(NamedTuple):
    """For each stretch: whether it is a detour, how far it goes, and how many functions have passed their edges."""

    taken: AnyArray
    shifts: AnyArray
    passed: AnyArray


class Stretches(NamedTuple):
    """Stretch j starts at the time `starts[j]` and at τ = `marks[j]`. Only the first `used` have a length."""

    starts: AnyArray
    widths: AnyArray
    marks: AnyArray
    lengths: AnyArray
    used: AnyArray
    frequencies: AnyArray
    """The typical energy plus damping on each stretch, in radians per unit of the clock."""
    longest_step: AnyArray | None = None
    """The longest step in τ when derivatives are taken. They may oscillate, unseen by the solver, while ρ is steady."""
    detours: Detours | None = None

    @staticmethod
    def of(plan: Plan) -> "Stretches":
        ts = plan.problem.ts
        edges = moving_edges(plan.problem, corners=True) if plan.traced else None
        groups = [ts[np.array([0, -1])], plan.edges, *(f.features.bounds for f in nodes_of(plan.problem.eq, Scanned))]
        knots = _distinct(groups if edges is None else [*groups, _times_of_detours(edges, ts)], ts)
        starts = knots[:-1]
        widths = xp.diff(knots)
        is_used = np.arange(len(widths)) < xp.maximum((widths > 0).sum(), 1)
        shares = widths / plan.span
        longest_turn = None
        if plan.traced:
            # The clock follows the phase, so that one limit on its steps suits the whole run.
            turns = shares * _frequencies(plan, starts)
            shares = turns / xp.maximum(turns.sum(), 1)
            # The typical energy of many levels overstates the frequency of a transition between two.
            longest_turn = _MAX_STEP_PHASE * min(np.log2(max(plan.problem.eq.dim, 2)), 4) / xp.maximum(turns.sum(), 1)
        lengths = xp.where(is_used, xp.maximum(shares, 1e-6 if is_double() else 1e-3), 0)
        detours = None
        if edges is not None:
            starts, widths, lengths, detours = _with_detours(starts, widths, lengths, edges, ts)
        total = lengths.sum()
        marks = xp.where(lengths > 0, (xp.cumsum(lengths) - lengths) / total, np.inf)
        longest = None if longest_turn is None else xp.asarray(longest_turn / total)
        marks, usable = _as_stepped(marks)
        lengths = xp.where(lengths > 0, usable, 0)
        frequencies = _frequencies(plan, starts) * divide(widths / plan.span, lengths)
        return Stretches(starts, widths, marks, lengths, xp.asarray((lengths > 0).sum()), frequencies, longest, detours)

    def clock(self, times: AnyArray) -> AnyArray:
        """Return the value of the clock τ at some times."""
        j = xp.clip(search(self.starts, times, "right") - 1, 0, self.used - 1)
        start, width, mark, length = (xp.rows(part, j) for part in self[:4])
        return xp.clip(mark + length * (times - start) / xp.where(width > 0, width, 1), 0, 1)

    def moment(self, tau: Scalar) -> TimePoint:
        """Return the moment at τ, whose `step` is dt/dτ.

        Its time stays inside the stretch, so that rounding cannot pick the other side of a jump.
        """
        j = jnp.clip(search(self.marks, tau, "right") - 1, 0, self.used - 1)
        fraction = (tau - jnp.nextafter(self.marks[j], 2)) / self.lengths[j]
        width = self.widths[j]
        margin = jnp.minimum(4 * epsilon() * jnp.abs(self.starts[j]) + epsilon() * width, width / 2)
        t = self.starts[j] + jnp.clip(fraction * width, margin, width - margin)
        return TimePoint(j, t, width / self.lengths[j], fraction=fraction)

    def on_detour(self, moment: TimePoint, ts: AnyArray) -> tuple[TimePoint, Sides | None]:
        """Return the moment, with the dt/dτ of a detour if it is on one, and where to evaluate the functions there."""
        if self.detours is None:
            return moment, None
        taken, shift, passed = (part[moment.row] for part in self.detours)
        margin = margin_of(ts)
        # The way back starts where the way forward ended.
        along = jnp.where(passed % 2 == 0, moment.fraction, moment.fraction - 1)
        sides = Sides(self.starts[moment.row] - margin + along * shift, (passed + 1) // 2, margin, taken)
        return moment._replace(step=moment.step + shift / self.lengths[moment.row]), sides

    def followed(self, problem: Problem) -> Problem:
        """Return the problem with functions that compiled code can evaluate at a `moment`."""
        return for_compiled_code(problem, self._follow)

    def _follow(self, f: Scanned) -> TimeFunction:
        if (series := f.series()) is None:
            return f.in_compiled_code()
        panels, offsets, widths = series.locate(self.starts)
        return _OnStretches(series, panels, offsets, self.widths / widths)


def _as_stepped(marks: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the marks in the solver's precision, and the length of τ that it integrates over after each.

    The solver stops one float before a mark, and continues from one float after it. Over thousands of stretches in
    single precision, the skipped time would detune a drive.
    """
    marks = xp.asarray(marks).astype(real_dtype())
    following = xp.append(marks[1:], marks[:1] + np.inf)
    ends = xp.where(following < np.inf, xp.nextafter(following, -following), 1)
    return marks, ends - xp.nextafter(marks, marks + 1)


def _distinct(groups: list[AnyArray], ts: AnyArray) -> AnyArray:
    knots = xp.clip(xp.concatenate(groups), ts[0], ts[-1])
    if is_traced(knots):
        return jnp.unique(knots, size=len(knots), fill_value=ts[-1])
    knots = np.unique(knots)
    return padded(knots, power_of_two(max(len(knots), 16)) + 1)


def _frequencies(plan: Plan, starts: AnyArray) -> AnyArray:
    """Return the largest energy plus damping at the probes of each stretch and the one before it, but at least 1."""
    sizes = frozen(plan.scales.energy + plan.scales.damping)
    stretches = xp.maximum(search(starts, plan.probes.times, "right") - 1, 0)
    before = xp.rows(sizes, xp.maximum(search(plan.probes.times, starts) - 1, 0))
    return xp.fmax(xp.largest_at(before, stretches, sizes), 1)


def _times_of_detours(edges: Edges, ts: AnyArray) -> AnyArray:
    """Return a time just after each edge, so that a save time which coincides with the edge precedes the detour."""
    return concrete(edges.times + margin_of(ts))


def _with_detours(
    starts: AnyArray, widths: AnyArray, lengths: AnyArray, edges: Edges, ts: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray, Detours]:
    """Return the stretches with a detour at each edge. Simultaneous detours are in the order of their functions."""
    times = _times_of_detours(edges, ts).repeat(2)
    used = concrete(edges.used).repeat(2)
    nothing = np.zeros(len(starts))
    taken = np.arange(len(times) + len(starts)) < len(times)
    shifts = jnp.append(jnp.outer(edges.shifts, jnp.array([1, -1])), nothing)
    passed = jnp.append(2 * edges.owners[:, None] + np.arange(2), nothing.astype(int))
    lengths = xp.append(_DETOUR * used, lengths)
    starts = xp.where(lengths > 0, xp.append(times, starts), ts[-1])
    widths = xp.append(0 * times, widths)
    order = xp.argsort(xp.where(lengths > 0, starts, np.inf), stable=True)
    starts, widths, lengths, *detours = (
        xp.rows(part, order) for part in (starts, widths, lengths, taken, shifts, passed)
    )
    return starts, widths, lengths, Detours(*detours)


class _OnStretches(TimeFunction):
    """A series, evaluated from the position within a stretch, which is exact where the time itself is not."""

    series: Series
    panels: AnyArray
    offsets: AnyArray
    slopes: AnyArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.series.shape

    def __call__(self, t: Scalar) -> Array:
        return self.series(t)

    def pinned(self, moment: TimePoint) -> TimeFunction:
        j = moment.row
        return Pinned(
            self.series.at(self.panels[j], self.offsets[j] + self.slopes[j] * moment.fraction), moment.time, None
        )
