"""The front door for learning."""

import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._archive import check_writable
from .._checks import as_count, as_key, as_positive, check_choice
from .._tracing import fingerprint, real_dtype
from ..equation.states import Drawn, rank_of
from ..errors import IntegrationError, warn
from ..phi import FixedBasis, Neural
from ..phi._fixed_basis import NeuralSplit
from ..phi._network import Network, as_family
from ..solvers.checkpoints import Checkpoint
from ..solvers.devices import cache_can_deadlock, default_chunk
from ..solvers.grid import make_grid
from ..solvers.plan import Plan, check_grid, make_plan
from ..solvers.problem import phi_digest, prepare
from ..solvers.unravel import GRADIENTS, unravel
from . import objectives
from .fit import Fit
from .schedule import make_schedule, training_step
from .search import TRIAL, Progress, Search
from .training import SELECTION, VALIDATION, Recipe, update, validate

_JITTERS = 7
_FINER = 5
_SEED_STRIDE = np.array([1, 0], np.uint32)


class _Defaults(NamedTuple):
    steps: int
    ntraj: int
    learning_rate: float
    validation: int
    starts: int = 1


def _defaults(dim: int, reverse: bool, varied: bool) -> _Defaults:
    """Above d = 2 the gradient is noisier, so a small batch needs a small learning rate.

    The loss has local minima too. Several starts avoid them, where updates are cheap enough for that.
    """
    if reverse:
        return _Defaults(1000, 1, 1e-2, 1)
    if dim == 2:
        return _Defaults(1500 if varied else 1000, 128, 1e-2, 8192)
    if dim == 3:
        return _Defaults(500, 64, 5e-3, 2048, starts=3)
    if dim == 4:
        return _Defaults(800, 128, 1e-2, 4096)
    return _Defaults(700, 64, 5e-3, 2048) if dim <= 8 else _Defaults(200, 32, 3e-3, 512)


@functools.lru_cache(maxsize=8)
def _default_optimizer(learning_rate: float, steps: int, network: bool) -> optax.GradientTransformation:
    """Cached, because `jit` knows an optimiser by its identity.

    Muon takes a `Neural` to far smaller masses than Adam, but assumes that every matrix is a layer's weights.
    """
    rate = optax.warmup_cosine_decay_schedule(
        0.1 * learning_rate, learning_rate, steps // 20, steps + 1, learning_rate / 50
    )
    rule = (
        optax.contrib.muon(rate, beta=0.9, consistent_rms=0.3, adam_b2=0.99) if network else optax.adam(rate, b2=0.99)
    )
    return optax.chain(optax.clip_by_global_norm(1.0), rule)


