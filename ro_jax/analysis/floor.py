"""The least negative-rate mass that any probability ensemble can have."""

import dataclasses
import itertools
import warnings
from typing import NamedTuple

import numpy as np

from .._checks import as_positive
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import map_nodes
from ..equation.master import MasterEquation, check_equation
from ..equation.registers.by_site import local_supports
from ..equation.types import KeyLike, StateLike, TimesLike
from ..errors import AccuracyWarning
from ..phi.base import PhiLike
from ..planning.problem import prepare
from ..planning.scanning.scanned import Scanned
from ..runtime.calls import solver
from ..solvers.density_matrix.solve import solve_master
from ..solvers.unravel import unravel
from .decompositions import Channels, Decomposition, least_negative
from .snapshots import analysis_plan, channels_at, feature_times

MAX_FLOOR_DIMENSION = 8
"""A linear programme has d² constraints."""


class Effort(NamedTuple):
    """The intervals of time, each with a linear programme, and how close its bounds are to come."""

    intervals: int
    gap: float


@dataclasses.dataclass(frozen=True)
class Floor:
    """The result of `floor`.

    Attributes:
        verdict: "none exists" if the floor is above zero; otherwise "positive unraveling found" if the
            sampled mass of Φ is within the tolerance; otherwise "open".
        mass: the lower bound on the floor over all of `ts`. It is infinite if ρ leaves the physical states.
        error: the gap between that and `upper`.
        achieved: the sampled negative-rate mass of Φ.
        ts: the times at which the floor was computed.
        rate: the lower bound per unit time there.
        knots: the ends of the intervals that those times stand for.
        ensembles: at each of `ts`, the `Decomposition` that attains the upper bound.
        exact: whether `mass` is certain. Above a qubit it rests on a search, which may have missed a state.
        by_site: whether it is for jumps that go by site.
    """

    verdict: str
    mass: float
    error: float
    achieved: float
    ts: np.ndarray
    rate: np.ndarray
    knots: np.ndarray
    ensembles: tuple[Decomposition, ...]
    exact: bool
    by_site: bool

    @property
    def upper(self) -> float:
        """The mass of the `ensembles`. The floor is certainly no higher."""
        return self.mass + self.error

    @property
    def intervals(self) -> np.ndarray:
        """The starts and ends of the times at which the floor is above zero, of shape (intervals, 2)."""
        above = self.rate * (self.knots[-1] - self.knots[0]) > _least_mass()
        return self.knots[np.flatnonzero(np.diff(np.r_[0, above, 0]))].reshape(-1, 2)

    def __repr__(self) -> str:
        size = f"{self.mass:.4g}" + f" to {self.upper:.4g}" * (self.error > 1e-4 * self.mass + _least_mass())
        lines = [f"Floor({self.verdict}: floor={size}{' by site' * self.by_site}, achieved={self.achieved:.3g})"]
        if len(self.intervals):
            spans = ", ".join(f"{start:.3g} to {end:.3g}" for start, end in self.intervals[:4])
            lines.append(f"It is above zero from t = {spans}{', …' * (len(self.intervals) > 4)}.")
        if self.mass == np.inf:
            lines.append("ρ leaves the physical states, so no ensemble has it as its mean. See `ro.witness`.")
        elif self.verdict == "none exists" and not self.exact:
            lines.append("Above a qubit the lower bound rests on a search. It is evidence, and no proof.")
        return "\n".join(lines)


def _least_mass() -> float:
    return max(1e-6, 100 * epsilon())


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
    """Bound the negative-rate mass of every unraveling from below, and compare Φ with it.

    An ensemble must average to ρ(t), so its rate of negative mass is at least the least mean of
    tr W⁻ over all decompositions of ρ(t) into pure states, which is a linear programme. The bound
    holds for positive unravelings and for reverse jumps, but not for a run with signed weights.

    Args:
        eq: an equation of up to 8 levels.
        state: a ket or a density matrix.
        ts: increasing times.
        phi: the Φ to compare, such as `fit.phi`. None is the default of `unravel`. If its jumps go by site, so do
            those of the floor; `ro.phi.Orthogonal()` gives the floor of a register as one system.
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
    if eq.dim > MAX_FLOOR_DIMENSION:
        raise ValueError(f"`floor` takes up to {MAX_FLOOR_DIMENSION} levels, and `eq` has dimension {eq.dim}")
    tolerance = as_positive(tolerance, "tolerance")
    effort = Effort(192, 2e-4) if eq.dim == 2 else Effort(96, 3e-3) if eq.dim <= 4 else Effort(32, 2e-2)
    found = bounds(eq, state, ts, phi, effort)
    with warnings.catch_warnings():
        # The mass is averaged without the weights, so their spread does not matter here.
        warnings.filterwarnings("ignore", "a few large weights", AccuracyWarning)
        achieved = float(unravel(eq, state, ts, phi, ntraj=ntraj, key=key).negative_mass[-1])
    is_found = found.verdict == "open" and achieved <= tolerance
    return dataclasses.replace(
        found, verdict="positive unraveling found" if is_found else found.verdict, achieved=achieved
    )


def bounds(eq: MasterEquation, state: StateLike, ts: TimesLike, phi: PhiLike | None, effort: Effort) -> Floor:
    """Without sampling. Φ only says which channels are cut together."""
    plan, problem = analysis_plan(eq, state, ts, "floor"), prepare(eq, state, ts, phi)
    if problem.unraveling.diffuses:
        raise ValueError("the floor is that of jumps, and `Diffusive` makes none")
    first, last = plan.ts[np.array([0, -1])]
    knots = np.unique(np.append(np.linspace(first, last, effort.intervals + 1), feature_times(plan, effort.intervals)))
    knots = np.resize(knots, max(len(knots), 2))
    times = (knots[1:] + knots[:-1]) / 2
    unscanned = map_nodes(lambda f: f.function, plan.problem.eq, Scanned)
    rhos = np.asarray(solve_master(unscanned, state, np.append(first, times)).rho, complex)[1:]
    jumps, rates = channels_at(plan, times)
    by_site = problem.unraveling.cut_by == "site"
    supports = local_supports(problem.eq, problem.unraveling.block)[2] if by_site else [()] * rates.shape[1]
    groups = [np.flatnonzero([own == support for own in supports]) for support in dict.fromkeys(supports)]

    def after(earlier: Decomposition, i: int) -> Decomposition:
        channels = [Channels(jumps[i, group], rates[i][np.ix_(group, group)]) for group in groups]
        return least_negative(channels, rhos[i], earlier.kets, effort.gap, max(1e-8, 100 * epsilon()))

    nothing = Decomposition(0, 0, np.zeros(0), np.zeros((0, eq.dim)))
    _, *ensembles = itertools.accumulate(range(len(times)), after, initial=nothing)
    lower, upper = np.array([ensemble[:2] for ensemble in ensembles]).T
    mass = float(lower @ np.diff(knots))
    error = float(upper @ np.diff(knots)) - mass if np.isfinite(mass) else 0.0
    verdict = "none exists" if mass > _least_mass() else "open"
    return Floor(verdict, mass, error, np.nan, times, lower, knots, tuple(ensembles), eq.dim == 2, by_site)
