"""Running means and variances that merge, after Chan, Golub and LeVeque, and error bars that allow for rare events."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from .._numerics import xp
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import frozen, map_nodes
from .._numerics.types import AnyArray, Scalar, Tree

_ENOUGH_EVENTS = 20
"""From so many on, a count is close enough to normal for its own spread to serve."""
_UNSEEN_EVENTS = 2.5
"""With none seen, 1.96 error bars then reach 3.1 events: the 95% limit of a Poisson count of zero."""


_SMALL_SAMPLE = 250
"""For a sample of this size or more, Student's factor is below 1.005."""


class Moments(NamedTuple):
    """`squares` is the sum of squared deviations from the mean."""

    count: Scalar
    mean: AnyArray
    squares: AnyArray

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / xp.maximum(count, 1)
        gap = other.mean - self.mean
        return Moments(count, self.mean + share * gap, self.squares + other.squares + self.count * share * gap**2)

    def standard_error(self) -> AnyArray:
        """NaN for a single sample, whose spread is unknown."""
        variance = self.squares / xp.maximum(self.count * (self.count - 1), 1)
        return xp.where(self.count > 1, xp.sqrt(frozen(variance)), np.nan)


def mean_and_squares(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Over the valid entries of the last axis."""
    mean = jnp.where(valid, values, 0).sum(-1) / jnp.maximum(valid.sum(), 1)
    return mean, (jnp.where(valid, values - mean[..., None], 0) ** 2).sum(-1)


def pair_means(values: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Entries 2i and 2i + 1 of the last axis both become their mean."""
    return jnp.repeat((values[..., ::2] + values[..., 1::2]) / 2, 2, axis=-1)


class CoMoments(NamedTuple):
    """Of vectors: the sums of products of two and of three deviations from the mean. They merge by Pébay's rule."""

    count: Scalar
    mean: Float[AnyArray, "... k"]
    second: Float[AnyArray, "... k k"]
    third: Float[AnyArray, "... k k k"]

    @staticmethod
    def of(values: Float[AnyArray, "n ... k"], valid: Bool[AnyArray, " n"]) -> "CoMoments":
        count = valid.sum().astype(values.dtype)
        valid = valid.reshape(-1, *[1] * (values.ndim - 1))
        mean = xp.where(valid, values, 0).sum(0) / xp.maximum(count, 1)
        d = xp.where(valid, values - mean, 0)
        return CoMoments(count, mean, _outer(d).sum(0), _times(_outer(d), d).sum(0))

    def merge(self, other: "CoMoments") -> "CoMoments":
        count = self.count + other.count
        ours, theirs = (part.count / xp.maximum(count, 1) for part in (self, other))
        d = other.mean - self.mean
        mixed = _times(ours * other.second - theirs * self.second, d)
        between = count * ours * theirs * _outer(d)
        third = _times(between, d) * (ours - theirs) + mixed + mixed.swapaxes(-1, -2) + mixed.swapaxes(-1, -3)
        return CoMoments(
            count, self.mean + theirs * d, self.second + other.second + between, self.third + other.third + third
        )

    def error_along(self, v: Float[AnyArray, "... k"]) -> np.ndarray:
        """Of the mean of v · values. It is widened for a small sample by Student's factor, and for skewness by what
        Cornish and Fisher's expansion gives at three standard errors.
        """
        n = float(self.count)
        spread = np.sqrt(np.maximum((self.second * _outer(v)).sum((-1, -2)), 0) / (n - 1))
        skewness = np.nan_to_num((self.third * _times(_outer(v), v)).sum((-1, -2, -3)) / (n * spread**3))
        # No sample has a skewness above √n. Rounding may give one where there is no spread.
        return student_factor(int(n)) * spread / n**0.5 * (1 + np.minimum(abs(skewness) / n**0.5, 1))


def counted(sums: Tree, ntraj: int) -> Tree:
    """With the exact number in all its moments. Single precision cannot count past 2²⁴."""
    return map_nodes(
        lambda part: part._replace(count=np.float64(ntraj)), sums, cast(type[Moments], Moments | CoMoments)
    )


def _outer(d: AnyArray) -> AnyArray:
    return d[..., :, None] * d[..., None, :]


def _times(matrix: AnyArray, d: AnyArray) -> AnyArray:
    return matrix[..., None] * d[..., None, None, :]


def student_factor(count: int) -> float:
    """It widens an error that comes from the spread of `count` numbers, so that 1.96 of it still cover 95%."""
    return float(scipy.special.stdtrit(count - 1, 0.975) / scipy.special.ndtri(0.975)) if count > 1 else 1.0


class Scatter(NamedTuple):
    """What a run's error bars are made from. Each has a real row for each observable and a column for each time."""

    error: AnyArray
    """The plain standard error of the mean."""
    lowest: AnyArray
    highest: AnyArray
    reach: AnyArray
    """How far one event could move a trajectory's value."""
    chance: AnyArray
    """The expected number of random events in a trajectory. It has no rows."""
    grain: AnyArray
    """How far an ordinary jump may move it."""
    flips: AnyArray
    """The expected number of changes of sign in a trajectory's weight. It has no rows."""

    def error_bars(self, mean: AnyArray, count: float) -> AnyArray:
        """The standard error, widened where it rests on fewer than 20 events.

        A sample with no event has no spread at all, and one with a few, or with a few large weights,
        usually has too little. So up to 2.5 events are added to the sum of squares, as in the
        Agresti–Coull interval for a proportion. Many small events say nothing of the large ones, so
        events are counted by size: as large as the largest seen, as a jump, and as a change of sign.
        A small sample also gets Student's factor.
        """
        (error, lowest, highest, reach, chance, grain, flips), mean = frozen((self, mean))

        def seen(size: AnyArray) -> AnyArray:
            """How many events of this size would make the whole variance."""
            resolved = size > 1e3 * epsilon() * reach
            return xp.where(resolved, (count * error / xp.where(resolved, size, 1)) ** 2, 0)

        def added(size: AnyArray, each: AnyArray) -> AnyArray:
            """The root of the number of events that are added, if a trajectory expects `each`."""
            lacking = xp.maximum(1 - seen(size) / _ENOUGH_EVENTS, 0)
            return xp.minimum(count * each, _UNSEEN_EVENTS**0.5) * xp.sqrt(lacking)

        peak = xp.maximum(highest - mean, mean - lowest)
        # The next event may be the largest that is possible, unless the sample looks normal and has had its share of
        # events. The peak of a normal sample is √(2 ln n) deviations out. A grain allows for the very first jump.
        normality = seen(peak) * 2 * np.log(count) / count
        power = xp.maximum(xp.minimum(count * chance, 1) * xp.minimum(4 * normality, 3), grain > 0)
        beyond = xp.maximum(reach - peak, 0) / (1 + seen(peak)) ** power
        # Even a common event may exceed the largest of a small sample.
        record = xp.minimum(1.5 * peak, xp.maximum(peak, reach))
        largest = xp.hypot(added(peak, chance + (seen(peak) > 1e-6)) * record, added(peak, chance) * beyond)
        flip = 2 * abs(mean)
        unseen = xp.stack([largest, added(grain, chance) * grain, added(flip, flips) * flip])
        return xp.hypot((student_factor(int(count)) if count < _SMALL_SAMPLE else 1) * error, unseen.max(0) / count)


class Divisor(NamedTuple):
    """The mean weight at each time, by which `normalize` divides; its variance; and its covariance with each mean."""

    mean: AnyArray
    variance: AnyArray
    covariance: AnyArray

    def divided(self, means: AnyArray, scatter: Scatter) -> tuple[AnyArray, Scatter]:
        """The ratios, and their scatter to first order in the errors."""
        ratios = means / self.mean
        r, weight, scatter = frozen((ratios, self.mean, scatter))
        variance = scatter.error**2 - 2 * r * self.covariance + r**2 * self.variance
        # An observable with no range, such as the identity, is exact after dividing.
        lowest, highest = (xp.where(scatter.reach > 0, end / abs(weight), r) for end in scatter[1:3])
        error = xp.sqrt(xp.maximum(variance, 0)) / abs(weight)
        reach = scatter.reach / abs(weight)
        grain = scatter.grain / abs(weight)
        # A change of sign moves the divisor too, and so moves the ratio no further than a jump does.
        return ratios, Scatter(error, lowest, highest, reach, scatter.chance, grain, 0 * scatter.flips)
