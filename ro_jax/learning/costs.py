"""The statistic of training: the costs of trajectories, whose every step is observed.

Its sums have the parts "cost" and "penalty", whose gradients training follows. Its records hold each trajectory's
objective and negative mass.
"""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.machine.platform import total
from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Batch, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.observables import Observables
from ..equation.states import Start
from ..kernel.starts import Chunk
from ..results.sums import SCORE, Covariance, Extremes, Largest, Mean, Sums
from ..sampling.devices import AXIS
from ..sampling.statistic import Statistic, sums_of
from . import objectives
from .objectives import AtSaves, History, Path, Pool, Terms
from .schedule import Steps

_LARGEST_SENSITIVITY = 60.0
"""How much one trajectory's cost may change with its state, in units of the first objective."""


class Costs(Statistic):
    """The `observables` are measured at the save times `ts`, which are reached after `saves` steps."""

    keeps_records: ClassVar[bool] = True
    terms: Terms = eqx.field(static=True)
    devices: int = eqx.field(static=True)
    observables: Observables
    ts: Float[AnyArray, " times"]
    saves: Int[AnyArray, " times"]

    def of_chunk(self, stepper: Stepper, start: Start, grid: Any, chunk: Chunk) -> Sums:
        """The `grid` is `Steps`. Every lane of the chunk is valid."""
        history, penalty, is_invalid = self.run(stepper, stepper.init(start, len(chunk.valid), chunk), grid)
        pool = Pool(len(chunk.valid) * self.devices, self._mean_over_devices, stepper.members == 2)
        is_finite = jnp.isfinite(history.expected_jumps[1:]).all(1)
        parts = {
            "penalty": Mean.of(penalty, chunk.valid),
            "is_invalid": Largest(1.0 * is_invalid),
            "time_of_nan": Extremes.of(jnp.where(is_finite, np.inf, grid.times), jnp.array(True)),
        }
        costs, scores = objectives.costs_and_scores(self.terms, history, pool)
        parts["cost"] = Mean.of(costs, chunk.valid)
        if stepper.execution.differentiable:
            parts["cost" + SCORE] = Covariance.with_score(costs, scores, chunk.valid)
        return sums_of(stepper, chunk, parts, (objectives.values(self.terms, history, pool), history.mass[-1]))

    def _mean_over_devices(self, values: Array) -> Array:
        local = values.mean(-1, keepdims=True)
        return jax.lax.pmean(local, AXIS) if self.devices > 1 else local

    @abc.abstractmethod
    def run(self, stepper: Stepper, batch: Batch, steps: Steps) -> tuple[History, Float[Array, " n"], Array]:
        """Return the trajectories' history, each one's penalty, and whether the run is invalid.

        The penalty steers training away from rates that a step cannot resolve, or from negative populations.
        """


def _after_every_step(stepper: Stepper, step: Any, observe: Any, carry: PyTree, steps: Steps, stored: float) -> PyTree:
    """Take every step, and stack what is observed at the start and after each one.

    `stored` is how many numbers the gradient has to keep for one step, unless it computes that step again.
    """
    step = stepper.execution.training_step(step, steps.lengths, len(steps.lengths) * stored)

    def turn(carry: PyTree, i: Array) -> tuple[PyTree, PyTree]:
        carry = step(i, carry)
        return carry, observe(carry)

    rows = jax.lax.scan(turn, carry, jnp.arange(len(steps.lengths), dtype=jnp.int32))[1]
    return jax.tree.map(lambda first, later: jnp.concatenate([first[None], later]), observe(carry), rows)


