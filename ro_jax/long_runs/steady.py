"""Steady states, as averages over time and trajectories."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterable
from typing import cast

import numpy as np

from .._checks import as_count, as_key, as_positive
from .._numerics.types import AnyArray, Json, KeyWords
from ..equation.master import MasterEquation, check_equation, is_constant
from ..equation.types import KeyLike, ObservablesLike, PathLike, StateLike
from ..errors import Status, warn
from ..execution.chunks import Chunking
from ..execution.cpu import Cpu
from ..execution.grid import Grid, Spacing
from ..phi.base import PhiLike
from ..planning import step_size
from ..planning.identifying.identify import identity_of
from ..planning.plan import Plan, make_plan
from ..planning.problem import Problem, prepare
from ..planning.step_size import BiasModel
from ..planning.tabulation import on_grid
from ..results.cautions import RARE_SIGMAS, warn_of_target, warn_of_windows
from ..results.identity import Identity
from ..results.run import versions
from ..results.sums import Mean, Sums
from ..sampling.budget import Budget
from ..sampling.checkpoints import Checkpoint
from ..sampling.monitor import Monitor
from ..sampling.progress import compilations_shown
from ..sampling.sample import Job, resumed, sample
from ..solvers.calls import solver
from ..solvers.options import Options
from ..solvers.pilot import step_density_from_pilot
from ..solvers.reporting import provenance
from .averages import BURN_IN, STOPS, TimeAverages, paired_gap
from .forgetting import SHORT_RUN, far_starts, short_runs
from .heisenberg import hermitian_rows
from .linear import Liouvillian, brief_plan
from .relaxation import Goal, Relaxation, relaxation
from .results import (
    FORGETTING_FACTOR,
    NOTICEABLE,
    WINDOWS_A_FACTOR,
    Averaging,
    Choice,
    Sample,
    Steady,
    exact_steady,
    sample_of,
)

_LEAST = 128
"""Trajectories before an error bar may stop the run. Time averages are nearly normal, so fewer do than in `unravel`."""
_VARIANCE = 1 / 32
"""Of a trajectory's average over time, roughly."""
_WORK_A_SECOND = 2e7
"""Steps × numbers in a state that a slow core gets through. It sizes the chunks of a run with a time limit."""
_MOST_CHUNKS = 16
"""In a round. Trajectories are long, and a checkpoint is written between rounds only."""


@solver
def steady_state(
    eq: MasterEquation,
    state: StateLike,
    observables: ObservablesLike,
    *,
    target_stderr: float = 1e-2,
    key: KeyLike = 0,
    phi: PhiLike | None = None,
    dt: float | None = None,
    bond: int | None = None,
    burn_in: float | None = None,
    ntraj: float = 1e6,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    precision: str | None = None,
) -> Steady:
    """The long-time means of a constant equation, averaged over time and trajectories.

    It finds how long the equation takes to forget its start, and with negative rates the shortest memory window
    whose bias is below a quarter of `target_stderr`. With positive rates it needs no window.

    Args:
        eq: an equation that does not depend on time.
        state: where trajectories start. It matters only if the steady state is not unique.
        observables: an operator, or a list or dict of them.
        target_stderr: stop once every standard error is at most this.
        key: an int or a JAX key.
        phi: as for `unravel`.
        dt: the step. None aims at a bias well below `target_stderr`.
        bond: as for `unravel`.
        burn_in: how long to wait before measuring. None finds it.
        ntraj: the most trajectories. `math.inf` solves 𝓛ρ = 0 for the density matrix instead.
        time_limit: stop after about this many seconds.
        checkpoint: a file to keep the sums in. If it exists, the run resumes with its burn-in and step.
        progress: show a progress bar. None shows one on a terminal.
        precision: as for `unravel`.

    Returns:
        A `Steady`, which `ro.save` and `ro.merge` take.

    Examples:
        >>> eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], 3.0), ([[0, 1], [0, 0]], 1.0)])
        >>> steady = ro.steady_state(eq, [1, 0], np.diag([1, 0]))
        >>> bool(abs(steady.expect[0] - 0.25) < 4 * steady.stderr[0])
        True
    """
    is_exact = isinstance(ntraj, float) and ntraj == math.inf
    options = Options.read_or_exact(
        ntraj if is_exact else as_count(ntraj, "ntraj", 2, 10**8), key=key, dt=dt, bond=bond, time_limit=time_limit,
        target_stderr=as_positive(target_stderr, "target_stderr"), checkpoint=checkpoint, progress=progress,
    )  # fmt: skip
    burn_in = None if burn_in is None else as_positive(burn_in, "burn_in")
    check_equation(eq)
    if not is_constant(eq):
        raise ValueError("`steady_state` needs an equation that does not depend on time. Use `unravel` with `memory`.")
    if is_exact:
        return _from_density(_checked(brief_plan(eq, state, observables)))
    steady = LongRun(eq, state, observables, phi, options).averaged(burn_in)
    warn_of_target(Choice.of(*sample_of(steady)[:2]).errors.max(), steady.ntraj, target_stderr)
    return steady


