"""Differentiable runs that keep what an objective needs from every step."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..equation.split import Split
from ..kernel.stepper import Stepper
from ..phi import Neural
from ..solvers.ensemble import Members, Rules, advance_members, first_members
from ..solvers.loop import checkpoint
from ..solvers.walkers import Walkers
from .schedule import Schedule

_STORED_NUMBERS = 2**19
_LARGEST_SENSITIVITY = 60.0
_JUMP_COST = 0.12


class Path(eqx.Module):
    """One trajectory, as a user's objective sees it. Counts and mass are cumulative over `ts`.

    Attributes:
        ts: the save times.
        kets: shape (times, d), each up to a phase.
        weights, negative_mass, reverse_jumps, direct_jumps: shape (times,).
        expect: shape (observables, times) or a dict, without the weights.
    """

    ts: Array
    kets: Array
    weights: Array
    expect: Any
    negative_mass: Array
    reverse_jumps: Array
    direct_jumps: Array


class Rollout(NamedTuple):
    """`mass`, `jumps`, `reverse_jumps`, `activity` and `score` are cumulative, of shape (steps + 1, n).

    `activity` is the expected number of jumps. `paths` and `measured` (times, rows, n) are at the
    save times, which are the rows `saves`. `penalty` is what training adds to keep the run valid.
    """

    mass: Array
    jumps: Array
    reverse_jumps: Array
    activity: Array
    score: Array
    span: Array
    penalty: Array
    feasible: Any = True
    saves: Any = None
    paths: Any = None
    measured: Any = None


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _tamed(kets: Split, limit: float) -> Split:
    """The kets themselves, with each one's cotangent cut to `limit`.

    Above d = 2, a few trajectories pass near a crossing of eigenvalues and would swamp the gradient.
    """
    return kets


_tamed.defvjp(
    lambda kets, limit: (kets, None),
    lambda limit, _, pull: (pull.times(1 / jnp.maximum(jnp.sqrt(pull.squared_norm()) / limit, 1)),),
)


def _with_start(first: Any, rest: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def _steps(schedule: Schedule, jitter: Array) -> tuple[Array, Array, Array, Array]:
    index = jnp.arange(schedule.times.shape[1], dtype=jnp.int32)
    return index, index + jitter * len(index), schedule.times[jitter], schedule.widths[jitter]


def trajectories(
    phi: Any, schedule: Schedule, jitter: Array, key: Array, numbers: Array, gradient: str | None, total: int
) -> Rollout:
    """Independent weighted trajectories. `gradient=None` is for validation. The loss averages `total` of them."""
    problem, stepper = schedule.problem, Stepper(schedule.eq, phi, gradient is not None)

    def step(walkers: Walkers, at: tuple[Array, ...]) -> tuple[Walkers, Any]:
        i, row, t, h = at
        if schedule.eq.dim != 2:
            walkers = walkers._replace(state=_tamed(walkers.state, _LARGEST_SENSITIVITY / total))
        walkers, outcome = walkers.step(stepper, key, numbers, i, t, h, gradient or "score", row)
        return walkers, (walkers._replace(cache=None), outcome.activity)

    start, steps = Walkers.start(stepper, problem.start, key, numbers), _steps(schedule, jitter)
    # Recomputing a qubit's step is faster than storing it; a spectrum is stored while that is small.
    again = schedule.eq.dim == 2 or len(numbers) * len(steps[0]) * schedule.eq.dim**2 > _STORED_NUMBERS
    history, activity = jax.lax.scan(checkpoint(step, prevent_cse=False) if again else step, start, steps)[1]
    history = _with_start(start._replace(cache=None), history)
    saved = jax.tree.map(lambda leaf: leaf[schedule.saves], history)
    kets = jax.vmap(stepper.decode)(saved.state)
    measured = jax.vmap(problem.observables.measure)(kets, problem.ts)
    expect = problem.observables.layout.arrange(problem.observables.join(measured.swapaxes(0, 1)))
    times = jnp.broadcast_to(problem.ts[:, None], saved.mass.shape)
    paths = Path(
        times, kets.join(), saved.weight, expect, saved.mass, saved.reverse_jumps, saved.jumps - saved.reverse_jumps
    )
    # Rates that the training step cannot resolve would let the optimiser exploit its error.
    penalty = (jnp.maximum(activity - (0.5 if schedule.eq.dim == 2 else 1.0), 0) ** 2).sum(0)
    cumulative = _with_start(jnp.zeros_like(activity[0]), jnp.cumsum(activity, axis=0))
    if schedule.eq.dim != 2 and isinstance(phi, Neural):
        # A network drifts towards needlessly frequent jumps, whose noise then undoes what it has learned.
        penalty += _JUMP_COST * jnp.log1p(cumulative[-1])
    counts = history.mass, history.jumps, history.reverse_jumps, cumulative, history.score
    return Rollout(*counts, steps[3].sum(), penalty, True, schedule.saves, paths, measured)


def ensemble(phi: Any, schedule: Schedule, jitter: Array, capacity: int) -> Rollout:
    """The reverse-jump ensemble with infinitely many members, as a batch of one."""
    stepper, rules, key = Stepper(schedule.eq, phi, True), Rules(capacity, finite=False, signed=True), jax.random.key(0)

    def step(members: Members, at: tuple[Array, ...]) -> tuple[Members, Any]:
        members = advance_members(stepper, members, key, at[1], at[2], at[3], rules, False, 0.0)
        return members, (members.tallies, jnp.where(members.seen, members.counts[:, 0], 1))

    steps = _steps(schedule, jitter)
    start = first_members(stepper, schedule.problem.start, jnp.ones(1), key, rules)  # pyright: ignore[reportArgumentType]
    last, (tallies, populations) = jax.lax.scan(step, start, steps)
    mass, reverse, direct = _with_start(start.tallies, tallies).swapaxes(0, 1)
    # The margin keeps a target populated on finer grids and for finitely many members too.
    margin = 0.01 * jnp.minimum(jax.lax.stop_gradient(direct[1:]), 1)
    penalty = 300 * jnp.maximum(margin - populations, 0).sum(1).mean(keepdims=True)
    feasible = (populations.min() >= -1e-7) & (last.failure.code == 0)
    return Rollout(
        mass, direct + reverse, reverse, direct + reverse, jnp.zeros_like(mass), steps[3].sum(), penalty, feasible
    )
