"""How many steps the equation needs at each time, and the bias that a grid of steps leaves.

The bias of an observable of size 1 is about c·h². The scales give the part of c that comes from
replacing coefficients by their means over a step. The part from jumps and drift depends on the states
and on Φ, so trajectories measure it as they go. A density is a number of steps per span of `ts`.
`experiments/step_error.py` compares the estimate with the real bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics import xp
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import is_traced, search
from .._numerics.types import AnyArray, Scalar
from ..errors import Status
from ..execution.grid import MAX_ABSTRACT_STEPS, Grid, Spacing
from ..kernel.propagator import MAX_SERIES_ANGLE
from ..results.failure import Failure
from .plan import Plan

DEFAULT_BIAS = 2.5e-4
"""The default bias is a quarter of the error bar of a million trajectories."""
PACE_CONSTANT = 0.1
"""The bias of a step is about this times its pace cubed. It errs on the high side; see docs/accuracy.md."""
_STABILITY_LIMIT = 4.0
"""The largest rate × step. Beyond it, the midpoint rule amplifies what the equation damps."""
_LEAST_STEPS = 32.0
"""A Φ may vary in time where the equation does not, and the pilot needs steps to see that."""
_UNEVEN = 4.0
"""Uneven steps need a separately compiled pilot run, so they must save this factor in steps to be worth it."""
_VISIBLE_BIAS = 1e-2
"""A bias of this size is visible beside any error bar, and always raises a warning."""
_FOURTH_ORDER_COST = 2.5
"""How many times longer a register's step takes with the splitting of fourth order: 1.8 for XXZ, 3.4 for Ising."""


class Demand(NamedTuple):
    """The densities of steps needed at the probes. Both are constant unless the equation's needs are very uneven."""

    resolution: AnyArray
    """The density that the time dependence of the equation requires."""
    pace: AnyArray
    """A density in proportion to the jumps and the drift. A solver scales it by what it measures or expects."""

    def density(self, factor: Scalar = 1.0) -> AnyArray:
        return xp.maximum(self.resolution, factor * self.pace)


class BiasModel(NamedTuple):
    """The parameters of the estimate of the bias, for each interval of a grid.

    They are the angle by which H rotates the jump operators in a step, the factor by which to lengthen the steps when
    measuring their bias, and the share of a detector's back-action that may come as one large event.
    """

    angles: AnyArray
    stretches: AnyArray
    collapses: AnyArray


def with_best_order(plan: Plan, dt: float | None) -> Plan:
    """Return the plan with H split to fourth order if that reaches the default bias faster, or if `dt` needs it."""
    scales = plan.scales
    problem = plan.problem
    if 4 not in problem.stepper.splitting_orders or is_traced(scales, plan.probes):
        return plan
    # Weak noise never forgets the error that its own splitting leaves at the start, as it would at an edge.
    slope = scales.slope + scales.damping * scales.frequency / 3
    fourth = plan._replace(
        problem=problem.with_settings(order=4),
        scales=scales._replace(magnus=np.maximum(scales.magnus - scales.splitting, 0), slope=slope),
    )
    steps = [plan.mean(expected_density(one)) for one in (plan, fourth)]
    is_faster = steps[0] > _FOURTH_ORDER_COST * steps[1]
    if dt is None:
        return fourth if is_faster else plan
    bias = plan.mean(scales.splitting) * (dt / plan.span) ** 2 / 12
    return fourth if bias > (DEFAULT_BIAS if is_faster else _VISIBLE_BIAS) else plan


def _quartic(plan: Plan) -> AnyArray:
    """Return the coefficient of the h⁴ error, which is zero unless the stepper splits H to fourth order."""
    return plan.scales.quartic * (plan.problem.stepper.splitting_orders[:1] == (4,))


def _local_maximum(plan: Plan, values: AnyArray) -> AnyArray:
    """Return the largest value within two probes of each, in the same piece, since a probe may fall on a zero."""
    pieces = plan.probes.pieces
    neighbours = np.clip(np.arange(len(values)) + np.arange(-2, 3)[:, None], 0, len(values) - 1)
    return xp.where(pieces[neighbours] == pieces, values[neighbours], 0).max(0)


