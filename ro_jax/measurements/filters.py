"""The compiled filters. The likelihood of a record is the trace of the unnormalised state σ that it leaves.

Between clicks σ evolves without the jumps that would have been seen, and a click makes it ηγ LσL†.

A bin of length h with the mean current Ī makes it E exp(h𝓛 + (y + ix)√h 𝒮) σ, with y = √h Ī, 𝒮σ = Bσ + σB† and a
standard normal x. Since E (y + ix)ᵏ is the Hermite polynomial Heₖ(y), that is Σ Heₖ(y) σₖ, where σₖ is the term of
order k in 𝒮. Those follow dσₖ/dt = 𝓛σₖ + 𝒮σₖ₋₁/√h, whatever the current.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.arrays.guarded import divide
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import einsum, matmul
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import frozen, padded
from .._numerics.types import AnyArray, Scalar
from ..equation.master import generator, is_constant
from ..equation.states import definite
from ..errors import Status
from ..execution.cpu import Cpu
from ..planning.problem import Problem
from ..results.failure import Failure
from .records import Clicks
from .states import Density, Drive, Filter, Linear
from .steps import MOST_STEPS, Rescaled, Steps, grid_for, panel_times

MOST_STEPS_A_RECORD, MOST_STEPS_IN_ALL = 10**8, 10**11
_MATRIX_SIZE = 256
"""For a state of up to so many numbers, a constant equation is written out as one real matrix."""
_BATCH_NUMBERS = 2**16
"""In the states that are filtered at once."""
_BATCH_EVENTS = 2**23
"""The save times and clicks of those records, each of which takes some dozens of bytes."""
_MAP_NUMBERS = 2**25
"""In the matrices of all the σₖ."""
_FAR = 4.0
"""The steps resolve a current that is so many standard deviations of its noise."""


class Task(eqx.Module):
    """`seen` is the share of each channel that is detected. A detector's B is Σ `amounts` · √γ L.

    `order` is the highest k, or None to take a current as constant over its bin.
    """

    problem: Problem
    state: Filter
    bounds: Float[AnyArray, " panels+1"]
    seen: Float[AnyArray, " m"]
    amounts: Complex[AnyArray, "detectors m"] | None
    order: int | None = eqx.field(static=True)
    even: bool = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)

    def drive(self, currents: Array) -> Drive:
        assert self.amounts is not None
        return Drive(matmul(currents + 0j, self.amounts), (self.amounts**2).sum(0))


class Running(NamedTuple):
    """`missed` adds up what the series of the bins may lack, and `most` is a number of steps."""

    sigma: Rescaled
    is_possible: Array
    missed: Array
    most: Array

    def after(self, state: Filter, sigma: Rescaled) -> "Running":
        """An impossible record keeps its last state, so that it has no NaN, and gives no derivative one."""
        is_possible = self.is_possible & (state.trace(sigma.x) > 0)
        underflows = jnp.where(self.is_possible, sigma.underflows, self.sigma.underflows)
        kept = Rescaled(jnp.where(is_possible, sigma.x, self.sigma.x), sigma.scale, underflows)
        return self._replace(sigma=kept, is_possible=is_possible)

    def means(self, task: Task, s: Array | int) -> Array:
        x = self.sigma.x
        rows = task.state.measure(x, task.problem.observables, task.problem.save(s)) / task.state.trace(x)
        return jnp.where(self.is_possible, rows, np.nan)


class Found(NamedTuple):
    """A record `is_lost` if it looked impossible after a part of its state had underflowed."""

    log_likelihood: Array
    rows: Float[Array, "... times rows"]
    missed: Array
    is_lost: Array
    most: Array


def _as_matrix(linear: Linear, size: int) -> Linear:
    matrix = jax.vmap(linear)(jnp.eye(size))
    return lambda x: matmul(x, matrix)


def _with_clicks(task: Task, steps: Steps, size: int) -> Callable[[Running, Clicks], tuple[Running, Array]]:
    state, ts = task.state, jnp.asarray(task.problem.ts)
    slope_at = functools.partial(state.slope, unseen=1 - task.seen)
    if steps.constant and size <= _MATRIX_SIZE:
        slope_at = functools.partial(lambda matrix, _: matrix, _as_matrix(slope_at(ts[0]), size))

    def event(now: Running, at: tuple[Array, Array, Array, Array]) -> tuple[Running, Array]:
        start, t, channel, s = at
        sigma = steps.evolved(slope_at, now.sigma, start, t)
        rates = generator(state.eq, t).rates * task.seen * (np.arange(len(task.seen)) == channel)
        now = now.after(state, sigma.then(state, jnp.where(channel < 0, sigma.x, state.clicked(t, rates, sigma.x))))
        return now._replace(most=jnp.maximum(now.most, steps.count(start, t))), now.means(task, s)

    def filtered(first: Running, clicks: Clicks) -> tuple[Running, Array]:
        # A click at a save time comes before it.
        times = jnp.concatenate([clicks.times, ts])
        order = jnp.argsort(times, stable=True)
        saves = jnp.maximum(order - len(clicks.times), 0)
        channels = jnp.append(clicks.channels, jnp.full(len(ts), -1))[order]
        last, rows = steps.execution.scan(
            event, first, (jnp.append(ts[0], times[order][:-1]), times[order], channels, saves)
        )
        return last, rows[jnp.argsort(order)[len(clicks.times) :]]

    return filtered


@functools.lru_cache(maxsize=8)
def _orders(detectors: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The k of each term, with a column for each detector; and the row of the term whose k is one lower there."""
    chosen = itertools.combinations_with_replacement(range(detectors + 1), order)
    ks = np.array([np.bincount(choice, minlength=detectors + 1)[1:] for choice in chosen])
    row_of = {tuple(k): row for row, k in enumerate(ks)}
    return ks, np.array([[row_of.get(tuple(k - unit), 0) for unit in np.eye(detectors, dtype=int)] for k in ks])


