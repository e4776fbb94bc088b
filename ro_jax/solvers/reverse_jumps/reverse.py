"""The solver for reverse jumps."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import as_count, check_bytes
from ..._numerics.guarded import root
from ..._numerics.precision import is_double, real_dtype
from ..._numerics.reim import matmul
from ..._numerics.tracing import frozen, is_traced, namespace
from ..._numerics.types import AnyArray, KeyWords
from ...equation.functions import Moment
from ...equation.states import definite
from ...errors import Status
from ...kernel.choice import whole_backend_for
from ...planning import step_size
from ...planning.grid import Grid, Spacing
from ...planning.identifying.identify import identity_of, with_old_signature
from ...planning.plan import Plan
from ...planning.problem import Problem
from ...planning.tabulation import on_grid
from ...results.failure import Failure
from ...results.run import Ensemble, Estimate, JumpRecords, Run, Tallies
from ...results.statistics import Scatter, student_factor
from ...runtime.devices import to_host
from ...runtime.driver import drive
from ...runtime.loop import block_size, integrate
from ...runtime.progress import Progress
from ...runtime.reporting import conclude, provenance
from ..derivatives.completion import Derivatives
from ..independent import start_chance
from ..records import Snapshot, Wanted
from .ensemble import Members, Rules, advance_members, first_members

ENSEMBLE_BIAS = 2e-5
_MAX_TAGS = 10**5
_TALLIES = 3


class EnsembleOptions(NamedTuple):
    """With `signed`, an infinite ensemble's populations may go negative."""

    ntraj: float
    replicas: int | None = None
    max_states: int | None = None
    save_rho: bool = False
    signed: bool = False


class _Row(NamedTuple):
    """The ensemble at a save time. `mean` and `error` have the three tallies, and then the observables."""

    mean: AnyArray
    error: AnyArray
    rho: AnyArray | None
    states: AnyArray
    seen: AnyArray
    populations: AnyArray
    bias: AnyArray
    histories: Snapshot | None


class _Evolution(NamedTuple):
    rows: _Row
    failure: Failure
    jumps: JumpRecords


@eqx.filter_jit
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
    backend = whole_backend_for(problem.eq, problem.phi, problem.method, differentiable=block is not None)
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
            histories=Snapshot.of(problem, backend, tagged, jnp.ones(rules.tags), s) if rules.tags else None,
        )

    start = first_members(backend, definite(problem.start, "reverse jumps"), sizes, first_key, rules)
    last, rows = integrate(step, record, start, grid, block)
    return _Evolution(rows, last.failure, last.log.records(by_channel=problem.phi.jumps_by() == "channel"))


def _sizes(ntraj: float, replicas: int | None) -> np.ndarray:
    if ntraj == math.inf:
        return np.ones(1)
    count = min(20 if replicas is None else as_count(replicas, "replicas", 2, 10**4), int(ntraj))
    if not is_double() and ntraj / count >= 2**31 - 1:
        raise ValueError(
            f"`ntraj` is {ntraj:.3g}, and single precision allows 2e9 members a replica. "
            "Use more `replicas`, double precision, or ntraj=math.inf."
        )
    return (int(ntraj) + np.arange(count)) // count


def _capacities(plan: Plan, max_states: int | None) -> list[int]:
    """Cost follows the number of slots, so a run starts with few and is repeated if it needs more."""
    rank = len(definite(plan.problem.start, 'negative_rates="reverse"').probabilities)
    most = (16 if plan.traced else 1024) if max_states is None else as_count(max_states, "max_states", 1, 2**16)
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
    return step_size.spacing_for(
        plan, namespace(density).maximum(density, step_size.demand(plan, ENSEMBLE_BIAS).density())
    )


def run_reverse(
    plan: Plan,
    key: KeyWords,
    dt: float | None,
    options: EnsembleOptions,
    wanted: Wanted,
    *,
    throw: bool,
    progress: bool | None = False,
) -> Run:
    ntraj = options.ntraj
    sizes = _sizes(ntraj, options.replicas)
    capacities = _capacities(plan, options.max_states)
    as_count(wanted.count, "save_trajectories", 0, _MAX_TAGS)
    rules = Rules(
        0,
        finite=ntraj < math.inf,
        signed=options.signed,
        tags=wanted.count,
        room=wanted.room,
        save_rho=options.save_rho,
    )
    spacing = step_size.choose_spacing(plan, dt, lambda: _default_spacing(plan))
    first = _Attempt(spacing, capacities, may_refine=dt is None and not plan.traced)
    last, _ = drive(_Attempts(plan, key, sizes, rules, throw), first, progress=False if plan.traced else progress)
    assert last.result is not None
    plan, grid, evolution = last.result
    record = provenance(
        plan, grid, last.spacing, key, ntraj, negative_rates="reverse", replicas=len(sizes), automatic_step=dt is None
    )
    identity = None if plan.traced else with_old_signature(identity_of(plan.problem), plan.problem)
    found = _estimate(evolution, plan.problem, ntraj, wanted)
    run = conclude(found, plan, grid, last.spacing, identity, record, throw=throw)
    if not plan.traced:
        return run
    derivatives = Derivatives.of(plan.problem, on_grid(plan.problem, grid), grid, math.inf, throw=throw)
    return derivatives.completed(run, kicked=False)


def _estimate(evolution: _Evolution, problem: Problem, ntraj: float, wanted: Wanted) -> Estimate:
    rows = evolution.rows
    xp = namespace(rows)
    seen = frozen(rows.seen).T > 0
    used = len(seen) if is_traced(seen) else int(np.asarray(seen).any(1).sum())
    states = xp.where(seen[..., None], rows.states.transpose(2, 0, 1), np.nan)
    mass, reverse_jumps, direct_jumps = rows.mean.T[:_TALLIES]
    means = rows.mean.T[_TALLIES:]
    # Single members are not followed, so every event counts as one of the largest size.
    reach = problem.observables.ranges
    chance = (frozen(rows.bias) > 0) + start_chance(problem.start)
    return Estimate(
        ntraj=ntraj,
        means=means,
        scatter=Scatter.without_kinds(rows.error.T[_TALLIES:], means - reach, means + reach, reach, chance),
        tallies=Tallies(mass, rows.error[:, 0], reverse_jumps, direct_jumps, np.full(len(problem.ts), float(ntraj))),
        bias=xp.nan_to_num(rows.bias).max(),
        failure=evolution.failure,
        rho=rows.rho,
        trajectories=rows.histories.over_time() if rows.histories is not None and wanted.kets else None,
        jump_records=evolution.jumps if wanted.room else None,
        ensemble=Ensemble(states[:used], rows.populations.T[:used]),
    )