def _from_density(plan: Plan) -> Steady:
    layout = plan.problem.observables.layout
    means = layout.join(np.einsum("aij,ji->a", hermitian_rows(plan.problem), Liouvillian(plan).steady).real)
    return exact_steady(means, layout)


@dataclasses.dataclass(frozen=True)
class LongRun:
    """A constant equation, and what is to be averaged."""

    eq: MasterEquation
    state: StateLike
    observables: ObservablesLike
    phi: PhiLike | None
    options: Options

    def _plan(self, start: StateLike, ts: AnyArray) -> Plan:
        problem = prepare(self.eq, start, ts, self.phi, self.observables, bond=self.options.bond)
        return step_size.with_best_order(make_plan(problem, as_key(self.options.key)).for_sampling(3), self.options.dt)

    @functools.cached_property
    def brief(self) -> Plan:
        """Over a unit of time."""
        return _checked(self._plan(self.state, np.array([0.0, 1.0])))

    def relaxation(self, share: float, burn_in: float | None) -> Relaxation:
        """Until only that share is left to forget, or up to a given burn-in."""
        options = self.options
        rerun = short_runs(self.eq, self.phi, self.observables, dataclasses.replace(options, ntraj=SHORT_RUN))
        halfway = options.time_limit and time.monotonic() + options.time_limit / 2
        return relaxation(self.brief, rerun, Goal(share, burn_in, halfway))

    def _settled(self, burn_in: float | None, curve: Relaxation | None) -> tuple[Averaging, bool]:
        """The burn-in and the windows, and whether they are known to suit every start."""
        ranges = _ranges(self.brief)
        # The start may leave a tenth of the target, and the windows need two factors of forgetting to tell their bias.
        negligible = min(_target(self.options) / (10 * (ranges.max() or 1)), FORGETTING_FACTOR**-2)
        curve = curve or self.relaxation(negligible, burn_in)
        burn_in = burn_in or curve.time_to(negligible)
        windows = _windows(curve, burn_in) if self.brief.scales.gain.any() and not curve.kept else np.array([np.inf])
        limits = np.outer([-np.inf, np.inf], np.ones(len(ranges))) if curve.limits is None else curve.limits
        leftover = ranges * curve.share_at(np.array(burn_in))
        averaging = Averaging(burn_in, windows, curve.share_at(windows), leftover, curve.kept, limits)
        return averaging, curve.from_every_start

    def averaged(self, burn_in: float | None, curve: Relaxation | None = None) -> Steady:
        """`curve` is the relaxation, if that is known already."""
        options = self.options.for_observables(self.brief.problem.observables)
        identity = identity_of(self.brief.problem)
        stored = Checkpoint(options.checkpoint, "steady-state checkpoint", options.key)
        settings = {"bond": options.bond} | ({"burn_in": burn_in} if burn_in else {})
        stored.claim(settings, self.brief.ts, [identity], options.dt)

        with compilations_shown(options.progress):
            averaging, from_every_start = _stored_averaging(stored) if stored.resumes else self._settled(burn_in, curve)
            plan = self._plan(self.state, np.linspace(0, averaging.burn_in * STOPS / BURN_IN, STOPS + 1))
            chunking = _chunking(plan, options)
            spacing = stored.spacing() if stored.resumes else _spacing(plan, averaging, chunking, options)
            averaging = averaging._replace(dt=float(spacing.longest), target=_target(options), size=options.size)
            choices = {name: np.asarray(value).tolist() for name, value in averaging._asdict().items()}
            stored.note([spacing], burn_in=averaging.burn_in, averaging=choices, from_every_start=from_every_start)

            def largest_error(sums: Sums) -> float:
                return float(Choice.of(sums, averaging).errors.max())

            job, budget = _job(plan, spacing, averaging), options.budget(stored.key, chunking, largest_error, _LEAST)
            sums, status = sample(job, budget, stored, resumed(job, stored, options.ntraj))
        if sums["failure"].code:
            raise sums["failure"].exception("phi")
        is_settled = (averaging.leftover <= NOTICEABLE * averaging.target).all()
        if not from_every_start and status is Status.OK and is_settled:
            one_round = Budget(budget.next_round(None).stop, stored.key, chunking)
            jobs = (_job(self._plan(start, plan.ts), spacing, averaging) for start in far_starts(plan.problem))
            others = (sample(job, one_round)[0] for job in jobs)
            _warn_if_start_matters(sums, averaging, others)
        return _concluded(sums, averaging, plan, spacing, identity, stored.key)


