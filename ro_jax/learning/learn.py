"""`learn`: an optax loop on a `Loss`, with validation."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import as_count, check_concrete
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import devices
from .._numerics.machine.precision import precision as current_precision
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import select
from .._numerics.types import AnyArray, Index, KeyWords, Scalar
from .._numerics.user_code.programs import Stamp
from ..analysis.appraisal import Appraisal, Stopping
from ..core import objectives
from ..core.loss import Loss, PlannedLoss, subkey
from ..core.objectives import ObjectiveLike
from ..core.schedule import training_spacings
from ..equation.master import MasterEquation
from ..equation.states import Drawn
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import IntegrationError, Status, warn
from ..phi.base import PhiLike
from ..phi.custom import for_user
from ..phi.local import Local
from ..phi.network import as_family
from ..phi.orthogonal import Orthogonal
from ..phi.unraveling import Unraveling
from ..planning.bras import is_never_negative
from ..results.failure import Failure
from ..runtime.calls import solver
from ..runtime.checkpoints import Checkpoint
from ..runtime.devices import cache_can_deadlock, to_host
from ..runtime.driver import drive
from ..runtime.progress import Progress, compilations_shown
from .fit import Fit
from .identity import identify_training
from .optimizers import DefaultOptimizer, Optimizer, apply, checked_stamp, default_optimizer, initial_state
from .start import StartingPhi
from .units import in_any_units
from .validation import SELECTION, TRAINING, VALIDATION, Assessment, Judge

VISIT = 10
"""The updates that a device makes between two visits to the host."""
_FINER = 5
"""Validation has this many steps for one of training, so it sees what a Φ hides between those."""
_LONG_TRAINING = 200
"""Updates. Quickly compiled ones take up to half as long again, which then costs more than their compilation saves."""
_SELECTIONS = 6
"""Snapshots that are compared. Each costs a quarter of a validation."""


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
        observables: for "variance" and `Path.expect`. With them, the `Fit` also says whether the Φ pays in time.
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

    # The Φ to start from, and how long and on which steps to train it.
    plans = loss.plans(phi)
    check_concrete((plans[0].problem.unraveling, stored.key), "`learn` cannot go under `jit`, `vmap` or `grad`")
    start = StartingPhi.of(plans, stored, own=phi is not None, reverse=loss.is_reverse(phi))
    unraveling = Unraveling.of(start.phi, by_site=plans[0].problem.by_site)
    plans = [plan._replace(problem=plan.problem.replace(unraveling=unraveling)) for plan in plans]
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
    appraisal = Appraisal(as_family(eq)[0], state, ts, plain, has_floor)
    descent = Descent(loss.planned(plans, spacings, len(devices())), optimizer, start.rest, stored.key, stamp)
    judge = Judge.of(finer, problem, stored.key, effort.validation, start.for_validation)
    history = np.full(count, np.nan)
    now = _State(0, start.parameters, initial_state(optimizer, start.parameters), history, start.parameters, np.inf)
    now = to_host(now, widen=False)
    with compilations_shown(progress):
        arguments = *descent.for_compiled_code(*now[1:3]), np.zeros(2, np.uint32)
        # By default there may be nothing to learn, which must not wait for the updates to compile.
        with updates.meanwhile(*arguments) if steps else contextlib.nullcontext():
            before = _checked(judge.assess(start.baseline, VALIDATION))
        stopping = Stopping(before.mean, is_about_mass, appraisal) if steps is None else None
        job = _Training(descent._replace(loss=descent.loss.in_units_of(before.mean)), judge, stopping)
        now = stored.state(now) if stored.resumes else now._replace(best_value=job.assess(now.parameters))
        now, _ = drive(job, now, checkpoint=stored, progress=progress)
        fit = _concluded(now, start, judge, before, finest)

    if phi is None and (fit.verdict == "no gain" or before.mean == 0):
        fit = _fit(plain, before, before, fit.history, fit.objective, finest)
    floor = 0.0 if has_floor and fit.mass_after == 0 else appraisal.floor
    fit = dataclasses.replace(fit, floor=floor, seconds=time.perf_counter() - began)
    # Times would differ between hosts, and with them the number of batches that each waits for.
    is_timed = len(plans) == 1 and problem.observables.rows and not loss.is_reverse(phi) and jax.process_count() == 1
    return appraisal.with_times(fit, observables, current_precision()) if is_timed and fit.after < fit.before else fit


class Descent(NamedTuple):
    """All that an update needs besides the parameters. `rest` is the part of Φ that is not trained."""

    loss: PlannedLoss
    optimizer: Optimizer
    rest: PyTree
    key: KeyWords
    stamp: Stamp

    def for_compiled_code(self, parameters: PyTree, state: PyTree) -> tuple["Descent", PyTree, PyTree]:
        """A user's optimiser may have masks in the shape of Φ, and so gets it as it is."""
        if not isinstance(self.optimizer, DefaultOptimizer):
            return self, parameters, state
        return self._replace(rest=in_any_units(self.rest)), *in_any_units((parameters, state), blank=True)

    def update(self, parameters: PyTree, state: PyTree, count: Array) -> tuple[PyTree, PyTree, Array]:
        """New parameters, optimiser state and the sampled objective, which is NaN for a step skipped as not finite."""

        def loss(parameters: PyTree) -> tuple[Array, Array]:
            return self.loss(eqx.combine(parameters, self.rest), subkey(self.key, TRAINING, count), count)

        (followed, value), gradient = jax.value_and_grad(loss, has_aux=True)(parameters)
        # For a complex parameter, JAX's gradient is the conjugate of the direction that optax expects.
        scale, gradient = self.loss.scale, jax.tree.map(lambda leaf: leaf.conj() / self.loss.scale, gradient)
        new = apply(self.optimizer, parameters, state, gradient, followed / scale, lambda p: loss(p)[0] / scale)
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, new[0]))]).all()
        parameters, state = jax.tree.map(lambda a, b: jnp.where(finite, a, b).astype(b.dtype), new, (parameters, state))
        return parameters, state, jnp.where(finite, value, jnp.nan)


