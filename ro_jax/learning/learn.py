"""The front door for learning."""

import contextlib
import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checks import as_count, as_positive, check_choice
from .._numerics.platform import devices
from .._numerics.precision import real_dtype
from .._numerics.programs import Stamp
from ..equation.master import MasterEquation
from ..equation.states import Drawn, definite
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import IntegrationError, warn
from ..kernel.step import GRADIENTS
from ..phi.base import Effort, Phi, PhiLike, Training
from ..phi.custom import for_user, wrapped
from ..phi.local import Local
from ..phi.network import as_family
from ..planning import step_size
from ..planning.grid import Spacing
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare
from ..runtime.calls import solver
from ..runtime.checkpoints import Checkpoint
from ..runtime.devices import cache_can_deadlock, to_host
from ..runtime.driver import drive
from ..runtime.progress import compilations_shown
from ..solvers.unravel import unravel
from . import objectives
from .defaults import defaults_for
from .fit import Fit
from .identity import identify_training
from .objectives import ObjectiveLike, Terms
from .optimizers import Optimizer, checked_stamp, default_optimizer, initial_state
from .schedule import Schedule, make_schedule, training_spacings
from .search import TRIAL, Search, SearchState
from .start import StartingPhi, unscanned
from .training import SELECTION, VALIDATION, Assessment, Context, Judge, Recipe, for_validation, updates

_JITTERS = 7
"""Shifted grids that the updates take in turn. A prime number keeps them out of step with everything else."""
_FINER = 5
"""Validation has this many steps for one of training, so it sees what a Φ hides between those."""
_LONG_TRAINING = 200
"""Updates. Quickly compiled ones take up to half as long again, which then costs more than their compilation saves."""
_MOST_MEMBERS = 4
"""The equations of a family that one update sees."""


@solver
def learn(
    eq: MasterEquation | Sequence[MasterEquation],
    state: StateLike,
    ts: TimesLike,
    phi: PhiLike | None = None,
    objective: ObjectiveLike = "negative_mass",
    gradient: str | None = None,
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    key: KeyLike = 0,
    *,
    observables: ObservablesLike = None,
    ntraj: int | None = None,
    dt: float | None = None,
    negative_rates: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    precision: str | None = None,
) -> Fit:
    r"""Learn the Φ that minimises an objective, by gradient descent through trajectories.

    The default objective is the negative-rate mass:

    $$\min_\Phi \int \mathrm{E}\left[\operatorname{tr} R^-\right] dt$$

    Args:
        eq: the equation, or a list of equations for one Φ conditioned on their `parameters`.
        state: a ket, a density matrix, or a function from a JAX key to a ket, such as `ro.haar(d)`.
        ts: the times. The mass and the counts depend on the first and the last alone.
        phi: where to start: any module, whose floating-point arrays are trained. None is a new
            `ro.phi.Neural`, with a learned cut above a qubit; or on `Sites`, a `ro.phi.LocalNeural`.
            A `FixedBasis` without a split gets a network as its split.
        objective: "negative_mass"; "reverse_jump_frequency", per trajectory and unit time; "jumps";
            "sampling_cost", which is ln E[w²]; "entanglement", the impurity of a site, averaged over the sites and
            over time; "variance", summed over `observables` and averaged over `ts`; a function from one `Path`
            to a number, whose mean is taken; or a dict from any of these to weights.
        gradient: "straight_through" or "score". None asks Φ: "score" for a learned cut and for `LocalNeural`,
            and otherwise "straight_through".
        optimizer: any optax optimiser. It sees the objective divided by its starting value.
            The default is Muon for a network and Adam otherwise, with clipping and a cosine decay.
        steps: the number of updates. With None, learning also stops after 60 updates in a row
            that meet no negative rate.
        key: an int or a JAX key.
        observables: for "variance" and `Path.expect`.
        ntraj: trajectories in each update.
        dt: the longest step of training. Validation takes a fifth of it.
        negative_rates: "weights", or "reverse" for the infinite reverse-jump ensemble, whose
            populations are then kept non-negative. None asks Φ, and is "reverse" for a `FixedBasis`.
        checkpoint: a file to keep the training state in. If it exists, learning resumes from it.
        progress: show a progress bar. None shows one on a terminal.
        precision: as for `unravel`.

    Returns:
        A `Fit`, with the Φ and the validated objective before and after.

    Examples:
        >>> model = ro.models.phase_covariant(kappa=4)
        >>> fit = ro.learn(model.eq, model.state, model.ts, steps=40)
        >>> fit.after < fit.before / 2
        True
    """
    terms = objectives.as_terms(objective)
    reverse = _is_reverse(negative_rates, phi)
    dt = None if dt is None else as_positive(dt, "dt")
    stored = _open_checkpoint(checkpoint, key)
    like = Local() if phi is None and any(term == "entanglement" for term, _ in terms) else phi
    plans = [make_plan(prepare(one, state, ts, like, observables, whole=reverse), stored.key) for one in as_family(eq)]
    _check_problem(plans[0], terms, reverse=reverse)

    start = StartingPhi.of(plans, stored, own=phi is not None, reverse=reverse)
    plans = [plan._replace(problem=plan.problem.replace(phi=start.phi)) for plan in plans]
    effort = _effort(start.phi, plans, steps, ntraj, several_starts=phi is None, reverse=reverse)
    if effort.steps > _LONG_TRAINING:
        plans = [plan._replace(problem=plan.problem.for_long_run()) for plan in plans]
    optimizer, stamp = _optimizer(optimizer, start, effort)
    recipe = _recipe(terms, gradient, effort.ntraj, plans, stamp, reverse=reverse)
    updates_in_all = effort.steps + TRIAL * (effort.starts - 1)
    if checkpoint is not None:
        settings = {"steps": updates_in_all, "ntraj": effort.ntraj, "gradient": recipe.gradient}
        settings |= {"objective": objectives.describe(terms), "negative_rates": "reverse" if reverse else "weights"}
        identities = identify_training(plans, terms, optimizer, start.parameters, updates_in_all, stored.identities())
        stored.claim(settings, plans[0].ts, identities, dt)

    coarse, fine, validation_dt = _schedules(plans, _spacings(plans, dt, stored, start), terms)
    judge = Judge(fine, stored.key, effort.validation, for_validation(recipe, effort, plans[0]), start.for_validation)
    context = Context(start.rest, coarse, stored.key, np.ones((), real_dtype()), recipe)
    starts = [(own, initial_state(optimizer, own)) for own in start.with_others(effort.starts - 1, stored.key)]
    with compilations_shown(progress):
        with _compiling_updates(optimizer, *starts[0], context) if updates_in_all else contextlib.nullcontext():
            before = judge.assess(start.baseline, VALIDATION)
        if np.isnan(before.mean):
            # An equation or a Φ that is not finite gets its own error from these.
            for member in map(unscanned, plans):
                unravel(member, state, ts, start.phi, ntraj=256, dt=validation_dt)
            raise IntegrationError("`objective` is not finite for the starting Φ.")

        context = context._replace(scale=_scale(before))
        search = _search(optimizer, starts, context, judge, updates_in_all, may_stop=steps is None)
        first = stored.state(search.blank()) if stored.resumes else search.begin()
        last, _ = drive(search, first, checkpoint=stored, progress=progress)
    return _concluded(last, start, judge, before, validation_dt)