def _target(options: Options) -> float:
    return cast(float, options.target_stderr)


def _checked(plan: Plan) -> Plan:
    plan.check_concrete("steady_state")
    plan.problem.observables.check_linear("`steady_state`")
    if not plan.problem.observables.rows or not is_constant(plan.problem.observables):
        raise ValueError("`steady_state` needs `observables`, and they must not depend on time")
    return plan


def _ranges(plan: Plan) -> np.ndarray:
    return np.asarray(plan.problem.observables.ranges)[:, 0]


def _stored_averaging(checkpoint: Checkpoint) -> tuple[Averaging, bool]:
    choices: Json = {name: np.array(value)[()] for name, value in checkpoint.settings["averaging"].items()}
    return Averaging(**choices), checkpoint.settings["from_every_start"]


def _windows(curve: Relaxation, burn_in: float) -> np.ndarray:
    """In whole stops, up to the burn-in. Over each, the equation forgets a fixed factor more than over the last."""
    left = max(curve.share_at(np.array(burn_in)), 1e-12)
    count = math.ceil(-WINDOWS_A_FACTOR * math.log(left, FORGETTING_FACTOR))
    if count < WINDOWS_A_FACTOR:
        return np.array([np.inf])
    times = np.array([curve.time_to(FORGETTING_FACTOR ** (-i / WINDOWS_A_FACTOR)) for i in range(count + 1)])
    return np.minimum(np.ceil(times / burn_in * BURN_IN), BURN_IN) * burn_in / BURN_IN


def _lags(averaging: Averaging) -> np.ndarray:
    return np.minimum(averaging.windows / averaging.burn_in * BURN_IN, STOPS).round().astype(np.int32)


def _allowed_bias(plan: Plan, options: Options) -> float:
    """An eighth of the target for the widest observable, but no less than `unravel` allows and no more than 1e-3."""
    return float(np.clip(_target(options) / (8 * (_ranges(plan).max() or 1)), options.bias, 1e-3))


