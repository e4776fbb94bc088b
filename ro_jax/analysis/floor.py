"""The least negative-rate mass that any probability ensemble of a qubit can have."""

import dataclasses
import warnings

import numpy as np
import scipy

from .._checks import as_positive
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import map_nodes
from ..equation.master import MasterEquation, check_equation
from ..equation.types import KeyLike, StateLike, TimesLike
from ..errors import AccuracyWarning
from ..operators.bloch import PAULI
from ..phi.base import PhiLike
from ..planning.plan import Plan
from ..planning.scanning.scanned import Scanned
from ..runtime.calls import solver
from ..solvers.density_matrix.solve import solve_master
from ..solvers.unravel import unravel
from .snapshots import analysis_plan, channels_at, feature_times
from .sphere import Quadratic, fibonacci_points, orthogonal_rate

_INTERVALS = 192
"""Each costs a linear programme. This many give the floor of `revival` to 1e-4."""
_ROUNDS = 12
"""How often the worst state is added to a programme. The bound holds after any number."""


@dataclasses.dataclass(frozen=True)
class Floor:
    """The result of `floor`.

    Attributes:
        verdict: "none exists" if the floor is above zero; otherwise "positive unraveling found" if the
            sampled mass of Φ is within the tolerance; otherwise "open".
        mass: the floor over all of `ts`. It is infinite if ρ leaves the Bloch ball.
        error: the gap between the linear programme's upper and lower bounds on it.
        achieved: the sampled negative-rate mass of Φ.
        ts: the times at which the floor was computed.
        rate: the floor per unit time there.
    """

    verdict: str
    mass: float
    error: float
    achieved: float
    ts: np.ndarray
    rate: np.ndarray

    def __repr__(self) -> str:
        return f"Floor({self.verdict}: floor={self.mass:.4g}, achieved={self.achieved:.3g})"


@solver
def floor(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    phi: PhiLike | None = None,
    *,
    ntraj: int = 20_000,
    key: KeyLike = 0,
    tolerance: float = 1e-3,
    precision: str | None = None,
) -> Floor:
    """For a qubit, bound the negative-rate mass of every unraveling from below, and compare Φ with it.

    An ensemble must average to ρ(t), so its rate of negative mass is at least the least mean of
    tr W⁻ over all decompositions of ρ(t) into pure states, which is a linear programme. The bound
    holds for positive unravelings and for reverse jumps, but not for a run with signed weights.

    Args:
        eq: a qubit's equation.
        state: a ket or a density matrix.
        ts: increasing times.
        phi: the Φ to compare, such as `fit.phi`. None is `Orthogonal`.
        ntraj: the number of trajectories that sample its mass.
        key: an int or a JAX key.
        tolerance: the largest mass that counts as a positive unraveling.
        precision: as for `unravel`.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.floor(model.eq, model.state, model.ts).verdict
        'positive unraveling found'
    """
    check_equation(eq)
    if eq.dim != 2:
        raise ValueError(f"`floor` is for a qubit, and `eq` has dimension {eq.dim}")
    tolerance = as_positive(tolerance, "tolerance")
    times, widths, lower, upper = floor_bounds(analysis_plan(eq, state, ts, "floor"), state)
    with warnings.catch_warnings():
        # The mass is averaged without the weights, so their spread does not matter here.
        warnings.filterwarnings("ignore", "a few large weights", AccuracyWarning)
        achieved = float(unravel(eq, state, ts, phi, ntraj=ntraj, key=key).negative_mass[-1])
    mass = float(lower @ widths)
    verdict = "none exists" if mass > max(1e-6, 100 * epsilon()) else "open"
    verdict = "positive unraveling found" if verdict == "open" and achieved <= tolerance else verdict
    return Floor(verdict, mass, float(upper @ widths) - mass if np.isfinite(mass) else 0.0, achieved, times, lower)


def floor_bounds(plan: Plan, state: StateLike) -> tuple[np.ndarray, ...]:
    """Midpoints and widths of intervals, and lower and upper bounds on the floor's rate in each."""
    first, last = plan.ts[np.array([0, -1])]
    knots = np.unique(np.append(np.linspace(first, last, _INTERVALS + 1), feature_times(plan, _INTERVALS)))
    knots = np.resize(knots, max(len(knots), 2))
    times = (knots[1:] + knots[:-1]) / 2
    vectors = (
        solve_master(map_nodes(lambda f: f.function, plan.problem.eq, Scanned), state, np.append(first, times), PAULI)
        .expect[:, 1:]
        .T
    )
    rate = orthogonal_rate(*channels_at(plan, times))
    lowest = rate.minimum()[0]
    points = fibonacci_points(20_000)
    bounds = np.array([_least_rate(rate.at(i), vectors[i], -lowest[i], points) for i in range(len(times))])
    return times, np.diff(knots), *bounds.T


def _least_rate(rate: Quadratic, r: np.ndarray, depth: float, points: np.ndarray) -> tuple[float, float]:
    """Solve on a few hundred states, and add those that violate the dual solution, until none does.

    The dual is a plane below tr W⁻ on the whole sphere. Lowered by its largest remaining violation,
    its height at r bounds the floor from below.
    """
    length = np.linalg.norm(r)
    slack = max(1e-8, 100 * epsilon())
    if length > 1 + 100 * slack:
        return np.inf, np.inf
    if depth <= 0:
        return 0.0, 0.0
    # A pure state is moved just inside, since the solver's error could put it outside the sphere.
    axis = r / length if length > 0 else points[0]
    r = axis * min(length, 1 - slack)
    columns = np.vstack([points[::67], axis, -axis])
    nearby = fibonacci_points(200)
    lower = 0.0
    upper = depth

    def cost(states: np.ndarray) -> np.ndarray:
        return np.maximum(-rate(states), 0) / depth

    for _ in range(_ROUNDS):
        solution = scipy.optimize.linprog(
            cost(columns),
            A_eq=np.vstack([np.ones(len(columns)), columns.T]),
            b_eq=np.append(1, r),
            options={"presolve": False},
        )
        if not solution.success:
            break
        upper = solution.fun * depth
        dual = solution.eqlin.marginals
        if solution.fun <= 1e-9:
            return 0.0, max(upper, 0.0)
        # Climb from the states in use and from the worst of a fine grid.
        seeds = np.vstack([columns[solution.x > 0], points[np.argmax(points @ dual[1:] - cost(points))]])
        for reach in 0.2 * 0.4 ** np.arange(12):
            trials = seeds[:, None] + reach * np.vstack([np.zeros(3), nearby])
            trials /= np.linalg.norm(trials, axis=2, keepdims=True)
            excess = dual[0] + trials @ dual[1:] - cost(trials.reshape(-1, 3)).reshape(len(seeds), -1)
            seeds = trials[np.arange(len(seeds)), excess.argmax(1)]
        violation = max((dual[0] + seeds @ dual[1:] - cost(seeds)).max(), 0)
        lower = max(lower, upper - violation * depth)
        columns = np.vstack([columns, seeds])
        if violation < 1e-4:
            break
    return lower, upper
