"""The choice between waiting times and steps for photon counting, and the matrices that waiting times need."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from .._numerics.arrays.chebyshev import NODES
from .._numerics.machine.precision import DOUBLE_EPSILON, real_dtype
from .._numerics.transforms.tracing import nodes_of, padded, power_of_two
from ..equation.master import channel_count, site_dims
from ..execution.base import Execution
from ..execution.grid import Grid, Spacing, make_grid
from ..kernel.waiting import ORDER, Diagonals, Ladder
from ..operators.real_forms import on_rows
from ..steppers.waiting_times import Tables
from .plan import Plan
from .scanning.scanned import Scanned
from .step_size import expected_density
from .tabulation import at_times
from .views import Matrices

_MOST_NUMBERS = 2**26
"""The matrices hold at most this many numbers in all, which is half a gigabyte."""
_LONGEST_TICK = 0.2
"""The longest tick, in units of 1/‖A‖. The series of the norm is then accurate to 1e-4 of its change in a tick."""
_TRAJECTORIES = 1000
"""The cost of making the matrices is assumed to be shared by this many trajectories.

The true number must not decide the method, since a longer run has to reproduce a shorter one.
"""
_SMALL = 64
"""Up to this dimension the tables are padded, so that other parameters and times need no compilation."""
_STEPS = 1024
"""The tables have room for at least this many steps, so that other times need no compilation."""


class Waiting(NamedTuple):
    """The grid and the matrices of a run by waiting times.

    The grid has one step from each save time or edge to the next. `bias` bounds the truncation error of the series.
    """

    grid: Grid
    tables: Tables
    propagators: Complex[np.ndarray, "propagators d d"]
    bias: float


def _pieces(plan: Plan) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the times between which the equation is constant, and for each piece the index of its equation.

    Pieces with equal equations share an index. The result is None if the equation is not piecewise constant.
    """
    functions = nodes_of(plan.problem.eq, Scanned)
    bounds = np.unique(np.concatenate([plan.ts[[0, -1]], *(f.features.bounds for f in functions)]))
    times = bounds[:-1, None] + np.diff(bounds)[:, None] * NODES
    values = [np.zeros((len(times), 1))]
    for f in functions:
        if len(f.features.tails) or f.features.unresolved > 1e-9 or f.function.size * times.size > _MOST_NUMBERS:
            return None
        # The scan has checked that the polynomial through these values is the function.
        sampled = np.asarray(f.sample(times.ravel()), complex).reshape(*times.shape, -1)
        if (abs(sampled - sampled[:, :1]) > 4 * DOUBLE_EPSILON * abs(sampled)).any():
            return None
        values.append(sampled[:, 0].view(float))
    kinds = np.unique(np.hstack(values), axis=0, return_inverse=True)[1].ravel()
    is_new = np.diff(kinds, prepend=-1) != 0
    return np.append(bounds[:-1][is_new], bounds[-1]), kinds[is_new]


def _is_faster(plan: Plan, products: float, matrices: float) -> bool:
    """Return whether waiting times are faster than steps. `products` counts the matrix products per trajectory.

    The costs are rough times in ns, which `experiments/counting.py choice` checks.
    """
    d, m = plan.problem.eq.dim, channel_count(plan.problem.eq)
    waits = (0.25 * d**2 + 4 * d) * (products + 2 * d * matrices / _TRAJECTORIES)
    step = 30 * d if plan.problem.by_site else 20 * d * (m + 3)
    return bool(waits < step * (len(plan.ts) + len(plan.edges) + plan.mean(expected_density(plan))))


