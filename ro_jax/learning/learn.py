"""`learn`: an optax loop on a `Loss`, with validation."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _wings
from .._checks import as_count, check_concrete
from .._numerics.machine.platform import cache_can_deadlock, devices
from .._numerics.machine.precision import precision as current_precision
from .._numerics.user_code.programs import Stamp
from ..equation.master import MasterEquation
from ..equation.states import Drawn
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import IntegrationError, Status, warn
from ..phi.base import PhiLike
from ..phi.custom import for_user
from ..phi.local import Local
from ..phi.network import as_family
from ..phi.orthogonal import Orthogonal
from ..results.failure import Failure
from ..sampling.checkpoints import Checkpoint
from ..sampling.devices import to_host
from ..sampling.progress import compilations_shown
from ..solvers.calls import solver
from ..steppers.rate_signs import is_never_negative
from . import objectives
from .fit import Fit
from .identity import identify_training
from .loss import Loss
from .objectives import ObjectiveLike
from .optimizers import Optimizer, checked_stamp, default_optimizer, initial_state
from .schedule import training_spacings
from .start import StartingPhi
from .stopping import Stopping
from .training import Descent, Trainer, TrainingState, updates
from .validation import VALIDATION, Assessment, Validator

_FINER = 5
"""Validation takes this many steps per training step, so that it sees what a Φ hides between the training steps."""
_LONG_TRAINING = 200
"""Beyond this many updates, the fastest code is worth its longer compilation. The other code runs 50% longer."""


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
            A `FixedBasis` without a split gets a network as its split, and a `Diffusive` gets phases.
        objective: "negative_mass"; "reverse_jump_frequency", per trajectory and unit time; "jumps";
            "sampling_cost", which is ln E[w²]; "entanglement", the impurity of a site, averaged over the sites and
            over time; "variance", summed over `observables` and averaged over `ts`; a function from one `Path`
            to a number, whose mean is taken; or a dict from any of these to weights.
        gradient: "straight_through" or "score". None asks Φ: "score" for a learned cut and for `LocalNeural`,
            and otherwise "straight_through".
        optimizer: any optax optimiser. It sees the objective divided by its starting value.
            The default is Muon for a network and Adam otherwise, with clipping and a cosine decay.
        steps: the number of updates. With None, learning also stops once the negative rates are gone or at their
            floor, or if 250 updates have gained nothing.
        key: an int or a JAX key.
        observables: for "variance" and `Path.expect`. With them, the `Fit` also says whether the Φ saves time.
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
    began = time.perf_counter()
    settings = {"observables": observables, "dt": dt, "negative_rates": negative_rates}
    loss = Loss(eq, state, ts, objective, gradient, ntraj, **settings)
    stored = _open_checkpoint(checkpoint, key)

    # Choose the Φ to start from, the number of updates and the time steps.
    plans = loss.plans(phi)
    check_concrete((plans[0].problem.phi, stored.key), "`learn` cannot go under `jit`, `vmap` or `grad`")
    start = StartingPhi.of(plans, stored, own=phi is not None, reverse=loss.is_reverse(phi))
    plans = [plan._replace(problem=plan.problem.with_phi(start.phi)) for plan in plans]
    effort = loss.effort(plans)
    count = stored.settings.get("steps", effort.steps) if steps is None else as_count(steps, "steps", 0, 10**8)
    if count > _LONG_TRAINING:
        plans = [plan._replace(problem=plan.problem.for_long_run()) for plan in plans]
    stamp = Stamp() if optimizer is None else checked_stamp(optimizer, start.parameters)
    if optimizer is None:
        optimizer = default_optimizer(effort.learning_rate, count, layered=start.phi.training_defaults().layered)
    if checkpoint is not None:
        settings = {
            "steps": count,
            "ntraj": effort.ntraj,
            "gradient": gradient or start.phi.training_defaults().gradient,
        }
        settings |= {"objective": objectives.describe(loss.terms)}
        settings |= {"negative_rates": "reverse" if loss.is_reverse(phi) else "weights"}
        stored.claim(
            settings, plans[0].ts, identify_training(plans, loss.terms, optimizer, start.parameters, count), loss.dt
        )
    spacings = list(map(stored.spacing, range(len(plans)))) if stored.resumes else training_spacings(plans, loss.dt)
    stored.note(spacings, **start.notes)

    finer = loss.planned(plans, spacings, len(devices()), _FINER)
    finest = max(float(spacing.longest) for spacing in spacings) / _FINER
    problem = plans[0].problem
    plain = start.baseline if phi is not None else Local() if problem.by_site else Orthogonal()
    is_about_mass = all(term in objectives.ZERO_IF_POSITIVE and weight > 0 for term, weight in loss.terms)
    if phi is None and is_about_mass and steps is None and is_never_negative(finer.schedule.eq):
        objective = objectives.describe(loss.terms)
        return Fit(plain, 0.0, 0.0, 0.0, 0.0, np.zeros(0), objective, finest, 0.0, 0.0, 0.0, 0.0, floor=0.0)

    has_floor = is_about_mass and len(plans) == 1 and not isinstance(problem.start, Drawn)
    appraisal = _wings.Appraisal(as_family(eq)[0], state, ts, plain, has_floor)
    descent = Descent(loss.planned(plans, spacings, len(devices())), optimizer, start.rest, stored.key, stamp)
    validator = Validator.of(finer, problem, stored.key, effort.validation, start.for_validation)
    history = np.full(count, np.nan)
    parameters, optimizer_state = to_host((start.parameters, initial_state(optimizer, start.parameters)), widen=False)
    now = TrainingState(0, history, np.inf, parameters, optimizer_state, parameters)
    with compilations_shown(progress):
        arguments = *descent.for_compiled_code(now.parameters, now.optimizer), np.zeros(2, np.uint32)
        # With the default `steps` there may be nothing to learn, and that case must not wait for a compilation.
        with updates.meanwhile(*arguments) if steps else contextlib.nullcontext():
            before = _checked(validator.assess(start.baseline, VALIDATION))
        stopping = Stopping(before.mean, is_about_mass, lambda: appraisal.floor) if steps is None else None
        trainer = Trainer(descent._replace(loss=descent.loss.in_units_of(before.mean)), validator, stopping)
        now = now.restored(stored) if stored.resumes else now._replace(best_objective=trainer.assess(now.parameters))
        now = trainer.train(now, stored, progress)
        fit = _final_fit(now, start, validator, before, finest)

    if phi is None and (fit.verdict == "no gain" or before.mean == 0):
        fit = _fit(plain, before, before, fit.history, fit.objective, finest)
    floor = 0.0 if has_floor and fit.mass_after == 0 else appraisal.floor
    fit = dataclasses.replace(fit, floor=floor, seconds=time.perf_counter() - began)
    # Times would differ between hosts, and with them the number of batches that each waits for.
    is_timed = len(plans) == 1 and problem.observables.rows and not loss.is_reverse(phi) and jax.process_count() == 1
    return appraisal.with_times(fit, observables, current_precision()) if is_timed and fit.after < fit.before else fit


def _open_checkpoint(path: PathLike | None, key: KeyLike) -> Checkpoint:
    if cache_can_deadlock():
        warnings.warn(
            "on several CPU hosts, JAX's persistent compilation cache can make `learn` hang. "
            "Set JAX_ENABLE_COMPILATION_CACHE=false.",
            stacklevel=4,
        )
    return Checkpoint(path, "learning checkpoint", key)


def _checked(before: Assessment) -> Assessment:
    if before.time_of_nan < np.inf:
        raise Failure(Status.NOT_FINITE.code, before.time_of_nan).exception("phi")
    if np.isnan(before.mean):
        raise IntegrationError("`objective` is not finite for the starting Φ.")
    return before


def _final_fit(last: TrainingState, start: StartingPhi, validator: Validator, before: Assessment, dt: float) -> Fit:
    """Validate the best Φ and return its `Fit`, or that of the baseline if training has made things worse."""
    history = last.history[: last.updates]
    best = eqx.combine(jax.tree.map(jnp.asarray, last.best_parameters), start.rest)
    after = validator.assess(best, VALIDATION)
    if not after.mean <= before.mean or after.mean == np.inf:
        best, after = start.baseline, before
    if (skipped := int(np.isnan(history).sum())) > len(history) / 4:
        warn(f"{skipped} of {len(history)} updates had no finite gradient and were skipped. Is Φ smooth?")
    if after.mean == np.inf:
        warn("no Φ with a valid ensemble was found: a population goes negative, or the states do not recur")
    return _fit(for_user(best), before, after, history, objectives.describe(validator.loss.recipe.terms), dt)


def _fit(phi: PhiLike, before: Assessment, after: Assessment, history: np.ndarray, objective: str, dt: float) -> Fit:
    numbers = before.mean, after.mean, before.error, after.error, history, objective, dt
    return Fit(phi, *numbers, before.mass, after.mass, before.sampling_cost, after.sampling_cost)
