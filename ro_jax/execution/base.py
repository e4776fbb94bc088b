"""The interface through which the steppers and the sampler loop, branch and size their chunks."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.machine.platform import devices
from .._numerics.transforms.tracing import power_of_two
from .._numerics.types import AnyArray, Index, Scalar, Tree
from .chunks import MOST_CHUNKS, Chunking, Tuning
from .few import Few, Update, update_until_done
from .grid import Grid
from .recomputing import empty_table

Row = TypeVar("Row")
Function = TypeVar("Function", bound=Callable[..., PyTree])
Step: TypeAlias = Callable[[Array, Tree], Tree]
"""It takes the number of a step and the carry before it, and returns the carry after it."""
Observe: TypeAlias = Callable[[Tree, Array], Row]
"""It takes the carry and the number of a save time, and returns what is kept of that time."""


@dataclasses.dataclass(frozen=True)
class Execution(abc.ABC):
    """How compiled code is laid out. The subclasses are in `cpu.py` and `accelerator.py`, with and without `grad`.

    Every execution gives the same trajectories on every device. They differ in speed, and in whether reverse mode
    can follow their loops.
    """

    differentiable: ClassVar[bool] = False
    skips_idle_work: ClassVar[bool] = False
    """Whether its loops stop at a computed length, so that padding, and trajectories with nothing to do, are free."""
    has_cheap_branches: ClassVar[bool]
    work_per_round: ClassVar[int]
    """The steps × numbers in the states that it gets through between two visits to the host, in a few seconds."""
    largest_matrix_propagator: ClassVar[int]
    """The largest dimension at which forming exp(−iHh/2) in each step costs less than a series on the kets."""
    largest_looped_register: ClassVar[float]
    """The largest dimension at which loops across the trajectories are faster than a matrix product for each."""
    largest_rotated_matrix: ClassVar[int]
    """The largest reduced state of a chain that Jacobi's rotations diagonalise faster than the library does."""
    most_diagonals: ClassVar[int]
    """The most diagonals by which a banded matrix is applied faster than by a dense product."""

    compiles_quickly: bool = False
    """Whether a short compilation is worth more than the fastest code."""
    largest_angle: float | None = None
    """A bound on the angle by which H turns a ket in half a step, if the length of the series is fixed by one."""

    @abc.abstractmethod
    def under_grad(self) -> "Execution":
        """The execution on the same device that reverse mode can follow."""

    @abc.abstractmethod
    def without_grad(self) -> "Execution":
        """The fastest execution on the same device."""

    def with_largest_angle(self, bound: Callable[[], float | None]) -> "Execution":
        """Fix the length of the propagator's series from `bound()`, if loops of a computed length are slow here."""
        return self

    # Loops and branches.

    @abc.abstractmethod
    def when(self, condition: Array, change: Callable[[Tree], Tree], carry: Tree) -> Tree:
        """Return `change(carry)` if the condition holds, and otherwise the carry."""

    @abc.abstractmethod
    def loop(self, count: Index, limit: int, body: Step[Tree], carry: Tree) -> Tree:
        """Run `body(i, carry)` for i below `count`, which is at most `limit`."""

    def series(self, count: Index, limit: int, body: Step[Tree], carry: Tree) -> Tree:
        """A `loop` over the terms of a propagator, whose `limit` is tight only if `largest_angle` is known."""
        return self.loop(count, limit, body, carry)

    def scan(self, body: Callable[[Tree, PyTree], tuple[Tree, Row]], carry: Tree, inputs: PyTree) -> tuple[Tree, Row]:
        """`jax.lax.scan` over many inputs."""
        return jax.lax.scan(body, carry, inputs)

    @abc.abstractmethod
    def twice(self, body: Callable[[Tree, Array | bool], tuple[Tree, Row]], carry: Tree) -> tuple[Tree, Row]:
        """Scan a large `body(carry, is_first)` over two turns."""

    def recomputed(self, function: Function) -> Function:
        """The function, marked so that reverse mode runs it again and does not store its intermediate arrays."""
        return function

    def for_few(self, needed: Bool[Array, " n"], update: Update[Tree], batch: Tree, size: int) -> Tree:
        """Update at least the `needed` trajectories. Where it pays, they are gathered in groups of `size`."""
        return update(Few(), batch)

    def until_done(self, work_left: Callable[[Tree], Float[Array, " n"]], update: Update[Tree], batch: Tree) -> Tree:
        """Update trajectories again and again, until none has work left. Reverse mode cannot follow this."""
        n = jax.eval_shape(work_left, batch).shape[0]
        return update_until_done(work_left, update, batch, self._group_size(n))

    @abc.abstractmethod
    def _group_size(self, n: int) -> int:
        """The trajectories that `until_done` takes at once from a batch of n."""

    # The loop over time.

    def scheduled(self, grid: Grid) -> Grid:
        """The grid with the static sizes that `integrate` needs. Call it before the grid enters compiled code."""
        return grid

    def integrate(self, step: Step[Tree], observe: Observe[Tree, Row], carry: Tree, grid: Grid) -> tuple[Tree, Row]:
        """Take the steps of a grid. Return the last carry, and what was observed, stacked over the save times.

        The rows from `grid.used` on are zero.
        """
        observe = jax.jit(observe)  # It is then traced once, for its shapes and for the loop.
        saves = jnp.asarray(grid.saves)

        def to_next_save(s: Array, so_far: tuple[Tree, Row]) -> tuple[Tree, Row]:
            carry = jax.lax.fori_loop(saves[jnp.maximum(s - 1, 0)], saves[s], step, so_far[0])
            return carry, jax.tree.map(lambda rows, row: rows.at[s].set(row), so_far[1], observe(carry, jnp.int32(s)))

        table = empty_table(jax.eval_shape(observe, carry, jnp.int32(0)), len(saves))
        return jax.lax.fori_loop(0, len(saves) if grid.used is None else grid.used, to_next_save, (carry, table))

    @abc.abstractmethod
    def training_step(self, step: Step[Tree], lengths: Float[AnyArray, " steps"], stored_numbers: float) -> Step[Tree]:
        """The step for a scan over all `lengths`, of which some are zero and must change nothing.

        Reverse mode would keep `stored_numbers` of the whole scan, unless the step is recomputed.
        """

    # Sizes.

    def standard_steps(self, count: int) -> int:
        """The length to which the steps of a training are padded, so that one compilation serves many grids."""
        return count

    @abc.abstractmethod
    def lanes(self, tuning: Tuning, overshoot: float | None = None) -> int:
        """The lanes of a full chunk. A run that may stop early must not pass its target by more than `overshoot`."""

    def chunking(
        self, tuning: Tuning, ntraj: int, chunk: int | None = None, overshoot: float | None = None
    ) -> Chunking:
        """Spread `ntraj` trajectories over the devices. `chunk` is the user's choice of lanes."""
        count = len(devices())
        enough = max(power_of_two(-(-ntraj // count)), tuning.least_lanes)
        widest = self.lanes(tuning, np.inf) if overshoot and not chunk else 0
        return Chunking(min(chunk or self.lanes(tuning, overshoot), enough), count, widest=min(widest, enough))

    def for_small_job(self, tuning: Tuning, work: Scalar) -> Tuning:
        """The tuning for a run in which one trajectory takes so much `work`."""
        return tuning

    def for_pilot(self, chunking: Chunking, count: int) -> Chunking:
        """The chunks for a pilot run of `count` trajectories, ahead of a run with this `chunking`."""
        return Chunking(min(count, chunking.lanes))

    def in_rounds(self, chunking: Chunking, work: Scalar) -> Chunking:
        """Set the chunks between two visits to the host, if one trajectory takes so much `work`."""
        per_round = np.clip(self.work_per_round // (chunking.lanes * work), 1, MOST_CHUNKS)
        return chunking._replace(per_round=int(per_round))