def learn(
    eq: Any,
    state: Any,
    ts: Any,
    phi: Any = None,
    objective: Any = "negative_mass",
    gradient: str = "straight_through",
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    key: Any = 0,
    *,
    observables: Any = None,
    ntraj: int | None = None,
    dt: float | None = None,
    negative_rates: str | None = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Learn the Φ that minimises an objective, by gradient descent through trajectories.

    Args:
        eq: the equation, or a list of equations for one Φ conditioned on their `parameters`.
        state: a ket, a density matrix, or a function from a JAX key to a ket, such as `ro.haar(d)`.
        ts: the times. The mass and the counts depend on the first and the last alone.
        phi: where to start: any module, whose floating-point arrays are trained. None is a new
            `ro.phi.Neural`. A `FixedBasis` without a split gets a network as its split.
        objective: "negative_mass"; "reverse_jump_frequency", per trajectory and unit time; "jumps";
            "variance", summed over `observables` and averaged over `ts`; a function from one `Path`
            to a number, whose mean is taken; or a dict from any of these to weights.
        gradient: "straight_through" or "score".
        optimizer: any optax optimiser. It sees the objective divided by its starting value.
            The default is Muon for a `Neural` and Adam otherwise, with clipping and a cosine decay.
        steps: the number of updates. With None, learning also stops after 60 updates in a row
            that meet no negative rate.
        key: an int or a JAX key.
        observables: for "variance" and `Path.expect`.
        ntraj: trajectories in each update.
        dt: the step of training. Validation takes a fifth of it.
        negative_rates: "weights", or "reverse" for the infinite reverse-jump ensemble, whose
            populations are then kept non-negative. None is "reverse" for a `FixedBasis` only.
        checkpoint: a file to keep the training state in. If it exists, learning resumes from it.
        progress: show a progress bar. None shows one on a terminal.
    """
    check_choice(gradient, "gradient", GRADIENTS)
    family, words, terms = as_family(eq), as_key(key), objectives.as_terms(objective)
    if negative_rates is None:
        negative_rates = "reverse" if isinstance(phi, FixedBasis) else "weights"
    check_choice(negative_rates, "negative_rates", ("weights", "reverse"))
    if checkpoint is not None:
        check_writable(checkpoint)
    if cache_can_deadlock():
        warnings.warn(
            "on several CPU hosts, JAX's persistent compilation cache can make `learn` hang. "
            "Set JAX_ENABLE_COMPILATION_CACHE=false.",
            stacklevel=2,
        )
    plans = [make_plan(prepare(member, state, ts, phi, observables), True, words) for member in family]
    first, reverse = plans[0], negative_rates == "reverse"
    _check_problem(first, terms, reverse)
    free_choice = phi is None and steps is None
    phi = _starting_phi(phi, family, first, words)
    parameters, rest = _trainable(phi)
    problems = [plan.problem.replace(phi=phi) for plan in plans]
    if all(term in objectives.RUNNING for term, _ in terms):
        problems = [problem.replace(ts=problem.ts[[0, -1]]) for problem in problems]

    defaults = _defaults(first.problem.eq.dim, reverse, len(family) > 1 or isinstance(first.problem.start, Drawn))
    may_stop = steps is None and all(term in ("negative_mass", "reverse_jump_frequency") and w > 0 for term, w in terms)
    steps = defaults.steps if steps is None else as_count(steps, "steps", 0, 10**8)
    ntraj = defaults.ntraj if ntraj is None or reverse else as_count(ntraj, "ntraj", 2, 2**24)
    dt = training_step(plans) if dt is None else as_positive(dt, "dt")
    for plan, problem in zip(plans, problems, strict=True):
        check_grid(plan, make_grid(problem, dt), True)
    if optimizer is None:
        optimizer = _default_optimizer(defaults.learning_rate, steps, isinstance(phi, Neural))
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an optax optimiser such as optax.adam(1e-2), got {optimizer!r}")
    seeds = [words + np.uint32(i) * _SEED_STRIDE for i in range(1, defaults.starts if free_choice else 1)]
    starts = [parameters, *(_trainable(Neural(family, first.ts, key=seed))[0] for seed in seeds)]
    steps += TRIAL * len(seeds)
    devices, members = 1 if reverse else jax.device_count(), min(len(family), 4)
    lanes = 1 if reverse else -(-max(ntraj // members, 2) // devices)
    # A user's objective may capture values that have changed, so it is compiled afresh.
    stamp = object() if any(callable(term) for term, _ in terms) else None
    recipe = Recipe(terms, gradient, lanes, members, devices, _capacity(first) if reverse else None, stamp)
    coarse, fine = make_schedule(problems, dt, _JITTERS), make_schedule(problems, min(dt, first.span) / _FINER, 1)
    checking = recipe._replace(
        lanes=1 if reverse else min(default_chunk(problems[0]), -(-min(512, defaults.validation // 4) // devices)),
        gradient="",
    )

    def assess(parameters: Any, purpose: int) -> tuple[float, float]:
        count = defaults.validation // (1 if purpose == VALIDATION else 4)
        return validate(eqx.combine(parameters, rest), fine, words, purpose, count, checking)

    before = assess(parameters, VALIDATION)
    if np.isnan(before[0]):
        for member in family:
            unravel(member, state, ts, phi, ntraj=256, dt=dt / _FINER)
        raise IntegrationError("`objective` is not finite for the starting Φ.")
    scale = np.asarray(abs(before[0]) if 0 < abs(before[0]) < np.inf else 1.0, real_dtype())

    def advance(parameters: Any, state: Any, count: int) -> Any:
        return update(optimizer, parameters, state, rest, coarse, words, np.asarray(count, np.uint32), scale, recipe)

    search = Search(
        advance,
        lambda parameters: assess(parameters, SELECTION)[0],
        [(start, optimizer.init(start)) for start in starts],
        steps,
        may_stop,
    )
    now = search.begin()
    identity = {"key": np.asarray(words).tolist(), "steps": steps, "ntraj": ntraj, "dt": dt, "gradient": gradient}
    identity |= {
        "objective": objectives.describe(terms),
        "negative_rates": negative_rates,
        "precision": real_dtype().name,
    }
    if checkpoint is not None:
        identity |= {"phi": phi_digest(problems[0]), "optimizer": _optimizer_digest(optimizer, now)}
    saved = Checkpoint(checkpoint, "learning checkpoint", identity, [part for plan in plans for part in plan.signature])
    now = search.run(saved.restore(now) or now, saved, progress, objectives.describe(terms))

    history = now.history[: int(now.done)]
    if (skipped := int(np.isnan(history).sum())) > len(history) / 4:
        warn(f"{skipped} of {len(history)} updates had no finite gradient and were skipped. Is Φ smooth?")
    best, result = jax.tree.map(jnp.asarray, now.best), assess(now.best, VALIDATION)
    if not result[0] <= before[0] or result[0] == np.inf:
        best, result = parameters, before
    if result[0] == np.inf:
        warn("no Φ with a valid ensemble was found: a population goes negative, or the states do not recur")
    found = eqx.combine(best, rest)
    return Fit(found, before[0], result[0], before[1], result[1], history, objectives.describe(terms), dt / _FINER)


def _check_problem(plan: Plan, terms: objectives.Terms, reverse: bool) -> None:
    problem = plan.problem
    if plan.traced:
        raise TypeError("`learn` runs its own loop, and cannot go under `jit`, `vmap` or `grad`")
    if problem.ts[-1] == problem.ts[0]:
        raise ValueError("`ts` must span some time to learn over")
    if any(term == "variance" for term, _ in terms) and not problem.observables.rows:
        raise ValueError('the objective "variance" needs `observables`')
    if reverse and (isinstance(problem.start, Drawn) or any(term not in objectives.RUNNING for term, _ in terms)):
        raise ValueError(
            f'negative_rates="reverse" needs one `state` and an objective among {objectives.RUNNING}. '
            'Use negative_rates="weights" for the others.'
        )


def _starting_phi(phi: Any, family: list[Any], plan: Plan, key: Any) -> Any:
    if phi is None:
        return Neural(family, plan.ts, key=key)
    if type(phi) is FixedBasis and phi.split is None:
        rate = float(plan.survey.damping.mean() / plan.span)
        return FixedBasis(phi.basis, NeuralSplit(Network.create(family, plan.ts, 3, 1, 32, 2, key), rate))
    return phi


def _trainable(phi: Any) -> tuple[Any, Any]:
    mask = jax.tree.map(eqx.is_inexact_array, phi)
    parameters, rest = eqx.partition(
        phi, eqx.tree_at(lambda p: p.basis, mask, False) if isinstance(phi, FixedBasis) else mask
    )
    if not jax.tree.leaves(parameters):
        raise ValueError(
            "`phi` has nothing to learn. Pass None for a network, or an Equinox module whose parameters "
            "are floating-point arrays, such as jnp.array(0.5) and not 0.5."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, real_dtype())), parameters), rest


def _capacity(plan: Plan) -> int:
    rank = rank_of(plan.problem.start)
    return rank + 2 if isinstance(plan.problem.phi, FixedBasis) else rank + 15


def _optimizer_digest(optimizer: Any, now: Progress) -> str | None:
    def step(parameters: Any, state: Any) -> Any:
        extra = {"value": jnp.ones(()), "grad": parameters, "value_fn": lambda p: optax.tree.norm(p, squared=True)}
        return optax.with_extra_args_support(optimizer).update(parameters, state, parameters, **extra)

    return fingerprint(step, now.parameters, now.state)
