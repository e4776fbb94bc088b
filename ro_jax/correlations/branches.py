"""The statistic of a correlation: each trajectory splits at the time t into branches, which share their random numbers.

With u = Bψ and v = C†ψ, the matrix |u⟩⟨v| is ¼ Σ_k i^k |u + i^k v⟩⟨u + i^k v|. So four kets with signed and
imaginary weights stand for it, or one if u = v. Giving u and v one length first makes those weights least.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.arrays.guarded import root
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import complex_dtype, real_dtype
from .._numerics.types import AnyArray
from ..core.stepper import Stepper
from ..equation.states import Start
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..operators.base import Operator
from ..results.estimate import TRUNCATION_CONSTANT
from ..results.sums import SCORE, Covariance, Extremes, Mean, Moments, Sums, mean_of
from ..sampling.means import stacked, unstacked
from ..sampling.snapshots import Snapshot, SnapshotStatistic
from ..sampling.statistic import Carry, sums_of

STOPS_BEFORE = 4
"""The problem's times are 0, the starts of the memory window and of the shorter one, t, and then t + τ."""
_NEGLIGIBLE = 1e-12
"""A squared norm below this is not scaled up. An operator comes with a size of 1."""


def _squared_lengths(stepper: Stepper, x: PyTree, factors: tuple[Operator, ...], n: int) -> Float[Array, "factors n"]:
    alone = ReIm.of(jnp.broadcast_to(jnp.eye(len(factors))[..., None], (len(factors), len(factors), n)))
    return jax.lax.map(lambda amounts: stepper.acted_on(*stop_gradient((x, factors)), amounts)[1], alone)


def _branches(
    squares: Float[Array, "factors n"],
) -> tuple[Complex[Array, "branches factors n"], Complex[Array, "branches n"]]:
    """The amounts of the factors in each branch, and its weight for a squared norm of 1."""
    lengths = jnp.sqrt(jnp.where(squares > _NEGLIGIBLE, squares, 1))
    phases = np.ones((1, 1)) if len(squares) == 1 else 1j ** np.outer(np.arange(4), [0, 1])
    amounts = jnp.asarray(phases[..., None] / lengths, complex_dtype())
    return amounts, jnp.asarray(phases[:, -1:] * lengths[0] * lengths[-1] / len(phases), complex_dtype())


