"""Warnings about errors that the error bars do not include."""

from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.types import AnyArray, Scalar
from ..errors import warn
from .error_bars import ErrorBarInputs

RARE_SIGMAS = 4.5
"""A mean is off by this many standard errors by chance once in 100 000 times."""
VISIBLE = 5e-3
"""A density matrix has no error bars, so its bias is reported from this size on, at which a plot would show it."""


def warn_of_bias(bias: Scalar, dt: Scalar, product: Scalar, ntraj: float) -> None:
    """Warn if the step's bias exceeds the scale of the sampling error. `product` is the largest rate × step."""
    # A bias of 1% is always reported, and one of 1e-4 never.
    limit = float(np.clip(float(ntraj) ** -0.5, 1e-4, 1e-2))
    if bias > limit:
        warn(
            f"the step {float(dt):.3g} may bias a mean of size 1 by about {float(bias):.1g}"
            + (f" (the largest rate × step is {float(product):.2g})" if product > 0 else "")
            + f", which the error bars do not include. Use dt = {float(dt * (limit / bias) ** 0.5 / 2):.2g} or less."
        )


def warn_of_target(error: Scalar, ntraj: float, target: float | None, slack: float = 1.0) -> None:
    if target is not None and not error <= slack * target:
        warn(f"after {ntraj} trajectories the standard error is {float(error):.2g}, above {target:g}")


def warn_of_truncation(error: AnyArray, resolution: Scalar) -> None:
    """Warn if the truncation error exceeds the `resolution` of the sample, given for an observable of size 1."""
    if (np.asarray(error) > np.clip(resolution, 1e-4, 0.05)).any():
        warn(
            f"truncation to this `bond` may bias a local mean of size 1 by about {np.nanmax(error):.1g}, which the "
            "error bars do not include. Compare with a larger `bond`."
        )


def warn_of_windows(bias: Scalar, resolution: Scalar) -> None:
    """Warn if the bias from the baths' windows exceeds the `resolution` of the result, for an observable of size 1."""
    if bias > np.clip(resolution, 1e-4, 0.02):
        warn(
            f"the windows of the baths may bias a mean of size 1 by about {float(bias):.1g}, which no error bar "
            "includes. Use a larger `reach`. A slow or cold bath needs more."
        )


def warn_of_divisor(mean: AnyArray, variance: AnyArray) -> None:
    if (np.asarray(mean) < 4 * np.sqrt(variance)).any():
        warn(
            "`normalize` divides by a mean weight that is within four standard errors of zero, so the result and its "
            "error bars cannot be trusted. Use more trajectories, `memory`, or another Φ: see `ro.compare`."
        )


def warn_of_tails(inputs: ErrorBarInputs, means: AnyArray, mass: Scalar, pairs: float) -> None:
    """Warn if the sample may lack rare large values, which have no bound when a trajectory has a separate bra.

    There are two signs of that. One is that the values span more than those of states could, and one pair makes a third
    of their variance. The other is that the `mass` of one site is too large for the sample to have reached the tails:
    that mass stretches a value by a log-normal factor with σ² = 4 × mass, whose variance comes from draws 2σ out.
    """
    peak = np.maximum(inputs.highest - means, means - inputs.lowest)
    is_unbounded = inputs.highest - inputs.lowest > np.where(inputs.largest_event > 0, inputs.largest_event, np.inf)
    farthest = -scipy.special.ndtri(1 / max(pairs, 20))
    if (is_unbounded & (3 * peak**2 > (pairs * inputs.error) ** 2)).any() or (len(means) and 16 * mass > farthest**2):
        warn(
            "the tails of `Diffusive` are heavy here: its variance comes from a few pairs of trajectories, and the "
            "error bars may be too small. That happens where negative rates are strong, or in a channel that is not "
            "Hermitian. Use more trajectories, or another Φ: see `ro.compare`."
        )


class WeightChecks(NamedTuple):
    """Means over the trajectories at the last time, with the standard errors of the first two."""

    squared: float
    squared_error: float
    weight: float
    weight_error: float
    mass: float


def warn_of_weights(means: WeightChecks, ntraj: float) -> None:
    """Warn if a few large weights dominate the sample, or if such weights are missing from it."""
    ess = ntraj / means.squared
    # Either the effective sample is small, or E[w²] depends on one or two trajectories and is far too low.
    few = ess < min(50, ntraj / 4) or (ntraj >= 100 and ess < ntraj / 4 and means.squared_error > 0.7 * means.squared)
    # The mean weight is 1, unless rare large weights are missing. That shows once many signs have flipped.
    missing = ntraj * means.mass > 50 and abs(means.weight - 1) > RARE_SIGMAS * means.weight_error + 0.05
    if few or missing or not np.isfinite(means.squared):
        warn(
            f"a few large weights dominate: the effective sample size is {ess:.3g} of {ntraj} trajectories, "
            "and the error bars may be too small. Use more trajectories, or another Φ: `ro.compare` tries several, "
            "and `ro.learn` makes one."
        )