def _local_demand(plan: Plan, bias: float) -> Demand:
    scales = plan.scales
    # The errors from [H, dH/dt] add up, and their sum is least with steps that go as its inverse cube root.
    cube_root = xp.cbrt(scales.magnus)
    curvature = scales.slope / 8 + cube_root**2 * plan.mean(cube_root) / 12
    resolution = [xp.sqrt(curvature / bias), scales.leap / (8 * bias), scales.width / MAX_SERIES_ANGLE]
    fifth_root = _quartic(plan) ** 0.2
    resolution.append(fifth_root * (plan.mean(fifth_root) / bias) ** 0.25)
    # Take about nine steps per period of the jump operators, unless the damping is too weak to matter.
    rotation = xp.where(scales.damping > 1e-3 * bias, scales.frequency / 0.7, 0)
    pace = xp.maximum(xp.maximum(scales.damping, rotation), _LEAST_STEPS)
    return Demand(_local_maximum(plan, xp.stack(resolution).max(0)), _local_maximum(plan, pace))


def expected_density(plan: Plan, bias: float = DEFAULT_BIAS) -> AnyArray:
    """Return the density of steps expected without a pilot run, as if every trajectory had the largest damping."""
    scales = plan.scales
    from_jumps = xp.sqrt(PACE_CONSTANT * scales.damping * (scales.damping + scales.frequency) / bias)
    return xp.maximum(_local_demand(plan, bias).density(), _local_maximum(plan, from_jumps))


def first_density(plan: Plan) -> AnyArray:
    """Return the initial density for a solver that then measures its bias by halving the steps.

    For a density matrix the scales overstate the bias, especially the part from time-dependent rates.
    """
    scales = plan.scales._replace(slope=plan.scales.slope / 10)
    density = xp.maximum(
        _local_demand(plan._replace(scales=scales), _VISIBLE_BIAS / 3).resolution,
        _local_maximum(plan, scales.damping + scales.frequency),
    )
    return xp.maximum(if_uneven(plan, density, density.max()), 1)


def is_uneven(plan: Plan) -> AnyArray:
    """Return whether even steps would be many, and several times more than uneven ones."""
    density = expected_density(plan)
    return (density.max() > _UNEVEN * plan.mean(density)) & (density.max() > 512)


def if_uneven(plan: Plan, local: AnyArray, even: Scalar) -> AnyArray:
    return xp.where(is_uneven(plan), local, even)


def demand(plan: Plan, bias: float) -> Demand:
    """Return the densities of steps that are needed for this `bias`."""
    local = _local_demand(plan, bias)
    curvature = plan.scales.slope.max() / 8 + plan.mean(plan.scales.magnus) / 12
    others = xp.maximum(plan.scales.leap.max() / (8 * bias), plan.scales.width.max() / MAX_SERIES_ANGLE)
    others = xp.maximum(others, (plan.mean(_quartic(plan)) / bias) ** 0.25)
    even = 1 / _round_step_down(1 / xp.stack([xp.sqrt(curvature / bias), others, local.pace.max()]).max())
    return Demand(if_uneven(plan, local.resolution, even), if_uneven(plan, local.pace, even))


def _round_step_down(fraction: AnyArray) -> AnyArray:
    """Round down to a power of 2^¼, so that rounding in an estimate hardly ever changes the step."""
    return 2.0 ** (xp.floor(4 * xp.log2(fraction) + 1e-3) / 4)


def spacing_for(plan: Plan, density: AnyArray) -> Spacing:
    return Spacing(plan.probes.borders, _round_step_down(1 / density) * plan.span).simplified()


def refinement(measured: Scalar, bias: float) -> AnyArray:
    """Return the factor by which to shorten the steps so that their bias falls from `measured` to `bias`."""
    return xp.clip(xp.sqrt(xp.nan_to_num(measured) / bias), 1, 256)


def choose_spacing(plan: Plan, dt: float | None, default: Callable[[], Spacing], bias: float = DEFAULT_BIAS) -> Spacing:
    """Return even steps of the user's `dt` if those are adequate, or else the `default` steps, limited to `dt`."""
    return given_spacing(plan, dt, bias) or within(default(), dt)


def given_spacing(plan: Plan, dt: float | None, bias: float = DEFAULT_BIAS) -> Spacing | None:
    """Return even steps of `dt`, or None if there is no `dt` or it is far too long for a short part of the run."""
    if dt is None:
        return None
    if is_traced(plan.probes, plan.scales) or not is_uneven(plan):
        return Spacing.even(dt)
    return Spacing.even(dt) if dt / plan.span * expected_density(plan, bias).max() <= _UNEVEN else None


