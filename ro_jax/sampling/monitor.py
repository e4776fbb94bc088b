"""Watches each trajectory's steps for their bias, for the random events that were to be expected, and for failure."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from .._numerics.machine.precision import real_dtype
from .._numerics.types import Scalar
from ..core.stepper import Stepper
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import channel_count, generator
from ..errors import Status
from ..execution.grid import Grid
from ..kernel.step import Outcome
from ..planning.problem import Problem
from ..planning.step_size import BiasModel, accumulate_bias
from ..results.failure import Failure

_ROUNDING = 1e-5
"""A rate that comes down to zero may fall below it by this share of its size, as its polynomials are averaged."""


class _MeasuredRates(NamedTuple):
    """For each measured channel, the largest rate so far, and the time at which it was first negative."""

    largest: Float[Array, " channels"]
    negative_since: Float[Array, " channels"]

    def after(self, rates: Array, time: Scalar) -> "_MeasuredRates":
        since = jnp.minimum(self.negative_since, jnp.where(rates < -_ROUNDING * self.largest, time, np.inf))
        return _MeasuredRates(jnp.maximum(self.largest, rates), since)


class Diagnostics(NamedTuple):
    """What a `Monitor` has seen of each trajectory so far."""

    step_bias: Float[Array, " n"]
    expected_jumps: Float[Array, " n"]
    healthy_steps: Int[Array, " n"]
    """The number of steps before its first failure."""
    negative_rate: Float[Array, " n"] | None
    """The first negative rate, or zero, if those are forbidden."""
    measured: _MeasuredRates | None


class Monitor(eqx.Module):
    """No detector can measure a negative rate, so one in a channel among `measured_channels` is a failure."""

    model: BiasModel
    forbids_negative_rates: bool = eqx.field(static=True, default=False)
    measured_channels: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, problem: Problem, model: BiasModel, *, forbids_negative_rates: bool = False) -> "Monitor":
        """Photon counters count as detectors if they have an efficiency, or feed a policy."""
        stepper = problem.stepper
        counts = problem.feedback is not None or stepper.efficiency is not None
        channels = (
            range(channel_count(problem.eq) * counts) if stepper.detectors is None else stepper.detectors.channels
        )
        return cls(model, forbids_negative_rates, tuple(channels))

    def start(self, n: int) -> Diagnostics:
        zeros, rates = jnp.zeros(n, real_dtype()), jnp.zeros(len(self.measured_channels), real_dtype())
        return Diagnostics(
            step_bias=zeros,
            expected_jumps=zeros,
            healthy_steps=jnp.zeros(n, jnp.int32),
            negative_rate=zeros if self.forbids_negative_rates else None,
            measured=_MeasuredRates(rates, rates + np.inf) if self.measured_channels else None,
        )

    def events(self, outcome: Outcome, interval: Array) -> Float[Array, " n"]:
        """The expected jumps in a step, with the share of a detector's back-action that may come as one large event."""
        collapses = 0 if outcome.diffusion is None else outcome.diffusion * self.model.collapses[interval]
        return stop_gradient(outcome.expected_jumps + collapses)

    def after(
        self, so_far: Diagnostics, stepper: Stepper, grid: Grid, moment: TimePoint, outcome: Outcome
    ) -> Diagnostics:
        """Add one step."""
        interval = jnp.asarray(grid.interval(moment.number))
        angle, stretch = self.model.angles[interval], self.model.stretches[interval]
        bias = accumulate_bias(so_far.step_bias, outcome.pace, angle, stretch)
        if outcome.split_off is not None:
            bias += outcome.split_off.bias(outcome.pace + angle) * stretch**2
        is_healthy = jnp.isfinite(bias)

        if (rate := so_far.negative_rate) is not None:
            rate = jnp.where(rate < 0, rate, stop_gradient(outcome.lowest) / moment.step)
            is_healthy &= ~(rate < 0)
        if (measured := so_far.measured) is not None:
            rates = generator(pin(stepper.eq, moment), moment.time).rates
            rates = rates if stepper.efficiency is None else rates * stepper.efficiency
            measured = measured.after(*stop_gradient((rates[np.array(self.measured_channels)], moment.time)))
        events = so_far.expected_jumps + self.events(outcome, interval)
        return Diagnostics(bias, events, so_far.healthy_steps + is_healthy, rate, measured)

    def first_failure(self, last: Diagnostics, grid: Grid, valid: Bool[Array, " n"]) -> Failure:
        healthy_steps = jnp.where(valid, last.healthy_steps, grid.steps)
        lane = jnp.argmin(healthy_steps)
        has_failed, when = healthy_steps[lane] < grid.steps, grid.moment(healthy_steps[lane]).time
        rate = jnp.zeros((), real_dtype()) if last.negative_rate is None else last.negative_rate[lane]
        failure = Failure.where(has_failed & (rate < 0), Status.NEGATIVE_RATE, when, rate)
        failure = failure.earliest(Failure.where(has_failed, Status.NOT_FINITE, when, rate))
        if last.measured is None:
            return failure
        times = last.measured.negative_since
        channel = jnp.asarray(self.measured_channels, real_dtype())[times.argmin()]
        return failure.earliest(Failure.where(times.min() < np.inf, Status.NOT_MEASURABLE, times.min(), channel))
