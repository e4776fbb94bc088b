"""The compiled sampler: chunks of trajectories, reduced on the device to sums at the save times."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from .._tracing import namespace, real_dtype
from ..equation.split import matmul
from ..errors import Status
from ..kernel.stepper import Stepper
from .devices import on_each_device
from .grid import Grid
from .loop import checkpoint, integrate
from .problem import Problem
from .screening import Failure
from .statistics import Moments, mean_and_squares
from .step_size import accumulate_bias
from .walkers import Walkers

MASS, REVERSE_JUMPS, JUMPS, SQUARED_WEIGHT, BIAS, OBSERVABLES = range(6)


class Settings(NamedTuple):
    """What a compilation depends on. `block` is set for a loop that can be differentiated."""

    lanes: int
    devices: int
    strict: bool
    save_rho: bool
    gradient: str
    block: int | None


class Batch(NamedTuple):
    """Trajectories `first` up to `stop`. With `nominal` above zero, bias is measured as if every step were that."""

    key: Any
    first: Any
    stop: Any
    frequency: Any
    nominal: Any


class Totals(NamedTuple):
    """`moments` has a row for each save time and the columns named above.

    The other sums are means too. `scored` has the mean of value × score for the columns and for ρ,
    and the mean score: all zero, with the derivatives that the likelihood-ratio term needs.
    """

    moments: Moments
    rho: Any
    scored: Any
    failure: Failure

    def merge(self, other: "Totals") -> "Totals":
        moments = self.moments.merge(other.moments)
        share = other.moments.count / namespace(moments).maximum(moments.count, 1)
        rho, scored = jax.tree.map(lambda a, b: a + share * (b - a), self[1:3], other[1:3])
        return Totals(moments, rho, scored, self.failure.earliest(other.failure))

    def with_score(self) -> tuple[Any, Any]:
        """The means and ρ, with the likelihood-ratio term. Each trajectory's baseline is the others' mean."""
        means, n = (self.moments.mean, self.rho), self.moments.count
        if self.scored is None:
            return means
        products, score = self.scored

        def corrected(mean: Array, product: Array) -> Array:
            baseline = stop_gradient(mean) * score.reshape(-1, *[1] * (mean.ndim - 1))
            return mean + jnp.where(n > 1, n / jnp.maximum(n - 1, 1) * (product - baseline), product)

        return jax.tree.map(corrected, means, products)


class _Watch(NamedTuple):
    """For each trajectory: its step bias, the steps before it failed, and the rate that failed it."""

    bias: Array
    healthy: Array
    rate: Array | None


def _chunk(problem: Problem, grid: Grid, batch: Batch, offset: Array, settings: Settings) -> Totals:
    stepper = Stepper(problem.eq, problem.phi, settings.block is not None)
    lanes = offset + jnp.arange(settings.lanes, dtype=jnp.uint32)
    valid, numbers = lanes < batch.stop - batch.first, batch.first + lanes
    count = valid.sum().astype(real_dtype())
    share = valid / jnp.maximum(count, 1)

    def step(carry: tuple[Walkers, _Watch], i: Array, t: Array, h: Array) -> tuple[Walkers, _Watch]:
        walkers, outcome = carry[0].step(stepper, batch.key, numbers, i, t, h, settings.gradient)
        bias, healthy, rate = carry[1]
        stretch = jnp.where((batch.nominal > 0) & (h > 0), batch.nominal / h, 1)
        bias = accumulate_bias(bias, outcome.pace, batch.frequency * h, stretch)
        fine = jnp.isfinite(bias)
        if rate is not None:
            rate = jnp.where(rate < 0, rate, stop_gradient(outcome.lowest) / h)
            fine &= ~(rate < 0)
        return walkers, _Watch(bias, healthy + fine, rate)

    def record(carry: tuple[Walkers, _Watch], s: Array) -> Any:
        walkers, psi = carry[0], stepper.decode(carry[0].state)
        weight = walkers.weight
        columns = [walkers.mass, walkers.reverse_jumps, walkers.jumps, weight**2, carry[1].bias]
        values = jnp.concatenate([jnp.stack(columns), weight * problem.observables.measure(psi, problem.ts[s])])

        def density(factors: Array, kets: Array) -> Array | None:
            kets = jnp.where(valid, kets, 0)
            return matmul(kets * jnp.where(valid, factors * share, 0), kets.conj().T) if settings.save_rho else None

        scored = None
        if stepper.differentiable:
            fixed, fixed_weight, kets = stop_gradient((jnp.where(valid, values, 0), weight, psi.join()))
            products = (fixed * walkers.score * share).sum(1), density(fixed_weight * walkers.score, kets)
            scored = products, (walkers.score * share).sum()
        return mean_and_squares(values, valid), density(weight, psi.join()), scored

    zeros = jnp.zeros(settings.lanes, real_dtype())
    watch = _Watch(zeros, jnp.zeros(settings.lanes, jnp.int32), zeros if settings.strict else None)
    start = Walkers.start(stepper, problem.start, batch.key, numbers), watch
    (_, watch), (moments, rho, scored) = integrate(step, record, start, grid, settings.block)

    healthy = jnp.where(valid, watch.healthy, grid.steps)
    lane = jnp.argmin(healthy)
    failed, time = healthy[lane] < grid.steps, grid.locate(healthy[lane])[0]
    rate = zeros[0] if watch.rate is None else watch.rate[lane]
    negative = Failure.where(failed & (rate < 0), Status.NEGATIVE_RATE, time, rate)
    return Totals(
        Moments(count, *moments), rho, scored, negative.earliest(Failure.where(failed, Status.NOT_FINITE, time, rate))
    )


@eqx.filter_jit
def sample(problem: Problem, grid: Grid, batch: Batch, settings: Settings, chunks: Any) -> Totals:
    """`chunks` chunks on each device, with the devices along a new first axis.

    `chunks` is an array, so that its value is not compiled in, unless the loop is to be differentiated.
    """

    def on_device(device: Any, problem: Problem, grid: Grid, batch: Batch, chunks: Any) -> Totals:
        @jax.jit
        def chunk(j: Array) -> Totals:
            offset = (j.astype(jnp.uint32) * settings.devices + jnp.uint32(device)) * settings.lanes
            return _chunk(problem, grid, batch, offset, settings)

        if isinstance(chunks, int) and chunks == 1:
            return chunk(jnp.int32(0))
        empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), chunk.eval_shape(jnp.int32(0)))
        empty = empty._replace(failure=empty.failure._replace(time=empty.failure.time + np.inf))
        body = chunk if settings.block is None else checkpoint(chunk, prevent_cse=False)
        return jax.lax.fori_loop(0, chunks, lambda j, totals: totals.merge(body(jnp.int32(j))), empty)

    return on_each_device(on_device, settings.devices, problem, grid, batch, chunks)
