"""On an accelerator a branch, or a loop of a computed length, makes the host wait. So its code does without them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.machine.memory import device_memory
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import is_traced, search, select
from .._numerics.types import AnyArray, Index, Tree
from .base import Execution, Observe, Row, Step
from .chunks import Tuning, power_of_two_below
from .cpu import Cpu
from .grid import Grid, Segments
from .under_grad import UnderGrad

_FULL_CARD = 2**24
"""With so many numbers in the largest array of a step, an H100 spends its time on work and not on starting kernels."""
_MOST_LANES = 2**20


@dataclasses.dataclass(frozen=True)
class Accelerator(Execution):
    has_cheap_branches: ClassVar[bool] = False
    work_per_round: ClassVar[int] = 32 * Cpu.work_per_round
    largest_matrix_propagator: ClassVar[int] = 256
    largest_looped_register: ClassVar[float] = math.inf
    largest_rotated_matrix: ClassVar[int] = 32
    most_diagonals: ClassVar[int] = 0

    def under_grad(self) -> Execution:
        return AcceleratorUnderGrad(**vars(self))

    def without_grad(self) -> Execution:
        return Accelerator(**vars(self))

    def with_largest_angle(self, bound: Callable[[], float | None]) -> Execution:
        return dataclasses.replace(self, largest_angle=bound())

    def when(self, condition: Array, change: Callable[[Tree], Tree], carry: Tree) -> Tree:
        return select(condition, change(carry), carry)

    def loop(self, count: Index, limit: int, body: Step[Tree], carry: Tree) -> Tree:
        def turn(carry: Tree, i: Array) -> tuple[Tree, None]:
            return self.when(i < count, functools.partial(body, i), carry), None

        return jax.lax.scan(turn, carry, jnp.arange(limit))[0]

    def series(self, count: Index, limit: int, body: Step[Tree], carry: Tree) -> Tree:
        """Without a bound on the angle the limit is far too long, and waiting for the host costs less."""
        waiting = Cpu().under_grad() if self.differentiable else Cpu()
        return (waiting if self.largest_angle is None else self).loop(count, limit, body, carry)

    def twice(self, body: Callable[[Tree, Array | bool], tuple[Tree, Row]], carry: Tree) -> tuple[Tree, Row]:
        """Written out, the body can choose on `is_first` without a branch."""
        carry, first = body(carry, True)
        carry, second = body(carry, False)
        return carry, jax.tree.map(lambda *rows: jnp.stack(rows), first, second)

    def _group_size(self, n: int) -> int:
        """The host waits after each group, so they are few and wide."""
        return -(-n // 4)

    def scheduled(self, grid: Grid) -> Grid:
        if grid.segments is not None or is_traced(grid.saves):
            return grid
        return dataclasses.replace(grid, segments=Segments.of(np.asarray(grid.saves)))

    def integrate(self, step: Step[Tree], observe: Observe[Tree, Row], carry: Tree, grid: Grid) -> tuple[Tree, Row]:
        """Every segment of the grid takes the same number of steps, and those beyond its end are thrown away."""
        if (segments := grid.segments) is None:
            return super().integrate(step, observe, carry, grid)

        def segment(carry: Tree, bounds: tuple[AnyArray, AnyArray]) -> tuple[Tree, Row]:
            start, end = bounds

            def turn(carry: Tree, i: Array) -> tuple[Tree, None]:
                return self.when(i < end, functools.partial(step, jnp.minimum(i, end - 1)), carry), None

            row = observe(carry, jnp.asarray(search(grid.saves, start), jnp.int32))
            steps = jnp.arange(segments.length, dtype=jnp.int32) + start
            return jax.lax.scan(self.recomputed(turn), carry, steps)[0], row

        carry, rows = jax.lax.scan(self.recomputed(segment), carry, (segments.starts, segments.ends))
        last = observe(carry, jnp.int32(len(grid.saves) - 1))
        saved = search(jnp.append(segments.starts, grid.steps), grid.saves)
        return carry, jax.tree.map(lambda earlier, final: jnp.concatenate([earlier, final[None]])[saved], rows, last)

    def training_step(self, step: Step[Tree], lengths: Float[AnyArray, " steps"], stored_numbers: float) -> Step[Tree]:
        """Each array that is stored takes a kernel, which costs more than making the step again."""
        return self.recomputed(step)

    def lanes(self, tuning: Tuning, overshoot: float | None = None) -> int:
        # A step has dozens of arrays of the largest size alive at once, and XLA may copy a workspace.
        each = real_dtype().itemsize * (64 * tuning.numbers + 4 * tuning.workspace)
        fitting = min(device_memory() / each, _MOST_LANES)
        return power_of_two_below(min(fitting, overshoot, _FULL_CARD / tuning.numbers) if overshoot else fitting)


@dataclasses.dataclass(frozen=True)
class AcceleratorUnderGrad(UnderGrad, Accelerator):
    """An accelerator under `jit`, `vmap` or `grad`."""

    def scheduled(self, grid: Grid) -> Grid:
        return UnderGrad.scheduled(self, Accelerator.scheduled(self, grid))

    def integrate(self, step: Step[Tree], observe: Observe[Tree, Row], carry: Tree, grid: Grid) -> tuple[Tree, Row]:
        """Reverse mode stores a carry for each segment, so a grid with very many takes the loop that has branches."""
        has_few = grid.segments is not None and len(grid.segments.starts) <= 4 * math.isqrt(grid.most_events or 0)
        return (Accelerator if has_few else UnderGrad).integrate(self, step, observe, carry, grid)

    def lanes(self, tuning: Tuning, overshoot: float | None = None) -> int:
        """The states that reverse mode stores need room too."""
        return power_of_two_below(super().lanes(tuning) / 4)
