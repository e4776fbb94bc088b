"""The front door for measured records."""

import dataclasses
import functools
import math
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._checks import as_count, check_bytes
from .._numerics import xp
from .._numerics.machine.precision import DOUBLE_EPSILON, real_dtype
from .._numerics.transforms.refusals import not_differentiable
from .._numerics.transforms.tracing import frozen, is_traced, known, nodes_of, when_known
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation, channel_count, check_equation, site_dims
from ..equation.states import Pure, definite
from ..equation.types import ObservablesLike, StateLike, TimesLike
from ..errors import IntegrationError, Status, warn
from ..phi.base import PhiLike
from ..phi.counting import Counting
from ..phi.detectors import Watched
from ..planning.entering import on_this_device
from ..planning.motion import jump_guard
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare
from ..planning.scanning.scanned import Scanned
from ..planning.tabulation import for_compiled_code
from ..results.failure import Failure, remedy_for
from ..results.run import Run
from ..solvers.calls import solver
from ..solvers.derivatives.times import moving_times
from .conditioned import Conditioned
from .filters import MOST_STEPS_A_RECORD, MOST_STEPS_IN_ALL, Found, Task, filter_all
from .records import Clicks, as_clicks, as_currents, with_noise_checked
from .states import Density, Ket, RegisterKet, Tiered
from .steps import MOST_STEPS

_LARGEST_WHOLE = 2**10
"""Above this dimension, the ket of a register is acted on by site."""
_MOST_TERMS, _LEAST_ORDER, _HIGHEST_ORDER = 500, 4, 32
"""Of the series of a bin. The highest order serves one detector up to γh = 1, and 500 terms three up to 0.1."""
_MOST_NUMBERS = 2**21
"""In those terms. Beyond this, a step of one record takes seconds."""
_SHORT_BIN = 0.05
"""In radians. A current that is taken as constant over such a bin moves a mean by about 1e-3."""
_MOST_EVENTS = 10**9
"""So many take several minutes, during which nothing can interrupt the call."""
_UNDERFLOW = "a record has a click that is impossible, or too unlikely for the range of the floats."
_BY_TIMES = "`condition` has no derivative by a save time or an edge."


