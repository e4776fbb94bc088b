"""A chunk of weighted trajectories on its way through a grid: what it carries, and what it shows at each stop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.precision import real_dtype
from .._numerics.types import AnyArray, Scalar, Tree
from ..equation.functions import Moment, pin
from ..equation.master import generator
from ..errors import Status
from ..kernel.backend import Backend
from ..kernel.starts import Streams
from ..kernel.weighted import WeightedBatch
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.step_size import BiasModel, accumulate_bias
from ..results.failure import Failure
from ..runtime.chunks import Chunking
from ..runtime.loop import integrate

_ROUNDING = 1e-5
"""A rate that comes down to zero may fall below it by this share of its size, as its polynomials are averaged."""


class Settings(NamedTuple):
    """What a compilation depends on, besides the chunking. With `strict`, a negative rate is a failure.

    With `counts_pace`, the column of expected jumps includes the angle of drift.
    """

    strict: bool = False
    save_rho: bool = False
    gradient: str = "score"
    counts_pace: bool = False
    normalize: bool = False


class _MeasuredRates(NamedTuple):
    """For each detector, the largest rate so far, and when it was first negative."""

    largest: Float[Array, " detectors"]
    negative_since: Float[Array, " detectors"]

    def after(self, rates: Array, time: Scalar) -> "_MeasuredRates":
        since = jnp.minimum(self.negative_since, jnp.where(rates < -_ROUNDING * self.largest, time, np.inf))
        return _MeasuredRates(jnp.maximum(self.largest, rates), since)


class Carry(NamedTuple):
    """Beside each trajectory: its step bias, expected jumps and steps before a failure, and the rate that failed."""

    batch: WeightedBatch
    bias: Array
    activity: Array
    healthy: Array
    rate: Array | None
    measured: _MeasuredRates | None


class Observed(NamedTuple):
    """The trajectories at one time."""

    log_weight: Float[Array, " n"]
    sign: Float[Array, " n"]
    measured: Float[Array, "rows n"]
    mass: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    jumps: Float[Array, " n"]
    bias: Float[Array, " n"]
    activity: Float[Array, " n"]
    score: Float[Array, " n"]
    kets: Complex[Array, "d n"] | None
    truncation: Float[Array, "2 n"] | None

    def weight_since(self, earlier: "Observed | None") -> Float[Array, " n"]:
        if earlier is None:
            return self.sign * jnp.exp(self.log_weight)
        return self.sign * earlier.sign * jnp.exp(self.log_weight - earlier.log_weight)


@dataclasses.dataclass(frozen=True)
class Walk:
    streams: Streams
    valid: Array
    chunking: Chunking
    problem: Problem
    model: BiasModel
    settings: Settings

    @property
    def backend(self) -> Backend[PyTree]:
        return self.problem.backend(differentiable=self.chunking.block is not None)

    @property
    def _measured_channels(self) -> np.ndarray:
        detectors = self.problem.phi.detectors()
        return np.array(() if detectors is None else detectors.channels, int)

    def start(self) -> Carry:
        zeros = jnp.zeros(self.chunking.lanes, real_dtype())
        rates = jnp.zeros(len(self._measured_channels), real_dtype())
        return Carry(
            WeightedBatch.start(self.backend, self.problem.start, self.streams),
            bias=zeros,
            activity=zeros,
            healthy=jnp.zeros(self.chunking.lanes, jnp.int32),
            rate=zeros if self.settings.strict else None,
            measured=_MeasuredRates(rates, rates + np.inf) if len(rates) else None,
        )

    def _step(self, grid: Grid, carry: Carry, moment: Moment) -> Carry:
        batch, outcome = carry.batch.step(self.backend, self.streams, moment, self.settings.gradient)
        j = grid.interval(moment.number)
        bias = accumulate_bias(carry.bias, outcome.pace, self.model.turns[j], self.model.stretches[j])
        fine = jnp.isfinite(bias)
        rate = carry.rate
        if rate is not None:
            rate = jnp.where(rate < 0, rate, stop_gradient(outcome.lowest) / moment.step)
            fine &= ~(rate < 0)
        measured = carry.measured
        if measured is not None:
            rates = generator(pin(self.problem.eq, moment), moment.time).rates
            measured = measured.after(*stop_gradient((rates[self._measured_channels], moment.time)))
        events = outcome.activity + (0 if outcome.diffusion is None else outcome.diffusion * self.model.collapses[j])
        activity = outcome.pace if self.settings.counts_pace else stop_gradient(events)
        return Carry(batch, bias, carry.activity + activity, carry.healthy + fine, rate, measured)

    def along(
        self, carry: Carry, grid: Grid, keep: Callable[[Observed], Tree], save_of: AnyArray | None = None
    ) -> tuple[Carry, Tree]:
        """From the first stop of the grid, and what `keep` makes of each. `save_of` gives the save time of a stop."""
        backend = self.backend

        def record(carry: Carry, s: Array) -> Tree:
            batch = carry.batch
            save = self.problem.save(s if save_of is None else save_of[s])
            measured = backend.measure(batch.state, self.problem.observables, save)
            counts = batch.mass, batch.reverse_jumps, batch.jumps, carry.bias, carry.activity, batch.score
            kets = backend.decode(batch.state).join() if self.settings.save_rho else None
            truncation = backend.truncation(batch.state)
            return keep(Observed(batch.log_weight, batch.sign, measured, *counts, kets, truncation))

        return integrate(functools.partial(self._step, grid), record, carry, grid, self.chunking.block)

    def first_failure(self, last: Carry, grid: Grid) -> Failure:
        healthy = jnp.where(self.valid, last.healthy, grid.steps)
        lane = jnp.argmin(healthy)
        failed = healthy[lane] < grid.steps
        when = grid.moment(healthy[lane]).time
        rate = jnp.zeros((), real_dtype()) if last.rate is None else last.rate[lane]
        failure = Failure.where(failed & (rate < 0), Status.NEGATIVE_RATE, when, rate)
        failure = failure.earliest(Failure.where(failed, Status.NOT_FINITE, when, rate))
        if last.measured is None:
            return failure
        times = last.measured.negative_since
        channel = jnp.asarray(self._measured_channels, real_dtype())[times.argmin()]
        return failure.earliest(Failure.where(times.min() < np.inf, Status.NOT_MEASURABLE, times.min(), channel))


def follow(
    streams: Streams,
    valid: Array,
    chunking: Chunking,
    problem: Problem,
    grid: Grid,
    model: BiasModel,
    settings: Settings,
    keep: Callable[[Observed], Tree],
    save_of: AnyArray | None = None,
) -> tuple[Tree, Failure]:
    """A whole walk: what was kept, and the first failure."""
    walk = Walk(streams, valid, chunking, problem, model, settings)
    last, kept = walk.along(walk.start(), grid, keep, save_of)
    return kept, walk.first_failure(last, grid)
