"""The least negative-rate mass that any probability ensemble can have."""

import dataclasses
import itertools
import warnings
from typing import NamedTuple

import numpy as np

from .._checks import as_positive
from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import map_nodes, nodes_of
from ..density_matrix.solve import solve_master
from ..equation.master import MasterEquation, channel_count, check_equation
from ..equation.types import KeyLike, StateLike, TimesLike
from ..errors import AccuracyWarning, IntegrationError, Status
from ..phi.base import PhiLike
from ..planning.plan import Plan
from ..planning.problem import prepare
from ..planning.scanning.scanned import Scanned
from ..planning.step_size import spacing_for
from ..sites.by_site import local_supports
from ..sites.local_neural import block_of
from ..solvers.calls import solver
from ..solvers.unravel import unravel
from .decompositions import Channels, Decomposition, least_negative
from .quadrature import integral
from .snapshots import analysis_plan, channels_at, feature_times

MAX_FLOOR_DIMENSION = 8
"""A linear programme has d² constraints."""


_TIMES_A_PIECE = 64
_MOST_TIMES = 2**18
"""ρ and the channels at so many times take up to a gigabyte."""
_LARGE_CHANGE = 0.2
"""Of a population, or of the mean of a channel."""


class Effort(NamedTuple):
    """The even intervals of time that the integral starts from, and how close the bounds are to come."""

    intervals: int
    gap: float


@dataclasses.dataclass(frozen=True)
class Floor:
    """The result of `floor`.

    Attributes:
        verdict: "none exists" if the floor is above zero; otherwise "positive unraveling found" if the
            sampled mass of Φ is within the tolerance; otherwise "open".
        mass: the lower bound on the floor over all of `ts`. It is infinite if ρ leaves the physical states.
        error: the gap between that and `upper`. Both allow for the error of the integral over time.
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
        """The upper bound: the mass of the `ensembles`, and the error of its integral."""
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
    effort = Effort(16, 2e-4) if eq.dim == 2 else Effort(8, 3e-3) if eq.dim <= 4 else Effort(3, 2e-2)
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
    if not problem.stepper.makes_jumps:
        raise ValueError("the floor is that of jumps, and `Diffusive` makes none")
    unscanned = map_nodes(lambda f: f.function, plan.problem.eq, Scanned)
    by_site = problem.by_site and not problem.stepper.by_channel
    supports = local_supports(problem.eq, block_of(problem.phi))[2] if by_site else [()] * channel_count(unscanned)
    groups = [np.flatnonzero([own == support for own in supports]) for support in dict.fromkeys(supports)]

    def snapshots(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rhos = solve_master(unscanned, state, np.append(plan.ts[0], times)).rho
        return np.asarray(rhos, complex)[1:], *channels_at(plan, times)

    def after(earlier: Decomposition, snapshot: tuple[np.ndarray, ...]) -> Decomposition:
        rho, jumps, rates = snapshot
        channels = [Channels(jumps[group], rates[np.ix_(group, group)]) for group in groups]
        return least_negative(channels, rho, earlier.kets, effort.gap, max(1e-8, 100 * epsilon()))

    def decompositions(times: np.ndarray) -> list[Decomposition]:
        nothing = Decomposition(0, 0, np.zeros(0), np.zeros((0, eq.dim)))
        return list(itertools.accumulate(zip(*snapshots(times), strict=True), after, initial=nothing))[1:]

    fine = _fine_times(plan)
    turning = _turning_points(fine, *snapshots((fine[1:] + fine[:-1]) / 2))
    even = np.linspace(fine[0], fine[-1], effort.intervals + 1)
    knots = np.unique(np.concatenate([even, feature_times(plan, effort.intervals), turning]))
    found = integral(decompositions, np.resize(knots, max(len(knots), 2)), effort.gap, _least_mass() / 10)
    rate, upper = np.array([ensemble[:2] for ensemble in found.ensembles]).T
    mass = max(float(rate @ np.diff(found.knots)) - found.error, 0.0)
    error = float(upper @ np.diff(found.knots)) + found.error - mass if np.isfinite(mass) else 0.0
    verdict = "none exists" if mass > _least_mass() else "open"
    return Floor(verdict, mass, error, np.nan, found.times, rate, found.knots, found.ensembles, eq.dim == 2, by_site)


def _fine_times(plan: Plan) -> np.ndarray:
    """They resolve the damping, the turning of the jump operators, and each polynomial piece of a coefficient."""
    density = 2 * (plan.scales.damping + plan.scales.frequency) + 256
    pieces = [plan.ts[[0, -1]], *(f.features.bounds for f in nodes_of(plan.problem.eq, Scanned))]
    bounds = np.unique(np.concatenate(pieces))
    if plan.mean(density) + _TIMES_A_PIECE * len(bounds) > _MOST_TIMES:
        raise IntegrationError(
            f"the floor would need ρ at more than {_MOST_TIMES:,} times. Use a shorter `ts`, or a rotating frame.",
            Status.TOO_MANY_STEPS,
        )
    within = np.linspace(bounds[:-1], bounds[1:], _TIMES_A_PIECE)
    times = np.union1d(plan.grid(spacing_for(plan, density)).boundaries(), np.append(within, bounds))
    return np.resize(times.clip(bounds[0], bounds[-1]), max(len(times), 2))


def _turning_points(times: np.ndarray, rho: np.ndarray, jumps: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Where a rate turns negative or back, and in between whenever ρ has changed much as the channels see it.

    ρ and the channels are given for the middles of the intervals between the `times`.
    """
    middles, lowest = (times[1:] + times[:-1]) / 2, np.linalg.eigvalsh(rates)[:, 0]
    is_negative = lowest < -100 * epsilon() * abs(rates).max((1, 2))
    i = np.flatnonzero(np.diff(is_negative))
    crossings = middles[i] + (middles[i + 1] - middles[i]) * divide(lowest[i], lowest[i] - lowest[i + 1]).clip(0, 1)
    L = jumps * divide(1, np.linalg.norm(jumps, 2, axis=(2, 3), keepdims=True))
    means = (abs(np.einsum("tmab,tba->tm", A, rho)) for A in (L, L.conj().mT @ L))
    changes = abs(
        np.diff(np.hstack([np.linalg.eigvalsh(rho).clip(-1, 1), *(mean.clip(0, 1) for mean in means)]), axis=0)
    )
    path = np.cumsum(changes.max(1) * is_negative[1:]) // _LARGE_CHANGE
    return np.append(crossings, middles[1:][np.diff(path, prepend=0) > 0])
