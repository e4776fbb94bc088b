"""The front door for learning."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._archive import check_writable
from .._checks import as_count, as_key, as_positive, check_choice
from .._numerics.precision import real_dtype
from .._numerics.programs import Stamp
from .._numerics.tracing import map_nodes
from ..equation.master import MasterEquation
from ..equation.states import Drawn, definite
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import IntegrationError, warn
from ..kernel.step import GRADIENTS
from ..phi.base import Phi, PhiLike, Training
from ..phi.custom import wrapped
from ..phi.fixed_basis import FixedBasis
from ..phi.local import Local
from ..phi.network import as_family
from ..planning import step_size
from ..planning.grid import Spacing
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare
from ..planning.scanning.scanned import Scanned
from ..runtime.checkpoints import Checkpoint, Stored
from ..runtime.chunks import default_lanes
from ..runtime.devices import cache_can_deadlock
from ..runtime.driver import drive
from ..solvers.unravel import unravel
from . import objectives
from .defaults import defaults_for, new_phi
from .fit import Fit
from .identity import identify_training
from .objectives import ObjectiveLike, Terms
from .optimizers import Optimizer, checked_stamp, default_optimizer, initial_state
from .schedule import Schedule, make_schedule, training_spacings
from .search import TRIAL, Search
from .training import SELECTION, VALIDATION, Assessment, Context, Recipe, updates, validate

_JITTERS = 7
_FINER = 5
_SEED_STRIDE = np.array([1, 0], np.uint32)
_KIND = "learning checkpoint"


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

    Returns:
        A `Fit`, with the Φ and the validated objective before and after.

    Examples:
        >>> model = ro.models.phase_covariant(kappa=4)
        >>> fit = ro.learn(model.eq, model.state, model.ts, steps=40)
        >>> fit.after < fit.before / 2
        True
    """
    if gradient is not None:
        check_choice(gradient, "gradient", GRADIENTS)
    family = as_family(eq)
    terms = objectives.as_terms(objective)
    if negative_rates is None:
        negative_rates = (Training() if phi is None else wrapped(phi).training_defaults()).negative_rates
    check_choice(negative_rates, "negative_rates", ("weights", "reverse"))
    reverse = negative_rates == "reverse"
    dt = None if dt is None else as_positive(dt, "dt")
    stored = _open_checkpoint(checkpoint)
    words = as_key(key) if stored is None else stored.key(key)
    whole = 'negative_rates="reverse"' if reverse else None
    like = Local() if phi is None and any(term == "entanglement" for term, _ in terms) else phi
    plans = [make_plan(prepare(member, state, ts, like, observables, whole=whole), words) for member in family]
    family = [_unscanned(plan) for plan in plans]
    first = plans[0]
    _check_problem(first, terms, reverse=reverse)

    typical_rate = float(first.mean(first.scales.damping) / first.span)
    # A training that began in format 1 goes on without a cut.
    cut = not reverse and (stored is None or stored.settings.get("cut", False))
    start = new_phi(first, family, words, cut=cut) if phi is None else first.problem.phi
    start = start.for_learning(family, first.ts, typical_rate, words)
    plans = [plan._replace(problem=plan.problem.replace(phi=start)) for plan in plans]
    baseline = new_phi(first, family, words, cut=False) if phi is None else start
    gradient = gradient or start.training_defaults().gradient
    tuning = plans[0].problem.backend().tuning(first.problem.observables.rows)
    defaults = start.training_defaults().effort or defaults_for(
        family[0].dim, reverse=reverse, varied=len(family) > 1 or isinstance(first.problem.start, Drawn)
    )
    extra_starts = defaults.starts - 1 if phi is None and steps is None else 0
    may_stop = steps is None and all(
        term in ("negative_mass", "reverse_jump_frequency", "sampling_cost") and w > 0 for term, w in terms
    )
    steps = defaults.steps if steps is None else as_count(steps, "steps", 0, 10**8)
    ntraj = defaults.ntraj if ntraj is None or reverse else as_count(ntraj, "ntraj", 2, 2**24)
    parameters, rest = _trainable(start, stored)
    optimizer_stamp = Stamp()
    if optimizer is None:
        optimizer = default_optimizer(defaults.learning_rate, steps, layered=start.training_defaults().layered)
    else:
        optimizer_stamp = checked_stamp(optimizer, parameters)
    seeds = [words + np.uint32(i + 1) * _SEED_STRIDE for i in range(extra_starts)]
    starts = [parameters, *(_trainable(new_phi(first, family, seed, cut=cut), None)[0] for seed in seeds)]
    steps += TRIAL * extra_starts
    description = objectives.describe(terms)

    spacings = training_spacings(plans, dt, tuning)
    saved = None
    if checkpoint is not None:
        settings = {"key": np.asarray(words).tolist(), "steps": steps, "ntraj": ntraj, "gradient": gradient}
        settings |= {"objective": description, "negative_rates": negative_rates, "precision": real_dtype().name}
        computation = identify_training(settings, plans, terms, optimizer, parameters, stored)
        if stored is not None:
            stored.check(computation, dt)
            spacings = [stored.spacing(member) for member in range(len(plans))]
        notes = {"given_dt": dt, "cut": cut, "trains_every_array": _trains_every_array(stored)}
        saved = Checkpoint(checkpoint, _KIND, computation, spacings, notes)

    coarse, fine, validation_dt = _schedules(plans, spacings, terms)
    capacity = (
        len(definite(first.problem.start, "reverse jumps").probabilities) + start.training_defaults().targets
        if reverse
        else None
    )
    recipe = _recipe(terms, gradient, ntraj, len(family), capacity, optimizer_stamp)
    # A batch's size fixes its random numbers. With this much room, one device takes the batch that several would share.
    room = default_lanes(tuning, cache_bytes=2**20)
    lanes = 1 if reverse else min(room, -(-min(512, defaults.validation // 4) // recipe.devices))
    checking = recipe._replace(lanes=lanes, gradient=None, optimizer=Stamp())

    def assess(phi: Phi, purpose: int) -> Assessment:
        return validate(phi, fine, words, purpose, defaults.validation // (1 if purpose == VALIDATION else 4), checking)

    same_kind = jax.tree.structure(baseline) == jax.tree.structure(start)
    before = assess(eqx.combine(parameters, rest) if same_kind else baseline, VALIDATION)
    if np.isnan(before.mean):
        for member in family:
            unravel(member, state, ts, start, ntraj=256, dt=validation_dt)
        raise IntegrationError("`objective` is not finite for the starting Φ.")
    scale = np.asarray(abs(before.mean) if 0 < abs(before.mean) < np.inf else 1.0, real_dtype())
    context = Context(rest, coarse, words, scale, recipe)
    search = Search(
        update=lambda parameters, state, first, count: updates(
            optimizer, parameters, state, np.asarray(first, np.uint32), np.asarray(count, np.int32), context
        ),
        assess=lambda parameters: assess(eqx.combine(parameters, rest), SELECTION).mean,
        starts=[(parameters, initial_state(optimizer, parameters)) for parameters in starts],
        steps=steps,
        objective=description,
        may_stop=may_stop,
    )
    last, _ = drive(
        search, search.begin() if stored is None else stored.state(search.blank()), checkpoint=saved, progress=progress
    )

    history = last.history[: int(last.done)]
    best = eqx.combine(jax.tree.map(jnp.asarray, last.best), rest)
    after = assess(best, VALIDATION)
    if not after.mean <= before.mean or after.mean == np.inf:
        best = baseline
        after = before
    _warn_of_outcome(history, after)
    numbers = before.mean, after.mean, before.error, after.error, history, description, validation_dt
    return Fit(best.as_given(), *numbers, before.mass, after.mass, before.sampling_cost, after.sampling_cost)


def _unscanned(plan: Plan) -> MasterEquation:
    """The equation in the form that the step has it, on the whole space or by site."""
    return map_nodes(lambda scanned: scanned.function, plan.problem.eq, Scanned)


def _open_checkpoint(path: PathLike | None) -> Stored | None:
    if path is not None:
        check_writable(path)
    if cache_can_deadlock():
        warnings.warn(
            "on several CPU hosts, JAX's persistent compilation cache can make `learn` hang. "
            "Set JAX_ENABLE_COMPILATION_CACHE=false.",
            stacklevel=3,
        )
    return Stored.open(path, _KIND)


def _check_problem(plan: Plan, terms: Terms, *, reverse: bool) -> None:
    problem = plan.problem
    if plan.traced:
        raise TypeError("`learn` runs its own loop, and cannot go under `jit`, `vmap` or `grad`")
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


def _trains_every_array(stored: Stored | None) -> bool:
    """A training that began in format 1 has the times of tables among its parameters, and goes on as it began."""
    return stored is not None and (stored.version == 1 or stored.settings.get("trains_every_array", False))


def _trainable(phi: Phi, stored: Stored | None) -> tuple[PyTree, PyTree]:
    """The parameters, and the rest of Φ."""
    mask = phi.trainable_mask()
    if _trains_every_array(stored):
        mask = jax.tree.map(eqx.is_inexact_array, phi)
        mask = eqx.tree_at(lambda phi: phi.basis, mask, False) if isinstance(phi, FixedBasis) else mask
    parameters, rest = eqx.partition(phi, mask)
    if not jax.tree.leaves(parameters):
        raise ValueError(
            "`phi` has nothing to learn. Pass None for a network, or an Equinox module whose parameters "
            "are floating-point arrays, such as jnp.array(0.5) and not 0.5."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, real_dtype())), parameters), rest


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


def _recipe(terms: Terms, gradient: str, ntraj: int, equations: int, capacity: int | None, optimizer: Stamp) -> Recipe:
    members = min(equations, 4)
    # A user's objective may capture values that have changed, so it is compiled afresh.
    stamp = object() if any(callable(term) for term, _ in terms) else None
    if capacity is not None:
        return Recipe(terms, gradient, 1, members, 1, capacity, stamp, optimizer)
    devices = jax.device_count()
    return Recipe(terms, gradient, -(-max(ntraj // members, 2) // devices), members, devices, None, stamp, optimizer)


def _warn_of_outcome(history: np.ndarray, after: Assessment) -> None:
    if (skipped := int(np.isnan(history).sum())) > len(history) / 4:
        warn(f"{skipped} of {len(history)} updates had no finite gradient and were skipped. Is Φ smooth?")
    if after.mean == np.inf:
        warn("no Φ with a valid ensemble was found: a population goes negative, or the states do not recur")
