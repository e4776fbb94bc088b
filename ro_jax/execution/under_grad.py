"""What changes on any device when a run is traced, and so may be differentiated in reverse mode."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._numerics.transforms.tracing import rematerialised, search, select
from .._numerics.types import Index, Scalar, Tree
from .base import Execution, Function, Observe, Row, Step
from .chunks import Chunking, Tuning
from .few import Few, Update
from .grid import MAX_ABSTRACT_STEPS, Grid
from .recomputing import empty_table, largest, recomputing_loop

_SHORT_LOOP = 8
"""Reverse mode stores every turn of a loop that is no longer than this."""


def branch(condition: Array, change: Callable[[Tree], Tree], carry: Tree) -> Tree:
    return jax.lax.cond(condition, change, lambda same: same, carry)


@dataclasses.dataclass(frozen=True)
class UnderGrad(Execution):
    """Every loop has a fixed length, and every trajectory takes every part of a step. The run stays on one device."""

    differentiable: ClassVar[bool] = True
    skips_idle_work: ClassVar[bool] = False

    def under_grad(self) -> Execution:
        return self

    def recomputed(self, function: Function) -> Function:
        return cast(Function, rematerialised(function, prevent_cse=False))

    def for_few(self, needed: Bool[Array, " n"], update: Update[Tree], batch: Tree, size: int) -> Tree:
        return update(Few(), batch)

    def loop(self, count: Index, limit: int, body: Step[Tree], carry: Tree) -> Tree:
        def turn(carry: Tree, i: Array) -> tuple[Tree, tuple[None, Array]]:
            return self.when(i < count, functools.partial(body, i), carry), (None, i)

        if limit <= _SHORT_LOOP:
            return jax.lax.scan(turn, carry, jnp.arange(limit))[0]
        return recomputing_loop(turn, carry, None, count, limit, self.when)[0]

    def scan(self, body: Callable[[Tree, PyTree], tuple[Tree, Row]], carry: Tree, inputs: PyTree) -> tuple[Tree, Row]:
        inputs = jax.tree.map(jnp.asarray, inputs)
        length = len(jax.tree.leaves(inputs)[0])

        @jax.jit  # It is then traced once, for its shapes and for the loop.
        def turn(carry: Tree, i: Array) -> tuple[Tree, tuple[Row, Array]]:
            new, row = body(carry, jax.tree.map(lambda rows: rows[jnp.minimum(i, length - 1)], inputs))
            return select(i < length, new, carry), (row, i)

        table = empty_table(turn.eval_shape(carry, jnp.int32(0))[1][0], length)
        return recomputing_loop(turn, carry, table, length, length, lambda _, change, carry: change(carry))

    def scheduled(self, grid: Grid) -> Grid:
        """The bound on its steps and saves is a square from a coarse ladder, so that few programs are compiled."""
        if grid.most_events is not None:
            return grid
        events = (MAX_ABSTRACT_STEPS if grid.is_abstract else int(grid.steps)) + len(grid.saves)
        side = math.ceil(2 ** (math.ceil(math.log2(max(events, 64))) / 2))
        return dataclasses.replace(grid, most_events=side**2)

    def integrate(self, step: Step[Tree], observe: Observe[Tree, Row], carry: Tree, grid: Grid) -> tuple[Tree, Row]:
        """The steps and the saves form one sequence of events."""
        assert grid.most_events is not None, "the grid has not been scheduled"
        saves = jnp.asarray(grid.saves)
        save_events = saves - saves[0] + jnp.arange(len(saves), dtype=jnp.int32)
        shapes = jax.eval_shape(observe, carry, jnp.int32(0))
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

        def event(carry: Tree, number: Array) -> tuple[Tree, tuple[Row, Array]]:
            s = jnp.asarray(search(save_events, number), jnp.int32)
            i = jnp.clip(saves[0] + number - s, 0, jnp.maximum(saves[-1] - 1, 0))
            kind = jnp.where(s == len(saves), 0, jnp.where(save_events[s] == number, 1, 2))
            idle, save, advance = lambda c: (c, nothing), lambda c: (c, observe(c, s)), lambda c: (step(i, c), nothing)
            carry, row = jax.lax.switch(kind, [idle, save, advance], carry)
            return carry, (row, s)

        count = largest(save_events[-1] + 1)
        return recomputing_loop(event, carry, empty_table(shapes, len(saves)), count, grid.most_events, branch)

    def chunking(
        self, tuning: Tuning, ntraj: int, chunk: int | None = None, overshoot: float | None = None
    ) -> Chunking:
        """All chunks are one round. They are as equal as they can be, since idle lanes are differentiated too."""
        count = -(-ntraj // (chunk or self.lanes(tuning)))
        return Chunking(-(-ntraj // count), per_round=count)

    def for_pilot(self, chunking: Chunking, count: int) -> Chunking:
        return Chunking(min(count, chunking.lanes))

    def in_rounds(self, chunking: Chunking, work: Scalar) -> Chunking:
        return chunking
