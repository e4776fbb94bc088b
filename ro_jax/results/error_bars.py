"""Error bars that allow for small samples, for skewness and for rare events."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from .._numerics import xp
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import frozen
from .._numerics.types import AnyArray
from .sums import CoMoments

_ENOUGH_EVENTS = 20
"""From this many events on, a count is close enough to normal for its sample spread to be reliable."""
_UNSEEN_EVENTS = 2.5
"""With this many events added to a sample that has none, 1.96 error bars reach 3.1 events.

That is the 95% limit of a Poisson count of zero.
"""
_SMALL_SAMPLE = 250
"""For a sample of this size or more, Student's factor is below 1.005."""


def pair_means(values: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Replace entries 2i and 2i + 1 of the last axis by their mean."""
    return jnp.repeat((values[..., ::2] + values[..., 1::2]) / 2, 2, axis=-1)


def error_along(moments: CoMoments, count: int, v: Float[AnyArray, "... k"]) -> np.ndarray:
    """Return the error bar of the mean of v · values, over `count` samples.

    It is widened for a small sample by Student's factor, and for skewness by the Cornish–Fisher correction
    at three standard errors.
    """
    squares, cubes = moments.along(v)
    spread = np.sqrt(np.maximum(squares, 0) / np.float64(count - 1))
    skewness = np.nan_to_num(cubes / (count * spread**3))
    # No sample has a skewness above √n. Rounding may give one where there is no spread.
    return student_factor(count) * spread / count**0.5 * (1 + np.minimum(abs(skewness) / count**0.5, 1))


def student_factor(count: int) -> float:
    """Return the factor that widens an error estimated from `count` numbers, so that 1.96 errors still cover 95%."""
    return float(scipy.special.stdtrit(count - 1, 0.975) / scipy.special.ndtri(0.975)) if count > 1 else 1.0


class ErrorBarInputs(NamedTuple):
    """The inputs of a run's error bars. Each has a real row for each observable and a column for each time."""

    error: AnyArray
    """The plain standard error of the mean."""
    lowest: AnyArray
    highest: AnyArray
    largest_event: AnyArray
    """How far one event could move a trajectory's value."""
    expected_events: AnyArray
    """The expected number of random events in a trajectory. It has no rows."""
    jump_size: AnyArray
    """How far an ordinary jump may move a trajectory's value."""
    flips: AnyArray
    """The expected number of changes of sign in a trajectory's weight. It has no rows."""

    def error_bars(self, mean: AnyArray, count: float, *, has_student_factor: bool = False) -> AnyArray:
        """Return the standard error, widened where it comes from fewer than 20 events.

        A sample with no event has no spread at all, and one with a few, or with a few large weights,
        usually has too little. So up to 2.5 events are added to the sum of squares, as in the
        Agresti–Coull interval for a proportion. Many small events say nothing of the large ones, so
        events are counted by size: as large as the largest seen, as a jump, and as a change of sign.
        A small sample also gets Student's factor, unless `error` has that already.
        """
        (error, lowest, highest, largest_event, expected_events, jump_size, flips), mean = frozen((self, mean))

        def seen(size: AnyArray) -> AnyArray:
            """Return how many events of this size would account for the whole variance."""
            resolved = size > 1e3 * epsilon() * largest_event
            return xp.where(resolved, (count * error / xp.where(resolved, size, 1)) ** 2, 0)

        def added(size: AnyArray, each: AnyArray) -> AnyArray:
            """Return the square root of the number of events to add, if `each` are expected per trajectory.

            If the whole sample expects hardly one, missing them moves the sum by their expected number only.
            """
            lacking = xp.maximum(1 - seen(size) / _ENOUGH_EVENTS, 0)
            return xp.minimum(count * each, _UNSEEN_EVENTS**0.5) * xp.sqrt(lacking)

        peak = xp.maximum(highest - mean, mean - lowest)
        # The next event may be the largest that is possible, unless the sample looks normal and has had its share of
        # events. The peak of a normal sample is √(2 ln n) deviations out. `jump_size` allows for the very first jump.
        normality = seen(peak) * 2 * np.log(count) / count
        power = xp.maximum(xp.minimum(count * expected_events, 1) * xp.minimum(4 * normality, 3), jump_size > 0)
        beyond = xp.maximum(largest_event - peak, 0) / (1 + seen(peak)) ** power
        # Even a common event may exceed the largest of a small sample.
        record = xp.minimum(1.5 * peak, xp.maximum(peak, largest_event))
        largest = xp.hypot(
            added(peak, expected_events + (seen(peak) > 1e-6)) * record, added(peak, expected_events) * beyond
        )
        flip = 2 * abs(mean)
        unseen = xp.stack([largest, added(jump_size, expected_events) * jump_size, added(flip, flips) * flip])
        widening = 1 if has_student_factor or count >= _SMALL_SAMPLE else student_factor(int(count))
        return xp.hypot(widening * error, unseen.max(0) / count)


class Divisor(NamedTuple):
    """The mean weight at each time, by which `normalize` divides; its variance; and its covariance with each mean."""

    mean: AnyArray
    variance: AnyArray
    covariance: AnyArray

    def divided(self, means: AnyArray, inputs: ErrorBarInputs) -> tuple[AnyArray, ErrorBarInputs]:
        """Return the means divided by the mean weight, and the inputs of their error bars to first order."""
        ratios = means / self.mean
        r, weight, inputs = frozen((ratios, self.mean, inputs))
        variance = inputs.error**2 - 2 * r * self.covariance + r**2 * self.variance
        # An observable with no range, such as the identity, is exact after dividing.
        lowest, highest = (xp.where(inputs.largest_event > 0, end / abs(weight), r) for end in inputs[1:3])
        error = xp.sqrt(xp.maximum(variance, 0)) / abs(weight)
        largest_event = inputs.largest_event / abs(weight)
        jump_size = inputs.jump_size / abs(weight)
        # A change of sign moves the divisor too, and so moves the ratio no further than a jump does.
        return ratios, ErrorBarInputs(
            error, lowest, highest, largest_event, inputs.expected_events, jump_size, 0 * inputs.flips
        )
