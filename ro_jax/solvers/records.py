"""Single trajectories, their jumps and their currents, which are kept as the sums are made."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.machine.precision import complex_dtype
from .._numerics.types import AnyArray
from ..kernel.backend import Backend
from ..kernel.starts import Streams
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..results.run import JumpRecords, Trajectories
from ..results.statistics import counted
from ..runtime.chunks import Chunking, Numbered, sums_and_records
from .batches import Sampling
from .sampling import Totals, Windows, walked
from .walk import Settings, Walk

Recorded: TypeAlias = tuple[Trajectories | None, JumpRecords | None, AnyArray | None]
"""The last are the currents."""


def kets_of(backend: Backend[PyTree], state: PyTree, count: int, *, wanted: bool = True) -> Complex[Array, "d n"]:
    """Kets that are not wanted, or too long to write out, get the length 0."""
    return backend.decode(state).join() if wanted and backend.has_kets else jnp.zeros((0, count), complex_dtype())


def over_time(problem: Problem, kets: AnyArray, weights: AnyArray, rows: Float[Array, "times rows n"]) -> Trajectories:
    """From what was stacked over the save times."""
    return Trajectories(kets.transpose(2, 0, 1), weights.T, problem.observables.layout.join(rows.transpose(2, 1, 0), 1))


def record_chunk(
    streams: Streams,
    valid: Array,
    chunking: Chunking,
    problem: Problem,
    grid: Grid,
    model: BiasModel,
    settings: Settings,
    windows: Windows | None,
    with_kets: bool,
) -> tuple[Totals, Recorded]:
    walk = Walk(streams, valid, chunking, problem, model, settings)

    def snapshot(batch: PyTree, tally: PyTree, rows: Array) -> PyTree:
        kets = kets_of(walk.stepper.backend, batch.state, len(valid), wanted=with_kets)
        return ((kets, batch.weights, rows), tally.charges) if with_kets or settings.currents else (None, None)

    totals, (_, tally), (snapshots, charges) = walked(walk, grid, windows, snapshot)
    return totals, (
        snapshots and over_time(problem, *snapshots),
        tally.log and tally.log.records(by_channel=problem.unraveling.cut_by == "channel"),
        None if charges is None else divide(jnp.diff(charges.T), jnp.diff(problem.ts)),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recording(Sampling[Totals]):
    """Its first trajectories go through `record`, whose arguments are `recorder`."""

    record: Callable[..., tuple[Totals, Recorded]]
    recorder: tuple[Problem, *tuple[object, ...]]
    parts: dict[int, Recorded] = dataclasses.field(default_factory=dict)
    """By the number of their first trajectory."""

    def sample(self, first: int, stop: int) -> Totals:
        count, devices = int(self.options.recorded), self.chunking.devices
        chunking = self.chunking._replace(lanes=min(self.chunking.lanes, -(-count // devices)), records=True)
        chunking = chunking.in_pairs(self.recorder[0].method.paired)
        end = max(min(stop, count), first)
        # A traced run would compile every call anew, so it makes one. Otherwise their number must not be compiled in.
        size = chunking.unit if chunking.block is None else count
        sums = []
        for start in range(first, end, size):
            numbered = Numbered.of(self.key, start, min(start + size, end))
            new, self.parts[start] = sums_and_records(self.record, numbered, chunking, *self.recorder)
            sums.append(counted(new, min(size, end - start)))
        if end < stop or not sums:
            sums.append(super().sample(end, stop))
        with np.errstate(all="ignore"):
            return functools.reduce(Totals.merge, sums)

    def records(self, ntraj: int) -> Recorded:
        """Those that a checkpoint had already summed are run again, from their own random numbers."""
        if missing := min(self.parts, default=int(min(self.options.recorded, ntraj))):
            self.sample(0, missing)
        return jax.tree.map(lambda *parts: xp.concatenate(parts), *(self.parts[first] for first in sorted(self.parts)))
