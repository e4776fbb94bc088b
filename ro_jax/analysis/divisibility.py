"""When an equation is not CP-divisible, and when it is not even P-divisible."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.arrays.guarded import root
from .._numerics.machine.platform import einsum
from .._numerics.machine.precision import epsilon
from ..equation.master import MasterEquation
from ..equation.types import TimesLike
from ..solvers.calls import solver
from .snapshots import analysis_plan, channels_at, feature_times
from .sphere import ket_of, orthogonal_rate

_STARTS = 12
"""Random pairs of kets from which the descent begins. The rate has local minima."""
_ITERATIONS = 300
"""Of each descent. Its step has decayed to zero by then."""


class Violation(NamedTuple):
    """An interval in which W has a negative eigenvalue: at `time`, the ket `state` has the `rate`."""

    start: float
    end: float
    time: float
    state: np.ndarray
    rate: float


@dataclasses.dataclass(frozen=True)
class Divisibility:
    """The result of `divisibility`.

    Attributes:
        not_cp: the intervals (start, end) in which a canonical rate is negative.
        not_p: the `Violation`s of P-divisibility.
        exact: True for a qubit. Above that, `not_p` comes from a search and may miss a violation.
        ts: the times that were scanned.
        rates: the canonical rates there, in increasing order, of shape (rates, times). They belong to
            traceless, orthonormal operators, so σz at the rate γ counts as 2γ.

    Examples:
        >>> model = ro.models.eternal()
        >>> found = ro.divisibility(model.eq, model.ts)
        >>> len(found.not_cp), len(found.not_p)
        (1, 0)
    """

    not_cp: list[tuple[float, float]]
    not_p: list[Violation]
    exact: bool
    ts: np.ndarray
    rates: np.ndarray

    def __repr__(self) -> str:
        spans = [", ".join(f"({part[0]:.4g}, {part[1]:.4g})" for part in parts) for parts in (self.not_cp, self.not_p)]
        return f"Divisibility(not_cp=[{spans[0]}], not_p=[{spans[1]}], exact={self.exact})"


@solver
def divisibility(eq: MasterEquation, ts: TimesLike, *, precision: str | None = None) -> Divisibility:
    """Find the intervals within `ts` where CP-divisibility and P-divisibility fail.

    CP-divisibility fails where a canonical rate is negative, and P-divisibility where W is negative
    for some state. `ts`, each pulse and piece between jumps, and 513 even times (129 above d = 2) are
    scanned, with the minima between them, and the ends of each interval are then bisected.
    Above d = 2 the worst state is sought
    by gradient descent from 12 random starts at each time.

    Args:
        eq: the equation, with d ≤ 64.
        ts: increasing times.
        precision: as for `unravel`.

    Examples:
        >>> model = ro.models.revival()
        >>> round(ro.divisibility(model.eq, model.ts).not_p[0].start, 3)
        1.571
    """
    plan = analysis_plan(eq, None, ts, "divisibility")
    even = np.linspace(plan.ts[0], plan.ts[-1], 513 if eq.dim == 2 else 129)
    times = np.unique(np.concatenate([plan.ts, even, feature_times(plan, 4096 if eq.dim == 2 else 512)]))
    times = _with_minima(times, lambda times: _canonical_rates(*channels_at(plan, times))[:, 0])
    if eq.dim == 2:
        times = _with_minima(times, lambda times: _lowest_rates(*channels_at(plan, times))[0])
    channels = channels_at(plan, times)
    rates = _canonical_rates(*channels)
    noise = max(1e-10, 30 * epsilon()) * np.abs(rates).max()

    def not_cp(times: np.ndarray) -> np.ndarray:
        return _canonical_rates(*channels_at(plan, times))[:, 0] < -noise

    def not_p(times: np.ndarray) -> np.ndarray:
        return _lowest_rates(*channels_at(plan, times))[0] < -noise

    lowest, states = _lowest_rates(*channels)
    violations = []
    for start, end in _intervals(times, lowest < -noise, not_p):
        i = int(np.argmin(np.where((times >= start) & (times <= end), lowest, np.inf)))
        violations.append(Violation(start, end, float(times[i]), states[i], float(lowest[i])))
    return Divisibility(_intervals(times, rates[:, 0] < -noise, not_cp), violations, eq.dim == 2, times, rates.T)


def _with_minima(times: np.ndarray, rate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """With the time of each positive local minimum of the rate, which may dip below zero between two of the times."""
    values = rate(times)
    rises = np.minimum(values[:-2], values[2:]) - values[1:-1]
    # A parabola or a kink falls no further below the lowest sample than the higher neighbour lies above it.
    reach = np.maximum(values[:-2], values[2:]) - values[1:-1]
    rows = np.flatnonzero(
        (rises >= 0) & (values[1:-1] >= 0) & (reach > values[1:-1]) & (reach > 1e-10 * abs(values).max())
    )
    early, late = times[rows], times[rows + 2]
    for _ in range(10 if rows.size else 0):
        trials = np.linspace(early, late, 9, axis=1)
        lowest = rate(trials.ravel()).reshape(trials.shape)[:, 1:-1].argmin(1)
        early, late = trials[np.arange(len(rows)), lowest], trials[np.arange(len(rows)), lowest + 2]
    return np.union1d(times, (early + late) / 2)


def _intervals(
    times: np.ndarray, fails: np.ndarray, test: Callable[[np.ndarray], np.ndarray]
) -> list[tuple[float, float]]:
    turns = np.flatnonzero(fails[1:] != fails[:-1])
    inside, outside = (times[turns + (fails[turns] == side)] for side in (False, True))
    for _ in range(20 if turns.size else 0):
        middle = (inside + outside) / 2
        failing = test(middle)
        inside = np.where(failing, middle, inside)
        outside = np.where(failing, outside, middle)
    ends = np.concatenate([times[:1][fails[:1]], inside, times[-1:][fails[-1:]]]).tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))


def _canonical_rates(jumps: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Eigenvalues of the rate matrix over an orthonormal basis of the operators' traceless parts."""
    d = jumps.shape[-1]
    traceless = jumps - np.trace(jumps, axis1=2, axis2=3)[..., None, None] * np.eye(d) / d
    factor: Any = np.linalg.qr(traceless.reshape(*jumps.shape[:2], -1).swapaxes(1, 2), mode="r")
    values = np.linalg.eigvalsh(factor @ rates @ factor.conj().swapaxes(1, 2))
    # There are at most d² − 1; one more can only be the zero that belongs to the identity.
    keep = np.sort(np.argsort(-np.abs(values), axis=1)[:, : d * d - 1], axis=1)
    return np.take_along_axis(values, keep, axis=1)