def _even(plan: Plan, density: AnyArray) -> Spacing:
    """With a whole number of steps from one stop to the next."""
    return Spacing.even(plan.span / STOPS / math.ceil(density.max() / STOPS - 1e-6))


def _chunking(plan: Plan, options: Options) -> Chunking:
    """A run cannot stop within a chunk, so a CPU takes few long trajectories at once: a quarter of any time limit."""
    problem, ntraj = plan.problem, int(options.ntraj)
    tuning = problem.tuning()
    # A trajectory keeps its ten counts and its observables at every stop, and the windows copy them twice.
    tuning = tuning._replace(workspace=tuning.workspace + 3 * STOPS * (problem.observables.rows + 10), least_lanes=1)
    lanes = Cpu().chunking(tuning, min(ntraj, 2 * _LEAST)).lanes
    if options.time_limit is not None:
        dt = options.dt or _even(plan, step_size.demand(plan, _allowed_bias(plan, options)).density()).longest
        affordable = max(options.time_limit, 1) / 4 * _WORK_A_SECOND / (plan.span / dt * problem.work_per_step())
        lanes = min(lanes, 2 ** int(math.log2(max(affordable, 2))))
    chunking = problem.execution.chunking(tuning._replace(cpu_lanes=lanes), ntraj, None, options.overshoot(_VARIANCE))
    return chunking._replace(per_round=_MOST_CHUNKS)


def _spacing(plan: Plan, averaging: Averaging, chunking: Chunking, options: Options) -> Spacing:
    if options.dt is not None:
        return Spacing.even(options.dt)
    count = min(plan.problem.tuning().pilot, math.inf if options.time_limit is None else chunking.lanes)
    job_for = functools.partial(_job_on_grid, averaging)
    return _even(plan, step_density_from_pilot(plan, _allowed_bias(plan, options), int(count), chunking, job_for))


def _job_on_grid(averaging: Averaging, problem: Problem, grid: Grid, model: BiasModel) -> Job:
    statistic = TimeAverages(
        problem.observables.without_labels(), problem.ts, Monitor.of(problem, model), _lags(averaging)
    )
    return Job(problem.stepper, problem.start, grid, statistic)


def _job(plan: Plan, spacing: Spacing, averaging: Averaging) -> Job:
    plan, grid = step_size.checked_grid(plan, spacing)
    return _job_on_grid(
        averaging, on_grid(plan.for_steps(spacing.longest), grid), grid, step_size.bias_model(plan, grid)
    )


def _warn_if_start_matters(sums: Sums, averaging: Averaging, others: Iterable[Sums]) -> None:
    """The runs that chose the burn-in miss a slow mode that is below their noise. Averages over time do not."""
    window = Choice.of(sums, averaging).window
    for other in others:
        gaps, errors = (part[window] for part in paired_gap(sums, other))
        if (abs(gaps) > RARE_SIGMAS * errors + NOTICEABLE * averaging.target).any():
            warn(
                f"from another start the means differ by {abs(gaps).max():.2g}, so there is a slower mode or a "
                "conserved quantity, and this need not be the steady state. Pass a longer `burn_in`."
            )
            return


def _concluded(
    sums: Sums, averaging: Averaging, plan: Plan, spacing: Spacing, identity: Identity, key: KeyWords
) -> Steady:
    grid = plan.grid(spacing)
    bias = Mean(sums["step_bias"].mean + step_size.averaging_bias(plan, grid))
    sums = sums.with_parts(step_bias=bias, first_averages=None, failure=None)
    record = provenance(plan, grid, spacing, key, sums.ntraj, bond=plan.problem.stepper.bond, versions=versions())
    layout = plan.problem.observables.layout
    steady = Sample(sums, averaging, layout, identity, record).checked_result()
    error = abs(layout.as_array(steady.stderr)).max()
    warn_of_windows(plan.window_bias, 2 * error / (_ranges(plan).max() or 1))
    return steady
