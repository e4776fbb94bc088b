"""The least mean of tr W⁻ over the decompositions of one ρ into pure states: a linear programme, by column generation.

With ρ = BB† on its support, the states are Bz for unit vectors z. Weights x must give Σ x zz† = 1, which is well
conditioned however small an eigenvalue of ρ is, and a state costs ‖Bz‖² tr W⁻.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import UnravelingError
from ..operators.real_forms import as_hermitian, as_real

_CANDIDATES = 1000
"""Random states, from the most promising of which each search also starts."""
_ROUNDS = 30
"""How often states are added. Both bounds hold after any number."""
_DESCENTS = 16


class Channels(NamedTuple):
    """Those whose R is cut together."""

    operators: np.ndarray
    rates: np.ndarray
    """A matrix."""


class Decomposition(NamedTuple):
    """The states that have the least rate of negative mass at one time.

    Attributes:
        lower: a bound on that rate from below.
        upper: the rate of these states, which bounds it from above.
        probabilities: of shape (states,).
        kets: of shape (states, d).
    """

    lower: float
    upper: float
    probabilities: np.ndarray
    kets: np.ndarray


def negativity(groups: Sequence[Channels], kets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """‖ψ‖² tr W⁻ for kets of any norm, of shape (n, d), and its derivative by ψ*."""
    units = kets / np.linalg.norm(kets, axis=1, keepdims=True)
    cost, slope = np.zeros(len(kets)), np.zeros(kets.shape, complex)
    for operators, rates in groups:
        stack = operators.reshape(-1, kets.shape[1])
        images = (kets @ stack.T).reshape(len(kets), len(rates), -1)
        means = images @ units.conj()[:, :, None]
        across = images - means * units[:, None]
        weighed = rates.T @ across
        values, vectors = np.linalg.eigh(weighed.mT @ across.conj())
        is_negative = values < -1e-12 * abs(values).max(1, keepdims=True)
        cost -= (values * is_negative).sum(1)
        # With P the projector on those eigenvectors, the derivative is −Σ B_ij (L_j − ⟨L_j⟩)† P L_i ψ.
        inside = weighed @ (vectors.conj() * is_negative[:, None]) @ vectors.mT
        shifts = means.conj() / np.linalg.norm(kets, axis=1)[:, None, None]
        slope -= inside.reshape(len(kets), -1) @ stack.conj() - (shifts * inside).sum(1)
    return cost, slope


def least_negative(
    groups: Sequence[Channels], rho: np.ndarray, known: np.ndarray, gap: float, rounding: float
) -> Decomposition:
    """Until the bounds are within the share `gap`. The search also starts from the `known` kets."""
    p, vectors = np.linalg.eigh(rho)
    if p[0] < -100 * rounding:
        return Decomposition(np.inf, np.inf, np.zeros(0), vectors[:0])
    p, vectors = p[p > rounding], vectors[:, p > rounding]
    if all(np.linalg.eigvalsh(rates)[0] >= 0 for _, rates in groups):
        return Decomposition(0.0, 0.0, p / p.sum(), vectors.T)
    B, rank = vectors * np.sqrt(p), len(p)
    rng = np.random.default_rng(0)
    random = rng.normal(size=(_CANDIDATES, 2 * rank)).view(complex)
    # States that are spread evenly over the support, and not as ρ is, reach the corners where it is thin.
    random[::2] /= np.sqrt(p)
    candidates = _units(np.vstack([np.eye(rank), known @ vectors.conj() / np.sqrt(p) + 1e-9, random]))
    prices = negativity(groups, candidates @ B.T)[0]
    scale = prices.max() or 1.0

    def priced(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cost, slope = negativity(groups, z @ B.T)
        return cost / scale, slope @ B.conj() / scale

    first = slice(rank + len(known) + 12 * rank**2)
    columns, costs, lower = candidates[first], prices[first] / scale, 0.0
    best = columns[:rank], np.ones(rank), costs[:rank].sum()
    for _ in range(_ROUNDS):
        found = scipy.optimize.linprog(
            costs, A_eq=_coordinates(columns).T, b_eq=np.eye(rank).ravel(), options={"presolve": False}
        )
        if not found.success:
            raise UnravelingError(f"a linear programme of the floor failed: {found.message}")
        used = found.x > 1e-12
        best = columns[used], found.x[used], max(found.fun, 0)
        if found.fun <= 1e-7:
            break
        # The dual is a form z†Yz below every column's cost. Lowered until that holds for all z, it is a bound.
        dual = found.eqlin.marginals
        Y = np.asarray(as_hermitian(dual))
        promising = np.argsort(prices / scale - _coordinates(candidates) @ dual)[: 4 * rank]
        seeds = np.vstack([columns[used], candidates[promising]])
        new, new_costs, slack = _descended(
            priced, Y, _units(seeds + 0.02 * rng.normal(size=(len(seeds), 2 * rank)).view(complex))
        )
        lower = max(lower, found.fun + rank * min(slack.min(), 0))
        if found.fun - lower <= gap * found.fun:
            break
        kept = np.argsort(found.lower.marginals)[: 16 * rank**2]
        kept = np.union1d(kept, np.flatnonzero(used))
        columns, costs = np.vstack([columns[kept], new]), np.append(costs[kept], new_costs)
    kets = best[0] @ B.T
    shares = best[1] * np.linalg.norm(kets, axis=1) ** 2
    return Decomposition(scale * min(lower, best[2]), scale * best[2], shares / shares.sum(), _units(kets))


def _units(z: np.ndarray) -> np.ndarray:
    return z / np.linalg.norm(z, axis=1, keepdims=True)


def _coordinates(z: np.ndarray) -> np.ndarray:
    """Re + Im of zz†, which fix a Hermitian matrix."""
    return np.asarray(as_real(z[:, :, None] * z[:, None].conj()))


def _descended(
    priced: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], Y: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Down cost − z†Yz on the unit sphere, each with its own stride: where they end, the cost, and that difference."""

    def at(z: np.ndarray) -> tuple[np.ndarray, ...]:
        (cost, slope), image = priced(z), z @ Y.T
        slack = cost - (z.conj() * image).sum(1).real
        return z, cost, slack, slope - image - slack[:, None] * z

    now, strides = at(z), np.full((len(z), 1), 0.2)
    for _ in range(_DESCENTS):
        trial = at(_units(now[0] - strides * _units(now[3] + 1e-100)))
        better = trial[2] < now[2]
        now = tuple(np.where(better, new.T, old.T).T for new, old in zip(trial, now, strict=True))
        strides *= np.where(better, 1.3, 0.4)[:, None]
    return now[0], now[1], now[2]
