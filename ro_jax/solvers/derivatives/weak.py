"""Derivatives by rates and populations that are zero, or so small that hardly a trajectory would meet them.

The run holds those fixed, and kicks give the whole derivative.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from ..._numerics.arrays.guarded import divide
from ..._numerics.machine.compiling import Compiled
from ..._numerics.transforms.primitives import derivative_only
from ..._numerics.transforms.refusals import anchor_of
from ..._numerics.transforms.tracing import frozen, is_traced, known
from ..._numerics.types import AnyArray, Index, Scalar
from ...equation.generator import Generator
from ...equation.in_time.functions import Traceable, pin
from ...equation.master import MasterEquation, generator, has_rate_matrix, parts_of, with_rates_of, with_weak_rates_held
from ...equation.states import Mixed
from ...equation.sums import RateVector
from ...equation.weak import weak_part, weak_projector
from ...execution.grid import Grid
from ...kernel.starts import Streams, generic_ket
from ...planning.problem import Problem, span_of
from ...planning.scanning.scanned import Scanned
from ...planning.scanning.sensitivity import Sensitivity
from .kicks import BEFORE_START, Kick, Kicks, SharedRun, Source, Strata, spare_keys
from .projectors import Projectors, of_channel, random_direction

_FEW_EVENTS = 20
"""With fewer events in the whole run, the derivative from the run's own jumps is off by a quarter, or lacks them."""
_RARE = 0.02
"""The same threshold as a probability per trajectory. Above it, a small batch is merely noisy."""
_CHECKED_STEPS = 256
"""The number of steps at which a rate is checked. They resolve `_WEAK_SHARE` well."""
_WEAK_SHARE = 0.05
"""The share of a rate's derivative that must fall where the rate is weak. A mere zero crossing stays below it."""


def too_rare(ntraj: float) -> float:
    """Return the probability of an event per trajectory, below which the run cannot give a derivative through it."""
    return min(_FEW_EVENTS / ntraj, _RARE)


def spread_steps(grid: Grid, count: int) -> Array:
    """Return the indices of `count` steps that are spread evenly over the grid."""
    return jnp.asarray((np.arange(count) + 0.5) / count * grid.steps, jnp.int32)


def at_step(eq: MasterEquation, grid: Grid, i: Index) -> Generator:
    """Return the generator of the equation in step i of the grid."""
    moment = jax.tree.map(jnp.asarray, grid).moment(i)
    return generator(pin(eq, moment), moment.time)


class WeakRates(Kick):
    """The kicks for weak rates. A change of a rate adds its channel's dissipator at each time.

    Each trajectory samples one channel and one time.
    """

    salt: ClassVar[int] = 3
    kets: ClassVar[int] = 3
    parts: ClassVar[int] = 2

    eq: MasterEquation
    """The equation on the grid. Only its rates have derivatives."""
    limits: AnyArray
    """The rate below which each channel counts as weak. It is negative for a channel that is not weak."""

    def is_needed(self) -> AnyArray:
        return jnp.any(self.limits >= 0)

    def plan(self, streams: Streams, run: SharedRun) -> Kicks:
        grid = jax.tree.map(jnp.asarray, run.grid)
        channels, factors, positions = Strata.of(jnp.atleast_1d(self.limits >= 0), streams, run.ntraj)
        steps = (positions * grid.steps).astype(jnp.int32)

        def chosen(i: Array, channel: Array, key: Array) -> tuple[Array, Array]:
            rates = at_step(self.eq, grid, i).rates
            if rates.ndim == 2:
                return random_direction(weak_projector(rates, self.limits), rates, key)
            return 1.0 * (np.arange(len(rates)) == channel), weak_part(rates, self.limits)[channel]

        mixtures, rates = run.for_each(chosen, steps, channels, spare_keys(streams))
        lengths = grid.steps * grid.widths[grid.interval(steps)]
        return Kicks(2 * steps + 1, factors * lengths * rates, (steps, frozen(mixtures)))

    def projectors(self, psi: Complex[Array, " d"], details: PyTree, run: SharedRun) -> Projectors:
        step, mixture = details
        return of_channel(at_step(self.eq, run.grid, step), mixture, psi)


class WeakPopulations(Kick):
    """The kicks for weak populations of the initial state. A change of a population adds the projector on its ket.

    The run's score assumes that the changes add up to zero, so what a kick adds to the trace is taken from a ket of the
    initial state itself.
    """

    salt: ClassVar[int] = 4
    kets: ClassVar[int] = 2

    start: Mixed
    limit: AnyArray

    def is_needed(self) -> AnyArray:
        return jnp.any(frozen(self.start.probabilities) <= self.limit)

    def plan(self, streams: Streams, run: SharedRun) -> Kicks:
        slots = jnp.full(len(streams.numbers), BEFORE_START)
        p, kets, rho = self.start.probabilities, self.start.kets, self.start.rho
        if rho is None:
            chosen, factors, _ = Strata.of(frozen(p) <= self.limit, streams, run.ntraj)
            return Kicks(slots, factors * jnp.asarray(p)[chosen], jnp.asarray(kets).T[chosen])
        P = weak_projector(rho, self.limit)
        directions, sizes = jax.vmap(lambda key: random_direction(P, rho, key))(spare_keys(streams))
        return Kicks(slots, sizes, directions)

    def projectors(self, psi: Complex[Array, " d"], details: PyTree, run: SharedRun) -> Projectors:
        """Return the added projector minus |ψ⟩⟨ψ|. A lone trajectory omits the latter, as its score has no baseline."""
        return Projectors.of(psi, (details, 1.0), (psi, -1.0 * (run.ntraj > 1)))