class TrajectoryCosts(Costs):
    """For independent weighted trajectories. `scale` is this equation's share of the size of the objective."""

    scale: AnyArray
    jump_cost: float = eqx.field(static=True)

    def run(self, stepper: Stepper, batch: Batch, steps: Steps) -> tuple[History, Array, Array]:
        n, tuning = len(batch.mass), stepper.tuning(self.observables.rows)
        limit = _LARGEST_SENSITIVITY * self.scale / (n * self.devices)

        def step(i: Array, carry: tuple[Batch, PyTree]) -> tuple[Batch, PyTree]:
            batch = carry[0]
            batch = batch._replace(state=_with_limited_gradient(batch.state, limit)) if tuning.has_crossings else batch
            batch, info = stepper.step(batch, *steps.start_and_length(i))
            assert info.outcome is not None
            impurity = info.outcome.impurity
            return batch, (info.outcome.expected_jumps, None if impurity is None else impurity * steps.lengths[i])

        def observe(carry: tuple[Batch, PyTree]) -> PyTree:
            return carry[0]._replace(streams=None, steps=None, cache=None), carry[1]

        nothing = batch.mass, batch.mass if stepper.by_site else None
        batches, by_step = _after_every_step(stepper, step, observe, (batch, nothing), steps, n * tuning.stored_numbers)
        # A step that is skipped repeats the tallies of the one before.
        expected, impurity = jax.tree.map(lambda rows: rows * jnp.append(0, steps.lengths > 0)[:, None], by_step)

        # Rates that the training step cannot resolve would let the optimiser exploit its error.
        penalty = (jnp.maximum(expected - tuning.resolved_jumps, 0) ** 2).sum(0)
        expected = jnp.cumsum(expected, axis=0)
        if tuning.has_crossings and self.jump_cost:
            # A network drifts towards needlessly frequent jumps, whose noise then undoes what it has learned.
            penalty += self.jump_cost * jnp.log1p(expected[-1])
        counts = batches.mass, batches.jumps, batches.reverse_jumps, expected, batches.score
        history = History(
            *counts, steps.span, self._at_saves(stepper, batches), None if impurity is None else impurity[1:]
        )
        return history, penalty, jnp.array(False)

    def _at_saves(self, stepper: Stepper, batches: Batch) -> AtSaves:
        saved: Batch = jax.tree.map(lambda leaf: leaf[self.saves], batches)
        layout = self.observables.layout

        def measure(states: PyTree, s: Array) -> Array:
            return stepper.measure(states, self.observables, TimePoint(s, self.ts[s]))

        measured = jax.vmap(measure)(saved.state, jnp.arange(len(self.saves)))
        paths = Path(
            ts=jnp.broadcast_to(self.ts[:, None], saved.mass.shape),
            kets=jax.vmap(stepper.decode)(saved.state).join()[:, : None if stepper.has_kets else 0],
            weights=saved.weights_at_fixed_jumps,
            expect=layout.arrange(layout.join(measured.swapaxes(0, 1))),
            negative_mass=saved.mass,
            reverse_jumps=saved.reverse_jumps,
            direct_jumps=saved.jumps - saved.reverse_jumps,
        )
        return AtSaves(self.saves, paths, measured)


@jax.custom_vjp
def _with_limited_gradient(states: PyTree, limit: Scalar) -> PyTree:
    """The states themselves, with the norm of each one's cotangent cut to `limit`.

    Above d = 2, a few trajectories pass near a crossing of eigenvalues and would swamp the gradient.
    """
    return states


def _limited(limit: Scalar, cotangent: PyTree) -> tuple[PyTree, None]:
    leaves = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(cotangent)]
    norms = jnp.sqrt(functools.reduce(jnp.add, (total(abs(leaf) ** 2, 0) for leaf in leaves)))
    return jax.tree.map(lambda leaf: leaf / jnp.maximum(norms / limit, 1), cotangent), None


_with_limited_gradient.defvjp(lambda states, limit: (states, limit), _limited)


class EnsembleCosts(Costs):
    """For the reverse-jump ensemble with infinitely many members, which is a batch of one."""

    def run(self, stepper: Stepper, batch: Batch, steps: Steps) -> tuple[History, Array, Array]:
        def step(i: Array, batch: Batch) -> Batch:
            return stepper.step(batch, *steps.start_and_length(i))[0]

        def observe(batch: Batch) -> PyTree:
            populations = jnp.where(batch.state.seen, batch.state.counts[:, 0], 1)
            return batch.mass, batch.jumps, batch.reverse_jumps, populations, stepper.failure(batch).code

        mass, jumps, reverse_jumps, populations, failures = _after_every_step(stepper, step, observe, batch, steps, 0)
        # The margin keeps a target populated on finer grids, and for finitely many members too.
        margin = 0.01 * jnp.minimum(stop_gradient(jumps - reverse_jumps)[1:], 1)
        # The penalty is so steep that no gain in the objective pays for an overdrawn state.
        shortfall = jnp.maximum(margin - populations[1:], 0).sum(1)
        penalty = 300 * shortfall.mean(keepdims=True, where=steps.lengths > 0)
        is_valid = (populations.min() >= -1e-7) & (failures[-1] == 0)
        return History(mass, jumps, reverse_jumps, jumps, jnp.zeros_like(mass), steps.span), penalty, ~is_valid
