"""The one trajectory that has no jump up to the end. It is known exactly, so only the others have to be sampled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.types import AnyArray
from ..core.stepper import Stepper
from ..equation.in_time.sampled import Sampled
from ..equation.master import is_constant
from ..equation.states import Mixed, Pure, Start
from ..execution.grid import Grid
from ..kernel.starts import Chunk
from ..planning.problem import Problem
from ..planning.waiting import Waiting
from ..results.sums import Extremes, Mean, Moments, Sums
from ..sampling.statistic import Statistic

_LEAST_CHANCE = 0.01
"""A trajectory without a jump that is rarer than this would lower no variance."""
_MOST_ENTRIES = 2**24
"""The most entries that its kets, and the observables as dense matrices, may have."""


class NoJumpTrajectory(NamedTuple):
    start: Pure | Mixed
    chances: Float[np.ndarray, " k"]
    """The chance of no jump up to the end, for each ket of the start."""
    survival: Float[np.ndarray, " times"]
    """The chance of no jump up to each time."""
    rows: Float[AnyArray, "times rows"]
    """Its share of each mean."""
    rho: np.ndarray | None

    @staticmethod
    def of(problem: Problem, waiting: Waiting, *, save_rho: bool) -> "NoJumpTrajectory | None":
        """The trajectory, or None if it is too rare to help or too large to compute on the host."""
        start, observables, ts = problem.start, problem.observables, np.asarray(problem.ts)
        if not isinstance(start, Pure | Mixed) or not observables.are_linear:
            return None
        d, p = problem.eq.dim, np.asarray(start.probabilities)
        matrices = observables.rows * (1 if is_constant(observables) else len(ts))
        if max(len(ts) * d * len(p), matrices * d * d) > _MOST_ENTRIES:
            return None
        path = [np.asarray(start.kets, complex)]
        for which in waiting.tables.propagator_of_step[: int(waiting.grid.steps)]:
            path.append(waiting.propagators[which] @ path[-1])
            if (abs(path[-1]) ** 2).sum(0) @ p < _LEAST_CHANCE:
                return None
        kets = np.array([path[step] for step in waiting.grid.saves])
        norms = (abs(kets) ** 2).sum(1)
        kets *= np.sqrt(p * norms[-1] / np.where(norms > 0, norms, 1))[:, None]
        A = np.zeros((1, 0, d)) if observables.operators is None else Sampled(ts).matrices(observables.operators)
        means = np.einsum("tik,taik->at", kets.conj(), (A @ kets).reshape(len(ts), -1, *kets.shape[1:]))
        rows = means.real if observables.layout.real else observables.layout.separate(means)
        rho = kets @ kets.conj().mT if save_rho else None
        return NoJumpTrajectory(start, np.minimum(norms[-1], 1), norms @ p, rows.T, rho)

    @property
    def chance_of_others(self) -> float:
        """The chance of at least one jump."""
        return float((1 - self.chances) @ self.start.probabilities)

    def start_of_others(self) -> Mixed:
        """The start, on the condition that there is a jump."""
        return Mixed(self.start.probabilities * (1 - self.chances) / self.chance_of_others, self.start.kets, None)


class WithNoJumpTrajectory(Statistic):
    """Wraps the means of trajectories that jump. Each then stands for its share, beside the one that does not."""

    means: Statistic
    no_jump: NoJumpTrajectory

    @property
    def compiled_part(self) -> Statistic:
        return self.means

    def of_chunk(self, stepper: Stepper, start: Start, grid: Grid, chunk: Chunk) -> Sums:
        return self.means.of_chunk(stepper, start, grid, chunk)

    def completed(self, sums: Sums) -> Sums:
        sums, known, q = self.means.completed(sums), self.no_jump, self.no_jump.chance_of_others
        observables, jumps, expected = sums["observables"], sums["jumps"], sums["expected_jumps"]
        return sums.with_parts(
            observables=Moments(known.rows + q * observables.mean, q**2 * observables.squares),
            extremes=Extremes(*(known.rows + q * extreme for extreme in sums["extremes"])),
            jumps=Moments(q * jumps.mean, q**2 * jumps.squares),
            # The first jump is among the events that such a trajectory expects.
            expected_jumps=expected._replace(mean=expected.mean + np.maximum(1 - known.survival, 0) / q),
            rho=None if known.rho is None else Mean(known.rho + q * sums["rho"].mean),
        )
