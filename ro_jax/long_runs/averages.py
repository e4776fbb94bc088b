"""The statistic of `steady_state`: each trajectory is averaged over time, for each of several memory windows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._numerics.types import AnyArray
from ..core.stepper import Stepper
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..results.error_bars import error_along
from ..results.sums import CoMoments, Mean, Sums, Total
from ..sampling.snapshots import Snapshot, SnapshotStatistic
from ..sampling.statistic import Carry, sums_of
from .results import ratios_of

STOPS = 512
"""A trajectory is measured this many times, which resolves a window to 1% of the burn-in."""
BURN_IN = STOPS // 4
"""Three quarters of the work are then measured."""
PAIRED = 256
"""So many trajectories are compared between two starts."""


class TimeAverages(SnapshotStatistic):
    """`lags` are the lengths of the windows, counted in stops. The parts of its sums are listed in `results.py`."""

    lags: Int[AnyArray, " windows"]

    def reduce(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry, observed: Snapshot) -> Sums:
        ends, valid = jnp.arange(BURN_IN, STOPS) + 1, chunk.valid
        later = jax.tree.map(lambda leaf: leaf[ends], observed)

        def over_window(lag: Array) -> tuple[Array, Array]:
            weight = later.weight_since(jax.tree.map(lambda leaf: leaf[jnp.maximum(ends - lag, 0)], observed))[:, None]
            pairs = jnp.stack(jnp.broadcast_arrays(weight, weight * later.measured), axis=2)
            first_half, second_half = pairs.reshape(2, -1, *pairs.shape[1:]).mean(1)
            return jnp.stack([(first_half + second_half) / 2, second_half - first_half]), (weight[:, 0] ** 2).mean(0)

        by_window, squared_weights = jax.lax.map(over_window, self.lags)
        pairs = by_window.transpose(4, 1, 0, 2, 3)
        truncation = 0 * later.step_bias[0] if observed.truncation is None else observed.truncation[BURN_IN, 1]
        slots = jnp.where(valid, chunk.streams.numbers, PAIRED)
        first = jnp.zeros((PAIRED, *pairs.shape[2:]), pairs.dtype).at[slots].set(pairs[:, 0], mode="drop")
        parts = {
            "time_averages": CoMoments.of(pairs, valid),
            "first_averages": Total(first),
            "squared_weight": Mean.of(squared_weights, valid),
            "step_bias": Mean.of(later.step_bias.mean(0), valid),
            "truncation": Mean.of(truncation, valid),
            "failure": self.failure(stepper, grid, chunk, last),
        }
        return sums_of(stepper, chunk, parts)


def paired_gap(ours: Sums, theirs: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The difference of two estimates from the same random numbers, and its error, for each window and row."""
    count = min(ours.ntraj, theirs.ntraj, PAIRED)
    both = np.concatenate([np.asarray(sums["first_averages"].total)[:count] for sums in (ours, theirs)], axis=-1)
    moments = CoMoments.of(both, np.ones(count, bool))
    with np.errstate(all="ignore"):
        (our_means, our_gradient), (their_means, their_gradient) = map(ratios_of, np.split(moments.mean, 2, axis=-1))
        gradient = np.concatenate([-our_gradient, their_gradient], axis=-1)
        return their_means - our_means, error_along(moments, count, gradient)
