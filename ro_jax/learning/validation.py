"""The objective of a Φ on many fresh trajectories, at a finer step than that of training."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.transforms.tracing import power_of_two
from .._numerics.types import KeyWords
from ..phi.base import Phi
from ..planning.problem import Problem
from . import objectives
from .loss import PlannedLoss

TRAINING, SELECTION, VALIDATION = range(3)
"""The purposes of trajectories. Each has random numbers of its own."""
_BATCH = 512
_NUMBERS = 2**17
"""A batch has at most so many trajectories, and so many numbers in its states, which are all stored."""


class Assessment(NamedTuple):
    """The mean objective with its error. `time_of_nan` is the first time at which a rate of R was not a number."""

    mean: float
    error: float
    mass: float = math.nan
    sampling_cost: float = math.nan
    time_of_nan: float = math.inf


class Validator(NamedTuple):
    """`in_one_form` brings every Φ that is assessed into one form, so that they share a compiled program."""

    loss: PlannedLoss
    key: KeyWords
    ntraj: int
    in_one_form: Callable[[Phi], Phi]

    @staticmethod
    def of(
        loss: PlannedLoss, problem: Problem, key: KeyWords, ntraj: int, in_one_form: Callable[[Phi], Phi]
    ) -> "Validator":
        """The size of a batch is chosen first and then shared among the devices, so their number hardly matters."""
        tuning, recipe = problem.tuning(), loss.recipe
        fitting = max(power_of_two(_NUMBERS // tuning.numbers + 1) // 2, 8)
        batch = min(_BATCH, ntraj // 4, fitting, tuning.lanes_in_memory)
        lanes = -(-batch // recipe.devices) if recipe.capacity is None else 1
        lanes += lanes % problem.stepper.members
        return Validator(loss._replace(recipe=recipe._replace(lanes=lanes, gradient=None)), key, ntraj, in_one_form)

    def assess(self, phi: Phi, purpose: int) -> Assessment:
        """Sample each equation equally. A choice among snapshots is made several times, and gets a quarter as many."""
        recipe, family, phi = self.loss.recipe, len(self.loss.schedule.times), self.in_one_form(phi)
        ntraj = self.ntraj // (1 if purpose == VALIDATION else 4)
        batches = max(-(-ntraj // (recipe.lanes * recipe.devices * family)), 1)
        keys = (
            np.random.SeedSequence([*np.asarray(self.key).tolist(), purpose]).generate_state(2 * family).reshape(-1, 2)
        )
        each = [self.loss.sums(phi, np.array(which), 0, key, batches) for which, key in enumerate(keys)]
        values, masses = np.array([sums.joined_records() for sums in each], float).swapaxes(0, 1)
        if np.isfinite(values).all() and any(sums["is_invalid"].largest for sums in each):
            return Assessment(np.inf, 0.0)
        with np.errstate(all="ignore"):
            values = objectives.with_sampling_cost(recipe.terms, values, masses)
            error = np.sqrt(values.var(1).mean() / max(sum(sums.samples for sums in each) - family, 1))
            cost = objectives.with_sampling_cost((("sampling_cost", 1.0),), 0 * masses, masses).mean()
        # That is ln E[w²] only where the weights are signs of jumps.
        cost = cost if recipe.capacity is None and each[0].members == 1 else math.nan
        time_of_nan = min(sums["time_of_nan"].lowest for sums in each)
        return Assessment(*map(float, (values.mean(), error, masses.mean(), cost, time_of_nan)))
