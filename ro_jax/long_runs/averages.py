"""One chunk of trajectories, averaged over time for each of several memory windows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numerics.types import AnyArray
from ..kernel.starts import Streams
from ..planning.grid import Grid
from ..planning.problem import Problem
from ..planning.step_size import BiasModel
from ..results.statistics import CoMoments, mean_and_squares
from ..results.steady import Averages, Others, ratios_of
from ..runtime.chunks import Chunking
from ..solvers.walk import Settings, Walk

STOPS = 512
"""A trajectory is measured this many times, which resolves a window to 1% of the burn-in."""
BURN_IN = STOPS // 4
"""Three quarters of the work are then measured."""
PAIRED = 256
"""So many trajectories are compared between two starts."""


def average_chunk(
    streams: Streams,
    valid: Array,
    chunking: Chunking,
    problem: Problem,
    grid: Grid,
    model: BiasModel,
    lags: Int[AnyArray, " w"],
) -> Averages:
    """`lags` are the windows, counted in stops."""
    walk = Walk(streams, valid, chunking, problem, model, Settings())
    (_, tally), stops, _ = walk.along(walk.start(), grid, lambda now: now)
    ends = jnp.arange(BURN_IN, STOPS) + 1
    later = jax.tree.map(lambda leaf: leaf[ends], stops)

    def over_window(lag: Array) -> tuple[Array, Array]:
        weight = later.weight_since(jax.tree.map(lambda leaf: leaf[jnp.maximum(ends - lag, 0)], stops))[:, None]
        pairs = jnp.stack(jnp.broadcast_arrays(weight, weight * later.measured), axis=2)
        earlier, last = pairs.reshape(2, -1, *pairs.shape[1:]).mean(1)
        return jnp.stack([(earlier + last) / 2, last - earlier]), (weight[:, 0] ** 2).mean(0)

    by_window, squares = jax.lax.map(over_window, lags)
    pairs = by_window.transpose(4, 1, 0, 2, 3)
    truncation = 0 * later.bias[0] if stops.truncation is None else stops.truncation[BURN_IN, 1]
    others = Others(*(mean_and_squares(values, valid)[0] for values in (squares, later.bias.mean(0), truncation)))
    slots = jnp.where(valid, streams.numbers, PAIRED)
    first = jnp.zeros((PAIRED, *pairs.shape[2:]), pairs.dtype).at[slots].set(pairs[:, 0], mode="drop")
    return Averages(CoMoments.of(pairs, valid), others, first, walk.first_failure(tally, grid))


def paired_gap(ours: Averages, theirs: Averages) -> tuple[np.ndarray, np.ndarray]:
    """The difference of two estimates from the same random numbers, and its error, for each window and row."""
    count = min(ours.ntraj, theirs.ntraj, PAIRED)
    both = np.concatenate([np.asarray(sums.first)[:count] for sums in (ours, theirs)], axis=-1)
    moments = CoMoments.of(both, np.ones(count, bool))
    with np.errstate(all="ignore"):
        (our_means, our_gradient), (their_means, their_gradient) = map(ratios_of, np.split(moments.mean, 2, axis=-1))
        return their_means - our_means, moments.error_along(np.concatenate([-our_gradient, their_gradient], axis=-1))
