"""The time average of each trajectory, for a ladder of memory windows, and the estimates that follow from them.

Trajectories are independent, so the spread of their averages includes all correlation in time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.types import AnyArray, Index
from ...kernel.starts import Streams
from ...planning.grid import Grid
from ...planning.problem import Problem
from ...planning.step_size import BiasModel
from ...results.failure import Failure
from ...results.statistics import student_factor
from ...runtime.chunks import Chunking, Numbered
from ...runtime.devices import on_each_device
from ..sampling import Settings, follow

STOPS = 512
"""A trajectory is measured this many times."""
BURN_IN = STOPS // 4
RUNGS = 3
"""From a window to the one this many rungs up the ladder, what the equation remembers falls by `FALL`."""
FALL = 6.0


class Averages(NamedTuple):
    """Of each trajectory. The first column is the weight, and the others are the weighted observables."""

    halves: Float[AnyArray, "n 2 windows columns"]
    """Over the earlier and the later half of the time after the burn-in."""
    squared_weight: Float[AnyArray, "n windows"]
    step_bias: Float[AnyArray, " n"]
    truncation: Float[AnyArray, " n"]
    """Of the burn-in, beyond which the equation forgets it."""


@eqx.filter_jit
def average_chunk(
    numbered: Numbered, chunking: Chunking, problem: Problem, grid: Grid, model: BiasModel, lags: Int[AnyArray, " w"]
) -> tuple[Averages, Failure]:
    """One chunk on each device. `lags` are the windows, counted in stops."""

    def on_device(
        device: Index, numbered: Numbered, problem: Problem, grid: Grid, model: BiasModel, lags: Array
    ) -> tuple[Averages, Failure]:
        numbers = numbered.first + jnp.uint32(device) * chunking.lanes + jnp.arange(chunking.lanes, dtype=jnp.uint32)
        streams = Streams(numbered.key, numbers)
        seen, failure = follow(
            streams, numbers < numbered.stop, chunking, problem, grid, model, Settings(), lambda s: s
        )
        ends = jnp.arange(BURN_IN, STOPS) + 1
        later = jax.tree.map(lambda leaf: leaf[ends], seen)

        def over_window(lag: Array) -> tuple[Array, Array]:
            weight = later.weight_since(jax.tree.map(lambda leaf: leaf[jnp.maximum(ends - lag, 0)], seen))[:, None]
            values = jnp.concatenate([weight, weight * later.measured], axis=1)
            return values.reshape(2, -1, *values.shape[1:]).mean(1), (weight[:, 0] ** 2).mean(0)

        halves, squares = jax.lax.map(over_window, lags)
        truncation = 0 * later.bias[0] if seen.truncation is None else seen.truncation[BURN_IN, 1]
        return Averages(halves.transpose(3, 1, 0, 2), squares.T, later.bias.mean(0), truncation), failure

    return on_each_device(on_device, chunking.devices, numbered, problem, grid, model, lags)


class Ratios(NamedTuple):
    """For each window and each real row of the observables."""

    means: np.ndarray
    errors: np.ndarray
    drift: np.ndarray
    """From the earlier half to the later one."""
    drift_errors: np.ndarray

    @staticmethod
    def of(halves: Float[AnyArray, "n 2 windows columns"]) -> "Ratios":
        with np.errstate(all="ignore"):
            means, residuals = _linearised(halves)
            changes = residuals[:, 1] - residuals[:, 0]
            return Ratios(means, _error(residuals.mean(1)), changes.mean(0), _error(changes))


def paired_gap(ours: Averages, theirs: Averages) -> tuple[np.ndarray, np.ndarray]:
    """The difference of two estimates from the same random numbers, and its error, for each window and row."""
    count = min(len(ours.halves), len(theirs.halves))
    with np.errstate(all="ignore"):
        our_means, our_residuals = _linearised(ours.halves[:count])
        their_means, their_residuals = _linearised(theirs.halves[:count])
        return their_means - our_means, _error((their_residuals - our_residuals).mean(1))


def _linearised(halves: Float[AnyArray, "n 2 windows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """The ratios of means, and what each half of each trajectory adds to them, to first order."""
    halves = np.asarray(halves)
    total = halves.mean((0, 1))
    means = total[:, 1:] / total[:, :1]
    return means, (halves[..., 1:] - means * halves[..., :1]) / total[:, :1]


def _error(values: np.ndarray) -> np.ndarray:
    """Widened for a small sample by Student's factor, and for skewness by what Cornish and Fisher's
    expansion gives at three standard errors.
    """
    count = len(values)
    spread = values.std(0, ddof=1)
    skewness = np.nan_to_num((((values - values.mean(0)) / spread) ** 3).mean(0))
    return student_factor(count) * spread / count**0.5 * (1 + abs(skewness) / count**0.5)


def window_biases(means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each window that has a rung `RUNGS` below it: the bias dies in proportion to what the equation remembers."""
    factors = shares[RUNGS:] / np.maximum(shares[:-RUNGS] - shares[RUNGS:], 1e-300)
    return (means[:-RUNGS] - means[RUNGS:]) * np.minimum(factors, 1)[:, None]