class Weak(NamedTuple):
    """A problem with its weak parts held fixed, and the kicks that give their derivatives.

    Each of the `anchors` is a number that has a derivative if such a part does, and a flag for whether any is weak.
    """

    problem: Problem
    sources: list[Source]
    anchors: list[tuple[Scalar, AnyArray]]


def weak_parts(scanned: Problem, problem: Problem, grid: Grid, ntraj: float) -> Weak:
    """Find the weak rates and populations, and return them as a `Weak`. `problem` is `scanned` on the grid."""
    chance = too_rare(ntraj)
    sources: list[Source] = []
    anchors = []
    if is_traced(rates := parts_of(problem.eq)[2:]):
        limits = _limits(frozen(problem.eq), grid, span_of(problem.ts), np.asarray(chance), _sensitivities(scanned.eq))
        if (numbers := known(limits)) is None or (numbers >= 0).any():
            sources.append(WeakRates(with_rates_of(frozen(problem.eq), problem.eq), limits))
            problem = problem.with_settings(eq=with_weak_rates_held(problem.eq, limits))
            anchors.append((anchor_of(rates), sources[-1].is_needed()))
    if isinstance(start := problem.start, Mixed) and is_traced(start.probabilities, start.rho):
        limit = np.asarray(max(chance, 1e-6))
        sources.append(WeakPopulations(Mixed(start.probabilities, frozen(start.kets), start.rho), limit))
        problem = problem.replace(start=_held(start, limit))
        anchors.append((anchor_of((start.probabilities, start.rho)), sources[-1].is_needed()))
    return Weak(problem, sources, anchors)


def _held(start: Mixed, limit: AnyArray) -> Mixed:
    """Return the initial state with the derivatives of its weak populations removed."""
    if start.rho is None:
        return Mixed(start.probabilities - derivative_only(weak_part(start.probabilities, limit)), start.kets, None)
    return Mixed(start.probabilities, start.kets, start.rho - derivative_only(weak_part(start.rho, limit)))


def _sensitivities(eq: MasterEquation) -> list[Sensitivity | bool]:
    """Return the sensitivity of each rate function to the traced values, or merely whether it depends on them.

    Rates that are not a `RateVector` get one entry for all channels.
    """

    def of(rate: object) -> Sensitivity | bool:
        if isinstance(rate, Scanned) and isinstance(rate.function, Traceable) and is_traced(rate.function):
            return Sensitivity.of(rate.function)
        return rate.traced if isinstance(rate, Scanned) else is_traced(rate)

    rates = parts_of(eq)[2]
    if not isinstance(rates, RateVector):
        return [True]
    return list(map(of, rates.functions))


@Compiled
def _limits(
    eq: MasterEquation, grid: Grid, span: AnyArray, chance: AnyArray, sensitivities: list[Sensitivity | bool]
) -> Array:
    """Return the rate below which each channel jumps with less than this `chance`, or −1 where that does not matter."""
    grid = jax.tree.map(jnp.asarray, grid)
    steps = spread_steps(grid, _CHECKED_STEPS)
    few = spread_steps(grid, 4)
    ket = generic_ket(eq.dim)
    sizes = jax.lax.map(lambda i: at_step(eq, grid, i).channels(ket).squared_norm()[:, 0], few).max(0)
    if has_rate_matrix(eq):
        limit = divide(chance, span * sizes.max())
        ranks = jax.lax.map(lambda i: jnp.trace(weak_projector(at_step(eq, grid, i).rates, limit)).real, few)
        return jnp.where(ranks.max() > 0.5, limit, -1)
    limits = divide(chance, span * sizes)
    rates = abs(jax.vmap(lambda i: at_step(eq, grid, i).rates)(steps))
    times = grid.moment(steps).time
    changes = [1.0 * f + 0 * times if isinstance(f, bool) else abs(jax.vmap(f)(times)[1]) for f in sensitivities]
    held = parts_of(eq)[2]
    index = np.array(held.index if isinstance(held, RateVector) else [0])
    changes = jnp.stack(changes, axis=1)[:, index]
    is_traced_rate = np.array([f is not False for f in sensitivities])[index]
    weak = rates <= limits
    often = (weak * changes).sum(0) > _WEAK_SHARE * changes.sum(0)
    at_zero = ((rates == 0) * changes).sum(0) > 1e-6 * changes.sum(0)
    return jnp.where((often | at_zero | weak.all(0)) & is_traced_rate, limits, -1)
