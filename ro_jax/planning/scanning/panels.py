"""The results of scanning a function of time, and the test of whether a polynomial fits it on a panel."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._numerics import xp
from ..._numerics.arrays.chebyshev import NODES, ORDER, coefficients_of, evaluate
from ..._numerics.arrays.irregular import even_times
from ..._numerics.machine.precision import epsilon
from ..._numerics.transforms.tracing import frozen, is_traced
from ..._numerics.types import AnyArray, Scalar
from ...equation.in_time.functions import BLOCK, UserFunction
from ...results.failure import Failure

SCAN_POINTS = 3 * BLOCK
"""The number of times in a scan. Their spacing is below 1e-4 of the run, and `closer.py` searches between them."""
LEAST_SCAN_POINTS = 512
"""The number of times in the scan of a function that is too costly for more."""


class Features(NamedTuple):
    """What the scan of a function of time has found."""

    bounds: Float[AnyArray, " panels+1"]
    """The bounds of the panels, on each of which a polynomial fits the function."""
    edges: Float[np.ndarray, " e"] = np.zeros(0)
    """The times at which the function jumps or is singular."""
    probes: Float[AnyArray, " p"] = np.zeros(0)
    """Times that sample the function on its short panels."""
    tails: Float[np.ndarray, "k 3"] = np.zeros((0, 3))
    """The start and end of each short interval beside a singularity, and the time at which it takes its mean value."""
    unresolved: Scalar = 0.0
    """The fraction of the function's integral that the polynomials may miss."""
    unseen: Scalar = 0.0
    """If the scan saw no variation at all, the longest pulse that it may have missed, as a fraction of the run."""
    failure: Failure = Failure()
    """The first time at which the function is not finite or not integrable."""


class Sketch(NamedTuple):
    """A function reduced to a few real numbers at each time: its value if scalar, or fixed mixtures of its entries."""

    function: UserFunction

    def __call__(self, times: AnyArray) -> Float[AnyArray, "... c"]:
        function = self.function
        flat = times.ravel()
        if not function.shape:
            values = frozen(function.sample(flat))[:, None]
        elif is_traced(flat):
            values = jax.lax.map(lambda t: self._mixed(function(t)[None])[0], flat, batch_size=function.block)
        else:
            blocks = [
                self._mixed(function.sample(flat[i : i + function.block])) for i in range(0, len(flat), function.block)
            ]
            values = xp.concatenate(blocks)
        if values.dtype.kind == "c":
            values = xp.concatenate([np.real(values), np.imag(values)], axis=1)
        elif function.rounding < epsilon() or not is_traced(values):
            values = np.asarray(values, float)
        return values.reshape(*times.shape, -1)

    def _mixed(self, values: AnyArray) -> AnyArray:
        values = frozen(values).reshape(len(values), -1)
        return xp.matmul(values, _mixture(values.shape[1]).copy())

    def scan_times(self, first: Scalar, last: Scalar) -> AnyArray:
        """Return the evenly spaced times of a scan. A matrix above d = 147 gets fewer, since all would take minutes."""
        count = int(np.clip(2**28 // self.function.size, LEAST_SCAN_POINTS, SCAN_POINTS))
        return even_times(first, last, count)


@functools.lru_cache(maxsize=4)
def _mixture(size: int) -> Complex[np.ndarray, "size 1"]:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((size, 1)))


class Panels(NamedTuple):
    """Intervals of time. `rounding` is the function's machine epsilon, and `span` the length of the run."""

    left: AnyArray
    right: AnyArray
    rounding: float
    span: Scalar

    @property
    def widths(self) -> AnyArray:
        return self.right - self.left

    @property
    def resolution(self) -> AnyArray:
        """The smallest difference in time that rounding can resolve on each panel."""
        return self.rounding * xp.maximum(xp.maximum(abs(self.left), abs(self.right)), 1e-3 * self.span)

    @property
    def divisible(self) -> AnyArray:
        return self.widths > (2**16 if self.rounding < 1e-10 else 2**8) * self.resolution

    def times(self) -> Float[AnyArray, "panels order+2"]:
        """Return the nodes, and a time just inside each end, so that a jump at an end belongs to neither panel."""
        inset = xp.minimum(4 * self.resolution, self.widths / 512)
        nodes = self.left[:, None] + self.widths[:, None] * NODES
        return xp.concatenate([(self.left + inset)[:, None], nodes, (self.right - inset)[:, None]], axis=1)

    def fit(self, values: Float[AnyArray, "panels order+2 c"]) -> tuple[AnyArray, AnyArray]:
        """Return the series through the values at the nodes, and its error, judged by its last terms and the ends."""
        series = coefficients_of(values[:, 1:-1])
        ends = xp.stack([(series * (-1.0) ** np.arange(ORDER)[:, None]).sum(1), series.sum(1)], axis=1)
        misfits = xp.concatenate([series[:, -2:], ends - values[:, np.array([0, -1])]], axis=1)
        return series, abs(misfits).max((1, 2))

    def misfits(self, series: AnyArray, index: AnyArray, times: AnyArray, values: AnyArray) -> AnyArray:
        """Return the errors of the series of the panels `index` at other times. A time at a panel's end gives 0."""
        inset = 4 * self.resolution[index]
        inside = (times > self.left[index] + inset) & (times < self.right[index] - inset)
        x = xp.where(inside, (times - self.left[index]) / xp.where(inside, self.widths[index], 1), 0)
        gaps = abs(evaluate(series[index], x) - values).max(1)
        return xp.where(inside & xp.isfinite(gaps), gaps, 0)

    def noise(self, values: AnyArray) -> AnyArray:
        """Return the error that rounding of the values and of the times can cause.

        It uses the third largest slope between nodes, so that a jump does not count.
        """
        slopes = abs(xp.diff(values[:, 1:-1], axis=1)).max(2) / np.diff(NODES)
        slope = xp.sort(slopes, axis=1)[:, -3] / xp.where(self.widths > 0, self.widths, 1)
        return 32 * (self.rounding * abs(values[:, 1:-1]).max((1, 2)) + self.resolution * slope)

    def allowed(self, values: AnyArray, size: Scalar) -> AnyArray:
        """Return the error below which a panel is resolved, for a function whose mean size over the run is `size`."""
        return self.noise(values) + max(1e-11, self.rounding) * size * self.span / xp.where(
            self.widths > 0, self.widths, 1
        )
