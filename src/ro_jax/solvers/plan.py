"""What every unraveling settles before it starts, and how it reports when it has ended."""

import json
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import epsilon, frozen, is_staging, is_traced, known, namespace, precision
from ..equation.functions import Constant, OnGrid, TimeFunction, map_functions
from ..errors import Status, failure, not_finite, warn
from . import step_size
from .grid import MAX_ABSTRACT_STEPS, Grid
from .problem import Problem, phi_digest
from .result import Run, versions
from .screening import Failure, check_values, find_divergence, source_of_nan
from .survey import Survey, span_of, survey

_REMEDIES = {
    Status.NEGATIVE_RATE: 'Try `ro.phi.Orthogonal()` or a Φ from `ro.learn`, or use negative_rates="weights".',
    Status.NOT_FINITE: "A coefficient or Φ is not finite. Call it outside `jit` to learn which, and when.",
    Status.STEP_TOO_COARSE: "Use a smaller `dt`, or `dt=None`.",
    Status.TOO_MANY_STEPS: f"With traced `ts` or `dt=None` under `jit` or `vmap`, the limit is {MAX_ABSTRACT_STEPS} "
    "steps. Pass a number as `dt`, and concrete `ts`.",
    Status.TOO_MANY_STATES: "Choose a Φ whose jump targets stay put, such as `ro.phi.FixedBasis` in a basis that "
    'commutes with H; or raise `max_states`; or use negative_rates="weights".',
    Status.EMPTY_TARGET: "Use more members or a Φ whose targets stay populated, or use "
    'negative_rates="weights". `ro.witness` tells whether the equation itself is unphysical.',
    Status.INVALID_EQUATION: "H or a rate matrix is not Hermitian, or a rate is not real. "
    "Call it outside `jit` for details.",
}


class Plan(NamedTuple):
    """`problem` ends before any pole of a coefficient; `ts` is what the user asked for."""

    problem: Problem
    ts: Any
    survey: Survey
    span: Any
    traced: bool
    failure: Failure
    culprit: str | None

    @property
    def frequency(self) -> Any:
        return self.survey.frequency / self.span

    @property
    def signature(self) -> tuple[Any, ...]:
        return (*self.survey.signature, self.ts)


def make_plan(problem: Problem, throw: bool, *others: Any) -> Plan:
    ts, failed, culprit = problem.ts, Failure(), None
    if (pole := find_divergence(problem.eq, ts)) is not None:
        failed, culprit = Failure(Status.NOT_FINITE.code, pole[0], np.inf), pole[1]
        if throw:
            raise _exception(failed, culprit)
        problem = problem.replace(ts=np.minimum(ts, ts[max(np.searchsorted(ts, pole[0]) - 1, 0)]))
    found, table = survey(problem)
    traced = problem.is_traced or table.is_traced or is_traced(others) or is_staging()
    return Plan(problem, ts, found, span_of(problem.ts), traced, failed.earliest(check_values(found)), culprit)


def check_grid(plan: Plan, grid: Grid, throw: bool) -> Plan:
    failed = plan.failure.earliest(step_size.check_stability(plan.survey, grid, plan.span))
    if is_traced(grid):
        failed = failed.earliest(Failure.where(grid.steps > MAX_ABSTRACT_STEPS, Status.TOO_MANY_STEPS, -np.inf))
    elif throw and not is_traced(failed) and failed.code:
        raise _exception(failed, plan.culprit)
    return plan._replace(failure=failed)


def watch_zero_rates(problem: Problem) -> Problem:
    """Warn if a derivative is taken with respect to a rate that is zero throughout."""

    def check(zero: Any) -> None:
        if np.any(zero):
            warn(
                "a derivative is taken with respect to a rate that is exactly zero. No trajectory makes that "
                "jump, so the derivative misses its part. Start from a small non-zero rate."
            )

    @jax.custom_jvp
    def watched(values: Any) -> Any:
        return values

    @watched.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        when_known(check, jnp.all(primals[0] == 0))
        return primals[0], tangents[0]

    def watch(f: TimeFunction) -> TimeFunction:
        if not is_traced(f) or not isinstance(f, Constant | OnGrid):
            return f
        return Constant(watched(f.value)) if isinstance(f, Constant) else OnGrid(watched(f.values), f.source)

    rates = problem.eq._rates
    return problem if rates is None else eqx.tree_at(lambda p: p.eq._rates, problem, map_functions(watch, rates))


def when_known(function: Any, *values: Any) -> None:
    """Call it now, or when compiled code has the values."""
    values = frozen(values)
    if is_traced(values):
        jax.debug.callback(function, *values)
    else:
        function(*values)


