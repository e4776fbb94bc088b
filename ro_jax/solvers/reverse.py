"""`unravel` with reverse jumps."""

import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks import as_count, as_key, check_bytes
from .._numerics import xp
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import is_double, real_dtype
from .._numerics.transforms.tracing import frozen, known
from .._numerics.types import AnyArray
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.observables import Observables
from ..equation.states import definite
from ..errors import Status
from ..execution.chunks import Chunking
from ..execution.grid import Grid, Spacing
from ..kernel.starts import Chunk
from ..kernel.step import Outcome
from ..planning import step_size
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.tabulation import on_grid
from ..results.error_bars import student_factor
from ..results.run import Ensemble, Records, Run
from ..results.sums import Extremes, Largest, Mean, Parts, Replicated, Sums, Total
from ..sampling.budget import Budget
from ..sampling.means import start_chance, step_bias
from ..sampling.progress import Progress, progress_bar
from ..sampling.recording import over_time
from ..sampling.sample import Job, sample
from ..sampling.snapshots import measured_rows
from ..sampling.statistic import Carry, StepwiseStatistic, sums_of
from ..steppers.ensemble import Rules
from ..steppers.reverse_jumps import ReverseJumpStepper
from .derivatives.completion import Derivatives
from .options import Options
from .reporting import conclude, provenance, run_identity

ENSEMBLE_BIAS = 2e-5
"""The bias that the default step aims at. Members cost nothing, so error bars are far smaller here than elsewhere."""
_MAX_TAGS = 10**5
"""The most members whose histories are kept. Each is matched against every edge in every step."""
_REPLICAS = 20
"""Their spread then gives an error bar to about 16%."""


class EnsembleMeans(StepwiseStatistic):
    """Means over the replicas of a `ReverseJumpStepper`, and its distinct states. Its tally is the bias of the steps.

    `angles` are those of a `BiasModel`.
    """

    observables: Observables
    ts: Float[AnyArray, " times"]
    angles: Float[AnyArray, " intervals"]
    save_rho: bool = eqx.field(static=True)

    def begin(self, batch: Batch) -> Carry:
        return batch, jnp.zeros((), real_dtype())

    def step(self, stepper: Stepper, grid: Grid, i: Array, carry: Carry) -> Carry:
        """An ensemble that has run out of slots, or of members, stops where it is."""
        advance = super().step
        return jax.lax.cond(carry[0].state.failure.code == 0, lambda: advance(stepper, grid, i, carry), lambda: carry)

    def tally(self, stepper: Stepper, grid: Grid, moment: TimePoint, so_far: Array, info: StepInfo) -> Array:
        pace = cast(Outcome, info.outcome).pace[0]
        return step_size.accumulate_bias(so_far, pace, self.angles[grid.interval(moment.number)])

    def observe(self, stepper: Stepper, chunk: Chunk, carry: Carry, s: Array) -> Parts:
        stepper, (batch, bias), save = cast(ReverseJumpStepper, stepper), carry, TimePoint(s, self.ts[s])
        members, sizes = batch.state, stepper.sizes.astype(real_dtype())
        shares = sizes / sizes.sum()

        def over_replicas(values: Float[Array, "... replicas"]) -> Replicated:
            """The variance is that of the mean here. `_with_event_sizes` scales it to that of the total."""
            mean = (values * shares).sum(-1)
            variance = ((values - mean[..., None]) ** 2 * shares).sum(-1) / max(len(sizes) - 1, 1)
            is_unknown = stepper.rules.finite and len(sizes) == 1
            return Replicated(mean, student_factor(len(sizes)) ** 2 * variance + (np.nan if is_unknown else 0))

        kets, populations = stepper.decode(members).join(), (members.counts / sizes * shares).sum(1)
        parts = {
            "observables": over_replicas(measured_rows(stepper, batch, self.observables, save)),
            "negative_mass": over_replicas(batch.mass),
            "jumps": Mean((batch.jumps * shares).sum()),
            "reverse_jumps": Mean((batch.reverse_jumps * shares).sum()),
            "step_bias": Mean(bias),
            "slots": Total((kets, members.seen.astype(real_dtype()), populations)),
        }
        if self.save_rho:
            occupied = jnp.where((members.counts != 0).any(1), kets, 0)
            parts["rho"] = Mean(matmul(occupied * populations, occupied.conj().T))
        if tags := stepper.rules.tags:
            means = stepper.measure_states(members, self.observables, save)
            parts["histories"] = Total((kets[:, members.tags], jnp.ones(tags), means[:, members.tags]))
        return parts

    def reduce(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry, observed: PyTree) -> Sums:
        jumps = last[0].state.log.records(by_channel=stepper.by_channel)
        return sums_of(stepper, chunk, observed | {"failure": stepper.failure(last[0]), "jump_records": Total(jumps)})