@solver
def condition(
    eq: MasterEquation,
    state: StateLike,
    ts: TimesLike,
    phi: PhiLike,
    record: Any,
    observables: ObservablesLike = None,
    *,
    order: int | None = None,
    precision: str | None = None,
) -> Conditioned:
    """The log-likelihood of measured records, and the means given each of them.

    Nothing is sampled. It works under `jit` and `vmap`, and has first and second derivatives by the equation, the
    start, and the detectors' efficiencies and phases.

    Args:
        eq: the equation. Only channels that nobody sees may have negative rates.
        state: the state at `ts[0]`: a ket, a density matrix, or a list of pairs (state, probability).
        ts: increasing save times, from the start of the records to their end. For currents, the edges of the bins.
        phi: the detectors: a `ro.phi.Counting`, `Homodyne` or `Heterodyne`, with their efficiencies.
        record: clicks, as `run.jump_records`, a tuple (times, channels) of padded arrays or ragged lists, or times of
            shape (records, channels, clicks). Or mean currents, of shape (records, detectors, times − 1). A `Run`, a
            result of QuTiP's or dynamiqs', or one of QuTiP's trajectories stands for its records.
        observables: an operator, or a list or dict of them.
        order: for currents, where to end the series of a bin. None is 32 for one detector, and less for several.
        precision: as for `unravel`.

    Examples:
        >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], 2.0)])
        >>> seen = ro.condition(decay, [1, 0], [0, 3], ro.phi.Counting(), [[0.5], [], [0.5, 1.0]])
        >>> np.exp(seen.log_likelihood).round(4).tolist()  # 2 exp(−1), exp(−6), and two photons from one atom
        [0.7358, 0.0025, 0.0]
    """
    check_equation(eq)
    if not isinstance(phi, Counting | Watched):
        raise TypeError(f"`phi` must name the detectors: a `ro.phi.Counting`, `Homodyne` or `Heterodyne`, got {phi!r}")
    phi.check_equation(eq)
    seen, amounts = _detectors(phi, eq)
    by_site = site_dims(eq) is not None and eq.dim > _LARGEST_WHOLE
    problem = prepare(eq, state, ts, Counting() if by_site else None, observables, whole=not by_site)
    problem.observables.check_linear("`condition`")
    times = problem.ts
    if amounts is None:
        records, order = as_clicks(record, times, seen), None
    else:
        records, order = as_currents(record, times, len(amounts)), _order(order, len(amounts), eq.dim)
        if len(times) < 2 or ((widths := known(xp.diff(times))) is not None and not widths.all()):
            raise ValueError("for currents, `ts` are the edges of the bins: two or more, and none repeated")

    _check_size(records, len(times), problem.observables.rows)
    is_pure = isinstance(definite(problem.start, "`condition`"), Pure)
    is_ket = is_pure and order is None and not is_traced(seen) and bool((np.asarray(seen) > 1 - 1e-12).all())
    if not is_ket:
        needed = 64 * eq.dim**2 * (channel_count(eq) + 4) * real_dtype().itemsize
        remedy = "A ket serves only if the start is pure, and every channel is seen with the efficiency 1."
        check_bytes(needed, f"`condition` on a density matrix of d = {eq.dim}", remedy)
        problem = prepare(eq, state, ts, None, observables, whole=True) if problem.by_site else problem
    (problem, records, seen, amounts), axes = on_this_device((problem, records, seen, amounts))
    plan = make_plan(problem, records, seen, amounts)
    if amounts is not None and not isinstance(record, Run):
        records = with_noise_checked(cast(AnyArray, records), plan.ts, _from_signal(plan, amounts))
    if amounts is not None and order is None:
        turn = (plan.scales.damping + plan.scales.frequency).max() * xp.diff(plan.ts).max() / plan.span
        when_known(_warn_of_bins, turn)
    kind = Density if not is_ket else RegisterKet if problem.by_site else Ket
    found = leaving(_filtered(plan, kind, records, seen, amounts, order), axes)
    layout = problem.observables.layout
    return Conditioned(times, found.log_likelihood, layout.join(found.rows.mT, 1), layout)


def _detectors(phi: Counting | Watched, eq: MasterEquation) -> tuple[AnyArray, AnyArray | None]:
    """As a `Task` has them."""
    m = channel_count(eq)
    if (detectors := phi._detectors()) is None:
        return np.ones(m) * (1 if phi.efficiency is None else phi.efficiency), None
    feeds = np.eye(m)[list(detectors.channels)]
    return xp.matmul(detectors.shares, feeds), (xp.sqrt(detectors.shares) * xp.exp(-1j * detectors.phases))[
        :, None
    ] * feeds


def _check_size(records: Clicks | AnyArray, times: int, rows: int) -> None:
    count, clicks = records.times.shape if isinstance(records, Clicks) else (len(records), 0)
    remedy = "Use fewer times, or pass the records in parts."
    if count * (times + clicks) > _MOST_EVENTS:
        raise ValueError(
            f"`condition` takes up to {_MOST_EVENTS:.0e} save times and clicks in all, and got {count:,} records of "
            f"{times + clicks:,}. {remedy}"
        )
    check_bytes(3 * count * times * rows * real_dtype().itemsize, f"the means of {count:,} records", remedy)


def _from_signal(plan: Plan, amounts: AnyArray) -> Scalar:
    """A bound on the variance of the signal's change from one bin to the next, as a share of the noise's."""
    h, scales = xp.diff(plan.ts).max() / plan.span, plan.scales
    strength = 4 * abs(frozen(amounts)).max() ** 2 * scales.damping.max() * h
    return strength * xp.minimum(2 * h * (scales.damping + 2 * scales.energy).max(), 2)


