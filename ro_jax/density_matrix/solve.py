"""The density-matrix solver, which is the reference for the trajectories."""

import contextlib
import functools
from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._checks import as_count, as_positive, as_times, check_bytes
from .._numerics import xp
from .._numerics.machine.precision import USE_DOUBLE, complex_dtype, epsilon, is_double
from .._numerics.transforms.tracing import frozen, is_traced, known, when_known
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray
from ..equation.master import MasterEquation, check_equation, has_windows, site_dims, structure_of_equation
from ..equation.observables import Layout, Listed
from ..equation.reading.callbacks import StateFunction, is_state_function
from ..equation.reading.reader import is_function
from ..equation.states import Drawn, structure_with_state
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..errors import IntegrationError, Status, warn
from ..planning.entering import on_this_device
from ..planning.motion import jump_guard
from ..planning.plan import Plan, make_plan
from ..planning.problem import Problem, prepare
from ..planning.step_size import DEFAULT_BIAS
from ..planning.stretches import Stretches
from ..results.cautions import VISIBLE, warn_of_windows
from ..results.failure import remedy_for
from ..sampling.progress import compilations_shown
from ..solvers.calls import solver
from .chain import solve_chain
from .evolution import Ending, Saved, Task, evolve
from .small import is_small, on_host
from .solution import Solution

_AUTOMATIC_RHO_BYTES = 2**26
"""ρ is kept unasked only where nobody would notice the memory."""


@solver
def solve_master(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    observables: ObservablesLike = None,
    *,
    save_rho: bool | None = None,
    tolerance: float | None = None,
    bond: int | None = None,
    dt: float | None = None,
    progress: bool | None = None,
    precision: str | None = None,
) -> Solution:
    """Integrate the density matrix itself, with adaptive steps: by SciPy if the job is small, and otherwise by
    Diffrax. It works under JAX's transformations, with derivatives in either mode and of higher order, also by `ts`
    and by declared edges.

    ρ stays Hermitian. A warning says if its trace drifts, or if negative rates amplify the errors of the steps.

    With `bond`, ρ of a register is a matrix product state, and the cost is linear in the number of sites. Its errors
    come from what each truncation changed, and from a second run with shorter steps. That has no derivatives.

    Args:
        eq: the equation.
        state: the state at `ts[0]`: a ket, a density matrix, or a list of pairs (ket, probability).
        ts: increasing save times.
        observables: an operator, a function f(t, ρ), or a list or dict of these.
        save_rho: keep ρ at every save time. None keeps it if there are no observables, or if that
            takes less than 64 MiB.
        tolerance: the error allowed in a step: 1e-10 in double precision and 1e-6 in single. With `bond`, the
            bias that all the steps may leave in a mean of size 1: 2.5e-4.
        bond: the bond dimension of ρ. None holds all of it.
        dt: with `bond`, the longest step. None shortens the steps until they meet the `tolerance`.
        progress: with `bond`, show a progress bar. None shows one on a terminal.
        precision: as for `unravel`.

    Returns:
        A `Solution`, whose `expect` has the shape (observables, times).

    Examples:
        >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], lambda t: 0.5 / np.sqrt(t))])
        >>> round(float(ro.solve_master(decay, [1, 0], [0, 4]).rho[-1, 0, 0].real), 4)
        0.1353
    """
    check_equation(eq)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    if bond is not None:
        if save_rho:
            raise ValueError("`save_rho` cannot be used with `bond`, which never holds the whole of ρ")
        problem = prepare(eq, state, ts, None, observables, bond=as_count(bond, "bond"))
        return _on_chain(problem, None if dt is None else as_positive(dt, "dt"), tolerance or DEFAULT_BIAS, progress)
    if dt is not None:
        raise ValueError("`dt` is for `bond`. Without that the steps are adaptive, and follow `tolerance`.")
    extent = f"d = {eq.dim}" if (dims := site_dims(eq)) is None else f"{len(dims)} sites"
    remedy = "Use `bond=` on a register, or `ro.unravel`."
    check_bytes(20 * eq.dim**2 * complex_dtype().itemsize, f"`solve_master` at {extent}", remedy)
    listed = Listed.of(observables)
    callbacks = _callbacks(listed, eq, state, ts)
    blank = scipy.sparse.csr_array((eq.dim, eq.dim)) if callbacks else None
    operators = listed.with_items([blank if i in callbacks else A for i, A in enumerate(listed.items)])
    problem = prepare(eq, state, ts, None, operators, whole=True)
    problem.observables.check_linear("`solve_master`")
    if isinstance(problem.start, Drawn):
        raise TypeError("`solve_master` needs `state` to be a ket or a density matrix, not a function")
    size = eq.dim**2 * complex_dtype().itemsize
    if save_rho is None:
        save_rho = not problem.observables.rows or size * len(problem.ts) <= _AUTOMATIC_RHO_BYTES
    needs_rho = bool(save_rho or callbacks)
    check_bytes(
        size * (20 + needs_rho * len(problem.ts)),
        f"`solve_master` at d = {eq.dim}",
        "Use `ro.unravel`, or `save_rho=False`.",
    )
    tolerance = tolerance or default_tolerance()

    given_ts = problem.moving_ts
    problem, axes = on_this_device(problem)
    saved = leaving(checked_solve(make_plan(problem), tolerance, save_rho=needs_rho), axes)
    layout = problem.observables.layout
    expect = layout.join(saved.rows.T)
    rho = saved.rho
    if callbacks and rho is not None:
        expect, layout = _with_callbacks(expect, layout, callbacks, given_ts, rho)
    return Solution(given_ts, rho if save_rho else None, expect, layout)


