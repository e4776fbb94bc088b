"""A chunk of weighted trajectories on its way through a grid: what it carries, and what it shows at each stop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import search, select
from .._numerics.types import AnyArray, Scalar, Tree
from ..core.jump_log import Log
from ..core.stepper import Batch, Stepper
from ..equation.in_time.functions import Moment, pin
from ..equation.master import channel_count, generator
from ..errors import Status
from ..kernel.starts import Streams
from ..kernel.step import Outcome
from ..measurements.controller import Control
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.step_size import BiasModel, accumulate_bias
from ..results.failure import Failure
from ..runtime.chunks import Chunking

_ROUNDING = 1e-5
"""A rate that comes down to zero may fall below it by this share of its size, as its polynomials are averaged."""


class Settings(NamedTuple):
    """What a compilation depends on, besides the chunking. With `strict`, a negative rate is a failure.

    With `counts_pace`, the column of expected jumps includes the angle of drift. `room` is for each trajectory's jumps.
    """

    strict: bool = False
    save_rho: bool = False
    gradient: str = "score"
    counts_pace: bool = False
    normalize: bool = False
    room: int = 0
    currents: bool = False


class _MeasuredRates(NamedTuple):
    """For each detector, the largest rate so far, and when it was first negative."""

    largest: Float[Array, " detectors"]
    negative_since: Float[Array, " detectors"]

    def after(self, rates: Array, time: Scalar) -> "_MeasuredRates":
        since = jnp.minimum(self.negative_since, jnp.where(rates < -_ROUNDING * self.largest, time, np.inf))
        return _MeasuredRates(jnp.maximum(self.largest, rates), since)


class Tally(NamedTuple):
    """Beside each trajectory: its step bias, expected jumps and steps before a failure, and the rate that failed."""

    bias: Array
    activity: Array
    healthy: Array
    rate: Array | None
    measured: _MeasuredRates | None
    log: Log | None
    charges: Float[Array, "detectors n"] | None
    control: Control | None


Carry: TypeAlias = tuple[Batch, Tally]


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
    bras: Complex[Array, "d n"] | None = None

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
    def stepper(self) -> Stepper:
        return Stepper.of(self.problem.backend(differentiable=self.chunking.block is not None), self.settings.gradient)

    @property
    def _measured_channels(self) -> np.ndarray:
        """Counters are detectors if they have an efficiency, or feed a policy."""
        if (detectors := self.problem.unraveling.detectors) is not None:
            return np.array(detectors.channels, int)
        counts = self.problem.feedback or self.problem.unraveling.efficiency(self.problem.eq) is not None
        return np.arange(channel_count(self.problem.eq) if counts else 0)

    def start(self) -> Carry:
        zeros = jnp.zeros(self.chunking.lanes, real_dtype())
        rates = jnp.zeros(len(self._measured_channels), real_dtype())
        return self.stepper.start(self.problem.start, self.streams), Tally(
            bias=zeros,
            activity=zeros,
            healthy=jnp.zeros(self.chunking.lanes, jnp.int32),
            rate=zeros if self.settings.strict else None,
            measured=_MeasuredRates(rates, rates + np.inf) if len(rates) else None,
            log=Log.empty(len(zeros), self.settings.room) if self.settings.room else None,
            charges=rates[:, None] * zeros if self.settings.currents else None,
            control=self.problem.feedback and self.problem.feedback.start(len(zeros)),
        )

    def _tallied(self, grid: Grid, carry: Tally, batch: Batch, outcome: Outcome, moment: Moment) -> Tally:
        j = grid.interval(moment.number)
        bias = accumulate_bias(carry.bias, outcome.pace, self.model.turns[j], self.model.stretches[j])
        if (control := carry.control) is not None:
            bias += control.bias(outcome.pace + self.model.turns[j]) * self.model.stretches[j] ** 2
            signal = outcome.clicks_by_channel(len(control.signal)).T if outcome.charges is None else outcome.charges
            control = control._replace(signal=control.signal + signal, elapsed=control.elapsed + moment.step)
        fine = jnp.isfinite(bias)
        rate = carry.rate
        if rate is not None:
            rate = jnp.where(rate < 0, rate, stop_gradient(outcome.lowest) / moment.step)
            fine &= ~(rate < 0)
        measured = carry.measured
        if measured is not None:
            rates = generator(pin(self.problem.eq, moment), moment.time).rates
            if (efficiency := self.problem.unraveling.efficiency(self.problem.eq)) is not None:
                rates *= efficiency
            measured = measured.after(*stop_gradient((rates[self._measured_channels], moment.time)))
        events = outcome.activity + (0 if outcome.diffusion is None else outcome.diffusion * self.model.collapses[j])
        activity = outcome.pace if self.settings.counts_pace else stop_gradient(events)
        log = carry.log and carry.log.after(batch, outcome, moment)
        charges = jax.tree.map(jnp.add, carry.charges, outcome.charges) if self.settings.currents else None
        return Tally(bias, carry.activity + activity, carry.healthy + fine, rate, measured, log, charges, control)

    def _turned(self, batch: Batch, tally: Tally, moment: Moment) -> Carry:
        """By half a step of the policy's amplitudes."""
        if self.problem.feedback is None or tally.control is None:
            return batch, tally
        backend = self.stepper.backend
        psi, control = self.problem.feedback.turned(tally.control, backend.decode(batch.state), moment.step / 2)
        return batch._replace(state=backend.encode(psi)), tally._replace(control=control)

    def _steered(self, grid: Grid, batch: Batch, tally: Tally, moment: Moment) -> Carry:
        """A step that begins at a save time asks the policy first."""
        if (feedback := self.problem.feedback) is None or (old := tally.control) is None:
            return batch, tally
        s = jnp.minimum(search(grid.saves, moment.number), len(grid.saves) - 1)
        is_due, decided = (
            jnp.asarray(grid.saves)[s] == moment.number,
            functools.partial(feedback.decided, t=self.problem.ts[s]),
        )
        if self.problem.method.branchless:
            control = select(is_due, decided(old), old)
        else:
            control = jax.lax.cond(is_due, decided, lambda same: same, old)
        return self._turned(batch, tally._replace(control=control), moment)

    def along(
        self,
        carry: Carry,
        grid: Grid,
        keep: Callable[[Observed], Tree],
        save_of: AnyArray | None = None,
        snapshot: Callable[[Batch, Tally, Array], PyTree] = lambda *_: None,
    ) -> tuple[Carry, Tree, PyTree]:
        """From the first stop of the grid, and what `keep` and `snapshot` make of each. `save_of` gives the save
        time of a stop.
        """
        backend = self.stepper.backend

        def save(batch: Batch, tally: Tally, s: Array) -> tuple[Tree, PyTree]:
            when = self.problem.save(s if save_of is None else save_of[s])
            measured = backend.measure(batch.state, self.problem.observables, when)
            counts = batch.mass, batch.reverse_jumps, batch.jumps, tally.bias, tally.activity, batch.score
            kets = backend.decode(batch.state).join() if self.settings.save_rho else None
            now = Observed(batch.log_weight, batch.sign, measured, *counts, kets, backend.truncation(batch.state))
            if kets is not None and (bras := backend.bras(batch.state)) is not None:
                now = now._replace(bras=bras.join())
            return keep(now), snapshot(batch, tally, measured)

        tallied = functools.partial(self._tallied, grid)
        around = {"before": functools.partial(self._steered, grid), "after": self._turned}
        batch, tally, saved = self.stepper.run(
            carry[0], grid, save, carry[1], tallied, **around, block=self.chunking.block
        )
        return (batch, tally), *saved

    def first_failure(self, last: Tally, grid: Grid) -> Failure:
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
