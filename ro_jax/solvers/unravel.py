"""The front door for trajectories."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._checks import as_key, check_bytes
from .._numerics.machine.memory import host_memory
from .._numerics.machine.precision import complex_dtype
from .._numerics.transforms.refusals import not_differentiable
from .._numerics.transforms.tracing import when_known
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray
from ..equation.master import MasterEquation
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import warn
from ..long_runs.forgetting import SHORT_RUN, Rerun
from ..measurements.currents import for_currents
from ..measurements.feedback import Feedback, with_feedback
from ..phi.base import PhiLike
from ..planning.entering import on_this_device
from ..planning.plan import make_plan
from ..planning.problem import Problem, prepare
from ..planning.step_size import with_best_order
from ..results.run import Run
from ..runtime.calls import solver
from ..runtime.progress import compilations_shown
from .independent import run_independent
from .options import MAX_TRAJECTORIES, TRACED, Options
from .reverse import run_reverse

_NO_ENTROPY_DERIVATIVE = "a run that measures `sites.entropy` has no derivative. Leave that observable out."
_LONG_RUN = 10**5
"""Trajectories. Quickly compiled code runs up to a fifth slower, which then costs more than its compilation saves."""


@solver
def unravel(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    phi: PhiLike | None = None,
    observables: ObservablesLike = None,
    ntraj: float | None = None,
    key: KeyLike = 0,
    dt: float | None = None,
    negative_rates: str = "weights",
    gradient: str = "score",
    *,
    feedback: Feedback | None = None,
    bond: int | None = None,
    normalize: bool = False,
    memory: float | None = None,
    save_rho: bool = False,
    save_trajectories: bool | int = False,
    save_jumps: int = 0,
    save_currents: bool = False,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    chunk: int | None = None,
    replicas: int | None = None,
    max_states: int | None = None,
    progress: bool | None = None,
    throw: bool = True,
    precision: str | None = None,
) -> Run:
    r"""Solve a master equation by quantum-jump trajectories of the rate operator.

    $$\langle A \rangle(t) = \mathrm{E}\left[w(t)\, \langle\psi(t)|A|\psi(t)\rangle\right]$$

    Args:
        eq: the equation.
        state: the state at `ts[0]`: a ket of shape (d,), a density matrix, a list of pairs (ket, probability),
            or a function from a JAX key to a ket.
        ts: increasing save times.
        phi: the transformation Φ. None is `ro.phi.Orthogonal()`; or `ro.phi.Local()`, for an equation on `Sites`
            or with `bond`.
        observables: an operator, a function f(t, state) that is linear in ρ, or a list or dict of these.
        ntraj: the number of trajectories: 10 000 by default, or no limit with `target_stderr` or
            `time_limit`. With reverse jumps, `math.inf` gives the deterministic limit. `Diffusive` rounds
            it up to an even number.
        key: an int or a JAX key. Trajectory i depends on the key and i alone.
        dt: the longest step. None chooses steps that follow the equation, with a bias of a few times 1e-4;
            or for `Counting`, waiting times where those are sooner.
        negative_rates: "weights" for signed weights, "reverse" for reverse jumps on an ensemble,
            or "raise" to stop at the first negative rate.
        gradient: what JAX's derivatives give: "score" is unbiased, "straight_through" is not.
        feedback: a `Feedback`, by which clicks or currents steer each trajectory.
        bond: hold each trajectory as a matrix product state of this bond dimension. None is a state vector.
        normalize: divide the means by the mean weight. That keeps the trace at 1, and often lowers the variance.
        memory: weigh each trajectory by what its weight did in the last `memory` of time only. This bounds the
            variance of a long run, and leaves a bias, which `run.bias` estimates.
        save_rho: keep the mean density matrix.
        save_trajectories: keep the kets of this many trajectories, or of all if True.
        save_jumps: keep up to this many jumps of each kept trajectory, or of all if none is kept.
        save_currents: with `ro.phi.Homodyne` or `Heterodyne`, keep the currents of the same trajectories.
        target_stderr: stop once every standard error is at most this.
        time_limit: stop after about this many seconds.
        checkpoint: a file to keep the sums in. If it exists, the run resumes from it.
        chunk: how many trajectories a device runs at once. It changes results by rounding only.
        replicas: reverse jumps only: the independent ensembles that share the members (20).
        max_states: reverse jumps only: the most distinct states (1024; under `jit`, 16).
        progress: show a progress bar. None shows one on a terminal.
        throw: if False, a failed run returns what it has, with its `status`.
        precision: "single" is faster. None is double, or under a JAX transformation what JAX is set to.
            A checkpoint resumes in its own.

    Returns:
        A `Run`, whose `expect` and `stderr` have the shape (observables, times).

    Examples:
        >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)])
        >>> run = ro.unravel(decay, [1, 0], [0, 1], observables=[[1, 0], [0, 0]])
        >>> bool(abs(run.expect[0, 1] - np.exp(-1)) < 4 * run.stderr[0, 1])
        True
    """
    options = Options.read(
        ntraj=ntraj, key=key, dt=dt, negative_rates=negative_rates, gradient=gradient, bond=bond, normalize=normalize,
        memory=memory, save_rho=save_rho, save_trajectories=save_trajectories, save_jumps=save_jumps,
        target_stderr=target_stderr, time_limit=time_limit, checkpoint=checkpoint, chunk=chunk, replicas=replicas,
        max_states=max_states, progress=progress, throw=throw, save_currents=save_currents,
    )  # fmt: skip
    problem = prepare(eq, state, ts, phi, observables, bond=options.bond, whole=options.reverse, pairs=True)
    problem = problem.replace(method=problem.method._replace(thinned=negative_rates != "raise"))
    if feedback is not None and (options.reverse or options.bond or options.memory):
        raise ValueError('`feedback` cannot be used with `bond`, `memory` or negative_rates="reverse"')
    problem = with_feedback(problem, eq, feedback)
    options = _fitted(problem, options.for_observables(problem.observables))
    is_long = not options.reverse and min(options.ntraj, options.for_target) > _LONG_RUN
    problem = problem.for_long_run() if is_long else problem
    (local, words), axes = on_this_device((problem, as_key(key)))
    plan = make_plan(local, words, throw=throw).for_sampling()
    plan = for_currents(plan) if (options.recorded or feedback) and local.unraveling.detectors is not None else plan
    plan = plan.for_feedback() if feedback else plan
    plan = with_best_order(plan, options.dt)
    if plan.traced:
        options.check_allowed(TRACED)
        options = dataclasses.replace(options, key=words)
    with compilations_shown(options.progress):
        if options.reverse:
            run = run_reverse(plan, options)
        else:
            run = run_independent(plan, options, short_runs(eq, phi, observables, options))
    if run.jump_records is not None and (throw or not plan.traced):
        when_known(lambda count: _warn_of_overflow(count, options.save_jumps), run.jump_records._count)
    if options.save_currents and not options.save_trajectories and (throw or not plan.traced):
        when_known(_warn_of_weighted_currents, run.negative_mass)
    if plan.traced and not problem.observables.are_linear:
        # Derivatives by times and by weak rates rest on means that are linear in ρ.
        means = not_differentiable(jnp.asarray(run._expect), _NO_ENTROPY_DERIVATIVE)
        run = eqx.tree_at(lambda run: run._expect, run, means)
    return dataclasses.replace(leaving(run, axes), ts=problem.moving_ts) if plan.traced else run


def short_runs(eq: MasterEquation, phi: PhiLike | None, observables: ObservablesLike, options: Options) -> Rerun:
    """They tell how fast the equation forgets its start."""
    ntraj = min(options.ntraj, SHORT_RUN)
    settings = {"dt": options.dt, "bond": options.bond, "normalize": True, "progress": False}
    return lambda start, times: unravel(eq, start, times, phi, observables, ntraj, **settings)


def _fitted(problem: Problem, options: Options) -> Options:
    """The options, if they suit the problem and what they keep fits in memory.

    A run that keeps all its trajectories and has no `ntraj` ends when they fill a quarter of it, at the latest.
    """
    options = options.for_pairs() if problem.method.paired else options
    times = len(problem.ts)
    d = problem.eq.dim
    item = complex_dtype().itemsize
    if options.save_rho:
        check_bytes(
            times * d * d * item, f"`save_rho` at d = {d} and {times} times", "Use fewer times, or observables."
        )
    detectors = problem.unraveling.detectors
    if options.save_currents and detectors is None:
        raise ValueError("`save_currents` needs `phi` to be a `ro.phi.Homodyne` or a `ro.phi.Heterodyne`")
    a_time = d * (problem.method.bond is None or problem.backend().has_kets) * bool(options.save_trajectories)
    a_time += bool(options.save_trajectories or options.save_currents) * (1 + problem.observables.rows)
    a_time += len(detectors.channels) if detectors is not None and options.save_currents else 0
    each = item * (times * a_time + 2 * options.save_jumps)
    if options.may_stop and options.recorded == MAX_TRAJECTORIES:
        most = 2 * int(np.clip(host_memory() / (8 * each), 1, MAX_TRAJECTORIES // 2))
        options = dataclasses.replace(options, ntraj=most, save_trajectories=min(options.save_trajectories, most))
    kept = [name for name in ("save_trajectories", "save_currents", "save_jumps") if getattr(options, name)]
    check_bytes(
        options.recorded * each,
        f"{' and '.join(f'`{name}`' for name in kept)} for {options.recorded:,.0f} trajectories at {times} times",
        "Use a smaller `ntraj` or fewer times, or pass the number of trajectories to keep as `save_trajectories`.",
    )
    if options.memory is not None:
        problem.observables.check_linear("`memory`")
    if options.target_stderr is not None and not problem.observables.rows:
        raise ValueError("`target_stderr` needs at least one of `observables`")
    return options


def _warn_of_overflow(count: AnyArray, room: int) -> None:
    if np.max(count) > room:
        warn(f"a trajectory made {np.max(count)} jumps; only its first {room} are recorded. The means are unaffected.")


def _warn_of_weighted_currents(mass: AnyArray) -> None:
    if (np.asarray(mass) > 1e-4).any():
        warn(
            "negative rates have given the trajectories weights, so a plain mean over `run.currents` is wrong. "
            "Multiply by `run.trajectories.weights`. Passing `save_trajectories` turns this warning off."
        )