class BranchMeans(SnapshotStatistic):
    """The grid of its job begins at t, and `before` leads up to t unless that is zero.

    `factors` and `transform` are as in `question.py`. Its sums have the counts of `unravel` at each delay, as means
    over the branches, and these parts:

    | name | of |
    |---|---|
    | `outputs`, `output_extremes` | the outputs |
    | `window_change` | what the shorter memory window would add to each output |
    | `squared_lengths` | Bψ and C†ψ at t |
    | `moved` | at each delay, how far `bond` may have moved the correlation, over the range of A |
    """

    before: Grid | None
    factors: tuple[Operator, ...]
    transform: AnyArray | None

    def of_chunk(self, stepper: Stepper, start: Start, grid: Grid, chunk: Chunk) -> Sums:
        n, valid = len(chunk.valid), chunk.valid
        at_t, window_start, window_change = self._up_to_t(stepper, self.begin(stepper.init(start, n, chunk)))
        squared_lengths = _squared_lengths(stepper, at_t[0].state, self.factors, n)

        def add_branch(total: Array, branch: tuple[Array, Array]) -> tuple[Array, PyTree]:
            values, others = self._follow(stepper, grid, chunk, at_t, window_start, *branch)
            return total + values, others

        nothing = jnp.zeros((2, len(grid.saves) - 1, n), real_dtype())
        values, (scores, counts, moved, failures) = jax.lax.scan(add_branch, nothing, _branches(squared_lengths))
        values = values.reshape(-1, n)
        values = values if self.transform is None else matmul(self.transform, values)
        parts = {
            "outputs": Moments.of(values, valid),
            "output_extremes": Extremes.of(values, valid),
            "window_change": Mean.of(stop_gradient(values * window_change), valid),
            "squared_lengths": Mean.of(squared_lengths, valid),
            "moved": Mean(moved.sum(0)),
            "stacked": jax.tree.map(lambda by_branch: by_branch.mean(0), counts),
            "failure": jax.tree.map(lambda by_branch: by_branch[jnp.argmin(failures.time)], failures),
        }
        if scores is not None:
            # Each branch has a score of its own. These means are zero until they get the derivatives of those.
            parts |= {"by_branch": Mean(jnp.zeros_like(scores.products)), "by_branch" + SCORE: scores}
        return sums_of(stepper, chunk, parts)

    def _up_to_t(self, stepper: Stepper, carry: Carry) -> tuple[Carry, Snapshot | None, Array]:
        """The trajectories at t and at the start of the memory window, and what the shorter window does to a weight."""
        if self.before is None:
            return carry, None, jnp.zeros_like(carry[0].mass)

        def observe(carry: Carry, s: Array) -> Snapshot:
            now = self.snapshot(stepper, carry, s)
            return now._replace(measured=now.measured[:0])

        step = functools.partial(self.step, stepper, self.before)
        carry, stops = stepper.execution.integrate(step, observe, carry, self.before)
        window_start, shorter_start = (jax.tree.map(lambda rows, s=s: rows[s], stops) for s in (1, 2))
        return carry, window_start, window_start.weight_since(shorter_start) - 1

    def _follow(
        self,
        stepper: Stepper,
        grid: Grid,
        chunk: Chunk,
        at_t: Carry,
        window_start: Snapshot | None,
        amounts: Complex[Array, "factors n"],
        factor: Complex[Array, " n"],
    ) -> tuple[Float[Array, "2 delays n"], PyTree]:
        """One branch's share of each trajectory's correlation, and its sums over the trajectories."""
        batch, valid = at_t[0], chunk.valid
        states, squares = stepper.acted_on(batch.state, self.factors, ReIm.of(amounts))
        coefficient = ReIm.of(factor) * squares
        earlier, later = map(stepper.truncation, (batch.state, states))
        # A state that loses the weight x at once moves a mean by up to √x of its range.
        cut_off = 0 if earlier is None or later is None else root(later[0] - earlier[0])

        def observe(carry: Carry, s: Array) -> tuple[Array, Covariance | None, Moments, Array]:
            now = self.snapshot(stepper, carry, s + STOPS_BEFORE - 1)
            weight = now.weight_since(window_start)
            mean = ReIm(now.measured[0], 0 * weight if self.observables.layout.real else now.measured[1])
            values = jnp.stack([*(coefficient * mean * weight)])
            score = Covariance.with_score(values, now.score, valid) if stepper.execution.differentiable else None
            counts = Moments.of(stacked(now._replace(measured=now.measured[:0]), weight), valid)
            moved = 0 if now.truncation is None else cut_off + TRUNCATION_CONSTANT * now.truncation[1] / 2
            return values, score, *stop_gradient((counts, mean_of(moved * abs(coefficient.join() * weight), valid)))

        step, start = functools.partial(self.step, stepper, grid), (batch._replace(state=states), at_t[1])
        last, (values, score, counts, moved) = stepper.execution.integrate(step, observe, start, grid)
        # The first stop is t itself, and the delays follow.
        values, score = jax.tree.map(lambda rows: rows[1:].swapaxes(0, 1), (values, score))
        return values, (score, counts, moved[1:], self.failure(stepper, grid, chunk, last))

    def completed(self, sums: Sums) -> Sums:
        return unstacked(sums)

    def means_of(self, sums: Sums) -> AnyArray:
        """The outputs, with the likelihood-ratio term of their derivative."""
        if "by_branch" not in sums:
            return sums["outputs"].mean
        term = sums.with_score_gradients()["by_branch"].mean.sum(0).ravel()
        return sums["outputs"].mean + (term if self.transform is None else matmul(self.transform, term))