def _lowest_rates(jumps: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least eigenvalue of W over all states, and the state, at each time. 0 where it cannot be negative."""
    d = jumps.shape[-1]
    if d == 2:
        lowest, r = orthogonal_rate(jumps, rates).minimum()
        return lowest, ket_of(r)
    canonical = _canonical_rates(jumps, rates)
    starts = np.random.default_rng(0).normal(size=(_STARTS, 4, d))
    lowest = np.zeros(len(jumps))
    states = np.zeros((len(jumps), d), complex)
    for i in np.flatnonzero(canonical[:, 0] < 0):
        size = np.abs(canonical[i]).max()
        value, states[i] = _search(jumps[i], rates[i] / size, starts)
        lowest[i] = value * size
    return lowest, states


@jax.jit
def _search(jumps: Array, rates: Array, starts: Array) -> tuple[Array, Array]:
    """Minimise ⟨φ|J(ψ)|φ⟩ over orthonormal pairs. Any value that it returns is attained."""

    def unit(ket: Array) -> Array:
        return ket / root((ket.real**2 + ket.imag**2).sum())

    def rate(x: Array) -> tuple[Array, Array]:
        psi = unit(x[0] + 1j * x[1])
        other = x[2] + 1j * x[3]
        amplitudes = einsum("i,aij,j->a", unit(other - psi * (psi.conj() * other).sum()).conj(), jumps, psi)
        return einsum("a,ab,b", amplitudes, rates, amplitudes.conj()).real, psi

    import optax  # Most scripts never need it.

    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, _ITERATIONS), b2=0.95)

    def descend(x: Array) -> tuple[Array, Array]:
        def step(_: Array, carry: PyTree) -> PyTree:
            change, state = optimizer.update(jax.grad(rate, has_aux=True)(carry[0])[0], carry[1])
            return carry[0] + change, state

        return rate(jax.lax.fori_loop(0, _ITERATIONS, step, (x, optimizer.init(x)))[0])

    values, kets = jax.vmap(descend)(starts)
    return values.min(), kets[jnp.argmin(values)]
