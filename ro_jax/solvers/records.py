"""Single trajectories, their jumps and their currents. They are run again from their own random streams."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import xp
from .._numerics.compiling import Compiled
from .._numerics.guarded import divide
from .._numerics.precision import complex_dtype, real_dtype
from .._numerics.random import START, threefry, uniform
from .._numerics.types import AnyArray, KeyWords, Scalar
from ..equation.functions import Moment
from ..kernel.backend import Backend
from ..kernel.starts import Streams
from ..kernel.weighted import WeightedBatch
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..results.run import JumpRecords, Trajectories
from ..runtime.chunks import Chunking
from ..runtime.loop import integrate
from .options import Options

Recorded: TypeAlias = tuple[Trajectories | None, JumpRecords | None, AnyArray | None]
"""The last are the currents."""


class Log(NamedTuple):
    """Time, rate, weight and channel of each jump."""

    entries: Float[Array, "n room 4"]
    number: Int[Array, " n"]

    @staticmethod
    def empty(n: int, room: int) -> "Log":
        return Log(jnp.full((n, room, 4), jnp.nan, float), jnp.zeros(n, jnp.int32))

    def add(self, t: Scalar, rates: Float[Array, "slots n"], weights: Scalar, channels: Array | None) -> "Log":
        """A rate of 0 is no jump."""
        n, room, _ = self.entries.shape
        if room == 0:
            return self
        entries = stop_gradient(
            jnp.stack(jnp.broadcast_arrays(t, rates, weights, -1 if channels is None else channels), -1)
        )
        counts = jnp.cumsum(rates != 0, axis=0, dtype=jnp.int32)
        slots = jnp.where(rates != 0, self.number + counts - 1, room)
        return Log(self.entries.at[jnp.arange(n), slots].set(entries, mode="drop"), self.number + counts[-1])

    def records(self, *, by_channel: bool) -> JumpRecords:
        times, rates, weights, channels = jnp.unstack(self.entries, axis=2)
        return JumpRecords(
            times, rates, weights, self.number, jnp.nan_to_num(channels, nan=-1).astype(int) if by_channel else None
        )


class Snapshot(NamedTuple):
    """Some trajectories at a save time, with the trajectories last."""

    kets: AnyArray
    weights: AnyArray
    expect: AnyArray

    @staticmethod
    def of(
        problem: Problem, backend: Backend[PyTree], state: PyTree, weights: Array, s: Array, *, with_kets: bool = True
    ) -> "Snapshot":
        """Kets that are not wanted, or too long to write out, get the length 0."""
        observables = problem.observables
        with_kets = with_kets and backend.has_kets
        kets = backend.decode(state).join() if with_kets else jnp.zeros((0, len(weights)), complex_dtype())
        return Snapshot(kets, weights, observables.layout.join(backend.measure(state, observables, problem.save(s))))

    def over_time(self) -> Trajectories:
        """From snapshots that are stacked over the save times."""
        return Trajectories(self.kets.transpose(2, 0, 1), self.weights.T, self.expect.transpose(2, 1, 0))


def _spread(parts: list[Any], streams: Streams, moment: Moment) -> list[Any]:
    """Jumps get random times within their step, so that waiting times are not multiples of it.

    Slots come in pairs, a first jump and a second, which keep their order.
    """
    slots = jnp.arange(len(parts[1]))[:, None]
    shares = uniform(threefry(jnp.stack(streams.words(moment.number)), slots, START)[0])
    pairs = shares.reshape(-1, 2, shares.shape[-1])
    twice = (parts[1][1::2] != 0)[:, None]
    shares = jnp.where(twice, jnp.sort(pairs, axis=1), pairs).reshape(shares.shape)
    order = jnp.argsort(shares, axis=0)
    return [jnp.take_along_axis(part, order, axis=0) for part in (parts[0] + moment.step * (shares - 0.5), *parts[1:])]


class _Wanted(NamedTuple):
    kets: bool
    jumps: int
    currents: bool


class _Carry(NamedTuple):
    batch: WeightedBatch
    log: Log
    charges: Float[Array, "detectors n"] | None


def _currents(charges: Float[Array, "times detectors n"], ts: AnyArray) -> Float[Array, "n detectors intervals"]:
    return divide(jnp.diff(charges.T), jnp.diff(ts))


def _record_chunk(
    problem: Problem, grid: Grid, key: KeyWords, first: Array, chunking: Chunking, gradient: str, wanted: _Wanted
) -> Recorded:
    backend = problem.backend(differentiable=chunking.block is not None)
    by_channel = problem.phi.jumps_by() == "channel"
    streams = Streams(key, first + jnp.arange(chunking.lanes, dtype=jnp.uint32))

    def step(carry: _Carry, moment: Moment) -> _Carry:
        batch, outcome = carry.batch.step(backend, streams, moment, gradient)
        flips = jnp.where(outcome.rates < 0, -1, 1)
        weights = batch.weight * jnp.cumprod(flips[::-1], axis=0)[::-1] * flips
        parts = [moment.time + 0 * weights, outcome.rates / moment.step, weights, outcome.channels]
        if by_channel:
            parts = _spread(parts, streams, moment)
        return _Carry(batch, carry.log.add(*parts), jax.tree.map(jnp.add, carry.charges, outcome.charges))

    def record(carry: _Carry, s: Array) -> tuple[Snapshot, Array | None] | None:
        if not (wanted.kets or wanted.currents):
            return None
        batch = carry.batch
        # Multiplying the weight by 1 + score makes the derivative of any weighted mean unbiased.
        weight = batch.weight * (1 + batch.score)
        snapshot = Snapshot.of(problem, backend, batch.state, weight, s, with_kets=wanted.kets)
        return snapshot, carry.charges if wanted.currents else None

    detectors = problem.phi.detectors()
    charges = None if detectors is None else jnp.zeros((len(detectors.channels), chunking.lanes), real_dtype())
    batch = WeightedBatch.start(backend, problem.start, streams)
    last, kept = integrate(
        step, record, _Carry(batch, Log.empty(chunking.lanes, wanted.jumps), charges), grid, chunking.block
    )
    snapshots, charges = kept or (None, None)
    return (
        None if snapshots is None else snapshots.over_time(),
        last.log.records(by_channel=by_channel) if wanted.jumps else None,
        None if charges is None else _currents(charges, problem.ts),
    )


@Compiled
def _record_chunks(
    problem: Problem, grid: Grid, key: KeyWords, firsts: AnyArray, chunking: Chunking, gradient: str, wanted: _Wanted
) -> Recorded:
    parts = jax.lax.map(lambda first: _record_chunk(problem, grid, key, first, chunking, gradient, wanted), firsts)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), parts)


def record_trajectories(
    problem: Problem, grid: Grid, key: KeyWords, chunking: Chunking, gradient: str, options: Options, ntraj: int
) -> Recorded:
    """The first trajectories of a run that has made `ntraj`."""
    count = int(min(options.recorded, ntraj))
    if count == 0:
        return None, None, None
    chunking = chunking._replace(lanes=min(chunking.lanes, count))
    wanted = _Wanted(bool(options.save_trajectories), options.save_jumps, bool(options.save_currents))
    firsts = np.arange(0, count, chunking.lanes, dtype=np.uint32)
    # A traced run would compile every call anew, so it makes one. Otherwise their number must not be compiled in.
    calls = firsts[:, None] if chunking.block is None else firsts[None]
    parts = [_record_chunks(problem, grid, key, some, chunking, gradient, wanted) for some in calls]
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves)[:count], *parts)
