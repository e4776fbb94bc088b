"""The driver for reverse jumps."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_count, check_bytes
from .._tracing import frozen, is_traced, namespace, real_dtype, root
from ..equation.split import Split, matmul
from ..equation.states import Drawn, rank_of
from ..errors import Status
from ..kernel.stepper import Stepper
from . import step_size
from .devices import to_host
from .ensemble import Members, Rules, advance_members, first_members
from .grid import Grid, make_grid, on_grid
from .loop import block_size, integrate
from .plan import Plan, check_grid, conclude, provenance, watch_zero_rates
from .problem import Problem
from .records import Wanted, as_trajectories, snapshot
from .result import Ensemble, Run

ENSEMBLE_BIAS = 2e-5
_MAX_TAGS = 10**5


@eqx.filter_jit
def _evolve(
    problem: Problem,
    grid: Grid,
    words: Array,
    sizes: Any,
    reuse: Any,
    frequency: Array,
    rules: Rules,
    save_rho: bool,
    block: int | None,
) -> Any:
    stepper = Stepper(problem.eq, problem.phi, block is not None)
    first_key, key = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
    shares = sizes.astype(real_dtype()) / sizes.astype(real_dtype()).sum()

    def step(m: Members, i: Array, t: Array, h: Array) -> Members:
        def go(m: Members) -> Members:
            return advance_members(stepper, m, jax.random.fold_in(key, i), i, t, h, rules, reuse, frequency)

        return jax.lax.cond(m.failure.code == 0, go, lambda m: m, m)

    def record(m: Members, s: Array) -> dict[str, Any]:
        psi, fractions = stepper.decode(m.state), m.counts / sizes
        occupied, populations = (m.counts != 0).any(1), (fractions * shares).sum(1)
        means = jnp.where(occupied, problem.observables.measure(psi, problem.ts[s]), 0)
        values = jnp.concatenate([m.tallies / sizes, matmul(means, fractions)])
        mean = (values * shares).sum(1)
        variance = ((values - mean[:, None]) ** 2 * shares).sum(1) / max(len(sizes) - 1, 1)
        kets = jnp.where(occupied, psi.join(), 0)
        tagged = Split(psi.re[:, m.tags], psi.im[:, m.tags])
        return {
            "mean": mean,
            "error": root(variance) + (np.nan if rules.finite and len(sizes) == 1 else 0),
            "rho": matmul(kets * populations, kets.conj().T) if save_rho else None,
            "states": psi.join(),
            "seen": m.seen.astype(real_dtype()),
            "populations": populations,
            "bias": m.bias,
            "histories": snapshot(problem, tagged, jnp.ones(rules.tags), s) if rules.tags else None,
        }

    start = first_members(stepper, problem.start, sizes, first_key, rules)  # pyright: ignore[reportArgumentType]
    last, rows = integrate(step, record, start, grid, block)
    return rows, last.failure, last.log.records()


def _sizes(ntraj: float, replicas: int | None) -> np.ndarray:
    if ntraj == math.inf:
        return np.ones(1)
    count = min(20 if replicas is None else as_count(replicas, "replicas", 2, 10**4), int(ntraj))
    if real_dtype() == np.float32 and ntraj / count >= 2**31 - 1:
        raise ValueError(
            f"`ntraj` is {ntraj:.3g}, and single precision allows 2e9 members a replica. "
            "Use more `replicas`, double precision, or ntraj=math.inf."
        )
    return (int(ntraj) + np.arange(count)) // count


def _capacities(plan: Plan, max_states: int | None) -> list[int]:
    """Cost follows the number of slots, so a run starts with few and is repeated if it needs more."""
    start = plan.problem.start
    if isinstance(start, Drawn):
        raise ValueError('negative_rates="reverse" needs `state` to be a ket or a density matrix, not a function')
    rank = rank_of(start)
    most = (16 if plan.traced else 1024) if max_states is None else as_count(max_states, "max_states", 1, 2**16)
    if rank > most:
        raise ValueError(f"`state` is a mixture of {rank} states, more than max_states = {most}")
    return [size for size in (8, 64, 1024) if rank <= size < most and not plan.traced] + [most]


def run_reverse(
    plan: Plan,
    key: Any,
    dt: Any,
    ntraj: float,
    replicas: int | None,
    max_states: int | None,
    save_rho: bool,
    wanted: Wanted,
    throw: bool,
    signed: bool = False,
) -> Run:
    sizes, capacities = _sizes(ntraj, replicas), _capacities(plan, max_states)
    as_count(wanted.count, "save_trajectories", 0, _MAX_TAGS)
    found = plan.survey

    def evolve(dt: Any) -> Any:
        grid = make_grid(plan.problem, dt)
        checked, problem = check_grid(plan, grid, throw), on_grid(plan.problem, grid)
        problem, block = (watch_zero_rates(problem) if throw else problem), block_size(grid) if plan.traced else None
        while True:
            size, last = capacities[0], len(capacities) == 1
            check_bytes(16 * size * len(plan.ts) * problem.eq.dim, f"keeping {size} states", "Use fewer save times.")
            rules = Rules(size, ntraj < math.inf, signed, wanted.count, wanted.room)
            frequency = namespace(plan.frequency).asarray(plan.frequency)
            result = _evolve(problem, grid, key, sizes, np.array(last), frequency, rules, save_rho, block)
            result = result if plan.traced else to_host(result)
            if last or result[1].code != Status.TOO_MANY_STATES.code:
                return checked, grid, *result
            capacities.pop(0)

    automatic = dt is None
    if automatic:
        pace = found.damping.max()
        fraction = step_size.surveyed_step(found, ENSEMBLE_BIAS)
        expected = step_size.PACE_CONSTANT * pace * (pace + found.frequency) * fraction**2
        dt = step_size.refined_step(fraction, expected, ENSEMBLE_BIAS) * plan.span
    checked, grid, rows, failed, jumps = evolve(dt)
    if automatic and not plan.traced and not failed.code and rows["bias"].max() > 4 * ENSEMBLE_BIAS:
        dt = step_size.refined_step(dt / plan.span, rows["bias"].max(), ENSEMBLE_BIAS) * plan.span
        checked, grid, rows, failed, jumps = evolve(dt)

    xp, join = namespace(rows), plan.problem.observables.join
    seen = frozen(rows["seen"]).T > 0
    used = len(seen) if is_traced(seen) else int(np.asarray(seen).any(1).sum())
    states = xp.where(seen[..., None], rows["states"].transpose(2, 0, 1), np.nan)
    means, errors = rows["mean"].T, rows["error"].T
    run = Run(
        ts=plan.ts,
        negative_mass=means[0],
        negative_mass_stderr=errors[0],
        reverse_jumps=means[1],
        direct_jumps=means[2],
        ess=np.full(len(plan.ts), float(ntraj)),
        rho=rows["rho"],
        trajectories=as_trajectories(rows["histories"]) if wanted.kets else None,
        jump_records=jumps if wanted.room else None,
        ensemble=Ensemble(states[:used], rows["populations"].T[:used]),
        ntraj=ntraj,
        dt=namespace(dt).asarray(dt)[()],
        step_error=xp.nan_to_num(rows["bias"]).max(),
        failure_time=np.nan,
        _expect=join(means[3:]),
        _stderr=join(errors[3:]),
        _code=Status.OK.code,
        _signature=found.signature,
        _layout=plan.problem.observables.layout,
        _provenance=provenance(plan, key, ntraj, dt, negative_rates="reverse", replicas=len(sizes)),
    )
    return conclude(run, checked, grid, failed, throw)