def provenance(plan: Plan, key: Any, ntraj: float, dt: Any, **settings: Any) -> str:
    words, dt = known(key), known(dt)
    return json.dumps(
        {
            "streams": [
                {"key": None if words is None else words.tolist(), "ntraj": None if ntraj == np.inf else ntraj}
            ],
            "dt": None if dt is None else float(dt),
            "precision": precision(),
            "phi": None if plan.traced else phi_digest(plan.problem),
            **settings,
            "versions": versions(),
        }
    )


def _exception(failed: Failure, culprit: str | None) -> Exception:
    status, time, value = Status.from_code(int(failed.code)), float(failed.time), float(failed.value)
    if status is Status.NOT_FINITE:
        return not_finite(culprit, time, diverges=value == np.inf)
    what = {
        Status.NEGATIVE_RATE: f"the rate operator has the negative rate {value:.3g} at t = {time:.4g}.",
        Status.STEP_TOO_COARSE: f"the step is too coarse from t = {time:.4g}: the largest rate × step is {value:.3g}.",
        Status.TOO_MANY_STATES: f"the ensemble needs more than {value:.0f} distinct states at t = {time:.4g}.",
        Status.EMPTY_TARGET: f"at t = {time:.4g} a reverse jump needs more members than its target state holds.",
    }
    return failure(status, f"{what.get(status, '')} {_REMEDIES[status]}".strip(), time)


def warn_of_bias(bias: Any, dt: Any, product: Any, ntraj: float) -> None:
    limit = step_size.tolerable_bias(ntraj)
    if bias > limit:
        warn(
            f"the step {float(dt):.3g} may bias a mean of size 1 by about {float(bias):.1g}"
            + (f" (the largest rate × step is {float(product):.2g})" if product > 0 else "")
            + f", which the error bars do not include. Use dt = {float(dt * (limit / bias) ** 0.5 / 2):.2g} or less."
        )


def warn_of_rounding(phase: Any) -> None:
    if phase * epsilon() > 1e-3:
        warn(
            f"{precision()} precision cannot resolve a phase of {float(phase):.2g} rad. "
            'Use a rotating frame, start `ts` near 0, or call jax.config.update("jax_enable_x64", True).'
        )


def conclude(run: Run, plan: Plan, grid: Grid, failed: Failure, throw: bool) -> Run:
    """Blank what lies beyond a failure, raise it, and warn of what the error bars leave out."""
    failed = frozen(plan.failure.earliest(failed))
    xp, found = namespace(run, failed, plan.ts), plan.survey
    bias = frozen(run.step_error + step_size.surveyed_bias(found, grid, plan.span))
    beyond = xp.asarray(plan.ts > failed.time)

    def blank(values: Any, axis: int = -1) -> Any:
        shape = [-1 if i == axis % values.ndim else 1 for i in range(values.ndim)]
        return xp.where(beyond.reshape(shape), np.nan, values)

    names = ("_expect", "_stderr", "negative_mass", "negative_mass_stderr", "reverse_jumps", "direct_jumps", "ess")
    run = run._replace(
        **{name: blank(getattr(run, name)) for name in names},
        rho=None if run.rho is None else blank(run.rho, 0),
        trajectories=jax.tree.map(blank, run.trajectories, run.trajectories and type(run.trajectories)(1, 1, 2)),
        ensemble=jax.tree.map(lambda values: blank(values, 1), run.ensemble),
        step_error=bias,
        failure_time=xp.where(failed.code > 0, xp.maximum(failed.time, plan.ts[0]), np.nan)[()],
        _code=xp.where(failed.code > 0, failed.code, run._code)[()],
    )
    if is_traced(failed, bias):
        if not throw:
            return run
        messages = [f"ro_jax: the run failed with status {s}. {_REMEDIES.get(s, '')}" for s in Status]
        run = eqx.branched_error_if(run, failed.code > 0, failed.code, messages)
    elif failed.code:
        if throw:
            unknown = failed.code == Status.NOT_FINITE.code and plan.culprit is None
            raise _exception(failed, source_of_nan(plan.problem.eq, failed.time) if unknown else plan.culprit)
        return run
    product = step_size.rate_times_step(found, grid, plan.span).max()
    bias = namespace(bias, failed).where(failed.code > 0, 0, bias)
    when_known(lambda *values: warn_of_bias(*values, ntraj=run.ntraj), bias, grid.widths.max(), product)
    offset = namespace(plan.ts).abs(plan.ts).max() / plan.span
    when_known(warn_of_rounding, found.energy.mean() + offset * found.slope.mean() / (1 + found.wiggle))
    return run
