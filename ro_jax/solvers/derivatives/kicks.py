"""First derivatives from kicks: changes of the equation that no trajectory of the run itself would feel.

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
from ..._numerics.transforms.tracing import frozen, known, select
from ..._numerics.types import AnyArray, Index, KeyWords
from ...core.stepper import Batch, Stepper
from ...equation.in_time.functions import Moment
from ...equation.master import channel_count
from ...kernel.backend import Backend
from ...kernel.starts import Streams
from ...planning.grid import Grid, Segments
from ...planning.problem import Problem
from ...runtime.chunks import Chunking, Numbered, compiled_chunks
from ...runtime.loop import largest
from .projectors import Projectors

Result = TypeVar("Result")

BEFORE_START = -1
"""The slot of a kick that the first save time sees too."""
_LANE_ENTRIES = 2**22
"""Work on single kets is done in batches of about this many numbers."""


class Change(NamedTuple):
    """Zero, with derivatives of the means at each save time, and of ρ if that is kept."""

    rows: Float[Array, "times rows"]
    rho: Complex[Array, "times d d"] | None

    def merge(self, other: "Change") -> "Change":
        return jax.tree.map(jnp.add, self, other)


class SharedRun(NamedTuple):
    """What the further trajectories share with the run. None of it has a derivative."""

    problem: Problem
    grid: Grid
    key: KeyWords
    ntraj: int
    chunking: Chunking
    save_rho: bool

    def no_change(self) -> Change:
        times = len(self.problem.ts)
        d = self.problem.eq.dim
        rho = jnp.zeros((times, d, d), complex_dtype()) if self.save_rho else None
        return Change(jnp.zeros((times, self.problem.observables.rows), real_dtype()), rho)

    def summed(self, backend: Backend[PyTree], state: PyTree, factors: Array, s: Array) -> Change:
        """Over the trajectories, at save time s."""
        measured = backend.measure(state, self.problem.observables, self.problem.save(s))
        kets = backend.decode(state).join() if self.save_rho else None
        return Change(matmul(measured, factors), None if kets is None else matmul(kets * factors, kets.conj().T))

    def for_each(self, function: Callable[..., Result], *lanes: PyTree) -> Result:
        """Like `vmap`, for a function that builds the equation and applies its channels to one ket."""
        eq = self.problem.eq
        entries = eq.dim * channel_count(eq) * (1 if self.problem.by_site else min(eq.dim, 1024))
        batch = int(np.clip(_LANE_ENTRIES // entries, 1, self.chunking.lanes))
        return jax.lax.map(lambda arguments: function(*arguments), lanes, batch_size=batch)


class Source(eqx.Module):
    """A cause of derivatives that needs further trajectories."""

    salt: ClassVar[int]
    """It makes their random numbers differ from all others."""

    @abc.abstractmethod
    def is_needed(self) -> AnyArray: ...

    @abc.abstractmethod
    def change(self, streams: Streams, valid: Array, run: SharedRun) -> Change:
        """The share of one chunk of trajectories."""


class Kicks(NamedTuple):
    """For each trajectory: the part of a step before which it is kicked, and what it needs to make its kets."""

    slots: Int[Array, " n"]
    sizes: Float[Array, " n"]
    """Their derivatives are the kicks' strengths, over the chance of choosing them."""
    details: PyTree


