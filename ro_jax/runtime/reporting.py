"""How an unraveling ends: its `Run`, its exception, and the warnings of what its error bars leave out."""

import functools

import equinox as eqx
import numpy as np

from .._numerics import xp
from .._numerics.machine.precision import precision
from .._numerics.transforms.tracing import frozen, is_traced, known, when_known
from .._numerics.types import Json, KeyWords, Tree
from ..equation.master import has_windows
from ..errors import Status
from ..phi.custom import phi_label
from ..planning import step_size
from ..planning.grid import Grid, Spacing
from ..planning.identifying.identify import identity_of
from ..planning.plan import Plan, source_of_nan
from ..results.cautions import warn_of_bias, warn_of_divisor, warn_of_tails, warn_of_truncation, warn_of_windows
from ..results.failure import remedy_for
from ..results.identity import Identity
from ..results.run import TRUNCATION_CONSTANT, Estimate, Run, make_run


def run_identity(plan: Plan) -> Identity | None:
    """A traced problem cannot be identified."""
    return None if plan.traced else identity_of(plan.problem)


def provenance(plan: Plan, grid: Grid, spacing: Spacing, key: KeyWords, ntraj: float, **settings: object) -> Json:
    words = known(key)
    dt = known(spacing.longest)
    steps = known(grid.steps)
    return {
        "streams": [{"key": None if words is None else words.tolist(), "ntraj": None if ntraj == np.inf else ntraj}],
        "dt": None if dt is None else float(dt),
        "steps": None if steps is None else int(steps),
        "precision": precision(),
        "phi": None if plan.traced else phi_label(plan.problem.unraveling.phi),
        **settings,
    }


def conclude(
    found: Estimate, plan: Plan, grid: Grid, spacing: Spacing, identity: Identity | None, record: Json, *, throw: bool
) -> Run:
    found = with_errors_of_plan(found, plan, grid)
    run = make_run(found, plan.ts, spacing.longest, plan.problem.observables.layout, identity, record)
    return checked(run, found, plan, grid, throw=throw)


def with_errors_of_plan(found: Estimate, plan: Plan, grid: Grid) -> Estimate:
    """The failure and the bias that the trajectories do not see."""
    failed = plan.failure.earliest(found.failure)
    return found._replace(
        failure=frozen(failed), bias=frozen(found.bias + step_size.averaging_bias(plan, grid) + plan.other_bias)
    )


def checked(result: Tree, found: Estimate, plan: Plan, grid: Grid, *, throw: bool) -> Tree:
    """The result, after the exception or the warnings."""
    failed = found.failure
    bias = found.bias
    if is_traced(failed, bias):
        if not throw:
            return result
        messages = [f"ro_jax: the run failed with status {s}. {remedy_for(s)}" for s in Status]
        result = eqx.branched_error_if(result, failed.code > 0, failed.code, messages)
    elif failed.code:
        if throw:
            unknown = failed.code == Status.NOT_FINITE.code and plan.culprit is None
            raise failed.exception(source_of_nan(plan.problem.eq, float(failed.time)) if unknown else plan.culprit)
        return result
    product = step_size.rate_times_step(plan, grid).max()
    bias = xp.where(failed.code > 0, 0, bias)
    when_known(functools.partial(warn_of_bias, ntraj=found.ntraj), bias, grid.widths.max(), product)
    if found.truncation is not None:
        when_known(warn_of_truncation, TRUNCATION_CONSTANT * found.truncation[1], found.resolution())
    if found.members > 1:
        mass = xp.minimum(found.tallies.mass[-1], plan.mean(plan.scales.gain))
        when_known(functools.partial(warn_of_tails, pairs=found.ntraj / 2), *frozen((found.scatter, found.means, mass)))
    if has_windows(plan.problem.eq):
        when_known(warn_of_windows, plan.window_bias, found.resolution()[-1])
    if found.divisor is not None:
        when_known(warn_of_divisor, found.divisor.mean, found.divisor.variance)
    return result
