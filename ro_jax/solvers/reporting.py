"""How an unraveling ends: its `Run`, its exception, and the warnings of what its error bars leave out."""

import functools

import equinox as eqx
import numpy as np

from .._numerics import xp
from .._numerics.machine.precision import precision
from .._numerics.transforms.tracing import frozen, is_traced, known, when_known
from .._numerics.types import Json, KeyWords, Scalar, Tree
from ..equation.master import has_windows
from ..errors import Status
from ..execution.grid import Grid, Spacing
from ..phi.custom import phi_label
from ..planning import step_size
from ..planning.identifying.identify import identity_of
from ..planning.plan import Plan, source_of_nan
from ..results import cautions
from ..results.estimate import TRUNCATION_CONSTANT, Estimate
from ..results.failure import remedy_for
from ..results.identity import Identity
from ..results.run import Records, Run, make_run
from ..results.sums import Mean, Sums


def run_identity(plan: Plan) -> Identity | None:
    """The identity of the problem, or None if it is traced."""
    return None if plan.traced else identity_of(plan.problem)


def provenance(plan: Plan, grid: Grid, spacing: Spacing, key: KeyWords, ntraj: float, **settings: object) -> Json:
    """What is needed to repeat a run. Whatever is traced is None."""
    words, dt, steps = known(key), known(spacing.longest), known(grid.steps)
    return {
        "streams": [{"key": None if words is None else words.tolist(), "ntraj": None if ntraj == np.inf else ntraj}],
        "dt": None if dt is None else float(dt),
        "steps": None if steps is None else int(steps),
        "precision": precision(),
        "phi": None if plan.traced else phi_label(plan.problem.phi),
        **settings,
    }


def conclude(
    sums: Sums,
    records: Records,
    status: Status,
    plan: Plan,
    grid: Grid,
    spacing: Spacing,
    identity: Identity | None,
    provenance: Json,
    *,
    throw: bool,
) -> Run:
    """The `Run` of sums that an `Estimate` can read, after the exception or the warnings that they call for."""
    sums = with_errors_of_plan(sums, plan, grid)
    layout = plan.problem.observables.layout
    run = make_run(sums, records, plan.ts, spacing.longest, layout, identity, provenance, status)
    return raise_or_warn(run, sums, plan, grid, throw=throw)


def with_errors_of_plan(sums: Sums, plan: Plan, grid: Grid) -> Sums:
    """Add the failure and the bias that the trajectories do not see."""
    bias = sums["step_error"].mean + step_size.averaging_bias(plan, grid) + plan.other_bias
    return sums.with_parts(failure=frozen(plan.failure.earliest(sums["failure"])), step_error=Mean(frozen(bias)))


def raise_or_warn(result: Tree, sums: Sums, plan: Plan, grid: Grid, *, throw: bool) -> Tree:
    """Raise the exception of a run that has failed, or else the warnings of its `sums`. Then return the result."""
    failure, bias = sums["failure"], sums["step_error"].mean
    if is_traced(failure, bias):
        if not throw:
            return result
        messages = [f"ro_jax: the run failed with status {s}. {remedy_for(s)}" for s in Status]
        result = eqx.branched_error_if(result, failure.code > 0, failure.code, messages)
    elif failure.code:
        if throw:
            is_unknown = failure.code == Status.NOT_FINITE.code and plan.culprit is None
            raise failure.exception(source_of_nan(plan.problem.eq, float(failure.time)) if is_unknown else plan.culprit)
        return result

    found, product = Estimate(sums), step_size.rate_times_step(plan, grid).max()
    bias = xp.where(failure.code > 0, 0, bias)
    when_known(functools.partial(cautions.warn_of_bias, ntraj=float(sums.count)), bias, grid.widths.max(), product)
    if "truncation" in sums:
        when_known(cautions.warn_of_truncation, TRUNCATION_CONSTANT * found.mean("truncation")[1], found.resolution())
    if sums.members > 1:
        mass = xp.minimum(found.mean("negative_mass")[-1], plan.mean(plan.scales.gain))
        warn_of_tails = functools.partial(cautions.warn_of_tails, pairs=float(sums.samples))
        when_known(warn_of_tails, found.error_bar_inputs, found.mean("observables"), mass)
    if has_windows(plan.problem.eq):
        when_known(cautions.warn_of_windows, plan.window_bias, found.resolution()[-1])
    if (divisor := found.divisor) is not None:
        when_known(cautions.warn_of_divisor, divisor.mean, divisor.variance)
    return result


def check_weights(sums: Sums, failure_time: Scalar) -> None:
    """Warn if a few large weights dominate at the last time, unless the run has failed."""

    def check(last: tuple[Scalar, ...], failure_time: Scalar) -> None:
        if np.isnan(failure_time):
            cautions.warn_of_weights(cautions.WeightChecks(*map(float, last)), ntraj)

    def at_end(name: str) -> tuple[Scalar, Scalar]:
        return sums[name].mean[-1], sums.standard_error(name)[-1]

    ntraj = sums.ntraj
    with np.errstate(all="ignore"):
        last = (*at_end("squared_weight"), *at_end("weight"), sums["negative_mass"].mean[-1])
    when_known(check, last, failure_time)