@Compiled
def updates(
    descent: Descent, parameters: PyTree, state: PyTree, span: AnyArray
) -> tuple[PyTree, PyTree, Float[Array, " visit"]]:
    """From the first of the `span` up to its second, which are at most `VISIT` apart."""
    count = jnp.int32(span[1] - span[0])

    def one(i: Array, carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        parameters, state, value = descent.update(*carry[:2], span[0] + jnp.uint32(i))
        return select(i < count, (parameters, state, carry[2].at[i].set(value)), carry)

    start = parameters, state, jnp.zeros(VISIT, real_dtype())
    return jax.lax.fori_loop(0, VISIT if descent.loss.schedule.problem.method.branchless else count, one, start)


class _State(NamedTuple):
    """Everything that a checkpoint holds, in the order in which files have it."""

    done: Index
    parameters: PyTree
    state: PyTree
    history: np.ndarray
    best: PyTree
    best_value: Scalar


@dataclasses.dataclass(frozen=True)
class _Training:
    """A `Job`, which keeps the best of a few snapshots."""

    label: ClassVar[str] = "learning"
    unit: ClassVar[str] = "update"
    descent: Descent
    judge: Judge
    stopping: Stopping | None

    def assess(self, parameters: PyTree) -> float:
        return self.judge.assess(eqx.combine(parameters, self.descent.rest), SELECTION).mean

    def advance(self, now: _State) -> _State:
        first, steps = int(now.done), len(now.history)
        done = min(first - first % VISIT + VISIT, steps)
        new = updates(*self.descent.for_compiled_code(now.parameters, now.state), np.array([first, done], np.uint32))
        *leaves, values = jax.tree.leaves(to_host(new, widen=False))
        parameters, state = jax.tree.unflatten(jax.tree.structure(now[1:3]), leaves)
        now.history[first:done] = values[: done - first]
        now = now._replace(done=done, parameters=parameters, state=state)
        is_due = done * _SELECTIONS // steps > first * _SELECTIONS // steps and steps >= 100
        if (is_due or self.finished(now)) and (value := self.assess(parameters)) <= now.best_value:
            return now._replace(best=parameters, best_value=value)
        return now

    def finished(self, now: _State) -> bool:
        history, objective = now.history[: now.done], objectives.describe(self.judge.loss.recipe.terms)
        return bool(now.done >= len(now.history) or (self.stopping and self.stopping.is_due(history, objective)))

    def progress(self, now: _State) -> Progress:
        note = (
            f"{objectives.describe(self.judge.loss.recipe.terms)} {now.history[now.done - 1]:.2e}" if now.done else ""
        )
        return Progress(int(now.done), len(now.history), note)


def _open_checkpoint(path: PathLike | None, key: KeyLike) -> Checkpoint:
    if cache_can_deadlock():
        warnings.warn(
            "on several CPU hosts, JAX's persistent compilation cache can make `learn` hang. "
            "Set JAX_ENABLE_COMPILATION_CACHE=false.",
            stacklevel=4,
        )
    return Checkpoint(path, "learning checkpoint", key)


def _checked(before: Assessment) -> Assessment:
    if before.not_finite < np.inf:
        raise Failure(Status.NOT_FINITE.code, before.not_finite).exception("phi")
    if np.isnan(before.mean):
        raise IntegrationError("`objective` is not finite for the starting Φ.")
    return before


def _concluded(last: _State, start: StartingPhi, judge: Judge, before: Assessment, dt: float) -> Fit:
    history = last.history[: int(last.done)]
    best = eqx.combine(jax.tree.map(jnp.asarray, last.best), start.rest)
    after = judge.assess(best, VALIDATION)
    if not after.mean <= before.mean or after.mean == np.inf:
        best, after = start.baseline, before
    if (skipped := int(np.isnan(history).sum())) > len(history) / 4:
        warn(f"{skipped} of {len(history)} updates had no finite gradient and were skipped. Is Φ smooth?")
    if after.mean == np.inf:
        warn("no Φ with a valid ensemble was found: a population goes negative, or the states do not recur")
    return _fit(for_user(best), before, after, history, objectives.describe(judge.loss.recipe.terms), dt)


def _fit(phi: PhiLike, before: Assessment, after: Assessment, history: np.ndarray, objective: str, dt: float) -> Fit:
    numbers = before.mean, after.mean, before.error, after.error, history, objective, dt
    return Fit(phi, *numbers, before.mass, after.mass, before.sampling_cost, after.sampling_cost)