def run_reverse(plan: Plan, options: Options, *, signed: bool = False) -> Run:
    """With `signed`, the populations of an infinite ensemble may go negative.

    The cost follows the number of slots, so a run starts with few and is repeated if it needs more. A default step
    that proves too coarse is refined once.
    """
    plan = plan.with_settings(execution=plan.problem.execution.under_grad()) if plan.traced else plan
    sizes, tags = _sizes(options.ntraj, options.replicas), as_count(options.recorded, "save_trajectories", 0, _MAX_TAGS)
    budget = Budget(len(sizes), as_key(options.key), Chunking(len(sizes)))
    spacing = step_size.choose_spacing(plan, options.dt, lambda: _default_spacing(plan))
    capacity, *larger = _capacities(plan, options.max_states)
    may_refine = options.dt is None and not plan.traced
    with progress_bar(not plan.traced and options.progress, Progress(0, None), "reverse jumps", "attempt") as bar:
        while True:
            bar.set_postfix_str(f"{capacity} states", refresh=False)
            rules = Rules(capacity, options.ntraj < math.inf, signed, tags, options.save_jumps)
            on_steps, grid = step_size.checked_grid(plan, spacing, throw=options.throw)
            sums, _ = sample(_job(on_steps, grid, sizes, rules, options, reuses_slots=not larger), budget)
            bar.update()
            if larger and sums["failure"].code == Status.TOO_MANY_STATES.code:
                capacity, *larger = larger
            elif may_refine and not sums["failure"].code and step_bias(sums) > 4 * ENSEMBLE_BIAS:
                factor = step_size.refinement(step_bias(sums), ENSEMBLE_BIAS)
                spacing, may_refine = spacing.scaled(2 ** -(np.ceil(4 * np.log2(factor)) / 4)), False
            else:
                break

    plan, problem = on_steps, on_steps.problem
    settings = {"negative_rates": "reverse", "replicas": len(sizes), "automatic_step": options.dt is None}
    record = provenance(plan, grid, spacing, budget.key, options.ntraj, **settings)
    final, records = _with_event_sizes(sums, problem, options.ntraj), _records(sums, problem, options)
    run = conclude(final, records, Status.OK, plan, grid, spacing, run_identity(plan), record, throw=options.throw)
    if not plan.traced:
        return run
    return Derivatives.of(problem, on_grid(problem, grid), grid, math.inf, throw=options.throw).completed(
        run, kicked=False
    )


def _job(plan: Plan, grid: Grid, sizes: np.ndarray, rules: Rules, options: Options, *, reuses_slots: bool) -> Job:
    problem = on_grid(plan.problem, grid)
    needed = 16 * rules.capacity * len(plan.ts) * problem.eq.dim
    check_bytes(needed, f"keeping {rules.capacity} states", "Use fewer save times.")
    stepper = ReverseJumpStepper.like(problem.stepper, sizes, rules, np.array(reuses_slots))
    angles = step_size.bias_model(plan, grid).angles
    return Job(
        stepper,
        problem.start,
        grid,
        EnsembleMeans(problem.observables.without_labels(), problem.ts, angles, options.save_rho),
    )


def _sizes(ntraj: float, replicas: int | None) -> np.ndarray:
    """The members of each replica. An infinite ensemble is one replica, whose counts are populations."""
    if ntraj == math.inf:
        return np.ones(1)
    count = min(replicas or _REPLICAS, int(ntraj))
    if not is_double() and ntraj / count >= 2**31 - 1:
        raise ValueError(
            f"`ntraj` is {ntraj:.3g}, and single precision allows 2e9 members a replica. "
            "Use more `replicas`, double precision, or ntraj=math.inf."
        )
    return (int(ntraj) + np.arange(count)) // count


def _capacities(plan: Plan, max_states: int | None) -> list[int]:
    """The numbers of slots to try, in order."""
    rank = len(definite(plan.problem.start, 'negative_rates="reverse"').probabilities)
    most = max_states or (16 if plan.traced else 1024)
    if rank > most:
        raise ValueError(f"`state` is a mixture of {rank} states, more than max_states = {most}")
    return [size for size in (8, 64, 1024) if rank <= size < most and not plan.traced] + [most]


def _default_spacing(plan: Plan) -> Spacing:
    expected = step_size.expected_density(plan, ENSEMBLE_BIAS)
    density = step_size.if_uneven(plan, expected, expected.max())
    return step_size.spacing_for(plan, xp.maximum(density, step_size.demand(plan, ENSEMBLE_BIAS).density()))


def _with_event_sizes(sums: Sums, problem: Problem, ntraj: float) -> Sums:
    """The sums over all the members. Single ones are not followed, so every event counts as one of the largest size."""
    means, ranges, ones = frozen(sums["observables"].mean), problem.observables.ranges.T, np.ones(len(problem.ts))
    square = 0.0 if ntraj == math.inf else float(ntraj) ** 2
    return sums.replace(count=np.float64(ntraj)).with_parts(
        **{name: Replicated(sums[name].mean, square * sums[name][1]) for name in ("observables", "negative_mass")},
        extremes=Extremes(means - ranges, means + ranges),
        ranges=Largest(ranges),
        grains=Largest(0 * ranges),
        start_chance=Largest(start_chance(problem.start)),
        expected_jumps=Mean(ones * (frozen(sums["step_bias"].mean) > 0)),
        sign_flips=Mean(0 * ones),
        squared_weight=Mean(ones),
        step_error=Mean(step_bias(sums)),
        **dict.fromkeys(("step_bias", "slots", "histories", "jump_records")),
    )


def _records(sums: Sums, problem: Problem, options: Options) -> Records:
    kets, seen, populations = sums["slots"].total
    seen = frozen(seen).T > 0
    ever_seen = known(seen.any(1))
    used = len(seen) if ever_seen is None else int(ever_seen.sum())
    states = xp.where(seen[..., None], kets.transpose(2, 0, 1), np.nan)
    has_histories = "histories" in sums and options.save_trajectories
    return Records(
        trajectories=over_time(problem.observables.layout, *sums["histories"].total) if has_histories else None,
        jumps=sums["jump_records"].total if options.save_jumps else None,
        ensemble=Ensemble(states[:used], populations.T[:used]),
    )