def _order(given: int | None, detectors: int, d: int) -> int | None:
    """None if no series fits."""

    def terms(order: int) -> int:
        return math.comb(order + detectors, detectors)

    if given is not None:
        order = as_count(given, "order", 2, 200)
        check_bytes(1024 * terms(order) * d * d, f"a series of order {order}", "Use a lower `order`, or none.")
        return order
    fitting = [
        k for k in range(_LEAST_ORDER, _HIGHEST_ORDER + 1) if terms(k) <= min(_MOST_TERMS, _MOST_NUMBERS // d**2)
    ]
    return max(fitting, default=None)


def _filtered(
    plan: Plan, kind: Any, records: Any, seen: AnyArray, amounts: AnyArray | None, order: int | None
) -> Found:
    ts = plan.ts
    bounds = [ts[np.array([0, -1])], plan.edges, *(f.features.bounds for f in nodes_of(plan.problem.eq, Scanned))]
    bounds = xp.distinct(xp.clip(xp.concatenate(bounds), ts[0], ts[-1]))
    is_even = not is_traced(ts) and len(ts) > 1 and bool(np.ptp(np.diff(ts)) <= 8 * DOUBLE_EPSILON * abs(ts).max())
    problem = for_compiled_code(plan.problem, Scanned.in_compiled_code)
    bounds = bounds if len(bounds) > 1 else ts[np.array([0, -1])]
    task = Task(
        problem.with_settings(eq=None).replace(delays=None),
        kind(problem.eq),
        bounds,
        seen,
        amounts,
        order,
        is_even,
        plan.traced,
    )
    found, failure, is_long = filter_all(task, records)
    found = _checked(found, plan.failure.earliest(frozen(failure)), is_long, plan)
    if amounts is None:
        found = _despite_underflow(found, task, records)
    if order is not None:
        when_known(functools.partial(_warn_of_series, order), found.missed.max())
    if not plan.traced:
        return found
    guard = jump_guard(plan.problem) + not_differentiable(jnp.asarray(moving_times(plan.problem)[1]), _BY_TIMES)
    return found._replace(log_likelihood=found.log_likelihood + guard, rows=found.rows + guard)


def _despite_underflow(found: Found, task: Task, clicks: Clicks) -> Found:
    """A click may have looked impossible because the part of the state that could make it had left the floats."""
    if known(found.is_lost) is not None and found.is_lost.any():
        found = filter_all(dataclasses.replace(task, state=Tiered(task.state.eq, task.state)), clicks)[0]
    if is_traced(found.is_lost):
        return eqx.error_if(
            found, found.is_lost.any(), f"ro_jax: {_UNDERFLOW} Call `condition` outside `jit` and `vmap`."
        )
    if found.is_lost.any():
        raise IntegrationError(f"{_UNDERFLOW} Check the unit of its times.", Status.ROUNDING)
    return found


def _checked(found: Found, failure: Failure, is_long: AnyArray, plan: Plan) -> Found:
    message = (
        f"the equation is too fast for `condition`, which takes up to {MOST_STEPS_A_RECORD:.0e} steps for a record and "
        f"{MOST_STEPS_IN_ALL:.0e} for all, and under `jit`, `vmap` or `grad` {MOST_STEPS} from one click or save time "
        "to the next. Use a rotating frame, or more times."
    )
    if is_traced(failure, is_long):
        messages = [f"ro_jax: `condition` failed with status {status}. {remedy_for(status)}" for status in Status]
        found = eqx.branched_error_if(found, failure.code > 0, failure.code, messages)
        return eqx.error_if(found, is_long, f"ro_jax: {message}")
    if failure.code:
        raise failure.exception(plan.culprit)
    if is_long:
        raise IntegrationError(message, Status.TOO_MANY_STEPS)
    return found


def _warn_of_series(order: int, missed: AnyArray) -> None:
    if not np.max(missed) <= 1e-4:
        warn(
            f"a log-likelihood may be off by {np.max(missed):.1g}: the series of its bins has not converged at the "
            f"order {order}. Use a higher `order` or shorter bins, and check that the noise has the variance 1/bin."
        )


def _warn_of_bins(turn: AnyArray) -> None:
    if np.max(turn) > _SHORT_BIN:
        warn(
            "at this size, or with so many detectors, a current is taken as constant over its bin. That is right to "
            f"first order, and the bins are long: rate × bin is up to {np.max(turn):.2g}. Keep it below {_SHORT_BIN}."
        )
