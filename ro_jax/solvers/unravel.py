"""The front door for trajectories."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import _wings
from .._checks import as_key, check_bytes
from .._numerics.machine.memory import host_memory
from .._numerics.machine.precision import complex_dtype
from .._numerics.transforms.refusals import not_differentiable
from .._numerics.transforms.tracing import when_known
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray
from ..equation.master import MasterEquation
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import Status, warn
from ..kernel.screening import EveryStep
from ..phi.base import PhiLike
from ..planning import step_size
from ..planning.entering import on_this_device
from ..planning.plan import Plan, make_plan
from ..planning.problem import Problem, prepare
from ..results.run import Run
from ..sampling.budget import MAX_TRAJECTORIES
from ..sampling.progress import compilations_shown
from ..sampling.recording import sample_records
from ..sampling.sample import resumed, sample
from ..steppers.base import PhiStepper
from .calls import for_caller, solving
from .options import TRACED, Options
from .pilot import step_density_from_pilot
from .scheme import Call, Scheme
from .time_steps import TimeSteps, chunking_for, job_on_grid

_NO_ENTROPY_DERIVATIVE = "a run that measures `sites.entropy` has no derivative. Leave that observable out."
_LONG_RUN = 10**5
"""From so many trajectories on, the fastest code is worth its longer compilation. It runs up to a fifth faster."""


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
    feedback: "_wings.Feedback | None" = None,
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
            or for `Counting`, waiting times where those are faster.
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
    with solving(precision, checkpoint):
        options = Options.read(
            ntraj=ntraj, key=key, dt=dt, negative_rates=negative_rates, gradient=gradient, bond=bond,
            normalize=normalize, memory=memory, save_rho=save_rho, save_trajectories=save_trajectories,
            save_jumps=save_jumps, target_stderr=target_stderr, time_limit=time_limit, checkpoint=checkpoint,
            chunk=chunk, replicas=replicas, max_states=max_states, progress=progress, throw=throw,
            save_currents=save_currents,
        )  # fmt: skip

        # Read the input, which also chooses the stepper. Then scan the functions of time, and measure the scales.
        problem = prepare(eq, state, ts, phi, observables, bond=options.bond, whole=options.reverse, pairs=True)
        problem = problem if feedback is None else _with_feedback(problem, eq, feedback, options)
        options = _fitted(problem, options.for_observables(problem.observables))
        (local, words), axes = on_this_device((problem, as_key(key)))
        plan = _planned(local, words, options)
        options = dataclasses.replace(options, key=words) if plan.traced else options

        with compilations_shown(options.progress):
            if options.reverse:
                from .reverse import run_reverse

                return _returned(run_reverse(plan, options), problem, plan, options, axes)

            # Choose the steps. Unless the user or a checkpoint has settled them, that takes a short pilot run.
            call = Call(plan, options)
            if (scheme := _by_waiting_times(call)) is None:
                chunking = chunking_for(plan, options)
                if (spacing := call.settled_spacing()) is None:
                    pilot = plan.problem.tuning().pilot, chunking, functools.partial(job_on_grid, call)
                    density = step_density_from_pilot(plan, options.bias, *pilot, shares_program=options.memory is None)
                    spacing = step_size.within(step_size.spacing_for(plan, density), options.dt)
                window = None if options.memory is None else _wings.Memory.of(eq, phi, observables, options)
                scheme = TimeSteps(call, spacing, chunking, window)

            # Sample: first the trajectories that are kept one by one, and then the others.
            sums, status = resumed(scheme.job, call.checkpoint, options.ntraj), Status.OK
            if options.recorded:
                sums, status = sample_records(
                    scheme.recording_job, int(options.recorded), scheme.budget, call.checkpoint, sums
                )
            if status is Status.OK:
                sums, status = sample(scheme.job, scheme.budget, call.checkpoint, sums)
            assert sums is not None
            return _returned(scheme.run_of(sums.with_score_gradients(), status), problem, plan, options, axes)


def _with_feedback(problem: Problem, eq: MasterEquation, feedback: "_wings.Feedback", options: Options) -> Problem:
    if options.reverse or options.bond or options.memory:
        raise ValueError('`feedback` cannot be used with `bond`, `memory` or negative_rates="reverse"')
    return problem.replace(feedback=_wings.read_feedback(feedback, eq, problem.stepper))


def _planned(problem: Problem, key: AnyArray, options: Options) -> Plan:
    """The plan, with a stepper that is set up for these options."""
    if options.negative_rates == "raise":
        problem = problem.with_settings(screening=EveryStep())
    if not options.reverse and min(options.ntraj, options.for_target) > _LONG_RUN:
        problem = problem.for_long_run()
    plan = make_plan(problem, key, throw=options.throw).for_sampling()
    if (options.recorded or problem.feedback) and problem.stepper.detectors is not None:
        plan = _wings.for_currents(plan)
    plan = step_size.with_best_order(plan.for_feedback() if problem.feedback else plan, options.dt)
    if not plan.traced:
        return plan
    options.check_allowed(TRACED)
    return plan.with_settings(gradient=options.gradient)


def _by_waiting_times(call: Call) -> Scheme | None:
    """Photon counting does without steps where it can, and where that is faster."""
    if not call.plan.problem.stepper.by_channel:
        return None
    from .waiting_times import WaitingTimes

    return WaitingTimes.of(call)


def _returned(run: Run, problem: Problem, plan: Plan, options: Options, axes: frozenset[str]) -> Run:
    """The run as the caller gets it, after the warnings about its records."""
    if options.throw or not plan.traced:
        if run.jump_records is not None:
            when_known(lambda count: _warn_of_overflow(count, options.save_jumps), run.jump_records._count)
        if options.save_currents and not options.save_trajectories:
            when_known(_warn_of_weighted_currents, run.negative_mass)
    if plan.traced and not problem.observables.are_linear:
        # The derivatives by times and by weak rates need means that are linear in ρ.
        means = not_differentiable(jnp.asarray(run._expect), _NO_ENTROPY_DERIVATIVE)
        run = eqx.tree_at(lambda run: run._expect, run, means)
    return for_caller(dataclasses.replace(leaving(run, axes), ts=problem.moving_ts) if plan.traced else run)


def _fitted(problem: Problem, options: Options) -> Options:
    """The options, if they suit the problem and what they keep fits in memory.

    A run that keeps all its trajectories and has no `ntraj` ends when they fill a quarter of it, at the latest.
    """
    options = options.for_pairs() if problem.stepper.members == 2 else options
    times = len(problem.ts)
    d = problem.eq.dim
    item = complex_dtype().itemsize
    if options.save_rho:
        check_bytes(
            times * d * d * item, f"`save_rho` at d = {d} and {times} times", "Use fewer times, or observables."
        )
    if options.save_jumps and not isinstance(problem.stepper, PhiStepper):
        raise ValueError("`save_jumps` cannot keep the jumps of a stepper of your own, which does not list them")
    detectors = problem.stepper.detectors
    if options.save_currents and detectors is None:
        raise ValueError("`save_currents` needs `phi` to be a `ro.phi.Homodyne` or a `ro.phi.Heterodyne`")
    a_time = d * (problem.stepper.bond is None or problem.stepper.has_kets) * bool(options.save_trajectories)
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
