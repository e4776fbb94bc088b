"""The loss that `learn` descends: trajectories under a Φ, an objective, and the estimator of its gradient."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._checks import as_count, as_key, as_positive, check_choice, check_concrete
from .._numerics.arrays.random import threefry
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.precision import computing, precision, real_dtype
from .._numerics.transforms.tracing import frozen, increment
from .._numerics.types import AnyArray, Index, KeyWords
from .._numerics.user_code.programs import Stamp
from ..core.stepper import Stepper
from ..equation.master import MasterEquation, site_dims, structure_of_equation
from ..equation.states import Drawn, definite
from ..equation.types import KeyLike, ObservablesLike, StateLike, TimesLike
from ..execution.chunks import Chunking
from ..execution.grid import Grid, Spacing
from ..kernel.screening import EveryStep
from ..kernel.step import GRADIENTS
from ..phi.base import Phi, PhiLike
from ..phi.custom import wrapped
from ..phi.diffusive import Diffusive
from ..phi.local import Local
from ..phi.network import as_family
from ..phi.orthogonal import Orthogonal
from ..phi.training import Effort, Training, usual_effort
from ..planning import step_size
from ..planning.choice_of_stepper import stamped
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare
from ..results.sums import Sums
from ..sampling.budget import Budget
from ..sampling.sample import Job, sample
from ..steppers.ensemble import Rules
from ..steppers.reverse_jumps import ReverseJumpStepper
from . import objectives
from .costs import EnsembleCosts, TrajectoryCosts
from .objectives import ObjectiveLike, Terms
from .schedule import Schedule, make_schedule, training_spacings, unscanned

_JITTERS = 7
"""The shifted grids that the updates take in turn. A prime number keeps them out of step with everything else."""
_MOST_EQUATIONS = 4
"""The most equations of a family that one update sees."""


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
        self._for_kind_of_phi: dict[Hashable, tuple[PlannedLoss, Stepper]] = {}

    def __call__(self, phi: PhiLike, key: KeyLike) -> Float[Array, ""]:
        """The objective under `phi`, on the trajectories of `key`. For a complex parameter, JAX's gradient is the
        conjugate of the direction that optax expects.
        """
        given = wrapped(phi)
        kind = jax.tree.structure(given), given.training_defaults(), precision()
        if kind not in self._for_kind_of_phi:
            # Planning needs the kind of Φ, and not its numbers, which may be traced.
            like = jax.tree.map(lambda a: np.ones(a.shape, a.dtype) if eqx.is_inexact_array(a) else a, given)
            with jax.core.eval_context(), computing(precision()):  # pyright: ignore[reportAttributeAccessIssue]
                self._for_kind_of_phi[kind] = self._plan_and_scale(like)
        planned, stepper = self._for_kind_of_phi[kind]
        parameters, rest = eqx.partition(given, given.trainable_mask())
        given = eqx.combine(parameters, frozen(rest))
        recipe = planned.recipe._replace(stamp=(planned.recipe.stamp, stamped(stepper.with_phi(given)).stamp))
        with jax.default_matmul_precision("highest"):
            return _evaluated(planned._replace(recipe=recipe), given, jnp.asarray(as_key(key)))

    def _plan_and_scale(self, phi: Phi) -> tuple["PlannedLoss", Stepper]:
        """Plan the loss. Its penalties are weighed against the objective of the Φ from which `learn` would start.

        Also return the stepper on the user's own functions, which shows whether a later Φ computes something new.
        """
        plans = self.plans(phi)
        planned = self.planned(plans, training_spacings(plans, self.dt))
        plain = planned._replace(recipe=planned.recipe._replace(gradient=None, capacity=None, lanes=64))
        stepper = plans[0].problem.stepper
        default = Diffusive() if not stepper.makes_jumps else Local() if stepper.by_site else Orthogonal()
        value = _evaluated(plain, default, np.zeros(2, np.uint32))
        return planned.in_units_of(float(value)), stepper.replace(eq=unscanned(plans[0]))

    def is_reverse(self, phi: PhiLike | None) -> bool:
        defaults = Training() if phi is None else wrapped(phi).training_defaults()
        check_choice(defaults.negative_rates, "negative_rates", ("weights", "reverse"))
        return (self._negative_rates or defaults.negative_rates) == "reverse"

    def plans(self, phi: PhiLike | None) -> list[Plan]:
        """A plan for each equation, with the stepper that Φ needs. It also checks that the objective suits them."""
        names, reverse = {term for term, _ in self.terms}, self.is_reverse(phi)
        if "entanglement" in names and not any(site_dims(eq) or structure_of_equation(eq).dims for eq in self._family):
            raise ValueError(
                'the objective "entanglement" needs to know the sites. Build the equation with `ro.Sites`, or from '
                "`Qobj` or `QArray` operators that have `dims`."
            )
        like = Local() if phi is None and "entanglement" in names else phi
        given = self._state, self._ts, like, self._observables
        problems = (prepare(eq, *given, whole=reverse, pairs=True) for eq in self._family)
        plans = [
            make_plan(problem.with_settings(stamp=Stamp(problem.stepper.stamp.program), screening=EveryStep()))
            for problem in problems
        ]
        problem = plans[0].problem
        plans[0].check_concrete("learn")
        if problem.ts[-1] == problem.ts[0]:
            raise ValueError("`ts` must span some time to learn over")
        if "variance" in names and not problem.observables.rows:
            raise ValueError('the objective "variance" needs `observables`')
        if not problem.stepper.makes_jumps and any(isinstance(name, str) and name != "variance" for name in names):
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
        phi, varied = problem.phi, len(plans) > 1 or isinstance(problem.start, Drawn)
        reverse = self.is_reverse(phi)
        effort = phi.training_defaults().effort or usual_effort(problem.eq.dim, reverse=reverse, varied=varied)
        return effort if self._ntraj is None or reverse else effort._replace(ntraj=self._ntraj)

    def planned(
        self, plans: Sequence[Plan], spacings: Sequence[Spacing], devices: int = 1, finer: int = 1
    ) -> "PlannedLoss":
        """The loss on the steps of the `spacings`. With `finer`, each is cut into so many, and none is shifted."""
        problems = [plan.for_steps(2 * spacing.longest) for plan, spacing in zip(plans, spacings, strict=True)]
        execution = max((one.execution for one in problems), key=lambda execution: execution.largest_angle or 0)
        problem = problems[0] = problems[0].with_settings(execution=execution)
        if all(term in objectives.WITHOUT_SAVES for term, _ in self.terms):
            problems = [one.without_observables(plans[0].ts[np.array([0, -1])]) for one in problems]
        plans = [plan._replace(problem=one) for plan, one in zip(plans, problems, strict=True)]
        for plan, spacing in zip(plans, spacings, strict=True):
            step_size.checked_grid(plan, spacing)
        if finer > 1:
            spacings = [spacing.scaled(1 / finer, cap=plans[0].span / finer) for spacing in spacings]

        defaults, equations = problem.phi.training_defaults(), min(len(plans), _MOST_EQUATIONS)
        check_choice(defaults.gradient, "gradient", GRADIENTS)
        lanes = -(-max(self.effort(plans).ntraj // equations, 2) // devices)
        lanes += lanes % problem.stepper.members
        # A user's objective may capture values that have changed, so it is compiled afresh.
        stamp = object() if any(callable(term) for term, _ in self.terms) else None
        recipe = Recipe(self.terms, self._gradient or defaults.gradient, lanes, equations, devices, None, stamp)
        if self.is_reverse(problem.phi):
            capacity = len(definite(problem.start, "reverse jumps").probabilities) + defaults.targets
            recipe = recipe._replace(lanes=1, devices=1, capacity=capacity)
        return PlannedLoss(
            make_schedule(plans, spacings, 1 if finer > 1 else _JITTERS, finer), recipe, np.ones((), real_dtype())
        )


class Recipe(NamedTuple):
    """What a compilation depends on. `capacity` is set for reverse jumps, and `gradient` is None in validation.

    A batch takes so many `equations` of the family, with `lanes` trajectories for each on each device.
    `stamp` changes when a user's objective, or Φ, may compute something new.
    """

    terms: Terms
    gradient: str | None
    lanes: int
    equations: int
    devices: int
    capacity: int | None = None
    stamp: Hashable = None


class PlannedLoss(NamedTuple):
    """A `Loss` whose steps and tables are settled. It is all arrays, and so can be an argument of compiled code.

    `scale` is the size of the objective, against which the penalties are weighed. `turn` counts through the shifted
    grids. Without it, the key picks one.
    """

    schedule: Schedule
    recipe: Recipe
    scale: AnyArray
    turn: Array | None = None

    def in_units_of(self, objective: float) -> "PlannedLoss":
        return self._replace(scale=np.asarray(abs(objective) if 0 < abs(objective) < np.inf else 1, real_dtype()))

    def __call__(self, phi: Phi, key: KeyWords) -> Float[Array, ""]:
        """The objective on the trajectories of `key`, with the gradient of the cost that training follows."""
        cost, objective = self.cost_and_objective(phi, key)
        return stop_gradient(objective) + increment(cost)

    def cost_and_objective(self, phi: Phi, key: KeyWords) -> tuple[Array, Array]:
        """The cost is smoother than the objective, and has the penalties."""
        family, jitters = self.schedule.times.shape[:2]
        turn = subkey(key, 1, 0)[0] if self.turn is None else self.turn
        jitter = (turn % jitters).astype(jnp.int32)

        def of_equation(which: Array) -> tuple[Array, Array]:
            sums = self.sums(phi, which, jitter, subkey(key, 0, which)).with_score_gradients()
            objective = objectives.with_sampling_cost(self.recipe.terms, *sums.joined_records())
            return sums["cost"].mean.sum() + self.scale * sums["penalty"].mean, jnp.mean(objective)

        if family == 1:
            return of_equation(jnp.int32(0))
        order = jax.random.permutation(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"), family)
        return jax.tree.map(jnp.mean, jax.lax.map(of_equation, order[: self.recipe.equations]))

    def sums(self, phi: Phi, which: Index, jitter: Index, key: KeyWords, batches: int = 1) -> Sums:
        """Sample so many batches of one equation of the family, on one of the shifted grids."""
        recipe, (problem, steps, saves) = self.recipe, self.schedule.of(which, jitter)
        stamp = Stamp((problem.stepper.stamp, recipe.stamp))
        stepper = problem.stepper.with_phi(phi).replace(gradient=recipe.gradient or "score", stamp=stamp)
        stepper = stepper if recipe.gradient is None else stepper.under_grad()
        shared = recipe.terms, recipe.devices, problem.observables, problem.ts, saves
        if recipe.capacity is None:
            training = phi.training_defaults()
            jump_cost = training.jump_cost if training.layered else 0.0
            statistic = TrajectoryCosts(*shared, self.scale / recipe.equations, jump_cost)
        else:
            stepper = ReverseJumpStepper.like(stepper, np.ones(1), Rules(recipe.capacity, finite=False, signed=True))
            statistic = EnsembleCosts(*shared)
        budget = Budget(batches * recipe.lanes * recipe.devices, key, Chunking(recipe.lanes, recipe.devices, 1))
        return sample(Job(stepper, problem.start, cast(Grid, steps), statistic), budget)[0]


def subkey(key: KeyWords, purpose: Index, count: Index) -> Array:
    return jnp.stack(threefry(key, count, purpose))


@Compiled
def _evaluated(loss: PlannedLoss, phi: Phi, key: KeyWords) -> Array:
    return loss(phi, key)