def _on_chain(problem: Problem, dt: float | None, tolerance: float, progress: bool | None) -> Solution:
    if not problem.observables.rows:
        raise ValueError("with `bond`, `solve_master` needs at least one of `observables`")
    problem.observables.check_linear("`solve_master`")
    with compilations_shown(progress):
        plan = make_plan(problem)
        plan.check_concrete("solve_master(..., bond=)")
        if plan.failure.code:
            raise plan.failure.exception(plan.culprit)
        solved = solve_chain(plan, problem.stepper.bond or 1, dt, tolerance, progress)
    if has_windows(problem.eq):
        warn_of_windows(plan.window_bias, VISIBLE)
    layout = problem.observables.layout
    means, *errors = map(layout.join, solved)
    return Solution(problem.ts, None, means, layout, *map(abs, errors))


def default_tolerance() -> float:
    return 1e-10 if is_double() else 1e-6


def _callbacks(listed: Listed, eq: MasterEquation, state: StateLike, ts: TimesLike) -> dict[int, StateFunction]:
    """The functions f(t, state) that take a density matrix. One written for kets is turned into an operator."""
    callbacks = {}
    for i, item in enumerate(listed.items):
        if is_function(item) and is_state_function(item):
            callback = StateFunction(
                item, listed.name(i), eq.dim, structure_with_state(structure_of_equation(eq), state)
            )
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                callback(as_times(ts)[0], np.eye(eq.dim, dtype=complex) / eq.dim)
                callbacks[i] = callback
    return callbacks


def _with_callbacks(
    expect: AnyArray, layout: Layout, callbacks: Mapping[int, StateFunction], ts: AnyArray, rho: AnyArray
) -> tuple[AnyArray, Layout]:
    rows = list(expect)
    hermitian = list(layout.hermitian)
    for i, callback in callbacks.items():
        values = [callback(t, matrix) for t, matrix in zip(ts, rho, strict=True)]
        row = xp.stack(values)
        hermitian[i] = row.dtype.kind != "c" or (
            not is_traced(row) and bool(abs(row.imag).max() <= 10 * epsilon() * abs(row).max())
        )
        rows[i] = row.real if hermitian[i] else row
    return xp.stack(rows), Layout(layout.names, tuple(hermitian))


def checked_solve(plan: Plan, tolerance: float, *, save_rho: bool) -> Saved:
    if not is_traced(plan.failure) and plan.failure.code:
        raise plan.failure.exception(plan.culprit)
    stretches = Stretches.of(plan)

    def solve(tolerance: float) -> tuple[Saved, Ending]:
        if is_small(plan, stretches):
            return on_host(plan, stretches, tolerance, save_rho=save_rho)
        times = cast(Array, stretches.clock(plan.ts))
        found = evolve(Task(stretches.followed(plan.problem), stretches, times, np.asarray(tolerance), save_rho))
        return found if plan.traced else jax.device_get(found)

    saved, (reached, fine) = solve(tolerance)
    fine = frozen(fine & (plan.failure.code == 0)) if plan.traced else fine
    if is_traced(fine):
        is_rounded = plan.failure.code == Status.ROUNDING.code
        saved = eqx.error_if(
            saved, is_rounded, f"ro_jax: rounding would spoil the result. {remedy_for(Status.ROUNDING)}"
        )
        saved = eqx.error_if(saved, ~fine, f"ro_jax: `solve_master` failed. {_too_hard()}")
    elif not fine:
        raise _stalled(float(frozen(reached)))
    if plan.traced:
        guard = jump_guard(plan.problem)
        saved = jax.tree.map(lambda leaf: leaf + guard, saved)
    if has_windows(plan.problem.eq):
        when_known(warn_of_windows, plan.window_bias, VISIBLE)
    # Negative rates can amplify an error by up to exp(2∫gain). A looser solution shows whether they do.
    looser = saved.checks
    gain = known(plan.mean(plan.scales.gain))
    if gain is not None and 2 * gain > np.log(1e4) and not is_traced(fine):
        looser = solve(100 * tolerance)[0].checks
    when_known(functools.partial(_warn_of_drift, tolerance=tolerance), plan.ts, saved.checks, looser)
    return saved


def _too_hard() -> str:
    cause = "The equation is too stiff or too fast, or ρ overflows."
    return cause if is_double() else f"{cause} Or single precision is too coarse for it. {USE_DOUBLE}"


def _stalled(when: float) -> IntegrationError:
    return IntegrationError(
        f"`solve_master` could not get past t = {when:.4g}. {_too_hard()}", Status.TOO_MANY_STEPS, when
    )


def _warn_of_drift(ts: AnyArray, checks: AnyArray, looser: AnyArray, tolerance: float) -> None:
    checks = np.asarray(checks)
    trace, norm = checks.T[:2]
    gaps = np.abs(checks - np.asarray(looser)).max(1) / np.maximum(norm, 1)
    drift = abs(trace - trace[0])
    faults = (
        (norm > 1e3, f"ρ grows to a size of {norm.max():.2g}, so the equation is unstable or unphysical"),
        (~(gaps <= max(1e-4, 1e4 * tolerance)), "the negative rates amplify the errors of the steps and of rounding"),
        (drift > max(1e-8, 1e4 * epsilon()), f"the trace of ρ drifts by {drift.max():.1g}"),
    )
    for wrong, cause in faults:
        if wrong.any():
            warn(f"`solve_master` may be wrong from t = {float(ts[wrong.argmax()]):.4g} on: {cause}.")
            return
