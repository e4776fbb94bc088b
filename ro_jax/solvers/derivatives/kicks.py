"""First derivatives from kicks: changes of the equation that no trajectory of the run itself responds to.

To first order, a change δ𝓛 that acts for a moment changes every later mean by that of δ𝓛(|ψ⟩⟨ψ|), evolved onward. That
operator is a signed sum of a few projectors. So further trajectories are each stopped once, and go on from each of
those kets with the same random numbers. They are never differentiated, and run only if a derivative is taken.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from ..._numerics.arrays.random import START, threefry, uniform
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import matmul
from ..._numerics.machine.precision import complex_dtype, real_dtype
from ..._numerics.transforms.tracing import frozen, known, map_nodes, select
from ..._numerics.types import AnyArray, Index, KeyWords
from ...core.stepper import Batch, Stepper
from ...equation.in_time.functions import Table, TimePoint
from ...equation.master import channel_count
from ...equation.states import Start
from ...execution.chunks import Chunking
from ...execution.grid import Grid, Segments
from ...execution.recomputing import largest
from ...kernel.starts import Chunk, Streams
from ...planning.problem import Problem
from ...results.sums import Sums, Total
from ...sampling.budget import Budget
from ...sampling.sample import Job, sample
from ...sampling.statistic import Statistic, sums_of
from .projectors import Projectors

Result = TypeVar("Result")

BEFORE_START = -1
"""The slot of a kick that comes before the start, and so affects the first save time too."""
_LANE_ENTRIES = 2**22
"""Work on single kets is done in batches of about this many numbers."""


class Change(NamedTuple):
    """Zeros that carry the derivatives of the means at each save time, and those of ρ if it is kept."""

    rows: Float[Array, "times rows"]
    rho: Complex[Array, "times d d"] | None


class SharedRun(NamedTuple):
    """What the further trajectories share with the run. None of it has a derivative."""

    problem: Problem
    grid: Grid
    key: KeyWords
    ntraj: int
    chunking: Chunking
    save_rho: bool

    @property
    def stepper(self) -> Stepper:
        return self.problem.stepper.without_grad()

    def no_change(self) -> Change:
        times = len(self.problem.ts)
        d = self.problem.eq.dim
        rho = jnp.zeros((times, d, d), complex_dtype()) if self.save_rho else None
        return Change(jnp.zeros((times, self.problem.observables.rows), real_dtype()), rho)

    def summed(self, state: PyTree, factors: Array, s: Array) -> Change:
        """Return the observables, and ρ if it is kept, at save time s, summed over trajectories with `factors`."""
        measured = self.stepper.measure(state, self.problem.observables, self.problem.save(s))
        kets = self.stepper.decode(state).join() if self.save_rho else None
        return Change(matmul(measured, factors), None if kets is None else matmul(kets * factors, kets.conj().T))

    def for_each(self, function: Callable[..., Result], *lanes: PyTree) -> Result:
        """Map a function over trajectories in batches, for one that builds the equation and applies it to one ket."""
        eq = self.problem.eq
        entries = eq.dim * channel_count(eq) * (1 if self.problem.by_site else min(eq.dim, 1024))
        batch = int(np.clip(_LANE_ENTRIES // entries, 1, self.chunking.lanes))
        return jax.lax.map(lambda arguments: function(*arguments), lanes, batch_size=batch)


class Source(eqx.Module):
    """A cause of derivatives that needs further trajectories."""

    salt: ClassVar[int]
    """This number makes the random numbers of the source's trajectories differ from all others."""

    @abc.abstractmethod
    def is_needed(self) -> AnyArray: ...

    @abc.abstractmethod
    def change(self, chunk: Chunk, run: SharedRun) -> Change:
        """Return the contribution of one chunk of trajectories to the derivatives."""


