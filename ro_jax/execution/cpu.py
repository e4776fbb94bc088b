"""A CPU branches for free, and is fastest on arrays that stay in its cache."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import power_of_two
from .._numerics.types import AnyArray, Index, Scalar, Tree
from .base import Execution, Row, Step
from .chunks import Chunking, Tuning, power_of_two_below
from .few import Update, update_once
from .under_grad import UnderGrad, branch

_CACHE_BYTES = 2**18
"""The room for the largest array of a step, which is half of a usual second-level cache."""
_STORED_NUMBERS = 2**19
"""Beyond about the size of the cache, making a step again is faster than fetching what it stored."""
_IDLE_WORK = 3 * 10**7
"""So many steps × numbers take under a tenth of a second."""
_LEAST_TRAINING_STEPS = 64
_GROUP_SIZE = 32
"""Smaller groups make poor matrix products, and larger ones leave lanes idle at the end."""


@dataclasses.dataclass(frozen=True)
class Cpu(Execution):
    skips_idle_work: ClassVar[bool] = True
    has_cheap_branches: ClassVar[bool] = True
    work_per_round: ClassVar[int] = 10**9
    largest_matrix_propagator: ClassVar[int] = 64
    largest_looped_register: ClassVar[float] = 2**7
    largest_rotated_matrix: ClassVar[int] = 0
    most_diagonals: ClassVar[int] = 16

    def under_grad(self) -> Execution:
        return CpuUnderGrad(**vars(self))

    def without_grad(self) -> Execution:
        return Cpu(**vars(self))

    def when(self, condition: Array, change: Callable[[Tree], Tree], carry: Tree) -> Tree:
        return branch(condition, change, carry)

    def loop(self, count: Index, limit: int, body: Step[Tree], carry: Tree) -> Tree:
        return jax.lax.fori_loop(0, count, body, carry)

    def twice(self, body: Callable[[Tree, Array | bool], tuple[Tree, Row]], carry: Tree) -> tuple[Tree, Row]:
        """As a loop, the body is compiled only once."""
        return jax.lax.scan(body, carry, jnp.array([True, False]))

    def for_few(self, needed: Bool[Array, " n"], update: Update[Tree], batch: Tree, size: int) -> Tree:
        return update_once(needed, update, batch, size)

    def _group_size(self, n: int) -> int:
        return min(n, _GROUP_SIZE)

    def training_step(self, step: Step[Tree], lengths: Float[AnyArray, " steps"], stored_numbers: float) -> Step[Tree]:
        def unless_idle(i: Array, carry: Tree) -> Tree:
            return self.when(jnp.asarray(lengths)[i] > 0, functools.partial(step, i), carry)

        return self.recomputed(unless_idle) if stored_numbers > _STORED_NUMBERS else unless_idle

    def standard_steps(self, count: int) -> int:
        return max(power_of_two(count), _LEAST_TRAINING_STEPS)

    def lanes(self, tuning: Tuning, overshoot: float | None = None) -> int:
        if tuning.cpu_lanes is not None:
            return tuning.cpu_lanes
        # Narrow chunks make poor matrix products, so the first 64 lanes may take four times as much of the cache.
        state = real_dtype().itemsize * tuning.numbers
        fitting = max(_CACHE_BYTES // state, min(4 * _CACHE_BYTES // state, 64))
        return min(int(np.clip(power_of_two_below(fitting), 8, 4096)), tuning.lanes_in_memory)

    def for_small_job(self, tuning: Tuning, work: Scalar) -> Tuning:
        """If a full chunk takes next to no time, even a few trajectories get one, so that `ntraj` compiles nothing."""
        lanes = self.lanes(tuning)
        return tuning._replace(least_lanes=lanes) if lanes * work < _IDLE_WORK else tuning

    def for_pilot(self, chunking: Chunking, count: int) -> Chunking:
        """A chunk takes far less time than its compilation, so the pilot shares the program of the run."""
        return chunking


@dataclasses.dataclass(frozen=True)
class CpuUnderGrad(UnderGrad, Cpu):
    """A CPU under `jit`, `vmap` or `grad`."""
