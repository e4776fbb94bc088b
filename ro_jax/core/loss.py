"""The loss that `learn` descends: trajectories under a Φ, an objective, and the estimator of its gradient."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from .._checks import as_count, as_key, as_positive, check_choice, check_concrete
from .._numerics.arrays.random import threefry
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import total
from .._numerics.machine.precision import computing, precision, real_dtype
from .._numerics.transforms.tracing import frozen, increment
from .._numerics.types import AnyArray, Index, KeyWords, Scalar
from .._numerics.user_code.programs import Stamp
from ..equation.in_time.functions import Moment
from ..equation.master import MasterEquation, site_dims, structure_of_equation
from ..equation.states import Drawn, definite
from ..equation.types import KeyLike, ObservablesLike, StateLike, TimesLike
from ..kernel.backend import Backend, WholeBackend
from ..kernel.starts import Streams
from ..kernel.step import GRADIENTS, Outcome
from ..phi.base import Phi, PhiLike
from ..phi.custom import wrapped
from ..phi.diffusive import Diffusive
from ..phi.local import Local
from ..phi.network import as_family
from ..phi.orthogonal import Orthogonal
from ..phi.training import Effort, Training, usual_effort
from ..phi.unraveling import Unraveling
from ..planning import step_size
from ..planning.grid import Spacing
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare, stamp_of
from ..runtime.devices import AXIS, on_each_device
from ..runtime.loop import integrate
from . import objectives
from .ensemble import Rules, advance_members, first_members
from .objectives import AtSaves, ObjectiveLike, Path, Pool, Rollout, Terms
from .schedule import Schedule, make_schedule, training_spacings, unscanned
from .stepper import Batch, Stepper

_JITTERS = 7
"""Shifted grids that the updates take in turn. A prime number keeps them out of step with everything else."""
_MOST_MEMBERS = 4
"""The equations of a family that one update sees."""
_STORED_NUMBERS = 2**19
"""Beyond about a CPU's cache, making a step again is faster than fetching what it stored."""
_LARGEST_SENSITIVITY = 60.0
"""How much one trajectory's cost may change with its state, in units of the first objective."""