class Kicks(NamedTuple):
    """The kick of each trajectory: the part of a step that it precedes, its size, and the data to make its kets."""

    slots: Int[Array, " n"]
    sizes: Float[Array, " n"]
    """The derivative of each size is the strength of the kick, divided by the probability of choosing it."""
    details: PyTree


class Kick(Source):
    """A source that stops each trajectory once, and continues it from each of a few projectors."""

    kets: ClassVar[int]
    """The number of projectors that one kick makes."""
    parts: ClassVar[int] = 1
    """The number of parts of a step. With 2, each step is cut at a random time, so a kick may come at any time."""

    @abc.abstractmethod
    def plan(self, streams: Streams, run: SharedRun) -> Kicks: ...

    @abc.abstractmethod
    def projectors(self, psi: Complex[Array, " d"], details: PyTree, run: SharedRun) -> Projectors: ...

    def change(self, chunk: Chunk, run: SharedRun) -> Change:
        """Return the contribution of one chunk, from several passes over its trajectories.

        The first pass finds the ket at each trajectory's slot. Each later pass replaces that ket by one projector.
        """
        (streams, valid), stepper = chunk, run.stepper
        slots, sizes, details = self.plan(streams, run)
        lanes = len(valid)

        def kicked(found: PyTree) -> Projectors:
            kets = stepper.decode(found).join().T
            return run.for_each(lambda psi, own: frozen(self).projectors(psi, own, run), kets, details)

        def one_pass(projectors: Projectors, k: Array) -> tuple[Projectors, Change]:
            state = stepper.encode(ReIm.of(projectors.kets[:, k].T))
            factors = jnp.where(valid & (k >= 0), projectors.factors[:, k], 0) * sizes / run.ntraj
            found, change = self._follow(chunk, run, slots, state, factors, replaces=k >= 0)
            return jax.lax.cond(k < 0, kicked, lambda _: projectors, found), change

        shape = lanes, self.kets, run.problem.eq.dim
        blank = Projectors(jnp.full(shape, shape[2] ** -0.5, complex_dtype()), jnp.zeros(shape[:2], real_dtype()))
        changes = jax.lax.scan(one_pass, blank, jnp.arange(-1, self.kets))[1]
        return jax.tree.map(lambda passes: passes.sum(0), changes)

    def _follow(
        self, chunk: Chunk, run: SharedRun, slots: Array, state: PyTree, factors: Array, *, replaces: Array
    ) -> tuple[PyTree, Change]:
        """Run one pass. Return the states found at the slots, and the sums over trajectories past their slots."""
        stepper, grid = run.stepper, run.grid
        if self.parts == 2:
            # Both parts of a step read the same row of the tables.
            eq = map_nodes(lambda table: Table(jnp.repeat(table.values, 2, axis=0), table.source), stepper.eq, Table)
            stepper, grid = stepper.replace(eq=eq), _Halved.of(grid, chunk.streams)

        def at_slot(slot: Index, batch: Batch, found: PyTree) -> tuple[Batch, PyTree]:
            here = slots == slot
            return batch._replace(state=select(here & replaces, state, batch.state)), select(here, batch.state, found)

        def step(i: Array, carry: tuple[Batch, PyTree]) -> tuple[Batch, PyTree]:
            batch, found = at_slot(i, *carry)
            return stepper.step(batch, *grid.start_and_length(i))[0], found

        def observe(carry: tuple[Batch, PyTree], s: Array) -> Change:
            batch, is_past = carry[0], slots < jnp.asarray(grid.saves)[s]
            return run.summed(batch.state, jnp.where(is_past, batch.weights, 0) * factors, s)

        batch = stepper.init(run.problem.start, len(slots), chunk)
        (_, found), changes = stepper.execution.integrate(
            step, observe, at_slot(BEFORE_START, batch, batch.state), grid
        )
        return found, changes


