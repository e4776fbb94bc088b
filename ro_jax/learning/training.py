"""The two things that learning repeats: an update, and a validation."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics.compiling import Compiled
from .._numerics.precision import real_dtype
from .._numerics.programs import Stamp
from .._numerics.random import threefry
from .._numerics.tracing import power_of_two, select
from .._numerics.types import AnyArray, Index, KeyWords
from ..kernel.starts import Streams
from ..phi.base import Effort, Phi
from ..planning.plan import Plan
from ..runtime.chunks import lanes_in_memory
from ..runtime.devices import AXIS, on_each_device, to_host
from . import objectives, rollout
from .objectives import Pool, Terms
from .optimizers import Optimizer, apply
from .rollout import Rollout
from .schedule import Schedule
from .search import VISIT

TRAINING, SELECTION, VALIDATION = range(3)
_VALIDATION_BATCH = 512
_VALIDATION_NUMBERS = 2**17
"""A batch of validation has at most so many trajectories, and so many numbers in its states, which are all stored."""


class Recipe(NamedTuple):
    """What a compilation depends on. `capacity` is set for the reverse-jump ensemble.

    An update takes `members` of the equations, with `lanes` trajectories for each on each device.
    """

    terms: Terms
    gradient: str | None
    lanes: int
    members: int
    devices: int
    capacity: int | None = None
    stamp: Hashable = None
    optimizer: Stamp = Stamp()


class Context(NamedTuple):
    """All that an update needs besides the parameters. `rest` is the part of Φ that is not trained."""

    rest: PyTree
    schedule: Schedule
    key: KeyWords
    scale: AnyArray
    recipe: Recipe


class Assessment(NamedTuple):
    mean: float
    error: float
    mass: float = math.nan
    sampling_cost: float = math.nan


def _run(
    phi: Phi, schedule: Schedule, jitter: Index, key: Array, device: Index, recipe: Recipe
) -> tuple[Rollout, Pool]:
    def mean(values: Array) -> Array:
        local = values.mean(-1, keepdims=True)
        return jax.lax.pmean(local, AXIS) if recipe.devices > 1 else local

    pool = Pool(recipe.lanes * recipe.devices, mean)
    if recipe.capacity is not None:
        return rollout.ensemble(phi, schedule, jitter, recipe.capacity), pool
    streams = Streams(key, jnp.uint32(device) * recipe.lanes + jnp.arange(recipe.lanes, dtype=jnp.uint32))
    return rollout.trajectories(phi, schedule, jitter, streams, recipe.gradient, pool.size * recipe.members), pool


def _subkey(key: KeyWords, purpose: Index, count: Index) -> Array:
    return jnp.stack(threefry(key, count, purpose))


def _loss(parameters: PyTree, count: AnyArray, context: Context) -> tuple[Array, Array]:
    """The loss in units of `scale`, and the objective's sampled value."""
    recipe = context.recipe
    family, jitters = context.schedule.times.shape[:2]

    def on_device(device: Index, parameters: PyTree, count: Array, context: Context) -> tuple[Array, Array]:
        phi = eqx.combine(parameters, context.rest)
        key = _subkey(context.key, TRAINING, count)
        jitter = (count % jitters).astype(jnp.int32)

        def of_member(member: Array) -> tuple[Array, Array]:
            run, pool = _run(phi, context.schedule.of(member), jitter, _subkey(key, 0, member), device, recipe)
            loss = objectives.surrogate(recipe.terms, run, pool) / context.scale + run.penalty.mean()
            values = objectives.values(recipe.terms, run, pool)
            return loss, objectives.with_sampling_cost(recipe.terms, values, run.mass[-1]).mean()

        if family == 1:
            return of_member(jnp.int32(0))
        order = jax.random.permutation(jax.random.wrap_key_data(key, impl="threefry2x32"), family)
        return jax.lax.map(of_member, order[: recipe.members])

    return jax.tree.map(jnp.mean, on_each_device(on_device, recipe.devices, parameters, count, context))