def _is_reverse(negative_rates: str | None, phi: PhiLike | None) -> bool:
    if negative_rates is None:
        negative_rates = (Training() if phi is None else wrapped(phi).training_defaults()).negative_rates
    check_choice(negative_rates, "negative_rates", ("weights", "reverse"))
    return negative_rates == "reverse"


def _effort(
    phi: Phi, plans: Sequence[Plan], steps: int | None, ntraj: int | None, *, several_starts: bool, reverse: bool
) -> Effort:
    problem = plans[0].problem
    varied = len(plans) > 1 or isinstance(problem.start, Drawn)
    effort = phi.training_defaults().effort or defaults_for(problem.eq.dim, reverse=reverse, varied=varied)
    return effort._replace(
        steps=effort.steps if steps is None else as_count(steps, "steps", 0, 10**8),
        ntraj=effort.ntraj if ntraj is None or reverse else as_count(ntraj, "ntraj", 2, 2**24),
        starts=effort.starts if several_starts and steps is None else 1,
    )


def _optimizer(given: Optimizer | None, start: StartingPhi, effort: Effort) -> tuple[Optimizer, Stamp]:
    if given is not None:
        return given, checked_stamp(given, start.parameters)
    return default_optimizer(effort.learning_rate, effort.steps, layered=start.phi.training_defaults().layered), Stamp()


def _spacings(plans: Sequence[Plan], dt: float | None, stored: Checkpoint, start: StartingPhi) -> list[Spacing]:
    if stored.resumes:
        spacings = list(map(stored.spacing, range(len(plans))))
    else:
        spacings = training_spacings(plans, dt, plans[0].problem.tuning())
    stored.note(spacings, **start.notes)
    return spacings


def _scale(before: Assessment) -> np.ndarray:
    """The optimiser sees the objective in units of its first value."""
    return np.asarray(abs(before.mean) if 0 < abs(before.mean) < np.inf else 1.0, real_dtype())


def _compiling_updates(
    optimizer: Optimizer, parameters: PyTree, state: PyTree, context: Context
) -> contextlib.AbstractContextManager[None]:
    parameters, state = to_host((parameters, state), widen=False)
    return updates.meanwhile(optimizer, parameters, state, np.zeros((), np.uint32), np.zeros((), np.int32), context)


