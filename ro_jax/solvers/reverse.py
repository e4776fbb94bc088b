"""The solver for reverse jumps."""

import dataclasses
import math
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import as_count, as_key, check_bytes
from .._numerics import xp
from .._numerics.arrays.guarded import root
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import is_double, real_dtype
from .._numerics.transforms.tracing import frozen, known
from .._numerics.types import AnyArray, KeyWords
from ..core.ensemble import Members, Rules, advance_members, first_members
from ..equation.in_time.functions import Moment
from ..equation.states import definite
from ..errors import Status
from ..kernel.backend import WholeBackend
from ..planning import step_size
from ..planning.grid import Grid, Spacing
from ..planning.plan import Plan
from ..planning.problem import Problem
from ..planning.tabulation import on_grid
from ..results.failure import Failure
from ..results.run import Ensemble, Estimate, JumpRecords, Run, Tallies
from ..results.statistics import Scatter, student_factor
from ..runtime.devices import to_host
from ..runtime.driver import drive
from ..runtime.loop import block_size, integrate
from ..runtime.progress import Progress
from ..runtime.reporting import conclude, provenance, run_identity
from .derivatives.completion import Derivatives
from .independent import start_chance
from .options import Options
from .records import kets_of, over_time

ENSEMBLE_BIAS = 2e-5
"""Members cost nothing, so error bars are far smaller here, and the step has to follow."""
_MAX_TAGS = 10**5
"""Each history is matched against every edge in every step."""
_TALLIES = 3
"""The mass, the reverse jumps and the direct ones."""
_REPLICAS = 20
"""Their spread then gives an error bar to about 16%."""


class _Row(NamedTuple):
    """The ensemble at a save time. `mean` and `error` have the three tallies, and then the observables."""

    mean: AnyArray
    error: AnyArray
    rho: AnyArray | None
    states: AnyArray
    seen: AnyArray
    populations: AnyArray
    bias: AnyArray
    histories: tuple[Array, Array, Array] | None
    """Their kets, weights and means."""


class _Evolution(NamedTuple):
    rows: _Row
    failure: Failure
    jumps: JumpRecords