@Compiled
def updates(
    optimizer: Optimizer, parameters: PyTree, state: PyTree, first: AnyArray, count: AnyArray, context: Context
) -> tuple[PyTree, PyTree, Float[Array, " visit"]]:
    """`count` updates, which are at most `VISIT`, without a visit to the host."""

    def one(i: Array, carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        parameters, state, value = update(optimizer, *carry[:2], first + jnp.uint32(i), context)
        return select(i < count, (parameters, state, carry[2].at[i].set(value)), carry)

    start = parameters, state, jnp.zeros(VISIT, real_dtype())
    return jax.lax.fori_loop(0, VISIT if context.schedule.problem.method.branchless else count, one, start)


def update(
    optimizer: Optimizer, parameters: PyTree, state: PyTree, count: AnyArray, context: Context
) -> tuple[PyTree, PyTree, Array]:
    """New parameters, optimiser state and the sampled value, which is NaN for a step skipped as not finite."""
    (loss, value), gradient = jax.value_and_grad(_loss, has_aux=True)(parameters, count, context)
    # For a complex parameter, JAX's gradient is the conjugate of the direction that optax expects.
    gradient = jax.tree.map(jnp.conj, gradient)
    # Muon multiplies matrices, which a GPU would do in reduced precision.
    with jax.default_matmul_precision("highest"):
        new = apply(optimizer, parameters, state, gradient, loss, lambda trial: _loss(trial, count, context)[0])
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, new[0]))]).all()
    parameters, state = jax.tree.map(lambda a, b: jnp.where(finite, a, b).astype(b.dtype), new, (parameters, state))
    return parameters, state, jnp.where(finite, value, jnp.nan)


@Compiled
def _batch_values(
    phi: Phi, schedule: Schedule, key: KeyWords, purpose: AnyArray, count: AnyArray, recipe: Recipe
) -> tuple[Array, Array]:
    """The objective and the mass on one batch of trajectories of one equation, and whether the run was valid."""

    def on_device(device: Index, phi: Phi, schedule: Schedule, key: Array, member: Array) -> tuple[Array, Array]:
        run, pool = _run(phi, schedule.of(member), 0, key, device, recipe)
        return jnp.stack([objectives.values(recipe.terms, run, pool), run.mass[-1]], axis=1), jnp.asarray(run.feasible)

    return on_each_device(
        on_device, recipe.devices, phi, schedule, _subkey(key, purpose, count), count % len(schedule.times)
    )


def validate(phi: Phi, schedule: Schedule, key: KeyWords, purpose: int, count: int, recipe: Recipe) -> Assessment:
    """The mean over at least `count` trajectories, the same number for each equation, and its standard error."""
    family = len(schedule.times)
    rounds = max(-(-count // (recipe.lanes * recipe.devices * family)), 1)
    counts = (np.asarray(i, np.uint32) for i in range(rounds * family))
    results = [to_host(_batch_values(phi, schedule, key, np.asarray(purpose, np.uint32), i, recipe)) for i in counts]
    batches = np.array([batch for batch, _ in results]).reshape(rounds, family, -1, 2)
    values, masses = batches.transpose(3, 1, 0, 2).reshape(2, family, -1)
    if np.isfinite(values).all() and not all(feasible.all() for _, feasible in results):
        return Assessment(np.inf, 0.0)
    with np.errstate(all="ignore"):
        values = objectives.with_sampling_cost(recipe.terms, values, masses)
        error = np.sqrt(values.var(1).mean() / max(values.size - family, 1))
        cost = objectives.with_sampling_cost((("sampling_cost", 1.0),), 0 * masses, masses).mean()
    weighted = recipe.capacity is None
    return Assessment(float(values.mean()), float(error), float(masses.mean()), float(cost) if weighted else math.nan)


class Judge(NamedTuple):
    schedule: Schedule
    key: KeyWords
    ntraj: int
    recipe: Recipe
    in_one_form: Callable[[Phi], Phi]

    def assess(self, phi: Phi, purpose: int) -> Assessment:
        """A choice among snapshots is made several times, and gets a quarter of the trajectories."""
        count = self.ntraj // (1 if purpose == VALIDATION else 4)
        return validate(self.in_one_form(phi), self.schedule, self.key, purpose, count, self.recipe)


def for_validation(recipe: Recipe, effort: Effort, plan: Plan) -> Recipe:
    """The size of a batch fixes its random numbers. So it is chosen once, and then shared among the devices."""
    tuning = plan.problem.tuning()
    affordable = max(power_of_two(_VALIDATION_NUMBERS // tuning.numbers + 1) // 2, 8)
    batch = min(_VALIDATION_BATCH, effort.validation // 4, affordable, lanes_in_memory(tuning))
    lanes = -(-batch // recipe.devices) if recipe.capacity is None else 1
    return recipe._replace(lanes=lanes, gradient=None, optimizer=Stamp())
