"""One chunk of weighted trajectories, reduced on the device to sums at the save times."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Int, PyTree

from .._numerics import xp
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Scalar, Tree
from ..kernel.starts import Streams
from ..planning.grid import Grid
from ..planning.padding import padded_grid, padded_problem, times_for
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..results.failure import Failure
from ..results.statistics import Moments, mean_and_squares, pair_means
from ..runtime.chunks import Chunking
from .walk import Carry, Observed, Settings, Walk

MASS, REVERSE_JUMPS, JUMPS, SQUARED_WEIGHT, BIAS, ACTIVITY, WEIGHT, OBSERVABLES = range(8)
"""The columns of the sums. The observables take the last one and all after it."""


class Windows(NamedTuple):
    """For a run with a memory window, whose grid also stops where windows begin. All but the last index those stops."""

    ends: Int[AnyArray, " times"]
    starts: Int[AnyArray, " times"]
    halfway: Int[AnyArray, " times"]
    save_of: Int[AnyArray, " stops"]


class Scored(NamedTuple):
    """Means that are zero, with the derivatives that the likelihood-ratio term needs."""

    columns: AnyArray
    """Of value × score."""
    rho: AnyArray | None
    score: AnyArray


class Totals(NamedTuple):
    """`moments` has a row for each save time and the columns named above. The extremes are those of the observables."""

    moments: Moments
    rho: AnyArray | None
    scored: Scored | None
    failure: Failure
    lowest: AnyArray
    highest: AnyArray
    with_weight: AnyArray | None = None
    """With `normalize`, the sums of the products of each column's deviation with the weight's."""
    shorter: Moments | None = None
    """With a window, what halving it changes: in the weight, and then in the observables."""
    truncation: AnyArray | None = None

    @property
    def ntraj(self) -> int:
        return int(self.moments.count)

    @property
    def step_bias(self) -> Scalar:
        return xp.nan_to_num(self.moments.mean[:, BIAS]).max()

    def independent(self, members: int) -> "Totals":
        """As sums over independent samples, if so many trajectories in a row make one."""
        count, mean, squares = self.moments
        with_weight = None if self.with_weight is None else self.with_weight / members
        return self._replace(moments=Moments(count / members, mean, squares / members), with_weight=with_weight)

    def merge(self, other: "Totals") -> "Totals":
        moments = self.moments.merge(other.moments)
        share = other.moments.count / xp.maximum(moments.count, 1)
        ours = self.rho, self.scored, self.truncation
        rho, scored, truncation = jax.tree.map(
            lambda a, b: a + share * (b - a), ours, (other.rho, other.scored, other.truncation)
        )
        extremes = xp.minimum(self.lowest, other.lowest), xp.maximum(self.highest, other.highest)
        with_weight = None
        if self.with_weight is not None and other.with_weight is not None:
            gap = other.moments.mean - self.moments.mean
            with_weight = self.with_weight + other.with_weight + self.moments.count * share * gap * gap[:, WEIGHT, None]
        shorter = self.shorter and other.shorter and self.shorter.merge(other.shorter)
        return Totals(
            moments, rho, scored, self.failure.earliest(other.failure), *extremes, with_weight, shorter, truncation
        )

    def trimmed(self, times: int, rows: int) -> "Totals":
        """Without the save times and the observables that were padding."""

        def cut(tree: Tree, columns: int | None) -> Tree:
            return jax.tree.map(lambda leaf: leaf[:times, :columns] if np.ndim(leaf) else leaf, tree)

        moments, with_weight = cut((self.moments, self.with_weight), OBSERVABLES + rows)
        lowest, highest = cut((self.lowest, self.highest), rows)
        rho, truncation = cut((self.rho, self.truncation), None)
        return Totals(moments, rho, None, self.failure, lowest, highest, with_weight, None, truncation)

    def with_score(self) -> tuple[AnyArray, AnyArray | None]:
        """The means and ρ, with the likelihood-ratio term. Each trajectory's baseline is the others' mean."""
        means = self.moments.mean, self.rho
        n = self.moments.count
        if (scored := self.scored) is None:
            return means

        def corrected(mean: Array, product: Array) -> Array:
            baseline = stop_gradient(mean) * scored.score.reshape(-1, *[1] * (mean.ndim - 1))
            return mean + jnp.where(n > 1, n / jnp.maximum(n - 1, 1) * (product - baseline), product)

        return jax.tree.map(corrected, means, (scored.columns, scored.rho))


def sums_at(
    now: Observed, weight: Array, valid: Array, *, normalize: bool, differentiable: bool, paired: bool = False
) -> Totals:
    """Over the trajectories, at one time. Each of a pair counts with the mean of the two."""
    count = valid.sum().astype(real_dtype())
    share = valid / jnp.maximum(count, 1)

    def density(factors: Array, now: Observed) -> Array | None:
        if now.kets is None:
            return None
        kets, bras = (jnp.where(valid, side, 0) for side in (now.kets, now.kets if now.bras is None else now.bras))
        rho = matmul(kets * jnp.where(valid, factors * share, 0), bras.conj().T)
        return rho if now.bras is None else (rho + rho.conj().T) / 2

    columns = [now.mass, now.reverse_jumps, now.jumps, weight**2, now.bias, now.activity, weight]
    values = jnp.concatenate([jnp.stack(columns), weight * now.measured])
    scored = None
    if differentiable:
        fixed, fixed_weight = stop_gradient((jnp.where(valid, values, 0), weight))
        products = (fixed * now.score * share).sum(1)
        scored = Scored(products, density(fixed_weight * now.score, stop_gradient(now)), (now.score * share).sum())
    values = pair_means(values) if paired else values
    measured = stop_gradient(values[OBSERVABLES:])
    extremes = jnp.where(valid, measured, np.inf).min(1), jnp.where(valid, measured, -np.inf).max(1)
    moments = Moments(count, *mean_and_squares(values, valid))
    totals = Totals(moments, density(weight, now), scored, cast(Failure, None), *extremes)
    if normalize:
        deviations = jnp.where(valid, values - moments.mean[:, None], 0)
        totals = totals._replace(with_weight=(deviations * deviations[WEIGHT]).sum(1))
    if now.truncation is not None:
        totals = totals._replace(truncation=mean_and_squares(now.truncation, valid)[0])
    return totals


def sample_chunk(
    streams: Streams,
    valid: Array,
    chunking: Chunking,
    problem: Problem,
    grid: Grid,
    model: BiasModel,
    settings: Settings,
    windows: Windows | None = None,
) -> Totals:
    return walked(Walk(streams, valid, chunking, problem, model, settings), grid, windows)[0]


def walked(
    walk: Walk, grid: Grid, windows: Windows | None, snapshot: Callable[..., PyTree] = lambda *_: None
) -> tuple[Totals, Carry, PyTree]:
    """The sums of a whole walk, its end, and the snapshots at the save times."""
    valid = walk.valid
    count = valid.sum().astype(real_dtype())
    sums = functools.partial(
        sums_at,
        valid=valid,
        normalize=walk.settings.normalize,
        differentiable=walk.chunking.block is not None,
        paired=walk.problem.method.paired,
    )
    if windows is None:
        last, totals, kept = walk.along(
            walk.start(), grid, lambda now: sums(now, now.weight_since(None)), None, snapshot
        )
    else:
        last, stops, kept = walk.along(walk.start(), grid, lambda now: now, windows.save_of, snapshot)
        kept = jax.tree.map(lambda rows: rows[windows.ends], kept)

        def over_window(rows: tuple[Array, Array, Array]) -> Totals:
            now, start, halfway = (jax.tree.map(operator.itemgetter(row), stops) for row in rows)
            weight = now.weight_since(start)
            change = now.weight_since(halfway) - weight
            changes = jnp.concatenate([change[None], change * now.measured])
            return sums(now, weight)._replace(shorter=Moments(count, *mean_and_squares(changes, valid)))

        totals = jax.lax.map(over_window, windows[:3])
    shorter = totals.shorter and totals.shorter._replace(count=count)
    failure = walk.first_failure(last[1], grid)
    return totals._replace(moments=totals.moments._replace(count=count), shorter=shorter, failure=failure), last, kept


def for_any_times(problem: Problem, grid: Grid, model: Tree, settings: Settings) -> tuple[Problem, Grid, Tree]:
    """What `sample_chunk` needs, padded if the method allows that. Its sums are then to be `trimmed`."""
    if problem.method.branchless:
        return problem, grid, model
    times = times_for(problem, settings.save_rho * problem.eq.dim**2)
    return padded_problem(problem, times), *padded_grid(grid, model, times)
