"""Whether photon counting can go by waiting times, whether that is sooner than steps, and its matrices."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from .._numerics.arrays.chebyshev import NODES
from .._numerics.machine.platform import on_accelerator
from .._numerics.machine.precision import DOUBLE_EPSILON, real_dtype
from .._numerics.transforms.tracing import nodes_of, padded, power_of_two
from .._numerics.types import AnyArray
from ..equation.master import channel_count, site_dims
from ..kernel.waiting import ORDER, Diagonals, Ladder
from ..operators.real_forms import on_rows
from .grid import Grid, Spacing, make_grid
from .plan import Plan
from .scanning.scanned import Scanned
from .step_size import expected_density
from .tabulation import at_times
from .views import Matrices

_MOST_NUMBERS = 2**26
"""In all the matrices: half a gigabyte."""
_LONGEST_TICK = 0.2
"""In units of 1/‖A‖. The series of the norm is then right to 1e-4 of what a tick changes."""
_TRAJECTORIES = 1000
"""That share the making of the matrices. The true number must not decide, since a longer run repeats a shorter one."""
_SMALL = 64
"""Up to this dimension the tables are padded, so that other parameters and times need no compilation."""


class Intervals(NamedTuple):
    """For each interval of the grid, the numbers of its ladder and of its propagator."""

    ladders: Int[AnyArray, " intervals"]
    wholes: Int[AnyArray, " intervals"]


class Tables(NamedTuple):
    """A ladder for each distinct equation, and a propagator for each length that it lasts."""

    ladders: Ladder
    ticks: Float[AnyArray, " ladders"]
    wholes: Float[AnyArray, "wholes 2d 2d"]


class Waiting(NamedTuple):
    """The grid has one step from each save time or edge to the next. `bias` is a bound on what the series leave."""

    grid: Grid
    intervals: Intervals
    tables: Tables
    propagators: Complex[np.ndarray, "wholes d d"]
    bias: float


def _pieces(plan: Plan) -> tuple[np.ndarray, np.ndarray] | None:
    """The times between which the equation is constant, and a number for each distinct one. None if there are none."""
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


def _is_sooner(plan: Plan, products: float, matrices: float) -> bool:
    """By rough times in ns, which `experiments/counting.py choice` checks. `products` are those of a trajectory."""
    d, m = plan.problem.eq.dim, channel_count(plan.problem.eq)
    waits = (0.25 * d**2 + 4 * d) * (products + 2 * d * matrices / _TRAJECTORIES)
    step = 30 * d if plan.problem.by_site else 20 * d * (m + 3)
    return bool(waits < step * (len(plan.ts) + len(plan.edges) + plan.mean(expected_density(plan))))


def waiting_for(plan: Plan, bias: float, *, insists: bool = False) -> Waiting | None:
    """None where steps are needed, or are sooner unless one `insists`."""
    problem = plan.problem
    d, m = problem.eq.dim, channel_count(problem.eq)
    if 4 * d * d * (m + 3) > _MOST_NUMBERS or plan.ts[0] == plan.ts[-1] or (pieces := _pieces(plan)) is None:
        return None
    bounds, kinds = pieces
    grid = make_grid(plan.ts, bounds[1:-1], Spacing.even(plan.span), branchless=problem.method.branchless)
    lengths = np.asarray(grid.widths)
    ladders = kinds[np.clip(np.searchsorted(bounds, grid.knots, "right") - 1, 0, len(kinds) - 1)]
    # Lengths that differ only by the rounding of the times share a propagator.
    rounded = np.round(lengths / (4 * DOUBLE_EPSILON * abs(plan.ts).max()))
    _, firsts, wholes = np.unique(np.column_stack([ladders, rounded]), axis=0, return_index=True, return_inverse=True)
    count, wholes = kinds.max() + 1, wholes.ravel()
    # A series misses angle⁵/720 of a ket on average, at each jump and at the end of each interval that has one.
    sites = len(site_dims(problem.eq) or ()) if problem.by_site else 1  # The scales are then those of one.
    jumps = max(sites * plan.mean(plan.scales.damping), 1)
    events = jumps + min(jumps, int(grid.steps))
    angle = min((720 * bias / events) ** 0.2, _LONGEST_TICK)
    turns = sites * (2 * plan.scales.energy + plan.scales.damping).max() * lengths.max() / plan.span
    rungs = math.log2(max(turns / angle, 1))
    if 4 * d * d * (count * (rungs + m + 3) + len(firsts)) > _MOST_NUMBERS:
        return None
    # Picking one of several ladders copies it, at each interval.
    products = int(grid.steps) * (1 + (count > 1) * (rungs + m) / 8) + events * (rungs + ORDER + m)
    if not (insists or _is_sooner(plan, products, count * (rungs + m) + 10 * len(firsts))):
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
    tables = _tables(A * ticks[:, None, None], L * np.sqrt(ticks)[:, None, None, None], heights, ticks, propagators)
    intervals = Intervals(ladders.astype(np.int32), wholes.astype(np.int32))
    return Waiting(grid, intervals, tables, propagators, events * (sizes * ticks).max() ** 5 / 720)


def _tables(A: np.ndarray, L: np.ndarray, heights: np.ndarray, ticks: np.ndarray, propagators: np.ndarray) -> Tables:
    is_small = A.shape[-1] <= _SMALL and len(A) <= 16
    rungs = [scipy.linalg.expm(A)]
    while len(rungs) < heights.max():
        rungs.append(rungs[-1] @ rungs[-1])
    stack = padded(
        on_rows(np.array(rungs)).astype(real_dtype()), max(power_of_two(len(rungs)), 16) if is_small else len(rungs)
    )
    ladders = Ladder(stack.swapaxes(0, 1), heights, _side_by_side(A[:, None]), _side_by_side(L))
    wholes = padded(on_rows(propagators), max(power_of_two(len(propagators)), 8) if is_small else len(propagators))
    return Tables(ladders, ticks, wholes)


def _side_by_side(matrices: Complex[np.ndarray, "ladders m d d"]) -> np.ndarray | Diagonals:
    """On a CPU, by their diagonals if those are few, as for a cavity. That spares `kerr_cavity` a third."""
    real = on_rows(matrices)
    columns = np.arange(size := real.shape[-1])
    offsets = np.unique(np.subtract(*np.nonzero(real.any((0, 1)))) % size)
    if on_accelerator() or not 0 < len(offsets) * real.shape[1] <= min(size / 12, 16):
        return np.concatenate(real.swapaxes(0, 1), axis=-1)
    return Diagonals(tuple(offsets.tolist()), real[..., (columns + offsets[:, None]) % size, columns].swapaxes(1, 2))
