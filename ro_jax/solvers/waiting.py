"""Chunks of `Counting` trajectories by waiting times, and the one trajectory without a jump, which is known exactly."""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.arrays.random import rescrambled, threefry, uniform
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import epsilon, is_double, real_dtype
from .._numerics.transforms.tracing import map_nodes
from .._numerics.types import AnyArray
from ..core.jump_log import Log
from ..equation.in_time.functions import Moment, Traceable
from ..equation.in_time.sampled import Sampled
from ..equation.master import is_constant
from ..equation.states import Mixed, Pure
from ..errors import Status
from ..kernel.backend import Method, Tuning
from ..kernel.starts import Streams, draw_index, draw_kets
from ..kernel.state_vector import StateVectorBackend
from ..kernel.waiting import Click, Waiters, across, inner
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.waiting import Intervals, Tables, Waiting
from ..results.failure import Failure
from ..runtime.chunks import Chunking, choose_chunking
from ..runtime.loop import integrate
from .options import Options
from .records import Recorded, over_time
from .sampling import ACTIVITY, JUMPS, OBSERVABLES, Totals, sums_at
from .walk import Observed, Settings

_LEAST_CHANCE = 0.01
"""A trajectory without a jump that is rarer than this would lower no variance."""
_MOST_ENTRIES = 2**24
"""Of its kets, and of the observables as dense matrices."""
_LANES = 512
"""Enough to fill the blocks of those that jump. Idle lanes cost only the one product an interval."""


_MOST_JUMPS, _BURST = 1e9, 2000
"""A chunk cannot be interrupted, and takes minutes for so many jumps. It gives up as soon as a trajectory is a burst
ahead of that pace. The rates alone cannot tell, since a trajectory may fall into a dark state.
"""


class Quiet(NamedTuple):
    """The part of the mixture that has no jump up to the end, with its `chance` for each ket of the start."""

    start: Pure | Mixed
    chances: Float[np.ndarray, " k"]
    survival: Float[np.ndarray, " times"]
    rows: Float[AnyArray, "times rows"]
    """Its share of each mean."""
    rho: np.ndarray | None

    @staticmethod
    def of(problem: Problem, waiting: Waiting, *, save_rho: bool) -> "Quiet | None":
        start, observables, ts = problem.start, problem.observables, np.asarray(problem.ts)
        if not isinstance(start, Pure | Mixed) or not observables.are_linear:
            return None
        d, p = problem.eq.dim, np.asarray(start.probabilities)
        if (
            max(len(ts) * d * len(p), observables.rows * d * d * len(ts) ** (not is_constant(observables)))
            > _MOST_ENTRIES
        ):
            return None
        path = [np.asarray(start.kets, complex)]
        for whole in waiting.intervals.wholes[np.asarray(waiting.grid.widths) > 0]:
            path.append(waiting.propagators[whole] @ path[-1])
            if (abs(path[-1]) ** 2).sum(0) @ p < _LEAST_CHANCE:
                return None
        kets = np.array([path[step] for step in waiting.grid.saves])
        norms = (abs(kets) ** 2).sum(1)
        kets *= np.sqrt(p * norms[-1] / np.where(norms > 0, norms, 1))[:, None]
        A = np.zeros((1, 0, d)) if observables.operators is None else Sampled(ts).matrices(observables.operators)
        means = np.einsum("tik,taik->at", kets.conj(), (A @ kets).reshape(len(ts), -1, *kets.shape[1:]))
        rows = means.real if observables.layout.real else observables.layout.separate(means)
        return Quiet(start, np.minimum(norms[-1], 1), norms @ p, rows.T, kets @ kets.conj().mT if save_rho else None)

    @property
    def others(self) -> float:
        """The chance of at least one jump."""
        return float((1 - self.chances) @ self.start.probabilities)

    def start_of_others(self) -> Mixed:
        return Mixed(self.start.probabilities * (1 - self.chances) / self.others, self.start.kets, None)

    def joined(self, totals: Totals) -> Totals:
        """From the sums of trajectories that jump. Each now stands for its share, beside the one that does not."""
        count, mean, squares = totals.moments
        q, factors = self.others, np.ones(mean.shape[1])
        factors[JUMPS] = factors[OBSERVABLES:] = q
        mean = np.array(mean * factors)
        mean[:, OBSERVABLES:] += self.rows
        # The first jump is among the events that such a trajectory expects.
        mean[:, ACTIVITY] += np.maximum(1 - self.survival, 0) / q
        return totals._replace(
            moments=totals.moments._replace(mean=mean, squares=squares * factors**2),
            rho=None if totals.rho is None or self.rho is None else self.rho + q * totals.rho,
            lowest=self.rows + q * totals.lowest,
            highest=self.rows + q * totals.highest,
        )

    def for_error_bars(self, problem: Problem) -> Problem:
        """An event moves such a value only by that share of its size."""
        given = problem.observables
        scaled = dataclasses.replace(given, ranges=self.others * given.ranges, grains=self.others * given.grains)
        return problem.replace(observables=scaled)


