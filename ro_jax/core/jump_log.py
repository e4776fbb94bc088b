"""The jumps of a batch, written down as they happen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._numerics.arrays.random import START, threefry, uniform
from .._numerics.types import Scalar
from ..equation.in_time.functions import TimePoint
from ..kernel.starts import Streams
from ..kernel.step import Outcome
from ..results.run import JumpRecords


class JumpLog(NamedTuple):
    """The time, rate, weight and channel of each jump, and the number of jumps that each trajectory has made."""

    entries: Float[Array, "n room 4"]
    number: Int[Array, " n"]

    @staticmethod
    def empty(n: int, room: int) -> "JumpLog":
        return JumpLog(jnp.full((n, room, 4), jnp.nan, float), jnp.zeros(n, jnp.int32))

    def add(
        self,
        t: Scalar,
        rates: Float[Array, "slots n"],
        weights: Scalar,
        channels: Array | None,
        lanes: Array | None = None,
    ) -> "JumpLog":
        """Append some jumps. A rate of 0 is no jump. `lanes` says whose they are, as in `Few`."""
        n, room, _ = self.entries.shape
        if room == 0:
            return self
        lanes = jnp.arange(n) if lanes is None else lanes
        entries = stop_gradient(
            jnp.stack(jnp.broadcast_arrays(t, rates, weights, -1 if channels is None else channels), -1)
        )
        counts = jnp.cumsum(rates != 0, axis=0, dtype=jnp.int32)
        slots = jnp.where(rates != 0, self.number[lanes] + counts - 1, room)
        number = self.number.at[lanes].add(counts[-1], mode="drop")
        return JumpLog(self.entries.at[lanes, slots].set(entries, mode="drop"), number)

    def after(self, outcome: Outcome, moment: TimePoint, weights: Float[Array, " n"], streams: Streams) -> "JumpLog":
        """Append the jumps of one step, at whose end the trajectories have these `weights`."""
        flips = jnp.where(outcome.rates < 0, -1, 1)
        weights = weights * jnp.cumprod(flips[::-1], axis=0)[::-1] * flips
        if outcome.channels is None:
            return self.add(moment.time, outcome.rates / moment.step, weights, None)
        # Clicks get random times within their step, so that waiting times are not multiples of it. Slots come in
        # pairs, a first jump and a second, which keep their order.
        slots = jnp.arange(len(weights))[:, None]
        pairs = uniform(threefry(jnp.stack(streams.words(moment.number)), slots, START)[0])
        pairs = pairs.reshape(-1, 2, pairs.shape[-1])
        shares = jnp.where((outcome.rates[1::2] != 0)[:, None], jnp.sort(pairs, axis=1), pairs).reshape(weights.shape)
        parts = moment.time + moment.step * (shares - 0.5), outcome.clicks / moment.step, weights, outcome.channels
        return self.add(*(jnp.take_along_axis(part, jnp.argsort(shares, axis=0), axis=0) for part in parts))

    def records(self, *, by_channel: bool) -> JumpRecords:
        times, rates, weights, channels = jnp.unstack(self.entries, axis=2)
        return JumpRecords(
            times, rates, weights, self.number, jnp.nan_to_num(channels, nan=-1).astype(int) if by_channel else None
        )