class _Halved(Grid):
    """A grid on which each chunk cuts every step in two at a random time.

    Neighbouring steps have mirrored cuts, whose errors cancel.
    """

    streams: Streams = eqx.field(kw_only=True)

    @staticmethod
    def of(grid: Grid, streams: Streams) -> "_Halved":
        segments = grid.segments and Segments(
            2 * grid.segments.starts, 2 * grid.segments.ends, 2 * grid.segments.length
        )
        return _Halved(grid.knots, grid.widths, grid.firsts, 2 * grid.saves, segments, streams=streams)

    def moment(self, i: Index) -> TimePoint:
        whole, part = super().moment(i // 2), i % 2
        share = uniform(threefry(self.streams.key ^ START, self.streams.numbers[0], i // 4)[0])
        share = jnp.where((whole.number + part) % 2 == 0, share, 1 - share)
        middle = whole.time + jnp.where(part == 0, share - 1, 1 - share) * whole.step / 2
        return TimePoint(whole.row, middle, share * whole.step, i)


class Strata(NamedTuple):
    """A stratified sample: each trajectory's choice, its compensating weight, and a uniform position in the choice."""

    choices: Int[Array, " n"]
    factors: Float[Array, " n"]
    positions: Float[Array, " n"]

    @staticmethod
    def of(allowed: AnyArray, streams: Streams, ntraj: int) -> "Strata":
        """Assign the allowed choices in rotation from a random start, which is less noisy than independent draws."""
        count = jnp.maximum(allowed.sum(), 1).astype(jnp.uint32)
        turn, place = jnp.divmod(streams.numbers, count)
        offset = threefry(streams.key, START, START)[0] % count
        choices = jnp.argsort(~allowed, stable=True)[(place + offset) % count]
        turns = jnp.maximum(np.uint32(ntraj) // count + (place < np.uint32(ntraj) % count), 1).astype(real_dtype())
        factors = jnp.where(ntraj >= count, ntraj / turns, count) * allowed.any()
        return Strata(choices, factors, jnp.minimum((turn + spare_uniform(streams)) / turns, 1 - 1e-7))


def spare_uniform(streams: Streams, word: int = 0) -> Float[Array, " n"]:
    """Return one of two uniform numbers per trajectory that no step and no start uses."""
    return uniform(streams.words(START - 1)[word])


def spare_keys(streams: Streams) -> Array:
    return streams.jax_keys(START - 2)


class _Changes(Statistic):
    """The sum of a source's changes."""

    source: Source
    run: SharedRun

    def of_chunk(self, stepper: Stepper, start: Start, grid: Grid, chunk: Chunk) -> Sums:
        run = self.run._replace(problem=self.run.problem.replace(stepper=stepper, start=start), grid=grid)
        return sums_of(stepper, chunk, {"change": Total(self.source.change(chunk, run))})


def _sampled(source: Source, run: SharedRun) -> Change:
    key = jnp.stack(threefry(run.key, START - 1 - source.salt, START))
    job = Job(run.problem.stepper, run.problem.start, run.grid, _Changes(source, run))
    return sample(job, Budget(run.ntraj, key, run.chunking))[0]["change"].total


@eqx.filter_custom_jvp
def change_from(source: Source, run: SharedRun) -> Change:
    """Return zeros whose derivatives are those that the source contributes. It samples only when differentiated."""
    return run.no_change()


@change_from.def_jvp
def _(primals: tuple[Source, SharedRun], tangents: tuple[Source, Any]) -> tuple[Change, Change]:
    source, run = primals
    nothing = run.no_change()
    needed = known(source.is_needed())
    if not jax.tree.leaves(tangents[0]) or (needed is not None and not needed):
        return nothing, nothing

    def sampled(source: Source) -> Change:
        if needed is not None:
            return _sampled(source, run)
        return jax.lax.cond(largest(source.is_needed()), lambda: _sampled(source, run), lambda: nothing)

    return nothing, eqx.filter_jvp(sampled, (frozen(source),), tangents[:1])[1]
