"""The two things that learning repeats: an update, and a validation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..kernel.random import threefry
from ..solvers.devices import AXIS, on_each_device, to_host
from . import objectives, rollout
from .objectives import Batch, Terms
from .schedule import Schedule

TRAINING, SELECTION, VALIDATION = range(3)


class Recipe(NamedTuple):
    """What a compilation depends on. `capacity` is set for the reverse-jump ensemble.

    An update takes `members` of the equations, with `lanes` trajectories for each on each device.
    """

    terms: Terms
    gradient: str
    lanes: int
    members: int
    devices: int
    capacity: int | None
    stamp: Any


def _run(phi: Any, schedule: Schedule, jitter: Any, key: Array, device: Any, recipe: Recipe, training: bool) -> Any:
    def mean(values: Array) -> Array:
        local = values.mean(-1, keepdims=True)
        return jax.lax.pmean(local, AXIS) if recipe.devices > 1 else local

    batch = Batch(recipe.lanes * recipe.devices, mean)
    if recipe.capacity is not None:
        return rollout.ensemble(phi, schedule, jitter, recipe.capacity), batch
    numbers = jnp.uint32(device) * recipe.lanes + jnp.arange(recipe.lanes, dtype=jnp.uint32)
    gradient, total = recipe.gradient if training else None, batch.size * recipe.members
    return rollout.trajectories(phi, schedule, jitter, key, numbers, gradient, total), batch


def _subkey(key: Array, purpose: Any, count: Any) -> Array:
    return jnp.stack(threefry(key, count, purpose))


def _loss(
    parameters: Any, rest: Any, schedule: Schedule, key: Array, count: Array, scale: Array, recipe: Recipe
) -> Any:
    """The loss in units of `scale`, and the objective's sampled value."""
    family, jitters = schedule.times.shape[:2]
    key, jitter = _subkey(key, TRAINING, count), (count % jitters).astype(jnp.int32)
    chosen = jax.random.permutation(jax.random.wrap_key_data(key, impl="threefry2x32"), family)[: recipe.members]

    def on_device(
        device: Any, phi: Any, schedule: Schedule, key: Array, jitter: Array, chosen: Array, scale: Array
    ) -> Any:
        def of_member(member: Array) -> tuple[Array, Array]:
            run, batch = _run(phi, schedule.of(member), jitter, _subkey(key, 0, member), device, recipe, True)
            loss = objectives.surrogate(recipe.terms, run, batch) / scale + run.penalty.mean()
            return loss, objectives.values(recipe.terms, run, batch).mean()

        return of_member(jnp.int32(0)) if family == 1 else jax.lax.map(of_member, chosen)

    phi = eqx.combine(parameters, rest)
    return jax.tree.map(jnp.mean, on_each_device(on_device, recipe.devices, phi, schedule, key, jitter, chosen, scale))


@eqx.filter_jit
def update(optimizer: Any, parameters: Any, state: Any, *context: Any) -> tuple[Any, Any, Array]:
    """New parameters, optimiser state and the sampled value, which is NaN for a step skipped as not finite."""
    (loss, value), gradient = jax.value_and_grad(_loss, has_aux=True)(parameters, *context)
    # For a complex parameter, JAX's gradient is the conjugate of the direction that optax expects.
    gradient = jax.tree.map(jnp.conj, gradient)
    changes, new_state = optax.with_extra_args_support(optimizer).update(
        gradient, state, parameters, value=loss, grad=gradient, value_fn=lambda trial: _loss(trial, *context)[0]
    )
    new = optax.apply_updates(parameters, changes)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, new))]).all()
    kept = jax.tree.map(lambda a, b: jnp.where(finite, a, b).astype(b.dtype), (new, new_state), (parameters, state))
    return *kept, jnp.where(finite, value, jnp.nan)


@eqx.filter_jit
def _batch_values(phi: Any, schedule: Schedule, key: Array, purpose: Any, count: Any, recipe: Recipe) -> Any:
    """The objective on one batch of trajectories of one equation, and whether the run was valid."""

    def on_device(device: Any, phi: Any, schedule: Schedule, key: Array, member: Array) -> Any:
        run, batch = _run(phi, schedule.of(member), jnp.int32(0), key, device, recipe, False)
        return objectives.values(recipe.terms, run, batch), jnp.asarray(run.feasible)

    return on_each_device(
        on_device, recipe.devices, phi, schedule, _subkey(key, purpose, count), count % len(schedule.times)
    )


def validate(phi: Any, schedule: Schedule, key: Any, purpose: int, count: int, recipe: Recipe) -> tuple[float, float]:
    """The mean over at least `count` trajectories, the same number for each equation, and its standard error."""
    family = len(schedule.times)
    rounds = max(-(-count // (recipe.lanes * recipe.devices * family)), 1)
    numbers = (np.asarray(i, np.uint32) for i in range(rounds * family))
    results = [to_host(_batch_values(phi, schedule, key, np.asarray(purpose, np.uint32), i, recipe)) for i in numbers]
    values = (
        np.array([batch.ravel() for batch, _ in results]).reshape(rounds, family, -1).swapaxes(0, 1).reshape(family, -1)
    )
    if np.isfinite(values).all() and not all(feasible.all() for _, feasible in results):
        return np.inf, 0.0
    with np.errstate(all="ignore"):
        return float(values.mean()), float(np.sqrt(values.var(1).mean() / max(values.size - family, 1)))
