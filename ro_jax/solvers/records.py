"""Single trajectories and their jumps. They are run again from their own random streams."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from .._numerics.reim import ReIm
from .._numerics.tracing import namespace
from .._numerics.types import AnyArray, KeyWords, Scalar
from ..equation.functions import Moment
from ..kernel.choice import backend_for
from ..kernel.weighted import Streams, WeightedBatch
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..results.run import JumpRecords, Trajectories
from ..runtime.chunks import Chunking
from ..runtime.loop import integrate
from .sampling import Settings


class Wanted(NamedTuple):
    """How many trajectories to record, whether with their kets, and with room for how many jumps."""

    count: int = 0
    kets: bool = False
    room: int = 0


class Kept(NamedTuple):
    trajectories: Trajectories | None = None
    jumps: JumpRecords | None = None


class Log(NamedTuple):
    """Time, rate and weight of each jump."""

    entries: Float[Array, "n room 3"]
    number: Int[Array, " n"]

    @staticmethod
    def empty(n: int, room: int) -> "Log":
        return Log(jnp.full((n, room, 3), jnp.nan, float), jnp.zeros(n, jnp.int32))

    def add(self, t: Scalar, rate: Array, weight: Scalar) -> "Log":
        n, room, _ = self.entries.shape
        if room == 0:
            return self
        entry = stop_gradient(jnp.stack(jnp.broadcast_arrays(t, rate, weight), axis=1))
        slot = jnp.where(rate != 0, self.number, room)
        return Log(self.entries.at[jnp.arange(n), slot].set(entry, mode="drop"), self.number + (rate != 0))

    def records(self) -> JumpRecords:
        return JumpRecords(self.entries[..., 0], self.entries[..., 1], self.entries[..., 2], self.number)


class Snapshot(NamedTuple):
    """Some trajectories at a save time, with the trajectories last."""

    kets: AnyArray
    weights: AnyArray
    expect: AnyArray

    @staticmethod
    def of(problem: Problem, psi: ReIm, weights: Array, s: Array) -> "Snapshot":
        observables = problem.observables
        return Snapshot(psi.join(), weights, observables.layout.join(observables.measure(psi, problem.save(s))))

    def over_time(self) -> Trajectories:
        """From snapshots that are stacked over the save times."""
        return Trajectories(self.kets.transpose(2, 0, 1), self.weights.T, self.expect.transpose(2, 1, 0))


@eqx.filter_jit
def _record_chunk(
    problem: Problem, grid: Grid, key: KeyWords, first: Array, chunking: Chunking, gradient: str, wanted: Wanted
) -> Kept:
    backend = backend_for(problem.eq, problem.phi, differentiable=chunking.block is not None)
    streams = Streams(key, first + jnp.arange(chunking.lanes, dtype=jnp.uint32))

    def step(carry: tuple[WeightedBatch, Log], moment: Moment) -> tuple[WeightedBatch, Log]:
        batch, outcome = carry[0].step(backend, streams, moment, gradient)
        between = batch.weight * jnp.where(outcome.second < 0, -1, 1)
        log = carry[1].add(moment.time, outcome.first / moment.step, between)
        return batch, log.add(moment.time, outcome.second / moment.step, batch.weight)

    def record(carry: tuple[WeightedBatch, Log], s: Array) -> Snapshot | None:
        batch = carry[0]
        # Multiplying the weight by 1 + score makes the derivative of any weighted mean unbiased.
        weight = batch.weight * (1 + batch.score)
        return Snapshot.of(problem, backend.decode(batch.state), weight, s) if wanted.kets else None

    start = WeightedBatch.start(backend, problem.start, streams), Log.empty(chunking.lanes, wanted.room)
    (_, log), snapshots = integrate(step, record, start, grid, chunking.block)
    return Kept(None if snapshots is None else snapshots.over_time(), log.records() if wanted.room else None)


def record_trajectories(
    problem: Problem, grid: Grid, key: KeyWords, chunking: Chunking, settings: Settings, wanted: Wanted
) -> Kept:
    """The first trajectories of a run."""
    if wanted.count == 0:
        return Kept()
    chunking = chunking._replace(lanes=min(chunking.lanes, wanted.count))
    parts = [
        _record_chunk(problem, grid, key, jnp.uint32(first), chunking, settings.gradient, wanted._replace(count=0))
        for first in range(0, wanted.count, chunking.lanes)
    ]
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves)[: wanted.count], *parts)
