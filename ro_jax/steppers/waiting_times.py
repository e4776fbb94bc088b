"""The stepper of `ro.phi.Counting` where the equation is constant in pieces. It draws the time of each jump exactly."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays.random import rescrambled, threefry, uniform
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Scalar
from ..core.jump_log import JumpLog
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.states import Mixed, Start
from ..errors import Status
from ..execution.chunks import Tuning
from ..kernel.starts import Chunk, draw_index, draw_kets
from ..kernel.step import Outcome
from ..kernel.waiting import Click, DecayingKets, Ladder, across, inner
from ..results.failure import Failure

_LANES = 512
"""A chunk of this size fills the groups of those that jump. Idle lanes cost only the one product an interval."""
_MOST_JUMPS, _BURST = 1e9, 2000
"""A chunk cannot be interrupted, and takes minutes for so many jumps. It gives up as soon as a trajectory is a burst
ahead of that pace. The rates alone cannot tell, since a trajectory may fall into a dark state.
"""


class Tables(NamedTuple):
    """A ladder and its tick for each distinct equation, and a propagator for each time that one lasts."""

    ladders: Ladder
    ticks: Float[AnyArray, " ladders"]
    propagators: Float[AnyArray, "propagators 2d 2d"]
    ladder_of_step: Int[AnyArray, " steps"]
    propagator_of_step: Int[AnyArray, " steps"]
    ends: Float[AnyArray, " 2"]
    """The first and the last time of the run."""


class _States(NamedTuple):
    decaying: DecayingKets
    most_jumps: Float[Array, ""]
    """The limit on the jumps of one trajectory in the whole run."""
    expected_jumps: Float[Array, " n"]


class WaitingTimeStepper(Stepper):
    """One step crosses a whole interval on which the equation is constant, with any number of jumps.

    It runs on the `tables` alone, and so takes only the steps for which they were made. With `chances_of_no_jump`,
    one for each ket of the start, every trajectory is drawn on the condition that it jumps at least once.
    """

    tables: Tables
    counter_efficiency: Float[AnyArray, " m"] | None = None
    chances_of_no_jump: Float[AnyArray, " k"] | None = None

    @property
    def by_channel(self) -> bool:
        return True

    def first_states(self, start: Start, chunk: Chunk) -> tuple[_States, Array]:
        """A trajectory jumps when its squared norm has fallen to its threshold. That of an idle lane is zero."""
        streams, valid = chunk
        psi, zeros = draw_kets(start, streams)[0], jnp.zeros(len(valid), real_dtype())
        lowest = 0
        if self.chances_of_no_jump is not None:
            lowest = self.chances_of_no_jump[draw_index(cast(Mixed, start).probabilities, streams)[0]]
        thresholds = valid * (lowest + (1 - lowest) * uniform(threefry(streams.key, streams.numbers, 0)[0]))
        kets = DecayingKets(jnp.concatenate([*psi]).T, thresholds, zeros, zeros.astype(jnp.int32), streams.numbers)
        return _States(kets, _MOST_JUMPS / jnp.clip(valid.sum(), 1, _LANES).astype(real_dtype()), zeros), zeros

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        tables, (before, most_jumps, expected_before) = self.tables, batch.state
        which = tables.ladder_of_step[batch.steps]
        ladder, tick = jax.tree.map(lambda part: part[which if len(part) > 1 else 0], (tables.ladders, tables.ticks))
        propagator = tables.propagators[tables.propagator_of_step[batch.steps]]

        def note(log: JumpLog | None, click: Click) -> JumpLog | None:
            efficiency = self.counter_efficiency
            is_seen = efficiency is None or rescrambled(click.bits) <= efficiency[click.channels]
            rates = (is_seen * click.rates / tick)[None]
            return log and log.add(t + dt - click.left * tick, rates, 1.0, click.channels, click.lanes)

        def allowed_jumps(ticks_left: Array) -> Array:
            first, last = tables.ends
            return _BURST + most_jumps * (t + dt - ticks_left * tick - first) / (last - first)

        after, log = across(
            ladder, propagator, dt / tick, batch.streams.key, before, batch.log, note, allowed_jumps, self.execution
        )
        # Since the last jump, the expected jumps are the fall of the logarithm of the squared norm.
        expected = jnp.maximum(after.spent - jnp.log(inner(after.kets, after.kets)), 0)
        outcome = Outcome.of_jumps(after.jumps - before.jumps, expected - expected_before)
        return batch._replace(log=log).with_outcome(_States(after, most_jumps, expected), outcome), StepInfo.of(
            outcome, dt, 0
        )

    def decode(self, states: _States) -> ReIm:
        kets = states.decaying.kets
        return ReIm(*jnp.split(kets.T * jax.lax.rsqrt(inner(kets, kets)), 2))

    def failure(self, batch: Batch) -> Failure:
        decaying, most_jumps, _ = batch.state
        return Failure.where(jnp.isinf(decaying.spent[0]), Status.TOO_MANY_STEPS, most_jumps - np.inf, most_jumps)

    def tuning(self, rows: int) -> Tuning:
        d = self.tables.propagators.shape[-1] // 2
        lanes = _LANES if d <= 256 else _LANES // 4
        return Tuning(2 * d, workspace=4 * d * (rows + 4), least_lanes=lanes, cpu_lanes=lanes)
