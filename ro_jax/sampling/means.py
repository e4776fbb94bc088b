"""The statistic of `unravel`: weighted means of the observables at each save time, and what their error bars need."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from .._numerics import xp
from .._numerics.machine.platform import matmul
from .._numerics.transforms.tracing import frozen
from .._numerics.types import AnyArray, Index, Scalar, Tree
from ..core.stepper import Stepper
from ..equation.observables import Observables
from ..equation.states import Drawn, Start
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..results.error_bars import pair_means
from ..results.sums import SCORE, Covariance, Extremes, Largest, Mean, Moments, Parts, Sums, mean_of
from .snapshots import Snapshot, SnapshotStatistic
from .statistic import Carry, sums_of

_COUNTS = "negative_mass", "reverse_jumps", "jumps", "squared_weight", "step_bias", "expected_jumps", "weight"


def stacked(now: Snapshot, weight: Array) -> Float[Array, "columns n"]:
    """The `_COUNTS` and then the weighted observables. As one array they take a few kernels to sum, and not dozens."""
    own = now._asdict() | {"squared_weight": weight**2, "weight": weight}
    return jnp.concatenate([jnp.stack([own[name] for name in _COUNTS]), weight * now.measured])


def unstacked(sums: Sums) -> Sums:
    """Give a name to each column of the part "stacked", and of its score."""
    columns = {name: i for i, name in enumerate(_COUNTS)} | {"observables": slice(len(_COUNTS), None)}
    parts: Parts = {}
    for ending in (ending for ending in ("", SCORE) if f"stacked{ending}" in sums):
        whole = sums[f"stacked{ending}"]
        parts[f"stacked{ending}"] = None
        parts |= {name + ending: type(whole)(*(array[..., i] for array in whole)) for name, i in columns.items()}
    return sums.with_parts(**parts)


class Means(SnapshotStatistic):
    """`ts` and the `observables` may be padded. `used` holds the true numbers of times and of real rows."""

    used: Int[np.ndarray, " 2"]
    save_rho: bool = eqx.field(static=True, default=False)
    normalize: bool = eqx.field(static=True, default=False)

    def snapshot(self, stepper: Stepper, carry: Carry, s: Index) -> Snapshot:
        now, states = super().snapshot(stepper, carry, s), carry[0].state
        if not self.save_rho:
            return now
        bras = stepper.bras(states)
        return now._replace(kets=stepper.decode(states).join(), bras=None if bras is None else bras.join())

    def summarise(self, stepper: Stepper, chunk: Chunk, now: Snapshot) -> PyTree:
        return self.parts_at(stepper, chunk.valid, now, now.weight_since(None))

    def parts_at(self, stepper: Stepper, valid: Array, now: Snapshot, weight: Array) -> Parts:
        """The sums over the trajectories at one time."""
        values, parts = stacked(now, weight), {}
        if stepper.execution.differentiable:
            parts["stacked" + SCORE] = Covariance.with_score(values, now.score, valid)
        # Each trajectory of a pair counts with the mean of the two.
        values = pair_means(values) if stepper.members == 2 else values
        observables = values[len(_COUNTS) :]
        parts |= {"stacked": Moments.of(values, valid), "extremes": Extremes.of(observables, valid)}
        if self.normalize:
            parts["with_weight"] = Covariance.of(observables, values[_COUNTS.index("weight")], valid)
        if now.truncation is not None:
            parts["truncation"] = Mean.of(now.truncation, valid)
        return parts | (_density_parts(stepper, valid, now, weight) if self.save_rho else {})

    def reduce(self, stepper: Stepper, grid: Grid, chunk: Chunk, last: Carry, observed: PyTree) -> Sums:
        return sums_of(stepper, chunk, observed | {"failure": self.failure(stepper, grid, chunk, last)})

    def at_save_times(self, observed: Tree) -> Tree:
        """Pick the rows of the save times from those of all the times at which the grid stops."""
        return observed

    def completed(self, sums: Sums) -> Sums:
        """Name the columns, and take off the padding. Every part but the failure has a first axis over the times."""
        sums, (times, rows) = unstacked(sums), self.used.tolist()
        if (times, rows) == (len(self.ts), self.observables.rows):
            return sums

        def trimmed(name: str) -> PyTree:
            index = np.s_[:times, :rows] if name in ("observables", "extremes", "with_weight") else np.s_[:times]
            return jax.tree.map(lambda array: array[index], sums[name])

        return sums.with_parts(**{name: trimmed(name) for name in sums.parts if name != "failure"})


def _density_parts(stepper: Stepper, valid: Array, now: Snapshot, weight: Array) -> Parts:
    def total(factors: Array, kets: Array, bras: Array | None) -> Array:
        """Σ factor |ψ⟩⟨ψ| over the trajectories, or the Hermitian part of Σ factor |ψ⟩⟨χ|."""
        left, right = (jnp.where(valid, side, 0) for side in (kets * factors, kets if bras is None else bras))
        rho = matmul(left, right.conj().T)
        return rho if bras is None else (rho + rho.conj().T) / 2

    assert now.kets is not None
    rho = total(weight / jnp.maximum(valid.sum(), 1), now.kets, now.bras)
    if not stepper.execution.differentiable:
        return {"rho": Mean(rho)}
    score = mean_of(now.score, valid)
    products = total(stop_gradient(weight) * (now.score - score), *stop_gradient((now.kets, now.bras)))
    return {"rho": Mean(rho), "rho" + SCORE: Covariance(stop_gradient(rho), score + 0 * products.real, products)}


def step_bias(sums: Sums) -> AnyArray:
    """The bias of the steps, as the trajectories have measured it."""
    return frozen(xp.nan_to_num(sums["step_bias"].mean).max())


def start_chance(start: Start) -> Scalar:
    """The probability that a trajectory does not start in the most likely ket."""
    return 1.0 if isinstance(start, Drawn) else 1 - frozen(start.probabilities).max()


def with_event_sizes(sums: Sums, stepper: Stepper, start: Start, observables: Observables) -> Sums:
    """The sums that an `Estimate` reads. To those of the trajectories it adds the sizes that their events can have."""
    means = {name: Mean(sums[name].mean) for name in ("jumps", "reverse_jumps", "expected_jumps", "squared_weight")}
    return sums.with_parts(
        **means,
        ranges=Largest(observables.ranges.T),
        start_chance=Largest(start_chance(start)),
        # Under diffusion there is no jump to miss, and what is counted as one is a change of the weight's sign.
        grains=Largest(observables.grains.T * stepper.makes_jumps),
        sign_flips=Mean(sums["negative_mass" if stepper.makes_jumps else "jumps"].mean),
        step_error=Mean(step_bias(sums)),
        weight=sums["weight"] if "with_weight" in sums else None,
        step_bias=None,
        shorter_window=None,
    )
