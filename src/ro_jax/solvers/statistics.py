"""Running means and variances that merge, after Chan, Golub and LeVeque."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import namespace, root


class Moments(NamedTuple):
    """`squares` is the sum of squared deviations from the mean."""

    count: Any
    mean: Any
    squares: Any

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / namespace(count).maximum(count, 1)
        gap = other.mean - self.mean
        return Moments(count, self.mean + share * gap, self.squares + other.squares + self.count * share * gap**2)

    def standard_error(self) -> Any:
        """NaN for a single sample, whose spread is unknown."""
        xp = namespace(self)
        variance = self.squares / xp.maximum(self.count * (self.count - 1), 1)
        return xp.where(self.count > 1, np.sqrt(variance) if xp is np else root(variance), np.nan)


def mean_and_squares(values: Array, valid: Array) -> tuple[Array, Array]:
    """Over the valid entries of the last axis."""
    mean = jnp.where(valid, values, 0).sum(-1) / jnp.maximum(valid.sum(), 1)
    return mean, (jnp.where(valid, values - mean[..., None], 0) ** 2).sum(-1)
