"""The front door for trajectories."""

import math
import time
from typing import Any

import numpy as np

from .._archive import check_writable
from .._checks import as_count, as_key, as_positive, check_bytes, check_choice
from .._tracing import complex_dtype
from ..equation.master import MasterEquation
from ..errors import warn
from .independent import MAX_TRAJECTORIES, Limits, choose_settings, run_independent
from .plan import make_plan, when_known
from .problem import Problem, prepare
from .records import Wanted
from .result import Run
from .reverse import run_reverse

GRADIENTS = ("score", "straight_through")


def unravel(
    eq: MasterEquation,
    state: Any,
    ts: Any,
    phi: Any = None,
    observables: Any = None,
    ntraj: float | None = None,
    key: Any = 0,
    dt: float | None = None,
    negative_rates: str = "weights",
    gradient: str = "score",
    *,
    save_rho: bool = False,
    save_trajectories: bool | int = False,
    save_jumps: int = 0,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    chunk: int | None = None,
    replicas: int | None = None,
    max_states: int | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Run:
    """Solve a master equation by quantum-jump trajectories of the rate operator.

    Args:
        eq: the equation.
        state: the state at `ts[0]`: a ket, a density matrix, or a function from a JAX key to a ket.
        ts: increasing save times.
        phi: the transformation Φ. None is `ro.phi.Orthogonal()`.
        observables: an operator, or a list or dict of them.
        ntraj: the number of trajectories: 10 000 by default, or no limit with `target_stderr` or
            `time_limit`. With reverse jumps, `math.inf` gives the deterministic limit.
        key: an int or a JAX key. Trajectory i depends on the key and i alone.
        dt: the longest step. None chooses one whose bias is a few times 1e-4.
        negative_rates: "weights" for signed weights, "reverse" for reverse jumps on an ensemble,
            or "raise" to stop at the first negative rate.
        gradient: what JAX's derivatives give: "score" is unbiased, "straight_through" is not.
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

    >>> import ro_jax as ro
    >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)])
    >>> run = ro.unravel(decay, [1, 0], [0, 1], observables=[[1, 0], [0, 0]])
    >>> bool(abs(run.expect[0, 1] - math.exp(-1)) < 4 * run.stderr[0, 1])
    True
    """
    began = time.monotonic()
    check_choice(negative_rates, "negative_rates", ("weights", "reverse", "raise"))
    check_choice(gradient, "gradient", GRADIENTS)
    problem, words, reverse = prepare(eq, state, ts, phi, observables), as_key(key), negative_rates == "reverse"
    dt = None if dt is None else as_positive(dt, "dt")
    batch_options = {"target_stderr": target_stderr, "time_limit": time_limit, "checkpoint": checkpoint}
    _refuse(batch_options if reverse else {"replicas": replicas, "max_states": max_states}, f'with "{negative_rates}"')
    chunk = None if chunk is None else as_count(chunk, "chunk", 1, 2**24)
    open_ended = ntraj is None and (target_stderr is not None or time_limit is not None)
    if reverse and isinstance(ntraj, float) and ntraj == math.inf:
        members: Any = math.inf
    else:
        ntraj = MAX_TRAJECTORIES if open_ended else 10_000 if ntraj is None else ntraj
        members = as_count(ntraj, "ntraj", 1, 10**15 if reverse else MAX_TRAJECTORIES)
    wanted = _wanted(problem, members, bool(save_rho), save_trajectories, save_jumps)
    if target_stderr is not None and not problem.observables.rows:
        raise ValueError("`target_stderr` needs at least one of `observables`")
    if checkpoint is not None:
        check_writable(checkpoint)

    plan = make_plan(problem, throw, words)
    if reverse:
        run = run_reverse(plan, words, dt, members, replicas, max_states, bool(save_rho), wanted, throw)
    else:
        if plan.traced:
            _refuse(batch_options, "under `jit`, `vmap` or `grad`")
        limits = Limits(
            members,
            open_ended,
            None if target_stderr is None else as_positive(target_stderr, "target_stderr"),
            None if time_limit is None else as_positive(time_limit, "time_limit"),
            checkpoint,
            progress,
        )
        settings = choose_settings(plan, members, chunk, negative_rates == "raise", bool(save_rho), gradient)
        run = run_independent(plan, words, dt, settings, limits, wanted, throw, began)
    if run.jump_records is not None and (throw or not plan.traced):
        when_known(lambda count: _warn_of_overflow(count, wanted.room), run.jump_records.count)
    return run


def _refuse(options: dict[str, Any], when: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` cannot be used {when}")


def _wanted(problem: Problem, ntraj: float, save_rho: bool, trajectories: Any, jumps: Any) -> Wanted:
    times, d, item = len(problem.ts), problem.eq.dim, complex_dtype().itemsize
    if jumps is True:
        raise TypeError("`save_jumps` must be the number of jumps to leave room for, such as 20")
    room = as_count(jumps or 0, "save_jumps", 0)
    count = ntraj if trajectories is True else min(as_count(trajectories or 0, "save_trajectories", 0), ntraj)
    kets, count = count > 0, count or (ntraj if room else 0)
    if save_rho:
        check_bytes(
            times * d * d * item, f"`save_rho` at d = {d} and {times} times", "Use fewer times, or observables."
        )
    needed = count * item * (kets * times * (d + 1 + problem.observables.rows) + 2 * room)
    check_bytes(needed, f"keeping {count:,.0f} trajectories", "Pass a smaller number as `save_trajectories`.")
    return Wanted(int(count), kets, room)


def _warn_of_overflow(count: Any, room: int) -> None:
    if np.max(count) > room:
        warn(f"a trajectory made {np.max(count)} jumps; only its first {room} are recorded. The means are unaffected.")
