"""The default step, and the estimate of the bias that a step leaves.

The bias of an observable of size 1 is about c·h². The survey gives the part of c that comes from
coefficients being frozen over a step. The part from jumps and drift depends on the states and on Φ,
so trajectories measure it as they go. `experiments/step_error.py` compares the estimate with the real bias.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import namespace
from ..errors import Status
from ..kernel.propagator import MAX_SERIES_ANGLE
from .grid import Grid
from .screening import Failure
from .survey import Survey

DEFAULT_BIAS = 2.5e-4
PACE_CONSTANT = 0.1
_STABLE = 4.0


def accumulate_bias(bias: Array, pace: Array, turn: Any, stretch: Any = 1.0) -> Array:
    """Add one step's error, and let the jumps and the damping forget a part of the earlier ones."""
    pace = jnp.minimum(pace, 2.0)
    return bias * jnp.maximum(1 - pace, 0) + PACE_CONSTANT * (pace * stretch) ** 2 * (pace + turn)


def on_ladder(fraction: Any) -> Any:
    """Round down to a power of 2^¼, so that rounding in an estimate hardly ever changes the step."""
    xp = namespace(fraction)
    return 2.0 ** (xp.floor(4 * xp.log2(fraction) + 1e-3) / 4)


def surveyed_step(found: Survey, bias: float) -> Any:
    """The longest step that the equation alone allows, as a fraction of the span."""
    xp = namespace(found)
    curvature = found.slope.max() / 8 + found.magnus.mean() / 12
    limits = [
        32.0,
        xp.sqrt(curvature / bias),
        found.damping.max(),
        xp.where(found.damping.max() > 0, found.frequency / 0.7, 0),
        found.wiggle,
        found.leap.max() / (8 * bias),
        found.width / MAX_SERIES_ANGLE,
    ]
    return on_ladder(1 / xp.stack([xp.asarray(limit) for limit in limits]).max())


def refined_step(fraction: Any, measured: Any, bias: float) -> Any:
    """Shorten a step whose bias was `measured`, until it is `bias`."""
    xp = namespace(fraction, measured)
    return on_ladder(fraction / xp.clip(xp.sqrt(xp.nan_to_num(measured) / bias), 1, 256))


def surveyed_bias(found: Survey, grid: Grid, span: Any) -> Any:
    xp = namespace(found, grid)
    h = grid.width_at(found.times) / span
    frozen = (found.slope * h**2 / 8 + found.leap * h / 16).max() + (found.magnus * h**2).mean() / 12
    # Steps that sample the rotation of the jump operators too sparsely no longer average it.
    return frozen + xp.where(found.frequency * h.max() > 3, 0.1 * xp.minimum(found.damping.mean(), 1), 0)


def rate_times_step(found: Survey, grid: Grid, span: Any) -> Any:
    return found.damping * grid.width_at(found.times) / span


def check_stability(found: Survey, grid: Grid, span: Any) -> Failure:
    """Beyond this the midpoint rule amplifies what the equation damps."""
    xp = namespace(found, grid)
    products = rate_times_step(found, grid, span)
    series = found.width * grid.widths.max() / span / 2
    before = xp.concatenate([grid.knots[:1], found.times])[xp.argmax(products > _STABLE)]
    unstable = Failure.where(products.max() > _STABLE, Status.STEP_TOO_COARSE, before, products.max())
    return unstable.earliest(Failure.where(series > MAX_SERIES_ANGLE, Status.STEP_TOO_COARSE, grid.knots[0], series))


def tolerable_bias(ntraj: Any) -> Any:
    """The scale of the sampling error, kept between the limits of what is worth a warning."""
    return float(np.clip(float(ntraj) ** -0.5, 1e-4, 1e-2))
