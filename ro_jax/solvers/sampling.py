"""One chunk of weighted trajectories, reduced on the device to sums at the save times."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._numerics.precision import real_dtype
from .._numerics.reim import matmul
from .._numerics.tracing import namespace
from .._numerics.types import AnyArray
from ..equation.functions import Moment
from ..errors import Status
from ..kernel.choice import backend_for
from ..kernel.weighted import Streams, WeightedBatch
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.step_size import BiasModel, accumulate_bias
from ..results.failure import Failure
from ..results.statistics import Moments, mean_and_squares
from ..runtime.checkpoints import Stored
from ..runtime.chunks import Chunking
from ..runtime.loop import integrate

MASS, REVERSE_JUMPS, JUMPS, SQUARED_WEIGHT, BIAS, ACTIVITY, WEIGHT, OBSERVABLES = range(8)


class Settings(NamedTuple):
    """What a compilation depends on, besides the chunking. With `strict`, a negative rate is a failure.

    With `counts_pace`, the column of expected jumps includes the angle of drift.
    """

    strict: bool = False
    save_rho: bool = False
    gradient: str = "score"
    counts_pace: bool = False


class Scored(NamedTuple):
    """Means that are zero, with the derivatives that the likelihood-ratio term needs."""

    columns: AnyArray
    """Of value × score."""
    rho: AnyArray | None
    score: AnyArray


class Totals(NamedTuple):
    """`moments` has a row for each save time and the columns named above. The extremes are those of the observables."""

    moments: Moments
    rho: AnyArray | None
    scored: Scored | None
    failure: Failure
    lowest: AnyArray
    highest: AnyArray

    def merge(self, other: "Totals") -> "Totals":
        xp = namespace(self, other)
        moments = self.moments.merge(other.moments)
        share = other.moments.count / xp.maximum(moments.count, 1)
        rho, scored = jax.tree.map(lambda a, b: a + share * (b - a), (self.rho, self.scored), (other.rho, other.scored))
        extremes = xp.minimum(self.lowest, other.lowest), xp.maximum(self.highest, other.highest)
        return Totals(moments, rho, scored, self.failure.earliest(other.failure), *extremes)

    def emptied(self) -> "Totals":
        never = self.failure._replace(time=self.failure.time + np.inf)
        return self._replace(failure=never, lowest=self.lowest + np.inf, highest=self.highest - np.inf)

    def with_score(self) -> tuple[AnyArray, AnyArray | None]:
        """The means and ρ, with the likelihood-ratio term. Each trajectory's baseline is the others' mean."""
        means = self.moments.mean, self.rho
        n = self.moments.count
        if (scored := self.scored) is None:
            return means

        def corrected(mean: Array, product: Array) -> Array:
            baseline = stop_gradient(mean) * scored.score.reshape(-1, *[1] * (mean.ndim - 1))
            return mean + jnp.where(n > 1, n / jnp.maximum(n - 1, 1) * (product - baseline), product)

        return jax.tree.map(corrected, means, (scored.columns, scored.rho))


class _Carry(NamedTuple):
    """Beside each trajectory: its step bias, its expected jumps, its steps before a failure, and the rate that failed."""

    batch: WeightedBatch
    bias: Array
    activity: Array
    healthy: Array
    rate: Array | None


def sample_chunk(
    streams: Streams,
    valid: Array,
    chunking: Chunking,
    problem: Problem,
    grid: Grid,
    model: BiasModel,
    settings: Settings,
) -> Totals:
    backend = backend_for(problem.eq, problem.phi, differentiable=chunking.block is not None)
    count = valid.sum().astype(real_dtype())
    share = valid / jnp.maximum(count, 1)

    def step(carry: _Carry, moment: Moment) -> _Carry:
        batch, outcome = carry.batch.step(backend, streams, moment, settings.gradient)
        j = grid.interval(moment.number)
        bias = accumulate_bias(carry.bias, outcome.pace, model.turns[j], model.stretches[j])
        fine = jnp.isfinite(bias)
        rate = carry.rate
        if rate is not None:
            rate = jnp.where(rate < 0, rate, stop_gradient(outcome.lowest) / moment.step)
            fine &= ~(rate < 0)
        activity = outcome.pace if settings.counts_pace else stop_gradient(outcome.activity)
        return _Carry(batch, bias, carry.activity + activity, carry.healthy + fine, rate)

    def density(factors: Array, kets: Array) -> Array | None:
        kets = jnp.where(valid, kets, 0)
        return matmul(kets * jnp.where(valid, factors * share, 0), kets.conj().T) if settings.save_rho else None

    def record(carry: _Carry, s: Array) -> Totals:
        batch = carry.batch
        psi = backend.decode(batch.state)
        weight = batch.weight
        measured = weight * problem.observables.measure(psi, problem.save(s))
        columns = [batch.mass, batch.reverse_jumps, batch.jumps, weight**2, carry.bias, carry.activity, weight]
        values = jnp.concatenate([jnp.stack(columns), measured])
        scored = None
        if backend.differentiable:
            fixed, fixed_weight, kets = stop_gradient((jnp.where(valid, values, 0), weight, psi.join()))
            products = (fixed * batch.score * share).sum(1)
            scored = Scored(products, density(fixed_weight * batch.score, kets), (batch.score * share).sum())
        measured = stop_gradient(measured)
        extremes = jnp.where(valid, measured, np.inf).min(1), jnp.where(valid, measured, -np.inf).max(1)
        moments = Moments(count, *mean_and_squares(values, valid))
        return Totals(moments, density(weight, psi.join()), scored, cast(Failure, None), *extremes)

    zeros = jnp.zeros(chunking.lanes, real_dtype())
    batch = WeightedBatch.start(backend, problem.start, streams)
    start = _Carry(batch, zeros, zeros, jnp.zeros(chunking.lanes, jnp.int32), zeros if settings.strict else None)
    last, totals = integrate(step, record, start, grid, chunking.block)
    return totals._replace(moments=totals.moments._replace(count=count), failure=_first_failure(last, valid, grid))


def _first_failure(last: _Carry, valid: Array, grid: Grid) -> Failure:
    healthy = jnp.where(valid, last.healthy, grid.steps)
    lane = jnp.argmin(healthy)
    failed = healthy[lane] < grid.steps
    when = grid.moment(healthy[lane]).time
    rate = jnp.zeros((), real_dtype()) if last.rate is None else last.rate[lane]
    negative = Failure.where(failed & (rate < 0), Status.NEGATIVE_RATE, when, rate)
    return negative.earliest(Failure.where(failed, Status.NOT_FINITE, when, rate))


def restore_totals(stored: Stored, template: Totals) -> Totals:
    """Format 1 lacks the extremes and two columns. Jumps stand in for the expected jumps, and 1 for the weight."""
    if stored.version > 1:
        return stored.state(template)
    narrow = np.delete(template.moments.mean, [ACTIVITY, WEIGHT], axis=1)
    old, rho, failure = stored.state((Moments(0.0, narrow, narrow), template.rho, template.failure))
    added = np.column_stack([old.mean[:, JUMPS], np.ones(len(narrow))])
    mean = np.insert(old.mean, [ACTIVITY] * 2, added, axis=1)
    moments = Moments(old.count, mean, np.insert(old.squares, [ACTIVITY] * 2, 0, axis=1))
    return Totals(moments, rho, None, failure, mean[:, OBSERVABLES:], mean[:, OBSERVABLES:])
