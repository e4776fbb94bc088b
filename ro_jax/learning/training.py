"""The loop of updates, and the state that a checkpoint holds of it."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, KeyWords, Scalar
from .._numerics.user_code.programs import Stamp
from ..sampling.checkpoints import Checkpoint
from ..sampling.devices import to_host
from ..sampling.progress import Progress
from ..sampling.tracking import tracking
from . import objectives
from .loss import PlannedLoss, subkey
from .optimizers import DefaultOptimizer, Optimizer, apply
from .stopping import Stopping
from .units import in_any_units
from .validation import SELECTION, TRAINING, Validator

VISIT = 10
"""The updates that a device makes between two visits to the host."""
_SELECTIONS = 6
"""The number of snapshots of the parameters that are compared. Each costs a quarter of a validation."""


class Descent(NamedTuple):
    """All that an update needs besides the parameters. `rest` is the part of Φ that is not trained."""

    loss: PlannedLoss
    optimizer: Optimizer
    rest: PyTree
    key: KeyWords
    stamp: Stamp

    def for_compiled_code(self, parameters: PyTree, state: PyTree) -> tuple["Descent", PyTree, PyTree]:
        """The first arguments of `updates`. A user's optimiser gets Φ unchanged, as it may have masks of its shape."""
        if not isinstance(self.optimizer, DefaultOptimizer):
            return self, parameters, state
        return self._replace(rest=in_any_units(self.rest)), *in_any_units((parameters, state), blank=True)

    def update(self, parameters: PyTree, state: PyTree, count: Array) -> tuple[PyTree, PyTree, Array]:
        """New parameters, optimiser state and the sampled objective, which is NaN for a step skipped as not finite."""
        loss, key = self.loss._replace(turn=count), subkey(self.key, TRAINING, count)
        value, gradient = jax.value_and_grad(lambda trained: loss(eqx.combine(trained, self.rest), key))(parameters)
        # For a complex parameter, JAX's gradient is the conjugate of the direction that optax expects.
        gradient = jax.tree.map(lambda leaf: leaf.conj() / loss.scale, gradient)

        def cost(trained: PyTree) -> Array:
            return loss.cost_and_objective(eqx.combine(trained, self.rest), key)[0] / loss.scale

        # A user's optimiser may search along a line, and then needs the very function of which this is the gradient.
        here = value if isinstance(self.optimizer, DefaultOptimizer) else cost(parameters)
        new = apply(self.optimizer, parameters, state, gradient, here, cost)
        is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, new[0]))]).all()
        kept = jax.tree.map(lambda a, b: jnp.where(is_finite, a, b).astype(b.dtype), new, (parameters, state))
        return *kept, jnp.where(is_finite, value, jnp.nan)


@Compiled
def updates(
    descent: Descent, parameters: PyTree, state: PyTree, span: AnyArray
) -> tuple[PyTree, PyTree, Float[Array, " visit"]]:
    """Make the updates from the first number of the `span` up to its second, which are at most `VISIT` apart."""

    def update(i: Array, carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        parameters, state, value = descent.update(*carry[:2], span[0] + jnp.uint32(i))
        return parameters, state, carry[2].at[i].set(value)

    execution = descent.loss.schedule.problem.execution
    return execution.loop(
        jnp.int32(span[1] - span[0]), VISIT, update, (parameters, state, jnp.zeros(VISIT, real_dtype()))
    )


class TrainingState(NamedTuple):
    """`history` has a place for the objective of every update, and is NaN from `updates` on."""

    updates: int
    history: np.ndarray
    best_objective: float
    parameters: PyTree
    optimizer: PyTree
    best_parameters: PyTree

    def named_arrays(self) -> dict[str, Scalar]:
        """The last three fields are pytrees of the user's, so their arrays are numbered."""
        arrays = dict(zip(self._fields[:3], self[:3], strict=True))
        for name, tree in zip(self._fields[3:], self[3:], strict=True):
            arrays |= {f"{name}.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(tree))}
        return {f"training.{name}": array for name, array in arrays.items()}

    def restored(self, checkpoint: Checkpoint) -> "TrainingState":
        """The checkpoint's state, which must have the form of this one."""
        stored = checkpoint.arrays_like(self.named_arrays())
        updates, history, best, *trees = jax.tree.unflatten(jax.tree.structure(self), stored.values())
        return TrainingState(int(updates), history, float(best), *trees)


def stored_parameter_shapes(arrays: Mapping[str, np.ndarray]) -> list[tuple[int, ...]]:
    """The shapes of the arrays that are trained, according to a checkpoint."""
    count = sum(name.startswith("training.parameters.") for name in arrays)
    return [arrays[f"training.parameters.{i}"].shape for i in range(count)]


class Trainer(NamedTuple):
    """Makes the updates, and keeps the best of a few snapshots of the parameters."""

    descent: Descent
    validator: Validator
    stopping: Stopping | None

    def assess(self, parameters: PyTree) -> float:
        return self.validator.assess(eqx.combine(parameters, self.descent.rest), SELECTION).mean

    def train(self, now: TrainingState, checkpoint: Checkpoint, progress: bool | None) -> TrainingState:
        with tracking(checkpoint, progress, self._progress(now), "learning", "update") as report:
            while not self._is_finished(now):
                now = self._next_visit(now)
                report(now, self._progress(now))
        return now

    def _next_visit(self, now: TrainingState) -> TrainingState:
        """It depends on the state alone, so a resumed training ends as an unbroken one does."""
        first, steps = now.updates, len(now.history)
        done = min(first - first % VISIT + VISIT, steps)
        new = updates(
            *self.descent.for_compiled_code(now.parameters, now.optimizer), np.array([first, done], np.uint32)
        )
        *leaves, values = jax.tree.leaves(to_host(new, widen=False))
        parameters, optimizer = jax.tree.unflatten(jax.tree.structure((now.parameters, now.optimizer)), leaves)
        history = np.concatenate([now.history[:first], values[: done - first], now.history[done:]])
        now = now._replace(updates=done, history=history, parameters=parameters, optimizer=optimizer)
        is_due = done * _SELECTIONS // steps > first * _SELECTIONS // steps and steps >= 100
        if (is_due or self._is_finished(now)) and (objective := self.assess(parameters)) <= now.best_objective:
            return now._replace(best_parameters=parameters, best_objective=objective)
        return now

    @property
    def _objective(self) -> str:
        return objectives.describe(self.descent.loss.recipe.terms)

    def _is_finished(self, now: TrainingState) -> bool:
        if now.updates >= len(now.history):
            return True
        return self.stopping is not None and self.stopping.is_due(now.history[: now.updates], self._objective)

    def _progress(self, now: TrainingState) -> Progress:
        note = f"{self._objective} {now.history[now.updates - 1]:.2e}" if now.updates else ""
        return Progress(now.updates, len(now.history), note)
