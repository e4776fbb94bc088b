"""The objective of a Φ on many fresh trajectories, at a finer step than that of training."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.machine.compiling import Compiled
from .._numerics.transforms.tracing import power_of_two
from .._numerics.types import AnyArray, Index, KeyWords
from ..core import objectives
from ..core.loss import PlannedLoss, subkey
from ..phi.base import Phi
from ..planning.problem import Problem
from ..runtime.chunks import lanes_in_memory
from ..runtime.devices import on_each_device, to_host

TRAINING, SELECTION, VALIDATION = range(3)
"""Each has random numbers of its own."""
_BATCH = 512
_NUMBERS = 2**17
"""A batch has at most so many trajectories, and so many numbers in its states, which are all stored."""


class Assessment(NamedTuple):
    """`not_finite` is the first time at which a rate of R was not a number."""

    mean: float
    error: float
    mass: float = math.nan
    sampling_cost: float = math.nan
    not_finite: float = math.inf


class Judge(NamedTuple):
    loss: PlannedLoss
    key: KeyWords
    ntraj: int
    in_one_form: Callable[[Phi], Phi]

    @staticmethod
    def of(
        loss: PlannedLoss, problem: Problem, key: KeyWords, ntraj: int, in_one_form: Callable[[Phi], Phi]
    ) -> "Judge":
        """The size of a batch fixes its random numbers. So it is chosen once, and then shared among the devices."""
        tuning, recipe = problem.tuning(), loss.recipe
        batch = min(
            _BATCH, ntraj // 4, max(power_of_two(_NUMBERS // tuning.numbers + 1) // 2, 8), lanes_in_memory(tuning)
        )
        lanes = -(-batch // recipe.devices) if recipe.capacity is None else 1
        lanes += lanes % problem.method.members
        return Judge(loss._replace(recipe=recipe._replace(lanes=lanes, gradient=None)), key, ntraj, in_one_form)

    def assess(self, phi: Phi, purpose: int) -> Assessment:
        """With the same number of trajectories for each equation. A choice among snapshots is made several times,
        and gets a quarter of them.
        """
        recipe, family, phi = self.loss.recipe, len(self.loss.schedule.times), self.in_one_form(phi)
        ntraj = self.ntraj // (1 if purpose == VALIDATION else 4)
        rounds = max(-(-ntraj // (recipe.lanes * recipe.devices * family)), 1)
        numbers = (np.array([purpose, i], np.uint32) for i in range(rounds * family))
        results = [to_host(_batch(self.loss, phi, self.key, number)) for number in numbers]
        batches, feasible, not_finite = map(np.array, zip(*results, strict=True))
        values, masses = batches.reshape(rounds, family, -1, 2).transpose(3, 1, 0, 2).reshape(2, family, -1)
        if np.isfinite(values).all() and not feasible.all():
            return Assessment(np.inf, 0.0)
        with np.errstate(all="ignore"):
            values = objectives.with_sampling_cost(recipe.terms, values, masses)
            samples = values.size / self.loss.schedule.problem.method.members
            error = np.sqrt(values.var(1).mean() / max(samples - family, 1))
            cost = objectives.with_sampling_cost((("sampling_cost", 1.0),), 0 * masses, masses).mean()
        # That is ln E[w²] only where the weights are signs of jumps.
        cost = cost if recipe.capacity is None and not self.loss.schedule.problem.method.paired else math.nan
        return Assessment(*map(float, (values.mean(), error, masses.mean(), cost, not_finite.min())))


@Compiled
def _batch(loss: PlannedLoss, phi: Phi, key: KeyWords, number: AnyArray) -> tuple[Array, Array, Array]:
    """Of one equation: each trajectory's objective and mass, whether the run was valid, and when it met a NaN."""

    def on_device(device: Index, loss: PlannedLoss, phi: Phi, key: Array, member: Array) -> tuple[Array, Array, Array]:
        run, pool = loss.rollout(phi, member, 0, key, device)
        values = jnp.stack([objectives.values(loss.recipe.terms, run, pool), run.mass[-1]], axis=1)
        is_finite = jnp.isfinite(run.activity[1:]).all(1)
        return values, jnp.asarray(run.feasible), jnp.where(is_finite, np.inf, loss.schedule.times[member, 0]).min()

    member = number[1] % len(loss.schedule.times)
    return on_each_device(on_device, loss.recipe.devices, loss, phi, subkey(key, *number), member)