class Kick(Source):
    kets: ClassVar[int]
    """How many projectors it makes."""
    parts: ClassVar[int] = 1
    """With 2, each step is cut at a random time, and so a kick may come at any time."""

    @abc.abstractmethod
    def plan(self, streams: Streams, run: SharedRun) -> Kicks: ...

    @abc.abstractmethod
    def projectors(self, psi: Complex[Array, " d"], details: PyTree, run: SharedRun) -> Projectors: ...

    def change(self, streams: Streams, valid: Array, run: SharedRun) -> Change:
        """The first pass finds the ket at each trajectory's slot. Each later one puts one projector in its place."""
        slots, sizes, details = self.plan(streams, run)
        backend = run.problem.backend()
        lanes = len(valid)

        def kicked(found: PyTree) -> Projectors:
            kets = backend.decode(found).join().T
            return run.for_each(lambda psi, own: frozen(self).projectors(psi, own, run), kets, details)

        def one_pass(projectors: Projectors, k: Array) -> tuple[Projectors, Change]:
            state = backend.encode(ReIm.of(projectors.kets[:, k].T))
            factors = jnp.where(valid & (k >= 0), projectors.factors[:, k], 0) * sizes / run.ntraj
            found, change = self._follow(streams, run, slots, state, factors, replaces=k >= 0)
            return jax.lax.cond(k < 0, kicked, lambda _: projectors, found), change

        shape = lanes, self.kets, run.problem.eq.dim
        blank = Projectors(jnp.full(shape, shape[2] ** -0.5, complex_dtype()), jnp.zeros(shape[:2], real_dtype()))
        changes = jax.lax.scan(one_pass, blank, jnp.arange(-1, self.kets))[1]
        return jax.tree.map(lambda passes: passes.sum(0), changes)

    def _follow(
        self, streams: Streams, run: SharedRun, slots: Array, state: PyTree, factors: Array, *, replaces: Array
    ) -> tuple[PyTree, Change]:
        """The states that were found at the slots, and the sums over the trajectories that are past theirs."""
        stepper = Stepper.of(run.problem.backend())
        grid = run.grid if self.parts == 1 else _Halved.of(run.grid, streams)

        def at_slot(batch: Batch, found: PyTree, moment: Moment) -> tuple[Batch, PyTree]:
            here = slots == moment.number
            return batch._replace(state=select(here & replaces, state, batch.state)), select(here, batch.state, found)

        def save(batch: Batch, _: PyTree, s: Array) -> Change:
            is_past = slots < jnp.asarray(grid.saves)[s]
            return run.summed(stepper.backend, batch.state, jnp.where(is_past, batch.weights, 0) * factors, s)

        batch = stepper.start(run.problem.start, streams)
        batch, found = at_slot(batch, batch.state, Moment(0, 0.0, number=BEFORE_START))
        return stepper.run(batch, grid, save, found, before=at_slot)[1:]


class _Halved(Grid):
    """A chunk cuts each step in two at a random time. Neighbouring steps have mirrored cuts, whose errors cancel."""

    streams: Streams = eqx.field(kw_only=True)

    @staticmethod
    def of(grid: Grid, streams: Streams) -> "_Halved":
        segments = grid.segments and Segments(
            2 * grid.segments.starts, 2 * grid.segments.ends, 2 * grid.segments.length
        )
        return _Halved(grid.knots, grid.widths, grid.firsts, 2 * grid.saves, segments, streams=streams)

    def moment(self, i: Index) -> Moment:
        whole, part = super().moment(i // 2), i % 2
        share = uniform(threefry(self.streams.key ^ START, self.streams.numbers[0], i // 4)[0])
        share = jnp.where((whole.number + part) % 2 == 0, share, 1 - share)
        middle = whole.time + jnp.where(part == 0, share - 1, 1 - share) * whole.step / 2
        return Moment(whole.row, middle, share * whole.step, i)


class Strata(NamedTuple):
    """Each trajectory's choice, the factor that makes up for choosing, and a number spread evenly within a choice."""

    choices: Int[Array, " n"]
    factors: Float[Array, " n"]
    positions: Float[Array, " n"]

    @staticmethod
    def of(allowed: AnyArray, streams: Streams, ntraj: int) -> "Strata":
        """The allowed choices take turns, from a random one. That leaves less noise than drawing them."""
        count = jnp.maximum(allowed.sum(), 1).astype(jnp.uint32)
        turn, place = jnp.divmod(streams.numbers, count)
        offset = threefry(streams.key, START, START)[0] % count
        choices = jnp.argsort(~allowed, stable=True)[(place + offset) % count]
        turns = jnp.maximum(np.uint32(ntraj) // count + (place < np.uint32(ntraj) % count), 1).astype(real_dtype())
        factors = jnp.where(ntraj >= count, ntraj / turns, count) * allowed.any()
        return Strata(choices, factors, jnp.minimum((turn + spare_uniform(streams)) / turns, 1 - 1e-7))


def spare_uniform(streams: Streams, word: int = 0) -> Float[Array, " n"]:
    """One of two numbers that no step and no start uses."""
    return uniform(streams.words(START - 1)[word])


def spare_keys(streams: Streams) -> Array:
    return jax.random.wrap_key_data(jnp.stack(streams.words(START - 2), axis=1), impl="threefry2x32")


def _chunk(streams: Streams, valid: Array, _: Chunking, source: Source, run: SharedRun) -> Change:
    return source.change(streams, valid, run)


def _sampled(source: Source, run: SharedRun) -> Change:
    key = jnp.stack(threefry(run.key, START - 1 - source.salt, START))
    count = -(-run.ntraj // run.chunking.lanes)
    change = compiled_chunks(_chunk, Numbered.of(key, 0, run.ntraj), run.chunking, count, source, run)[0]
    return jax.tree.map(lambda devices: devices[0], change)


@eqx.filter_custom_jvp
def change_from(source: Source, run: SharedRun) -> Change:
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
