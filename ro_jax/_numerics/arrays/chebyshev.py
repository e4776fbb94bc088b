"""Polynomials on panels. A panel is an interval of time, and x runs from 0 to 1 across it."""

import numpy as np
from jaxtyping import Inexact

from .. import xp
from ..types import AnyArray, Scalar

ORDER = 12
"""The number of terms on a panel. A smooth function is then fitted to rounding error within a few subdivisions."""
NODES = (1 - np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)) / 2
_ANALYSIS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, ORDER - 1))


def coefficients_of(values: Inexact[AnyArray, "panels order c"]) -> Inexact[AnyArray, "panels order c"]:
    """Return the coefficients of the Chebyshev series that interpolates values at the `NODES` of each panel."""
    return xp.matmul(_ANALYSIS.copy(), values)


def evaluate(series: Inexact[AnyArray, "... order c"], x: Scalar) -> Inexact[AnyArray, "... c"]:
    """Evaluate Chebyshev series at `x` by Clenshaw's recurrence. `x` has the shape of their leading axes."""
    y = xp.asarray(2 * x - 1)[..., None]
    last = series[..., -1, :]
    before = 0
    for k in range(ORDER - 2, 0, -1):
        last, before = series[..., k, :] + 2 * y * last - before, last
    return series[..., 0, :] + y * last - before
