"""The front door for trajectories."""

import dataclasses
import math
import time
from collections.abc import Mapping

import numpy as np

from .._archive import check_writable
from .._checks import as_count, as_key, as_positive, check_bytes, check_choice
from .._numerics.precision import complex_dtype
from .._numerics.tracing import when_known
from .._numerics.types import AnyArray
from .._numerics.varying import leaving
from ..equation.master import MasterEquation
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike, TimesLike
from ..errors import warn
from ..kernel.step import GRADIENTS
from ..phi.base import PhiLike
from ..planning.entering import on_this_device
from ..planning.plan import make_plan
from ..planning.problem import Problem, prepare
from ..results.run import Run
from .independent import MAX_TRAJECTORIES, Limits, run_independent
from .long_runs.windows import Memory
from .records import Wanted, has_kets
from .reverse_jumps.reverse import EnsembleOptions, run_reverse
from .sampling import Settings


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
    bond: int | None = None,
    normalize: bool = False,
    memory: float | None = None,
    save_rho: bool = False,
    save_trajectories: bool | int = False,
    save_jumps: int = 0,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    chunk: int | None = None,
    replicas: int | None = None,
    max_states: int | None = None,
    progress: bool | None = None,
    throw: bool = True,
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
            `time_limit`. With reverse jumps, `math.inf` gives the deterministic limit.
        key: an int or a JAX key. Trajectory i depends on the key and i alone.
        dt: the longest step. None chooses steps that follow the equation, with a bias of a few times 1e-4.
        negative_rates: "weights" for signed weights, "reverse" for reverse jumps on an ensemble,
            or "raise" to stop at the first negative rate.
        gradient: what JAX's derivatives give: "score" is unbiased, "straight_through" is not.
        bond: hold each trajectory as a matrix product state of this bond dimension. None is a state vector.
        normalize: divide the means by the mean weight. That keeps the trace at 1, and often lowers the variance.
        memory: weigh each trajectory by what its weight did in the last `memory` of time only. This bounds the
            variance of a long run, and leaves a bias, which `run.bias` estimates.
        save_rho: keep the mean density matrix.
        save_trajectories: keep the kets of this many trajectories, or of all if True.
        save_jumps: keep up to this many jumps of each kept trajectory, or of all if none is kept.
        target_stderr: stop once every standard error is at most this.
        time_limit: stop after about this many seconds.
        checkpoint: a file to keep the sums in. If it exists, the run resumes from it.
        chunk: how many trajectories a device runs at once. It changes results by rounding only.
        replicas: reverse jumps only: the independent ensembles that share the members (20).
        max_states: reverse jumps only: the most distinct states (1024; under `jit`, 16).
        progress: show a progress bar. None shows one on a terminal.
        throw: if False, a failed run returns what it has, with its `status`.

    Returns:
        A `Run`, whose `expect` and `stderr` have the shape (observables, times).

    Examples:
        >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)])
        >>> run = ro.unravel(decay, [1, 0], [0, 1], observables=[[1, 0], [0, 0]])
        >>> bool(abs(run.expect[0, 1] - np.exp(-1)) < 4 * run.stderr[0, 1])
        True
    """
    began = time.monotonic()
    check_choice(negative_rates, "negative_rates", ("weights", "reverse", "raise"))
    check_choice(gradient, "gradient", GRADIENTS)
    reverse = negative_rates == "reverse"
    if reverse:
        _refuse({"bond": bond, "memory": memory}, 'with "reverse"')
    bond = None if bond is None else as_count(bond, "bond")
    problem = prepare(eq, state, ts, phi, observables, bond=bond, whole='negative_rates="reverse"' if reverse else None)
    problem = problem.replace(method=problem.method._replace(thinned=negative_rates != "raise"))
    words = as_key(key)
    dt = None if dt is None else as_positive(dt, "dt")
    batch_options = {"target_stderr": target_stderr, "time_limit": time_limit, "checkpoint": checkpoint}
    _refuse(batch_options if reverse else {"replicas": replicas, "max_states": max_states}, f'with "{negative_rates}"')
    chunk = None if chunk is None else as_count(chunk, "chunk", 1, 2**24)
    open_ended = ntraj is None and (target_stderr is not None or time_limit is not None)
    if reverse and isinstance(ntraj, float) and ntraj == math.inf:
        members = math.inf
    else:
        ntraj = MAX_TRAJECTORIES if open_ended else 10_000 if ntraj is None else ntraj
        members = as_count(ntraj, "ntraj", 1, 10**15 if reverse else MAX_TRAJECTORIES)
    wanted = _wanted(problem, members, save_trajectories, save_jumps, save_rho=bool(save_rho))
    if target_stderr is not None and not problem.observables.rows:
        raise ValueError("`target_stderr` needs at least one of `observables`")
    if checkpoint is not None:
        check_writable(checkpoint)

    moving_ts = problem.moving_ts
    (problem, words), axes = on_this_device((problem, words))
    plan = make_plan(problem, words, throw=throw)
    if reverse:
        options = EnsembleOptions(members, replicas, max_states, save_rho=bool(save_rho))
        run = run_reverse(plan, words, dt, options, wanted, throw=throw, progress=progress)
    else:
        if plan.traced:
            _refuse(batch_options | {"memory": memory}, "under `jit`, `vmap` or `grad`")

        def rerun(start: StateLike, times: np.ndarray) -> Run:
            count = int(min(members, 256))
            return unravel(eq, start, times, phi, observables, count, dt=dt, bond=bond, normalize=True, progress=False)

        window = None if memory is None else Memory(as_positive(memory, "memory"), rerun)
        limits = Limits(
            ntraj=int(members),
            open_ended=open_ended,
            target_stderr=None if target_stderr is None else as_positive(target_stderr, "target_stderr"),
            deadline=None if time_limit is None else began + as_positive(time_limit, "time_limit"),
            checkpoint=checkpoint,
            progress=progress,
            chunk=chunk,
            memory=window,
        )
        settings = Settings(negative_rates == "raise", bool(save_rho), gradient if plan.traced else "score")
        settings = settings._replace(normalize=bool(normalize), windowed=window is not None)
        run = run_independent(plan, words if plan.traced else key, dt, settings, limits, wanted, throw=throw)
    if run.jump_records is not None and (throw or not plan.traced):
        when_known(lambda count: _warn_of_overflow(count, wanted.room), run.jump_records.count)
    return dataclasses.replace(leaving(run, axes), ts=moving_ts) if plan.traced else run


def _refuse(options: Mapping[str, object], when: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` cannot be used {when}")


def _wanted(problem: Problem, ntraj: float, trajectories: bool | int, jumps: int, *, save_rho: bool) -> Wanted:
    times = len(problem.ts)
    d = problem.eq.dim
    item = complex_dtype().itemsize
    if jumps is True:
        raise TypeError("`save_jumps` must be the number of jumps to leave room for, such as 20")
    room = as_count(jumps or 0, "save_jumps", 0)
    count = ntraj if trajectories is True else min(as_count(trajectories or 0, "save_trajectories", 0), ntraj)
    kets = count > 0
    count = count or (ntraj if room else 0)
    if save_rho:
        check_bytes(
            times * d * d * item, f"`save_rho` at d = {d} and {times} times", "Use fewer times, or observables."
        )
    needed = count * item * (kets * times * (d * has_kets(problem) + 1 + problem.observables.rows) + 2 * room)
    check_bytes(needed, f"keeping {count:,.0f} trajectories", "Pass a smaller number as `save_trajectories`.")
    return Wanted(int(count), kets, room)


def _warn_of_overflow(count: AnyArray, room: int) -> None:
    if np.max(count) > room:
        warn(f"a trajectory made {np.max(count)} jumps; only its first {room} are recorded. The means are unaffected.")