class Loss:
    """What `learn` minimises, for a loop of your own. Make it once, outside `jit`, and call it as `loss(phi, key)`.

    Its value is the objective on one batch of trajectories. Its gradient by Φ is the one that `learn` follows, which
    also has the penalties that keep Φ from exploiting the step. Its precision is JAX's.

    Args:
        eq: the equation, or a list of equations for one Φ conditioned on their `parameters`.
        state: a ket, a density matrix, or a function from a JAX key to a ket.
        ts: the times.
        objective: as for `learn`, and so are the other arguments.
        gradient: "straight_through" or "score". None asks Φ.
        ntraj: trajectories in a batch.
        observables: for "variance" and `Path.expect`.
        dt: the longest step.
        negative_rates: "weights" or "reverse". None asks Φ.

    Examples:
        >>> model = ro.models.phase_covariant(kappa=4)
        >>> loss = ro.Loss(model.eq, model.state, model.ts, ntraj=1024)
        >>> round(float(loss(ro.phi.Orthogonal(), key=0)), 1)
        0.7
    """

    def __init__(
        self,
        eq: MasterEquation | Sequence[MasterEquation],
        state: StateLike,
        ts: TimesLike,
        objective: ObjectiveLike = "negative_mass",
        gradient: str | None = None,
        ntraj: int | None = None,
        *,
        observables: ObservablesLike = None,
        dt: float | None = None,
        negative_rates: str | None = None,
    ) -> None:
        self._family, self._state, self._ts, self._observables = as_family(eq), state, ts, observables
        check_concrete(
            (self._family, state, ts), "`learn` and `Loss` plan on the host, so their problem cannot be traced"
        )
        self.terms = objectives.as_terms(objective)
        check_choice(gradient or "score", "gradient", GRADIENTS)
        check_choice(negative_rates or "weights", "negative_rates", ("weights", "reverse"))
        self._gradient, self._negative_rates = gradient, negative_rates
        self._ntraj = None if ntraj is None else as_count(ntraj, "ntraj", 2, 2**24)
        self.dt = None if dt is None else as_positive(dt, "dt")
        self._planned: dict[Hashable, tuple[PlannedLoss, Backend[PyTree]]] = {}

    def __call__(self, phi: PhiLike, key: KeyLike) -> Float[Array, ""]:
        """The objective under `phi`, on the trajectories of `key`. For a complex parameter, JAX's gradient is the
        conjugate of the direction that optax expects.
        """
        given = wrapped(phi)
        kind = jax.tree.structure(given), given.training_defaults(), precision()
        if kind not in self._planned:
            # Planning needs the kind of Φ, and not its numbers, which may be traced.
            like = jax.tree.map(lambda a: np.ones(a.shape, a.dtype) if eqx.is_inexact_array(a) else a, given)
            with jax.core.eval_context(), computing(precision()):  # pyright: ignore[reportAttributeAccessIssue]
                self._planned[kind] = self._in_units_of_w(like)
        planned, backend = self._planned[kind]
        backend = dataclasses.replace(backend, unraveling=Unraveling.of(given, by_site=backend.by_site))
        parameters, rest = eqx.partition(given, given.trainable_mask())
        with jax.default_matmul_precision("highest"):
            return _value(planned, eqx.combine(parameters, frozen(rest)), jnp.asarray(as_key(key)), stamp_of(backend))

    def _in_units_of_w(self, phi: Phi) -> tuple["PlannedLoss", Backend[PyTree]]:
        """The penalties are weighed against the objective of the default Φ, from which `learn` would start."""
        plans = self.plans(phi)
        planned = self.planned(plans, training_spacings(plans, self.dt))
        plain = planned._replace(recipe=planned.recipe._replace(gradient=None, capacity=None, lanes=64))
        problem = plans[0].problem
        default = Diffusive() if problem.unraveling.diffuses else Local() if problem.by_site else Orthogonal()
        value = _value(plain, default, np.zeros(2, np.uint32), Stamp())
        return planned.in_units_of(float(value)), problem.method.backend(unscanned(plans[0]), problem.unraveling)

    def is_reverse(self, phi: PhiLike | None) -> bool:
        defaults = Training() if phi is None else wrapped(phi).training_defaults()
        check_choice(defaults.negative_rates, "negative_rates", ("weights", "reverse"))
        return (self._negative_rates or defaults.negative_rates) == "reverse"

    def plans(self, phi: PhiLike | None) -> list[Plan]:
        """One for each equation, in the representation that Φ needs."""
        names, reverse = {term for term, _ in self.terms}, self.is_reverse(phi)
        if "entanglement" in names and not any(site_dims(eq) or structure_of_equation(eq).dims for eq in self._family):
            raise ValueError(
                'the objective "entanglement" needs to know the sites. Build the equation with `ro.Sites`, or from '
                "`Qobj` or `QArray` operators that have `dims`."
            )
        like = Local() if phi is None and "entanglement" in names else phi
        given = self._state, self._ts, like, self._observables
        problems = (prepare(eq, *given, whole=reverse, pairs=True) for eq in self._family)
        plans = [make_plan(problem.replace(stamp=Stamp(problem.stamp.program))) for problem in problems]
        problem = plans[0].problem
        plans[0].check_concrete("learn")
        if problem.ts[-1] == problem.ts[0]:
            raise ValueError("`ts` must span some time to learn over")
        if "variance" in names and not problem.observables.rows:
            raise ValueError('the objective "variance" needs `observables`')
        if problem.unraveling.diffuses and any(isinstance(name, str) and name != "variance" for name in names):
            raise ValueError('`Diffusive` makes no jumps. Its `objective` is "variance", or a function of your own.')
        if "entanglement" in names and not problem.by_site:
            raise ValueError(
                'the objective "entanglement" needs a Φ whose jumps go by site, such as `ro.phi.LocalNeural`'
            )
        if reverse and (isinstance(problem.start, Drawn) or not names <= set(objectives.RUNNING)):
            raise ValueError(
                f'negative_rates="reverse" needs one `state` and an objective among {objectives.RUNNING}. '
                'Use negative_rates="weights" for the others.'
            )
        return plans

    def effort(self, plans: Sequence[Plan]) -> Effort:
        problem = plans[0].problem
        phi, varied = problem.unraveling.phi, len(plans) > 1 or isinstance(problem.start, Drawn)
        reverse = self.is_reverse(phi)
        effort = phi.training_defaults().effort or usual_effort(problem.eq.dim, reverse=reverse, varied=varied)
        return effort if self._ntraj is None or reverse else effort._replace(ntraj=self._ntraj)

    def planned(
        self, plans: Sequence[Plan], spacings: Sequence[Spacing], devices: int = 1, finer: int = 1
    ) -> "PlannedLoss":
        """With `finer` steps for each of those of the spacings, and then without jitters."""
        problems = [plan.for_steps(2 * spacing.longest) for plan, spacing in zip(plans, spacings, strict=True)]
        problem = problems[0] = problems[0].replace(
            method=max((p.method for p in problems), key=lambda m: m.angle or 0)
        )
        if all(term in objectives.WITHOUT_SAVES for term, _ in self.terms):
            problems = [one.without_observables(plans[0].ts[np.array([0, -1])]) for one in problems]
        plans = [plan._replace(problem=one) for plan, one in zip(plans, problems, strict=True)]
        for plan, spacing in zip(plans, spacings, strict=True):
            step_size.checked_grid(plan, spacing)
        if finer > 1:
            spacings = [spacing.scaled(1 / finer, cap=plans[0].span / finer) for spacing in spacings]

        defaults, members = problem.unraveling.phi.training_defaults(), min(len(plans), _MOST_MEMBERS)
        check_choice(defaults.gradient, "gradient", GRADIENTS)
        lanes = -(-max(self.effort(plans).ntraj // members, 2) // devices)
        lanes += lanes % problem.method.members
        # A user's objective may capture values that have changed, so it is compiled afresh.
        stamp = object() if any(callable(term) for term, _ in self.terms) else None
        recipe = Recipe(self.terms, self._gradient or defaults.gradient, lanes, members, devices, None, stamp)
        if self.is_reverse(problem.unraveling.phi):
            capacity = len(definite(problem.start, "reverse jumps").probabilities) + defaults.targets
            recipe = recipe._replace(lanes=1, devices=1, capacity=capacity)
        return PlannedLoss(
            make_schedule(plans, spacings, 1 if finer > 1 else _JITTERS, finer), recipe, np.ones((), real_dtype())
        )


class Recipe(NamedTuple):
    """What a compilation depends on. `capacity` is set for the reverse-jump ensemble, and no `gradient` is None.

    A batch takes `members` of the equations, with `lanes` trajectories for each on each device.
    """

    terms: Terms
    gradient: str | None
    lanes: int
    members: int
    devices: int
    capacity: int | None = None
    stamp: Hashable = None


class PlannedLoss(NamedTuple):
    """A `Loss` as arrays. `scale` is the size of the objective, against which the penalties are weighed."""

    schedule: Schedule
    recipe: Recipe
    scale: AnyArray

    def in_units_of(self, objective: float) -> "PlannedLoss":
        return self._replace(scale=np.asarray(abs(objective) if 0 < abs(objective) < np.inf else 1, real_dtype()))

    def __call__(self, phi: Phi, key: KeyWords, count: AnyArray) -> tuple[Array, Array]:
        """The number to differentiate, and the objective's sampled value. `count` picks the jitter."""
        terms, (family, jitters) = self.recipe.terms, self.schedule.times.shape[:2]

        def on_device(device: Index, loss: PlannedLoss, phi: Phi, key: Array, jitter: Array) -> tuple[Array, Array]:
            def of_member(member: Array) -> tuple[Array, Array]:
                run, pool = loss.rollout(phi, member, jitter, subkey(key, 0, member), device)
                values = objectives.with_sampling_cost(terms, objectives.values(terms, run, pool), run.mass[-1])
                return objectives.surrogate(terms, run, pool) + loss.scale * run.penalty.mean(), values.mean()

            if family == 1:
                return of_member(jnp.int32(0))
            order = jax.random.permutation(jax.random.wrap_key_data(key, impl="threefry2x32"), family)
            return jax.lax.map(of_member, order[: loss.recipe.members])

        jitter = (count % jitters).astype(jnp.int32)
        return jax.tree.map(jnp.mean, on_each_device(on_device, self.recipe.devices, self, phi, key, jitter))

    def rollout(self, phi: Phi, member: Index, jitter: Index, key: Array, device: Index) -> tuple[Rollout, Pool]:
        """One device's trajectories of one equation."""
        recipe, schedule = self.recipe, self.schedule.of(member)
        problem, moments = schedule.problem, schedule.moments(jitter)

        def mean(values: Array) -> Array:
            local = values.mean(-1, keepdims=True)
            return jax.lax.pmean(local, AXIS) if recipe.devices > 1 else local

        pool = Pool(recipe.lanes * recipe.devices, mean, problem.method.paired)
        backend = problem.method._replace(thinned=False).backend(
            schedule.eq, Unraveling.of(phi, by_site=problem.by_site), differentiable=recipe.gradient is not None
        )
        if recipe.capacity is not None:
            return _ensemble(cast(WholeBackend[PyTree], backend), schedule, moments, recipe.capacity), pool
        streams = Streams(key, jnp.uint32(device) * recipe.lanes + jnp.arange(recipe.lanes, dtype=jnp.uint32))
        limit = _LARGEST_SENSITIVITY * self.scale / (pool.size * recipe.members)
        return _trajectories(Stepper.of(backend, recipe.gradient or "score"), schedule, moments, streams, limit), pool


def subkey(key: KeyWords, purpose: Index, count: Index) -> Array:
    return jnp.stack(threefry(key, count, purpose))


@Compiled
def _value(loss: PlannedLoss, phi: Phi, key: KeyWords, stamp: Stamp) -> Array:
    followed, value = loss(phi, key, subkey(key, 1, 0)[0])
    return stop_gradient(value) + increment(followed)


def _trajectories(stepper: Stepper, schedule: Schedule, moments: Moment, streams: Streams, limit: Scalar) -> Rollout:
    """Independent weighted trajectories."""
    backend, problem = stepper.backend, schedule.problem
    tuning, training = backend.tuning(problem.observables.rows), backend.unraveling.phi.training_defaults()

    def tame(batch: Batch, last: PyTree, _: Moment) -> tuple[Batch, PyTree]:
        return batch._replace(state=_tamed(batch.state, limit)) if tuning.rough else batch, last

    def tally(_: PyTree, batch: Batch, outcome: Outcome, moment: Moment) -> tuple[Array, Array | None]:
        return outcome.activity, None if outcome.impurity is None else outcome.impurity * moment.step

    def save(batch: Batch, last: PyTree, _: Array) -> tuple[Batch, PyTree]:
        return batch._replace(streams=None, steps=None, cache=None), last

    start = stepper.start(problem.start, streams)
    # An accelerator spends a kernel on each array that is stored, which is more than the step itself takes.
    stored = len(streams.numbers) * schedule.times.shape[1] * tuning.stored_numbers
    block = 1 if stored > _STORED_NUMBERS or problem.method.branchless else None
    nothing = start.mass, start.mass if backend.by_site else None
    history, (activity, impurity) = stepper.run(start, moments, save, nothing, tally, before=tame, block=block)[2]

    # A step that is skipped repeats the tallies of the last.
    activity, impurity = jax.tree.map(
        lambda rows: rows * jnp.append(0, moments.step > 0)[:, None], (activity, impurity)
    )

    # Rates that the training step cannot resolve would let the optimiser exploit its error.
    penalty = (jnp.maximum(activity - tuning.resolved_activity, 0) ** 2).sum(0)
    activity = jnp.cumsum(activity, axis=0)
    if tuning.rough and training.layered:
        # A network drifts towards needlessly frequent jumps, whose noise then undoes what it has learned.
        penalty += training.jump_cost * jnp.log1p(activity[-1])
    counts = history.mass, history.jumps, history.reverse_jumps, activity, history.score
    saved = _at_saves(backend, schedule, history)
    return Rollout(*counts, jnp.sum(moments.step), penalty, True, saved, None if impurity is None else impurity[1:])


@jax.custom_vjp
def _tamed(state: PyTree, limit: Scalar) -> PyTree:
    """The states themselves, with each one's cotangent cut to `limit`.

    Above d = 2, a few trajectories pass near a crossing of eigenvalues and would swamp the gradient.
    """
    return state


def _cut(limit: Scalar, pull: PyTree) -> tuple[PyTree, None]:
    squares = sum(total((leaf**2).reshape(-1, leaf.shape[-1]), 0) for leaf in jax.tree.leaves(pull))
    return jax.tree.map(lambda leaf: leaf / jnp.maximum(jnp.sqrt(squares) / limit, 1), pull), None


_tamed.defvjp(lambda state, limit: (state, limit), _cut)


def _at_saves(backend: Backend[PyTree], schedule: Schedule, history: Batch) -> AtSaves:
    problem, rows = schedule.problem, schedule.saves
    saved: Batch = jax.tree.map(lambda leaf: leaf[rows], history)
    observables = problem.observables
    measured = jax.vmap(lambda x, s: backend.measure(x, observables, problem.save(s)))(
        saved.state, jnp.arange(len(rows))
    )
    paths = Path(
        ts=jnp.broadcast_to(problem.ts[:, None], saved.mass.shape),
        kets=jax.vmap(backend.decode)(saved.state).join()[:, : None if backend.has_kets else 0],
        weights=saved.weights_at_fixed_jumps,
        expect=observables.layout.arrange(observables.layout.join(measured.swapaxes(0, 1))),
        negative_mass=saved.mass,
        reverse_jumps=saved.reverse_jumps,
        direct_jumps=saved.jumps - saved.reverse_jumps,
    )
    return AtSaves(rows, paths, measured)


def _ensemble(backend: WholeBackend[PyTree], schedule: Schedule, moments: Moment, capacity: int) -> Rollout:
    """The reverse-jump ensemble with infinitely many members, as a batch of one."""
    rules, key = Rules(capacity, finite=False, signed=True), jax.random.key(0)
    last, (tallies, populations) = integrate(
        lambda members, moment: advance_members(backend, members, key, moment, rules),
        lambda members, _: (members.tallies, jnp.where(members.seen, members.counts[:, 0], 1)),
        first_members(backend, definite(schedule.problem.start, "reverse jumps"), jnp.ones(1), key, rules),
        moments,
        None,
    )
    mass, reverse, direct = tallies.swapaxes(0, 1)
    # The margin keeps a target populated on finer grids and for finitely many members too.
    margin = 0.01 * jnp.minimum(stop_gradient(direct[1:]), 1)
    # So steep that no gain in the objective pays for an overdrawn state.
    penalty = 300 * jnp.maximum(margin - populations[1:], 0).sum(1).mean(keepdims=True, where=moments.step > 0)
    feasible = (populations.min() >= -1e-7) & (last.failure.code == 0)
    jumps = direct + reverse
    return Rollout(mass, jumps, reverse, jumps, jnp.zeros_like(mass), jnp.sum(moments.step), penalty, feasible)
