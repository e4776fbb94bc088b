"""Differentiable runs that keep what an objective needs from every step."""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.platform import total
from .._numerics.tracing import rematerialised
from .._numerics.types import AnyArray, Index, Tree
from ..equation.functions import Moment
from ..equation.states import definite
from ..kernel.backend import Backend, WholeBackend
from ..kernel.starts import Streams
from ..kernel.weighted import WeightedBatch
from ..phi.base import Phi
from ..planning.problem import Problem
from ..solvers.reverse_jumps.ensemble import Members, Rules, advance_members, first_members
from .schedule import Schedule

_STORED_NUMBERS = 2**19
"""Beyond about a CPU's cache, making a step again is faster than fetching what it stored."""
_LARGEST_SENSITIVITY = 60.0
"""How much one trajectory's cost may change with its state, in units of the first objective."""


class Path(eqx.Module):
    """One trajectory, as a user's objective sees it. Counts and mass are cumulative over `ts`.

    Attributes:
        ts: the save times.
        kets: shape (times, d), each up to a phase.
        weights: shape (times,).
        expect: shape (observables, times) or a dict, without the weights.
        negative_mass: shape (times,).
        reverse_jumps: shape (times,).
        direct_jumps: shape (times,).

    Examples:
        >>> def late_mass(path):
        ...     return path.negative_mass[-1] - path.negative_mass[15]
        >>> model = ro.models.phase_covariant()
        >>> ro.learn(model.eq, model.state, model.ts, objective=late_mass, steps=0).objective
        'late_mass'
    """

    ts: Array
    kets: Array
    weights: Array
    expect: Any
    negative_mass: Array
    reverse_jumps: Array
    direct_jumps: Array


class AtSaves(NamedTuple):
    """The trajectories at the save times, which are the `rows` of a rollout's cumulative arrays."""

    rows: Int[AnyArray, " times"]
    paths: Path
    measured: Float[Array, "times rows n"]


class Rollout(NamedTuple):
    """`mass`, `jumps`, `reverse_jumps`, `activity` and `score` are cumulative, of shape (steps + 1, n).

    `activity` is the expected number of jumps. `penalty` is what training adds to keep the run valid.
    """

    mass: Array
    jumps: Array
    reverse_jumps: Array
    activity: Array
    score: Array
    span: Array
    penalty: Array
    feasible: bool | Array = True
    saved: AtSaves | None = None
    impurity: Array | None = None
    """Of a register's sites, times the step, for each step."""


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _tamed(state: PyTree, limit: float) -> PyTree:
    """The states themselves, with each one's cotangent cut to `limit`.

    Above d = 2, a few trajectories pass near a crossing of eigenvalues and would swamp the gradient.
    """
    return state


def _cut(limit: float, _: None, pull: PyTree) -> tuple[PyTree]:
    squares = sum(total((leaf**2).reshape(-1, leaf.shape[-1]), 0) for leaf in jax.tree.leaves(pull))
    return (jax.tree.map(lambda leaf: leaf / jnp.maximum(jnp.sqrt(squares) / limit, 1), pull),)


_tamed.defvjp(lambda state, limit: (state, None), _cut)