@Compiled
def _evolve(
    problem: Problem,
    grid: Grid,
    words: KeyWords,
    sizes: AnyArray,
    reuse: AnyArray,
    turns: AnyArray,
    rules: Rules,
    block: int | None,
) -> _Evolution:
    backend = cast(WholeBackend[PyTree], problem.backend(differentiable=block is not None))
    first_key, key = jax.random.split(jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"))
    shares = sizes.astype(real_dtype()) / sizes.astype(real_dtype()).sum()

    def step(m: Members, moment: Moment) -> Members:
        def go(m: Members) -> Members:
            subkey = jax.random.fold_in(key, moment.number)
            return advance_members(
                backend, m, subkey, moment, rules, reuse=reuse, turn=turns[grid.interval(moment.number)]
            )

        return jax.lax.cond(m.failure.code == 0, go, lambda m: m, m)

    def record(m: Members, s: Array) -> _Row:
        psi = backend.decode(m.state)
        fractions = m.counts / sizes
        occupied = (m.counts != 0).any(1)
        populations = (fractions * shares).sum(1)
        means = jnp.where(occupied, problem.observables.measure(psi, problem.save(s)), 0)
        values = jnp.concatenate([m.tallies / sizes, matmul(means, fractions)])
        mean = (values * shares).sum(1)
        variance = ((values - mean[:, None]) ** 2 * shares).sum(1) / max(len(sizes) - 1, 1)
        kets = jnp.where(occupied, psi.join(), 0)
        tagged = jax.tree.map(lambda part: part[..., m.tags], m.state)
        return _Row(
            mean=mean,
            error=student_factor(len(sizes)) * root(variance) + (np.nan if rules.finite and len(sizes) == 1 else 0),
            rho=matmul(kets * populations, kets.conj().T) if rules.save_rho else None,
            states=psi.join(),
            seen=m.seen.astype(real_dtype()),
            populations=populations,
            bias=m.bias,
            histories=(kets_of(backend, tagged, rules.tags), jnp.ones(rules.tags), means[:, m.tags])
            if rules.tags
            else None,
        )

    start = first_members(backend, definite(problem.start, "reverse jumps"), sizes, first_key, rules)
    last, rows = integrate(step, record, start, grid, block)
    return _Evolution(rows, last.failure, last.log.records(by_channel=problem.unraveling.cut_by == "channel"))


def _sizes(ntraj: float, replicas: int | None) -> np.ndarray:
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
    """Cost follows the number of slots, so a run starts with few and is repeated if it needs more."""
    rank = len(definite(plan.problem.start, 'negative_rates="reverse"').probabilities)
    most = max_states or (16 if plan.traced else 1024)
    if rank > most:
        raise ValueError(f"`state` is a mixture of {rank} states, more than max_states = {most}")
    return [size for size in (8, 64, 1024) if rank <= size < most and not plan.traced] + [most]


class _Attempt(NamedTuple):
    """What to try next, and once it has been tried and is final, its `result`."""

    spacing: Spacing
    capacities: list[int]
    may_refine: bool
    made: int = 0
    result: tuple[Plan, Grid, _Evolution] | None = None


@dataclasses.dataclass(frozen=True)
class _Attempts:
    """A `Job`: the ensemble is run again with more slots if it needs them, and once with finer steps."""

    label: ClassVar[str] = "reverse jumps"
    unit: ClassVar[str] = "attempt"

    plan: Plan
    key: KeyWords
    sizes: np.ndarray
    rules: Rules
    throw: bool

    def advance(self, now: _Attempt) -> _Attempt:
        plan, grid = step_size.checked_grid(self.plan, now.spacing, throw=self.throw)
        problem = on_grid(plan.problem, grid)
        capacity, *larger = now.capacities
        check_bytes(
            16 * capacity * len(plan.ts) * problem.eq.dim, f"keeping {capacity} states", "Use fewer save times."
        )
        rules = self.rules._replace(capacity=capacity)
        turns = step_size.bias_model(plan, grid).turns
        block = block_size(grid) if plan.traced else None
        result = _evolve(problem, grid, self.key, self.sizes, np.array(not larger), turns, rules, block)
        result = result if plan.traced else to_host(result)
        now = now._replace(made=now.made + 1)
        if larger and result.failure.code == Status.TOO_MANY_STATES.code:
            return now._replace(capacities=larger)
        if now.may_refine and not result.failure.code and (bias := result.rows.bias.max()) > 4 * ENSEMBLE_BIAS:
            finer = now.spacing.scaled(1 / 2 ** (np.ceil(4 * np.log2(step_size.refinement(bias, ENSEMBLE_BIAS))) / 4))
            return now._replace(spacing=finer, may_refine=False)
        return now._replace(result=(plan, grid, result))

    def finished(self, now: _Attempt) -> bool:
        return now.result is not None

    def progress(self, now: _Attempt) -> Progress:
        return Progress(now.made, None, f"{now.capacities[0]} states")


def _default_spacing(plan: Plan) -> Spacing:
    expected = step_size.expected_density(plan, ENSEMBLE_BIAS)
    density = step_size.if_uneven(plan, expected, expected.max())
    return step_size.spacing_for(plan, xp.maximum(density, step_size.demand(plan, ENSEMBLE_BIAS).density()))


def run_reverse(plan: Plan, options: Options, *, signed: bool = False) -> Run:
    """With `signed`, an infinite ensemble's populations may go negative."""
    key = as_key(options.key)
    sizes = _sizes(options.ntraj, options.replicas)
    tags = as_count(options.recorded, "save_trajectories", 0, _MAX_TAGS)
    rules = Rules(0, options.ntraj < math.inf, signed, tags, options.save_jumps, options.save_rho)
    spacing = step_size.choose_spacing(plan, options.dt, lambda: _default_spacing(plan))
    automatic = options.dt is None
    first = _Attempt(spacing, _capacities(plan, options.max_states), may_refine=automatic and not plan.traced)
    attempts = _Attempts(plan, key, sizes, rules, options.throw)
    last, _ = drive(attempts, first, progress=False if plan.traced else options.progress)
    assert last.result is not None
    plan, grid, evolution = last.result
    settings = {"negative_rates": "reverse", "replicas": len(sizes), "automatic_step": automatic}
    record = provenance(plan, grid, last.spacing, key, options.ntraj, **settings)
    found = _estimate(evolution, plan.problem, options)
    run = conclude(found, plan, grid, last.spacing, run_identity(plan), record, throw=options.throw)
    if not plan.traced:
        return run
    derivatives = Derivatives.of(plan.problem, on_grid(plan.problem, grid), grid, math.inf, throw=options.throw)
    return derivatives.completed(run, kicked=False)


def _estimate(evolution: _Evolution, problem: Problem, options: Options) -> Estimate:
    ntraj = options.ntraj
    rows = evolution.rows
    seen = frozen(rows.seen).T > 0
    ever_seen = known(seen.any(1))
    used = len(seen) if ever_seen is None else int(ever_seen.sum())
    states = xp.where(seen[..., None], rows.states.transpose(2, 0, 1), np.nan)
    mass, reverse_jumps, direct_jumps = rows.mean.T[:_TALLIES]
    means = rows.mean.T[_TALLIES:]
    # Single members are not followed, so every event counts as one of the largest size.
    reach = problem.observables.ranges
    chance = (frozen(rows.bias) > 0) + start_chance(problem.start)
    return Estimate(
        ntraj=ntraj,
        means=means,
        scatter=Scatter(rows.error.T[_TALLIES:], means - reach, means + reach, reach, chance, 0 * reach, 0 * chance),
        tallies=Tallies(mass, rows.error[:, 0], reverse_jumps, direct_jumps, np.full(len(problem.ts), float(ntraj))),
        bias=xp.nan_to_num(rows.bias).max(),
        failure=evolution.failure,
        rho=rows.rho,
        trajectories=over_time(problem, *rows.histories)
        if rows.histories is not None and options.save_trajectories
        else None,
        jump_records=evolution.jumps if options.save_jumps else None,
        ensemble=Ensemble(states[:used], rows.populations.T[:used]),
    )