def is_resolved(waiting: Waiting, quiet: Quiet | None, problem: Problem) -> bool:
    """Whether the norm falls by far more than the products round it."""
    if quiet is None:
        return is_double() or isinstance(problem.start, Pure) and problem.observables.are_linear
    return quiet.others > 1e3 * int(waiting.grid.steps) * epsilon()


def chunking_for(problem: Problem, options: Options) -> Chunking:
    d = problem.eq.dim
    lanes = _LANES if d <= 256 else _LANES // 4
    tuning = Tuning(2 * d, lanes, 0, 0, 0, False, 0, workspace=4 * d * (problem.observables.rows + 4))
    chunk = options.chunk or (None if problem.method.branchless else lanes)
    return choose_chunking(tuning, int(options.ntraj), chunk, stride=options.stride())


def bare(problem: Problem) -> Problem:
    """With only what compiled code needs beside the tables."""
    method = Method(StateVectorBackend, branchless=problem.method.branchless, light=problem.method.light)
    observables = map_nodes(Traceable.staged, problem.observables, Traceable)
    return problem.replace(eq=None, unraveling=None, observables=observables, method=method)


def _walked(
    streams: Streams,
    valid: Array,
    problem: Problem,
    grid: Grid,
    intervals: Intervals,
    settings: Settings,
    tables: Tables,
    *,
    floors: AnyArray | None = None,
    efficiency: AnyArray | None = None,
    with_kets: bool = False,
) -> tuple[Totals, Recorded]:
    """The first threshold lies above the `floors`, of which there is one for each ket of the start."""
    psi, zeros = draw_kets(problem.start, streams)[0], jnp.zeros(len(valid), real_dtype())
    floor = 0 if floors is None else floors[draw_index(cast(Mixed, problem.start).probabilities, streams)[0]]
    first = floor + (1 - floor) * uniform(threefry(streams.key, streams.numbers, 0)[0])
    start = Waiters(
        jnp.concatenate([*psi]).T, jnp.where(valid, first, 0), zeros, zeros.astype(jnp.int32), streams.numbers
    )

    most = _MOST_JUMPS / jnp.clip(valid.sum(), 1, _LANES).astype(real_dtype())

    def step(carry: tuple[Waiters, Log | None], moment: Moment) -> tuple[Waiters, Log | None]:
        kind, whole = (part[grid.interval(moment.number)] for part in intervals)
        ladder, tick = jax.tree.map(lambda part: part[kind if len(part) > 1 else 0], tables[:2])

        def note(log: Log | None, click: Click) -> Log | None:
            is_seen = efficiency is None or rescrambled(click.bits) <= efficiency[click.channels]
            time = moment.time + moment.step / 2 - click.left * tick
            return log and log.add(time, (is_seen * click.rates / tick)[None], 1.0, click.channels, click.lanes)

        def most_jumps(left: Array) -> Array:
            elapsed = moment.time + moment.step / 2 - left * tick - grid.knots[0]
            return _BURST + most * elapsed / (grid.knots[-1] - grid.knots[0])

        return across(ladder, tables.wholes[whole], moment.step / tick, streams.key, *carry, note, most_jumps)

    sums = functools.partial(sums_at, weight=zeros + 1, valid=valid, normalize=settings.normalize, differentiable=False)

    def save(carry: tuple[Waiters, Log | None], s: Array) -> tuple[Totals, PyTree]:
        x = carry[0]
        norms = inner(x.kets, x.kets)
        psi = ReIm(*jnp.split(x.kets.T * jax.lax.rsqrt(norms), 2))
        rows = problem.observables.measure(psi, problem.save(s))
        tallies = zeros, zeros, x.jumps + zeros, zeros, jnp.maximum(x.spent - jnp.log(norms), 0), zeros
        now = Observed(zeros, zeros + 1, rows, *tallies, psi.join() if settings.save_rho else None, None)
        return sums(now), (psi.join(), zeros + 1, rows) if with_kets else None

    log = Log.empty(len(valid), settings.room) if settings.room else None
    (last, log), (totals, kept) = integrate(step, save, (start, log), grid, None)
    moments = totals.moments._replace(count=valid.sum().astype(real_dtype()))
    failure = Failure.where(jnp.isinf(last.spent[0]), Status.TOO_MANY_STEPS, zeros[0] - np.inf, most)
    totals = totals._replace(moments=moments, failure=failure)
    return totals, (kept and over_time(problem, *kept), log and log.records(by_channel=True), None)


def sample_waits(streams: Streams, valid: Array, chunking: Chunking, *context: PyTree) -> Totals:
    return _walked(streams, valid, *context[:-1], floors=context[-1])[0]


def record_waits(streams: Streams, valid: Array, chunking: Chunking, *context: PyTree) -> tuple[Totals, Recorded]:
    return _walked(streams, valid, *context[:-2], efficiency=context[-2], with_kets=context[-1])