def _with_start(first: Tree, rest: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def trajectories(
    phi: Phi, schedule: Schedule, jitter: Index, streams: Streams, gradient: str | None, count: int
) -> Rollout:
    """Independent weighted trajectories. `gradient=None` is for validation. The loss averages `count` of them."""
    problem = schedule.problem
    backend = problem.method._replace(thinned=False).backend(schedule.eq, phi, differentiable=gradient is not None)
    tuning = backend.tuning(problem.observables.rows)

    def step(batch: WeightedBatch, moment: Moment) -> tuple[WeightedBatch, tuple[WeightedBatch, Array, Array | None]]:
        if tuning.rough:
            batch = batch._replace(state=_tamed(batch.state, _LARGEST_SENSITIVITY / count))
        batch, outcome = batch.step(backend, streams, moment, gradient or "score")
        return batch, (
            batch._replace(cache=None),
            outcome.activity,
            None if outcome.impurity is None else outcome.impurity * moment.step,
        )

    start = WeightedBatch.start(backend, problem.start, streams)
    moments = schedule.moments(jitter)
    # An accelerator spends a kernel on each array that is stored, which is more than the step itself takes.
    stored = len(streams.numbers) * schedule.times.shape[1] * tuning.stored_numbers
    recompute = stored > _STORED_NUMBERS or problem.method.branchless
    history, activity, impurity = jax.lax.scan(
        rematerialised(step, prevent_cse=False) if recompute else step, start, moments
    )[1]
    history = _with_start(start._replace(cache=None), history)

    # Rates that the training step cannot resolve would let the optimiser exploit its error.
    penalty = (jnp.maximum(activity - tuning.resolved_activity, 0) ** 2).sum(0)
    cumulative = _with_start(jnp.zeros_like(activity[0]), jnp.cumsum(activity, axis=0))
    if tuning.rough and phi.training_defaults().layered:
        # A network drifts towards needlessly frequent jumps, whose noise then undoes what it has learned.
        penalty += phi.training_defaults().jump_cost * jnp.log1p(cumulative[-1])
    counts = history.mass, history.jumps, history.reverse_jumps, cumulative, history.score
    saved = _at_saves(backend, problem, history, schedule.saves)
    return Rollout(*counts, jnp.sum(moments.step), penalty, saved=saved, impurity=impurity)


def _at_saves(backend: Backend[PyTree], problem: Problem, history: WeightedBatch, rows: AnyArray) -> AtSaves:
    saved = jax.tree.map(lambda leaf: leaf[rows], history)
    kets = jax.vmap(backend.decode)(saved.state)
    observables = problem.observables
    measured = jax.vmap(lambda x, s: backend.measure(x, observables, problem.save(s)))(
        saved.state, jnp.arange(len(rows))
    )
    paths = Path(
        ts=jnp.broadcast_to(problem.ts[:, None], saved.mass.shape),
        kets=kets.join(),
        weights=saved.weight,
        expect=observables.layout.arrange(observables.layout.join(measured.swapaxes(0, 1))),
        negative_mass=saved.mass,
        reverse_jumps=saved.reverse_jumps,
        direct_jumps=saved.jumps - saved.reverse_jumps,
    )
    return AtSaves(rows, paths, measured)


def ensemble(phi: Phi, schedule: Schedule, jitter: Index, capacity: int) -> Rollout:
    """The reverse-jump ensemble with infinitely many members, as a batch of one."""
    backend = cast(WholeBackend[PyTree], schedule.problem.method.backend(schedule.eq, phi, differentiable=True))
    rules = Rules(capacity, finite=False, signed=True)
    key = jax.random.key(0)

    def step(members: Members, moment: Moment) -> tuple[Members, tuple[Array, Array]]:
        members = advance_members(backend, members, key, moment, rules)
        return members, (members.tallies, jnp.where(members.seen, members.counts[:, 0], 1))

    moments = schedule.moments(jitter)
    start = first_members(backend, definite(schedule.problem.start, "reverse jumps"), jnp.ones(1), key, rules)
    last, (tallies, populations) = jax.lax.scan(step, start, moments)
    mass, reverse, direct = _with_start(start.tallies, tallies).swapaxes(0, 1)
    # The margin keeps a target populated on finer grids and for finitely many members too.
    margin = 0.01 * jnp.minimum(stop_gradient(direct[1:]), 1)
    # So steep that no gain in the objective pays for an overdrawn state.
    penalty = 300 * jnp.maximum(margin - populations, 0).sum(1).mean(keepdims=True)
    feasible = (populations.min() >= -1e-7) & (last.failure.code == 0)
    jumps = direct + reverse
    return Rollout(mass, jumps, reverse, jumps, jnp.zeros_like(mass), jnp.sum(moments.step), penalty, feasible)
