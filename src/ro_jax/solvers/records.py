"""Single trajectories and their jumps. They are run again from their own random streams."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._tracing import namespace
from ..equation.split import Split
from ..kernel.stepper import Stepper
from .grid import Grid
from .loop import integrate
from .problem import Problem
from .result import JumpRecords, Trajectories
from .sampling import Settings
from .walkers import Walkers


class Wanted(NamedTuple):
    """How many trajectories to record, whether with their kets, and with room for how many jumps."""

    count: int
    kets: bool
    room: int


class Log(NamedTuple):
    """Time, rate and weight of each jump, of shape (n, room, 3)."""

    entries: Array
    count: Array

    @staticmethod
    def empty(n: int, room: int) -> "Log":
        return Log(jnp.full((n, room, 3), jnp.nan, float), jnp.zeros(n, jnp.int32))

    def add(self, t: Array, rate: Array, weight: Any) -> "Log":
        n, room, _ = self.entries.shape
        if room == 0:
            return self
        entry = stop_gradient(jnp.stack(jnp.broadcast_arrays(t, rate, weight), axis=1))
        slot = jnp.where(rate != 0, self.count, room)
        return Log(self.entries.at[jnp.arange(n), slot].set(entry, mode="drop"), self.count + (rate != 0))

    def records(self) -> JumpRecords:
        return JumpRecords(self.entries[..., 0], self.entries[..., 1], self.entries[..., 2], self.count)


def snapshot(problem: Problem, psi: Split, weight: Array, s: Array) -> tuple[Array, Array, Array]:
    observables = problem.observables
    return psi.join(), weight, observables.join(observables.measure(psi, problem.ts[s]))


def as_trajectories(snapshots: Any) -> Trajectories:
    kets, weights, expect = snapshots
    return Trajectories(kets.transpose(2, 0, 1), weights.T, expect.transpose(2, 1, 0))


@eqx.filter_jit
def _record_chunk(problem: Problem, grid: Grid, key: Array, first: Array, settings: Settings, wanted: Wanted) -> Any:
    stepper = Stepper(problem.eq, problem.phi, settings.block is not None)
    numbers = first + jnp.arange(settings.lanes, dtype=jnp.uint32)

    def step(carry: tuple[Walkers, Log], i: Array, t: Array, h: Array) -> tuple[Walkers, Log]:
        walkers, outcome = carry[0].step(stepper, key, numbers, i, t, h, settings.gradient)
        between = walkers.weight * jnp.where(outcome.second < 0, -1, 1)
        return walkers, carry[1].add(t, outcome.first / h, between).add(t, outcome.second / h, walkers.weight)

    def record(carry: tuple[Walkers, Log], s: Array) -> Any:
        # Multiplying the weight by 1 + score makes the derivative of any weighted mean unbiased.
        weight = carry[0].weight * (1 + carry[0].score)
        return snapshot(problem, stepper.decode(carry[0].state), weight, s) if wanted.kets else None

    start = Walkers.start(stepper, problem.start, key, numbers), Log.empty(settings.lanes, wanted.room)
    (_, log), snapshots = integrate(step, record, start, grid, settings.block)
    return as_trajectories(snapshots) if wanted.kets else None, log.records() if wanted.room else None


def record(problem: Problem, grid: Grid, key: Any, settings: Settings, wanted: Wanted) -> Any:
    """`Trajectories` and `JumpRecords` of the first trajectories; None for what is not wanted."""
    if wanted.count == 0:
        return None, None
    settings = settings._replace(lanes=min(settings.lanes, wanted.count))
    parts = [
        _record_chunk(problem, grid, key, jnp.uint32(first), settings, wanted._replace(count=0))
        for first in range(0, wanted.count, settings.lanes)
    ]
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves)[: wanted.count], *parts)