def _search(
    optimizer: Optimizer,
    starts: list[tuple[PyTree, PyTree]],
    context: Context,
    judge: Judge,
    steps: int,
    *,
    may_stop: bool,
) -> Search:
    terms = context.recipe.terms
    return Search(
        update=lambda parameters, state, first, count: updates(
            optimizer, parameters, state, np.asarray(first, np.uint32), np.asarray(count, np.int32), context
        ),
        assess=lambda parameters: judge.assess(eqx.combine(parameters, context.rest), SELECTION).mean,
        starts=starts,
        steps=steps,
        objective=objectives.describe(terms),
        may_stop=may_stop and all(term in objectives.ZERO_IF_POSITIVE and weight > 0 for term, weight in terms),
    )


def _concluded(last: SearchState, start: StartingPhi, judge: Judge, before: Assessment, dt: float) -> Fit:
    history = last.history[: int(last.done)]
    best = eqx.combine(jax.tree.map(jnp.asarray, last.best), start.rest)
    after = judge.assess(best, VALIDATION)
    if not after.mean <= before.mean or after.mean == np.inf:
        best = start.baseline
        after = before
    _warn_of_outcome(history, after)
    numbers = before.mean, after.mean, before.error, after.error, history, objectives.describe(judge.recipe.terms), dt
    return Fit(for_user(best), *numbers, before.mass, after.mass, before.sampling_cost, after.sampling_cost)


def _open_checkpoint(path: PathLike | None, key: KeyLike) -> Checkpoint:
    if cache_can_deadlock():
        warnings.warn(
            "on several CPU hosts, JAX's persistent compilation cache can make `learn` hang. "
            "Set JAX_ENABLE_COMPILATION_CACHE=false.",
            stacklevel=3,
        )
    return Checkpoint(path, "learning checkpoint", key)


def _check_problem(plan: Plan, terms: Terms, *, reverse: bool) -> None:
    problem = plan.problem
    plan.check_concrete("learn")
    if problem.ts[-1] == problem.ts[0]:
        raise ValueError("`ts` must span some time to learn over")
    if any(term == "variance" for term, _ in terms) and not problem.observables.rows:
        raise ValueError('the objective "variance" needs `observables`')
    if any(term == "entanglement" for term, _ in terms) and not problem.by_site:
        raise ValueError('the objective "entanglement" needs a Φ whose jumps go by site, such as `ro.phi.LocalNeural`')
    if reverse and (isinstance(problem.start, Drawn) or any(term not in objectives.RUNNING for term, _ in terms)):
        raise ValueError(
            f'negative_rates="reverse" needs one `state` and an objective among {objectives.RUNNING}. '
            'Use negative_rates="weights" for the others.'
        )


def _schedules(plans: Sequence[Plan], spacings: Sequence[Spacing], terms: Terms) -> tuple[Schedule, Schedule, float]:
    """Those of training and of validation, and the longest step of the latter."""
    plans = [
        plan._replace(problem=plan.for_steps(2 * spacing.longest))
        for plan, spacing in zip(plans, spacings, strict=True)
    ]
    plans[0] = plans[0]._replace(
        problem=plans[0].problem.replace(method=max((p.problem.method for p in plans), key=lambda m: m.angle or 0))
    )
    if all(term in objectives.WITHOUT_SAVES for term, _ in terms):
        ends = plans[0].ts[np.array([0, -1])]
        plans = [plan._replace(problem=plan.problem.without_observables(ends)) for plan in plans]
    for plan, spacing in zip(plans, spacings, strict=True):
        step_size.checked_grid(plan, spacing)
    finer = [spacing.scaled(1 / _FINER, cap=plans[0].span / _FINER) for spacing in spacings]
    longest = max(float(spacing.longest) for spacing in spacings) / _FINER
    return make_schedule(plans, spacings, _JITTERS), make_schedule(plans, finer, 1), longest


def _recipe(
    terms: Terms, gradient: str | None, ntraj: int, plans: Sequence[Plan], optimizer: Stamp, *, reverse: bool
) -> Recipe:
    problem = plans[0].problem
    defaults = problem.phi.training_defaults()
    gradient = defaults.gradient if gradient is None else gradient
    check_choice(gradient, "gradient", GRADIENTS)
    members = min(len(plans), _MOST_MEMBERS)
    # A user's objective may capture values that have changed, so it is compiled afresh.
    stamp = object() if any(callable(term) for term, _ in terms) else None
    if reverse:
        capacity = len(definite(problem.start, "reverse jumps").probabilities) + defaults.targets
        return Recipe(terms, gradient, 1, members, 1, capacity, stamp, optimizer)
    count = len(devices())
    return Recipe(terms, gradient, -(-max(ntraj // members, 2) // count), members, count, None, stamp, optimizer)


def _warn_of_outcome(history: np.ndarray, after: Assessment) -> None:
    if (skipped := int(np.isnan(history).sum())) > len(history) / 4:
        warn(f"{skipped} of {len(history)} updates had no finite gradient and were skipped. Is Φ smooth?")
    if after.mean == np.inf:
        warn("no Φ with a valid ensemble was found: a population goes negative, or the states do not recur")