def within(default: Spacing, dt: float | None) -> Spacing:
    """Return the default steps, shortened so that none is longer than `dt`.

    A `dt` below the longest of them shortens them all, down to a quarter, so that halving it still checks a result.
    """
    if dt is None:
        return default
    return Spacing.even(dt) if is_traced(default) else default.scaled(np.clip(dt / default.longest, 0.25, 1), cap=dt)


def bias_model(plan: Plan, grid: Grid, nominal: AnyArray | None = None) -> BiasModel:
    """Return the `BiasModel` of a grid. With a `nominal` density, bias is measured as if the steps had that density."""
    cells = search(plan.probes.borders, grid.knots, "right") if len(plan.probes.borders) else 0 * grid.firsts
    frequency = if_uneven(plan, _local_maximum(plan, plan.scales.frequency), plan.scales.frequency.max())
    widths = grid.widths / plan.span
    stretches = np.ones(len(widths))
    if nominal is not None:
        stretches = 1 / (xp.rows(nominal, cells) * xp.where(widths > 0, widths, 1))
    # A measurement of strength D rotates a ket by a normal angle of variance about D, so only the tail is large.
    elapsed = (xp.append(grid.knots[1:], grid.knots[-1]) - grid.knots[0]) / plan.span
    strength = xp.minimum(plan.scales.damping.max() * elapsed, plan.mean(plan.scales.damping))
    # The kicks of `Diffusive` are as unitary as they can be, and measure far less than a detector does.
    collapses = xp.exp(-(0.25 if plan.problem.stepper.makes_jumps else 1) / xp.maximum(strength, 1e-3))
    parts = xp.rows(frequency, cells) * widths, xp.minimum(stretches, 1e9), collapses
    return BiasModel(*(xp.asarray(part, real_dtype()) for part in parts))


def accumulate_bias(bias: Array, pace: Array, angle: Scalar, stretch: Scalar = 1.0) -> Array:
    """Return the bias with one step's error added, after jumps and damping have erased part of the earlier errors."""
    pace = jnp.minimum(pace, 2.0)
    return bias * jnp.maximum(1 - pace, 0) + PACE_CONSTANT * (pace * stretch) ** 2 * (pace + angle)


def averaging_bias(plan: Plan, grid: Grid) -> AnyArray:
    """Return the estimated bias from replacing the coefficients by their means over the steps of the grid."""
    scales = plan.scales
    h = grid.width_at(plan.probes.times) / plan.span
    averaged = (scales.slope * h**2 / 8 + scales.leap * h / 16).max() + plan.mean(scales.magnus * h**2) / 12
    averaged += plan.mean(_quartic(plan) * h**4)
    # Steps that sample the rotation of the jump operators too sparsely no longer average it.
    return averaged + 0.1 * xp.minimum(plan.mean(xp.where(scales.frequency * h > 3, scales.damping, 0)), 1)


def rate_times_step(plan: Plan, grid: Grid) -> AnyArray:
    if len(plan.probes.times) == 1:
        return plan.scales.damping * grid.widths.max() / plan.span
    return plan.scales.damping * grid.width_at(plan.probes.times) / plan.span


def checked_grid(plan: Plan, spacing: Spacing, *, throw: bool = True) -> tuple[Plan, Grid]:
    """Return the plan, with any failure that the spacing implies, and the grid.

    Beyond a rate × step of 4, the midpoint rule amplifies what the equation damps.
    """
    grid = plan.grid(spacing)
    products = rate_times_step(plan, grid)
    series = (plan.scales.width * grid.width_at(plan.probes.times)).max() / plan.span / 2
    before = xp.rows(xp.concatenate([grid.knots[:1], plan.probes.times]), xp.argmax(products > _STABILITY_LIMIT))
    failed = plan.failure.earliest(
        Failure.where(products.max() > _STABILITY_LIMIT, Status.STEP_TOO_COARSE, before, products.max())
    )
    failed = failed.earliest(Failure.where(series > MAX_SERIES_ANGLE, Status.STEP_TOO_COARSE, grid.knots[0], series))
    if grid.is_abstract:
        failed = failed.earliest(Failure.where(grid.steps > MAX_ABSTRACT_STEPS, Status.TOO_MANY_STEPS, -np.inf))
    elif throw and not is_traced(failed) and failed.code:
        raise failed.exception(plan.culprit)
    return plan._replace(failure=failed), grid