def _hermite(y: Float[Array, " detectors"], ks: np.ndarray) -> Float[Array, " terms"]:
    """Heₖ(y)/√k!, which stays of order one. The σₖ carry the root."""

    def higher(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        return (last[1], (y * last[1] - jnp.sqrt(k) * last[0]) * jax.lax.rsqrt(k + 1)), last[1]

    values = jax.lax.scan(higher, (0 * y, 0 * y + 1), jnp.arange(ks.max() + 1.0))[1]
    return values[:, 0] if len(y) == 1 else functools.reduce(jnp.multiply, (values[k, j] for j, k in enumerate(ks.T)))


def _exact_bin(
    task: Task, steps: Steps, size: int, batch: int, records: int
) -> Callable[..., tuple[Array, Array, Array]]:
    state, ts, amounts = cast(Density, task.state), task.problem.ts, cast(Array, task.amounts)
    ks, lower = _orders(len(amounts), cast(int, task.order))
    is_last = ks.sum(1) >= ks.max() - 1

    def expanded(
        x: Float[Array, "states size"], start: Scalar, end: Scalar
    ) -> tuple[Float[Array, "states terms size"], Array]:
        def slope_at(t: Scalar) -> Linear:
            def slope(terms: Array) -> Array:
                signals = jax.vmap(functools.partial(state.signals, t, amounts))(terms)[lower, np.arange(len(amounts))]
                fed = einsum("kj,kjs->ks", np.sqrt(ks), signals) * jax.lax.rsqrt(end - start)
                return jax.vmap(state.slope(t, 1 + 0 * task.seen))(terms) + fed

            return jax.vmap(slope)

        first = Rescaled.of(jnp.pad(x[:, None], [(0, 0), (0, len(ks) - 1), (0, 0)]))
        return steps.evolved(slope_at, first, start, end)[:2]

    # The σₖ are linear in σ. Their matrices serve all the records, and all the bins if those are alike.
    is_shared = steps.constant and task.even
    has_maps = size * size * len(ks) <= _MAP_NUMBERS and size <= (records * (len(ts) - 1) if is_shared else batch)
    shared = (
        expanded(jnp.eye(size), ts[0], ts[0] + (ts[-1] - ts[0]) / (len(ts) - 1)) if is_shared and has_maps else None
    )

    def across(x: Array, start: Array, end: Array, currents: Array) -> tuple[Array, Array, Array]:
        weights = _hermite(currents * jnp.sqrt(end - start), ks)
        terms, scale = shared or expanded(jnp.eye(size) if has_maps else x[None], start, end)
        mixing = x if has_maps else jnp.ones(1)
        # The smaller of the two intermediate products.
        if size < len(ks):
            x = (mixing[:, None] * einsum("k,aks->as", weights, terms)).sum(0)
        else:
            x = matmul(weights, einsum("a,aks->ks", mixing, terms))
        last = stop_gradient(matmul(mixing, state.trace(terms[:, is_last])) * weights[is_last])
        return x, scale, divide(abs(last).sum(), abs(stop_gradient(state.trace(x))))

    return across


def _with_currents(
    task: Task, steps: Steps, size: int, batch: int, records: int
) -> Callable[[Running, Array], tuple[Running, Array]]:
    def smoothly(x: Array, start: Array, end: Array, currents: Array) -> tuple[Array, Array, Scalar]:
        slope_at = functools.partial(task.state.slope, unseen=1 - task.seen, drive=task.drive(currents))
        return *steps.evolved(slope_at, Rescaled.of(x), start, end)[:2], 0.0

    ts = jnp.asarray(task.problem.ts)
    across = smoothly if task.order is None else _exact_bin(task, steps, size, batch, records)

    def one_bin(now: Running, at: tuple[Array, Array]) -> tuple[Running, Array]:
        s, currents = at
        x, scale, missed = across(now.sigma.x, ts[s - 1], ts[s], currents)
        sigma = now.sigma._replace(scale=now.sigma.scale + scale).then(task.state, x)
        now = now.after(task.state, sigma)._replace(missed=now.missed + missed)
        return now, now.means(task, s)

    def filtered(first: Running, currents: Array) -> tuple[Running, Array]:
        last, rows = steps.execution.scan(one_bin, first, (jnp.arange(1, len(ts)), currents.T))
        return last._replace(most=steps.count(ts[:-1], ts[1:]).max()), jnp.concatenate(
            [first.means(task, 0)[None], rows]
        )

    return filtered


def _negative_rate(task: Task, *, constant: bool) -> Failure:
    times = panel_times(task.bounds, constant=constant).ravel()
    rates = jax.lax.map(lambda t: generator(task.state.eq, t).rates * task.seen, times)
    since = jnp.where(rates < -1e3 * epsilon() * abs(rates).max(0), times[:, None], np.inf).min(0)
    time = task.bounds[0] if constant else since.min()
    return Failure.where(since.min() < np.inf, Status.NOT_MEASURABLE, time, since.argmin())


@Compiled
def filter_all(task: Task, records: PyTree) -> tuple[Found, Failure, Array]:
    """And whether it would have taken too many steps."""
    state, fixed, constant = task.state, frozen(task), is_constant(task.state.eq)
    x = state.start(definite(task.problem.start, "`condition`"))
    far = (
        None
        if task.amounts is None
        else fixed.drive(_FAR * jax.lax.rsqrt(jnp.diff(task.problem.ts).min()) * jnp.ones(len(task.amounts)))
    )
    slope_at = functools.partial(fixed.state.slope, unseen=1 - fixed.seen, drive=far)
    count, *shape = jax.tree.leaves(records)[0].shape
    most = min(MOST_STEPS_A_RECORD, MOST_STEPS_IN_ALL / count)
    grid, is_long = grid_for(slope_at, len(x), task.bounds, most, constant=constant)
    steps = Steps(state, grid, constant, Cpu().under_grad() if task.differentiable else Cpu())
    events = len(task.problem.ts) + shape[-1]
    batches = -(-count // max(min(_BATCH_NUMBERS // len(x), _BATCH_EVENTS // events), 1))
    batch = -(-count // batches)
    filtered = (
        _with_clicks(task, steps, len(x)) if task.amounts is None else _with_currents(task, steps, len(x), batch, count)
    )

    def one(record: PyTree) -> Found:
        last, rows = filtered(Running(Rescaled.of(x), jnp.bool_(True), jnp.zeros((), x.dtype), jnp.int32(0)), record)
        logarithm = state.power * last.sigma.scale + jnp.log(state.trace(last.sigma.x))
        is_lost = last.sigma.underflows & ~last.is_possible
        return Found(jnp.where(last.is_possible, logarithm, -np.inf), rows, last.missed, is_lost, last.most)

    # A large state goes alone, and its loops then have their own lengths.
    shape = (batches, batch) if batch > 1 else (batches,)
    records = jax.tree.map(lambda part: padded(part, batches * batch).reshape(*shape, *part.shape[1:]), records)
    found = jax.lax.map(jax.vmap(one) if batch > 1 else one, records)
    found = jax.tree.map(lambda part: part.reshape(batches * batch, *part.shape[len(shape) :])[:count], found)
    is_long |= task.differentiable & (found.most.max() > MOST_STEPS)
    return found, _negative_rate(fixed, constant=constant), is_long
