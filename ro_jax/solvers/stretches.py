"""The time axis of the density-matrix solver.

The run is cut into stretches at the bounds of every function's panels, so no adaptive step can stride
over a pulse. The solver's own clock τ runs from 0 to 1, and gives even the shortest stretch a length
that it can resolve, which carries it through a singularity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.precision import epsilon, is_double
from .._numerics.tracing import namespace, nodes_of, padded, power_of_two, search
from .._numerics.types import AnyArray, Scalar
from ..equation.functions import Moment, Pinned, TimeFunction
from ..planning.plan import Plan
from ..planning.scanning.scanned import Scanned, Series


class Stretches(NamedTuple):
    """Stretch j starts at the time `starts[j]` and at τ = `marks[j]`. Only the first `used` have a length."""

    starts: AnyArray
    widths: AnyArray
    marks: AnyArray
    lengths: AnyArray
    used: AnyArray

    @staticmethod
    def of(plan: Plan) -> "Stretches":
        ts = plan.problem.ts
        groups = [ts[np.array([0, -1])], plan.edges, *(f.features.bounds for f in nodes_of(plan.problem.eq, Scanned))]
        xp = namespace(groups)
        knots = xp.clip(xp.concatenate(groups), ts[0], ts[-1])
        if xp is np:
            knots = np.unique(knots)
            knots = padded(knots, power_of_two(max(len(knots), 16)) + 1)
        else:
            knots = jnp.unique(knots, size=len(knots), fill_value=ts[-1])
        widths = xp.diff(knots)
        used = xp.maximum((widths > 0).sum(), 1)
        lengths = xp.where(
            np.arange(len(widths)) < used, xp.maximum(widths / plan.span, 1e-6 if is_double() else 1e-3), 0
        )
        lengths = lengths / lengths.sum()
        marks = xp.where(lengths > 0, xp.cumsum(lengths) - lengths, np.inf)
        return Stretches(knots[:-1], widths, marks, lengths, xp.asarray(used))

    def clock(self, times: AnyArray) -> AnyArray:
        """The τ of some times."""
        xp = namespace(self, times)
        starts, widths, marks, lengths, used = map(xp.asarray, self)
        j = xp.clip(search(starts, times, "right") - 1, 0, used - 1)
        fraction = (times - starts[j]) / xp.where(widths[j] > 0, widths[j], 1)
        return xp.clip(marks[j] + lengths[j] * fraction, 0, 1)

    def moment(self, tau: Scalar) -> Moment:
        """Its `step` is dt/dτ. Its time stays inside the stretch, so rounding cannot pick the other side of a jump."""
        j = jnp.clip(search(self.marks, tau, "right") - 1, 0, self.used - 1)
        fraction = (tau - self.marks[j]) / self.lengths[j]
        width = self.widths[j]
        margin = jnp.minimum(4 * epsilon() * jnp.abs(self.starts[j]) + epsilon() * width, width / 2)
        t = self.starts[j] + jnp.clip(fraction * width, margin, width - margin)
        return Moment(j, t, width / self.lengths[j], fraction=fraction)

    def follow(self, f: Scanned) -> TimeFunction:
        if (series := f.series()) is None:
            return f.in_compiled_code()
        panels, offsets, widths = series.locate(self.starts)
        return _OnStretches(series, panels, offsets, self.widths / widths)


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

    def pinned(self, moment: Moment) -> TimeFunction:
        j = moment.row
        return Pinned(
            self.series.at(self.panels[j], self.offsets[j] + self.slopes[j] * moment.fraction), moment.time, None
        )