def waiting_for(plan: Plan, bias: float, *, insists: bool = False) -> Waiting | None:
    """Return the `Waiting` for a plan, or None if steps are needed, or are faster and `insists` is not set."""
    problem = plan.problem
    d, m = problem.eq.dim, channel_count(problem.eq)
    if 4 * d * d * (m + 3) > _MOST_NUMBERS or plan.ts[0] == plan.ts[-1] or (pieces := _pieces(plan)) is None:
        return None
    bounds, kinds = pieces
    grid = make_grid(plan.ts, bounds[1:-1], Spacing.even(plan.span))
    lengths = np.asarray(grid.widths)
    ladders = kinds[np.clip(np.searchsorted(bounds, grid.knots, "right") - 1, 0, len(kinds) - 1)]
    # Lengths that differ only by the rounding of the times share a propagator.
    rounded = np.round(lengths / (4 * DOUBLE_EPSILON * abs(plan.ts).max()))
    _, firsts, wholes = np.unique(np.column_stack([ladders, rounded]), axis=0, return_index=True, return_inverse=True)
    count, wholes = kinds.max() + 1, wholes.ravel()
    # A series misses angle⁵/720 of a ket on average, at each jump and at the end of each interval that has one.
    sites = len(site_dims(problem.eq) or ()) if problem.by_site else 1  # Scales are then per site.
    jumps = max(sites * plan.mean(plan.scales.damping), 1)
    events = jumps + min(jumps, int(grid.steps))
    angle = min((720 * bias / events) ** 0.2, _LONGEST_TICK)
    largest_angle = sites * (2 * plan.scales.energy + plan.scales.damping).max() * lengths.max() / plan.span
    rungs = math.log2(max(largest_angle / angle, 1))
    if 4 * d * d * (count * (rungs + m + 3) + len(firsts)) > _MOST_NUMBERS:
        return None
    # Picking one of several ladders copies it, at each interval.
    products = int(grid.steps) * (1 + (count > 1) * (rungs + m) / 8) + events * (rungs + ORDER + m)
    if not (insists or _is_faster(plan, products, count * (rungs + m) + 10 * len(firsts))):
        return None

    middles = ((bounds[:-1] + bounds[1:]) / 2)[np.unique(kinds, return_index=True)[1]]
    H, L, rates, _ = Matrices.of(at_times(problem, middles), middles, 1.0)
    if (np.real(rates) < 0).any():
        return None
    L = L * np.sqrt(np.real(rates))[..., None, None]
    centres = np.linalg.eigvalsh(H)[:, [0, -1]].mean(1)
    A = -1j * (H - centres[:, None, None] * np.eye(d)) - (L.conj().mT @ L).sum(1) / 2
    longest = np.array([lengths[ladders == kind].max() for kind in range(count)])
    sizes = np.linalg.norm(A, 2, axis=(1, 2))
    heights = np.ceil(np.log2(np.maximum(sizes * longest / angle, 1))).astype(np.int32)
    ticks = longest / 2.0**heights
    means = np.bincount(wholes, lengths) / np.bincount(wholes)
    propagators = scipy.linalg.expm(A[ladders[firsts]] * means[:, None, None])
    of_step = (_padded_steps(by_interval[lengths > 0]) for by_interval in (ladders, wholes))
    is_small = d <= _SMALL and count <= 16
    tables = Tables(
        _ladders(
            A * ticks[:, None, None], L * np.sqrt(ticks)[:, None, None, None], heights, is_small, problem.execution
        ),
        ticks,
        padded(on_rows(propagators), max(power_of_two(len(propagators)), 8) if is_small else len(propagators)),
        *of_step,
        ends=np.asarray(plan.ts)[[0, -1]],
    )
    return Waiting(grid, tables, propagators, events * (sizes * ticks).max() ** 5 / 720)


def _padded_steps(numbers: np.ndarray) -> np.ndarray:
    return np.asarray(padded(numbers.astype(np.int32), max(power_of_two(len(numbers)), _STEPS)))


def _ladders(A: np.ndarray, L: np.ndarray, heights: np.ndarray, is_small: bool, execution: Execution) -> Ladder:
    """Return the ladders of the generators A and the jump operators L, which are given in units of a tick."""
    rungs = [scipy.linalg.expm(A)]
    while len(rungs) < heights.max():
        rungs.append(rungs[-1] @ rungs[-1])
    height = max(power_of_two(len(rungs)), 16) if is_small else len(rungs)
    stack = padded(on_rows(np.array(rungs)).astype(real_dtype()), height)
    return Ladder(stack.swapaxes(0, 1), heights, _side_by_side(A[:, None], execution), _side_by_side(L, execution))


def _side_by_side(matrices: Complex[np.ndarray, "ladders m d d"], execution: Execution) -> np.ndarray | Diagonals:
    """Return the matrices side by side. They are stored by their diagonals if those are few, as for a cavity.

    That saves a third of the time of `kerr_cavity`.
    """
    real = on_rows(matrices)
    columns = np.arange(size := real.shape[-1])
    offsets = np.unique(np.subtract(*np.nonzero(real.any((0, 1)))) % size)
    if not 0 < len(offsets) * real.shape[1] <= min(size / 12, execution.most_diagonals):
        return np.concatenate(real.swapaxes(0, 1), axis=-1)
    return Diagonals(tuple(offsets.tolist()), real[..., (columns + offsets[:, None]) % size, columns].swapaxes(1, 2))
