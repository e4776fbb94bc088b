"""Running means and variances that merge, after Chan, Golub and LeVeque, and error bars that allow for rare events."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.guarded import root
from .._numerics.precision import epsilon
from .._numerics.tracing import frozen, namespace
from .._numerics.types import AnyArray, Scalar

_ENOUGH_EVENTS = 20
_UNSEEN_EVENTS = 2.5


class Moments(NamedTuple):
    """`squares` is the sum of squared deviations from the mean."""

    count: Scalar
    mean: AnyArray
    squares: AnyArray

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / namespace(count).maximum(count, 1)
        gap = other.mean - self.mean
        return Moments(count, self.mean + share * gap, self.squares + other.squares + self.count * share * gap**2)

    def standard_error(self) -> AnyArray:
        """NaN for a single sample, whose spread is unknown."""
        xp = namespace(self)
        variance = self.squares / xp.maximum(self.count * (self.count - 1), 1)
        return xp.where(self.count > 1, np.sqrt(variance) if xp is np else root(variance), np.nan)


def mean_and_squares(values: Float[Array, "... n"], valid: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Over the valid entries of the last axis."""
    mean = jnp.where(valid, values, 0).sum(-1) / jnp.maximum(valid.sum(), 1)
    return mean, (jnp.where(valid, values - mean[..., None], 0) ** 2).sum(-1)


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

    def error_bars(self, mean: AnyArray, count: float) -> AnyArray:
        """The standard error, widened where it rests on fewer than 20 events.

        A sample with no event has no spread at all, and one with a few, or with a few large weights,
        usually has too little. So up to 2.5 events are added to the sum of squares, as in the
        Agresti–Coull interval for a proportion. They have the size of the largest one seen; or, while
        hardly any has been seen, the largest that is possible.
        """
        xp = namespace(self, mean)
        error, lowest, highest, reach, chance = frozen(self)
        peak = xp.maximum(highest - frozen(mean), frozen(mean) - lowest)
        spread = peak > 1e3 * epsilon() * reach
        seen = xp.where(spread, (count * error / xp.where(spread, peak, 1)) ** 2, 0)
        added = xp.minimum(count * chance, _UNSEEN_EVENTS**0.5) ** 2 * xp.maximum(1 - seen / _ENOUGH_EVENTS, 0)
        size = xp.hypot(peak, xp.maximum(reach - peak, 0) / (1 + seen))
        return self.error + (xp.hypot(error, xp.sqrt(added) * size / count) - error)


class Divisor(NamedTuple):
    """The mean weight at each time, by which `normalize` divides; its variance; and its covariance with each mean."""

    mean: AnyArray
    variance: AnyArray
    covariance: AnyArray

    def divided(self, means: AnyArray, scatter: Scatter) -> tuple[AnyArray, Scatter]:
        """The ratios, and their scatter to first order in the errors."""
        xp = namespace(self, means, scatter)
        ratios = means / self.mean
        r, weight, scatter = frozen((ratios, self.mean, scatter))
        variance = scatter.error**2 - 2 * r * self.covariance + r**2 * self.variance
        # An observable with no range, such as the identity, is exact after dividing.
        lowest, highest = (xp.where(scatter.reach > 0, end / abs(weight), r) for end in scatter[1:3])
        error = xp.sqrt(xp.maximum(variance, 0)) / abs(weight)
        return ratios, Scatter(error, lowest, highest, scatter.reach / abs(weight), scatter.chance)
