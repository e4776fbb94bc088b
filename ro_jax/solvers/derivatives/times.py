"""Derivatives of trajectories by times: of edges, of the start, and of the saves."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.precision import epsilon
from ..._numerics.transforms.tracing import frozen, nodes_of, search
from ..._numerics.types import AnyArray, Scalar
from ...core.stepper import Batch
from ...equation.generator import Generator
from ...equation.in_time.functions import Constant
from ...equation.master import MasterEquation, generator
from ...kernel.starts import Chunk, Streams
from ...planning.motion import Edges, Sides, margin_of, moving_edges
from ...planning.problem import Problem
from ...planning.scanning.scanned import Scanned
from ...planning.tabulation import for_compiled_code
from .kicks import Change, Kick, Kicks, SharedRun, Source, Strata, spare_uniform
from .projectors import Projectors, of_difference

_START = -1
"""The owner that stands for the start. Starting later loses the whole equation for that time."""


class MovingEdges(Kick):
    """The derivatives by edges. Delaying an edge by δ adds δ times the equation before it minus that after it."""

    salt: ClassVar[int] = 1
    kets: ClassVar[int] = 4

    eq: MasterEquation
    edges: Edges

    def is_needed(self) -> AnyArray:
        return self.edges.used.any()

    def _sides(self, time: Array, owner: Array, ts: AnyArray) -> tuple[MasterEquation, MasterEquation]:
        margin = margin_of(ts)
        time = jnp.where(owner == _START, ts[0] + 4 * margin, time)
        return Sides(time, owner, margin).read(self.eq), Sides(time, owner + 1, margin).read(self.eq)

    def _is_discontinuous(self, ts: AnyArray) -> Bool[Array, " e"]:
        """Return which edges are discontinuities, so that no trajectory is spent on one where nothing changes."""

        def at_edge(edge: tuple[Array, Array]) -> Array:
            before, after = ([f.value for f in nodes_of(eq, Constant)] for eq in self._sides(*edge, ts))
            pairs = zip(before, after, strict=True)
            jumps = [abs(a - b).max() > epsilon() ** 0.75 * abs(a).max() for a, b in pairs]
            return jnp.stack([edge[1] == _START, *jumps]).any()

        return jax.lax.map(at_edge, (self.edges.times, self.edges.owners), batch_size=16)

    def plan(self, streams: Streams, run: SharedRun) -> Kicks:
        ts = run.problem.ts
        grid = run.grid
        chosen, factors, _ = Strata.of(self.edges.used & frozen(self)._is_discontinuous(ts), streams, run.ntraj)
        times, shifts, owners, _ = (part[chosen] for part in self.edges)
        # A save time that coincides with the edge comes first.
        slots = jnp.asarray(grid.firsts)[search(grid.knots, times + margin_of(ts), "right") - 1]
        return Kicks(slots, factors * shifts, (times, owners, spare_uniform(streams, 1)))

    def projectors(self, psi: Complex[Array, " d"], details: PyTree, run: SharedRun) -> Projectors:
        time, owner, u = details
        before, after = (generator(eq, time) for eq in self._sides(time, owner, run.problem.ts))
        return of_difference(before, after, psi, u, presence=1.0 * (owner != _START))


class MovingSaves(Source):
    """The derivatives by save times. A delay δ adds δ times the mean of 𝓛(|ψ⟩⟨ψ|), with no further evolution."""

    salt: ClassVar[int] = 2

    eq: MasterEquation
    delays: Float[Array, " times"]
    """The shift of each save time. A save at the start moves with the start, so only its further shift counts."""

    def is_needed(self) -> AnyArray:
        return np.array(True)

    def _just_before(self, t: Scalar, ts: AnyArray) -> Generator:
        margin = margin_of(ts)
        return generator(Sides(jnp.maximum(t, ts[0] + 4 * margin), 0, margin).read(self.eq), t)

    def change(self, chunk: Chunk, run: SharedRun) -> Change:
        problem, stepper, (streams, valid) = run.problem, run.stepper, chunk
        u = spare_uniform(streams, 1)

        def slope(batch: Batch, s: Array) -> Change:
            now = self._just_before(jnp.asarray(problem.ts)[s], problem.ts)
            psi = stepper.decode(batch.state).join().T
            kets, factors = run.for_each(lambda psi, u: of_difference(now, now, psi, u, presence=0.0), psi, u)
            # These projectors make up minus the generator, and the first of them has no weight.
            factors = -factors[:, 1:] * jnp.where(valid, batch.weights, 0)[:, None] / run.ntraj
            state = stepper.encode(ReIm.of(kets[:, 1:].reshape(-1, problem.eq.dim).T))
            return run.summed(state, factors.ravel(), s)

        def step(i: Array, batch: Batch) -> Batch:
            return stepper.step(batch, *run.grid.start_and_length(i))[0]

        slopes = stepper.execution.integrate(step, slope, stepper.init(problem.start, len(valid), chunk), run.grid)[1]
        return jax.tree.map(lambda rows: (rows.T * self.delays).T, slopes)


def moving_times(problem: Problem) -> tuple[list[Source], Scalar]:
    """Return the sources of derivatives by the times of a scanned problem, and an anchor.

    The anchor is a number that has a derivative if any of the times does.
    """
    edges = moving_edges(problem, corners=False)
    delays = problem.delays
    if edges is None and delays is None:
        return [], 0.0
    eq = frozen(for_compiled_code(problem, Scanned.in_compiled_code).eq)
    if delays is None:
        assert edges is not None
        return [MovingEdges(eq, edges)], edges.shifts.sum()
    start = Edges(jnp.asarray(problem.ts[:1]), delays[:1], jnp.array([_START]), jnp.array([True]))
    edges = start if edges is None else jax.tree.map(jnp.append, start, edges)
    saves = MovingSaves(eq, delays - delays[0] * (problem.ts <= problem.ts[0] + margin_of(problem.ts)))
    return [MovingEdges(eq, edges), saves], edges.shifts.sum() + delays.sum()
