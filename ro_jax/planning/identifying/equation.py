"""The fingerprint of an equation, from the means of its operators in generic states. It needs no compilation.

Let m_j be the mean of a jump operator in state j, and l_j = m_j − m_0. The equation fixes

    E_j = ⟨H⟩_j − ⟨H⟩_0 − Im Σ B l_j conj(m_0)    and    D_jk = Σ B l_j conj(l_k),

and they fix it. Neither changes with the zero of energy, the order of the channels, a factor moved between an
operator and its rate, or a constant moved from a jump operator into H. Each is compared on its own scale, so weak
noise beside a strong H is still seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ..._numerics.arrays.chebyshev import NODES, ORDER, coefficients_of, evaluate
from ..._numerics.machine.precision import epsilon
from ..._numerics.transforms.tracing import nodes_of
from ...equation.in_time.sampled import Sampled
from ...equation.master import MasterEquation, parts_of
from ...equation.sums import OperatorSum
from ...operators.generic import STATES, GenericStates
from ...results.identity import Fingerprint
from ..scanning.scanned import Scanned
from .fingerprints import mixing_weights, tolerance

_WINDOWS = 32
"""The run is compared in this many windows, so that a shift of a pulse is detected."""
_POINTS_PER_WINDOW = 64
"""A random mixture of the values at this many points detects a carrier that the integrals average away."""
_BLOCK_ENTRIES = 2**22
"""Times are taken in blocks that hold about this many numbers."""
_DOUBLE_ROUNDING = 1e-14
"""The rounding error of a few dozen operations, relative to the numbers that were subtracted."""


def _integrals_over_panel(power: int) -> np.ndarray:
    """Return the weights on the nodes that integrate x^power times a polynomial from 0 to 1."""
    x, weights = np.polynomial.legendre.leggauss(ORDER)
    x = (x + 1) / 2
    return (weights / 2 * x**power) @ evaluate(coefficients_of(np.eye(ORDER)[None]), x)


_MEAN = _integrals_over_panel(0)
_MOMENT = _integrals_over_panel(1)


class _Instant(NamedTuple):
    """The invariants E and D of an equation. Each field has a row for each time, or one row if it is constant."""

    energies: np.ndarray
    dissipator: np.ndarray
    order: np.ndarray
    """Numbers that change with the order of the channels."""
    size: np.ndarray
    """The size of the numbers that were subtracted, which sets the rounding error."""


def _from_superoperator(superoperator: OperatorSum, sampled: Sampled, states: GenericStates) -> _Instant:
    """Return the invariants of a superoperator.

    Its means M_jk in the |j⟩⟨k| are Σ B m_j conj(m_k), plus terms that depend on j or on k alone.
    """
    M = sampled.means(superoperator, states.pairs()).reshape(-1, STATES, STATES)
    D = M[:, 1:, 1:] - M[:, 1:, :1] - M[:, :1, 1:] + M[:, :1, :1]
    return _Instant(-np.imag(M[:, 1:, 0]), D, np.zeros((1, 1)), abs(M).max((1, 2)))


def _instant(eq: MasterEquation, sampled: Sampled, states: GenericStates) -> _Instant:
    hamiltonian, jumps, rates, superoperator = parts_of(eq)
    if superoperator is not None:
        return _from_superoperator(superoperator, sampled, states)
    H = np.zeros((1, STATES)) if hamiltonian is None else np.real(sampled.means(hamiltonian, states)[:, 0])
    m = np.zeros((1, 1, STATES)) if jumps is None else sampled.means(jumps, states)
    moved = m[..., 1:] - m[..., :1]
    if isinstance(rates, OperatorSum):
        weighed = sampled.matrices(rates).mT @ moved
    else:
        weighed = np.real(sampled.rates(rates))[..., None] * moved
    energies = H[:, 1:] - H[:, :1] - np.einsum("...aj,...a->...j", weighed, m[..., 0].conj()).imag
    order = np.einsum("...aj,...aj->...a", weighed, moved.conj()).real @ mixing_weights(m.shape[1]).T
    size = abs(H).max(1) + (abs(weighed) * abs(m[..., :1])).sum(1).max(1)
    return _Instant(energies, weighed.mT @ moved.conj(), order, size)


class _Panels(NamedTuple):
    """The windows, cut wherever any function has a bound, so that all are polynomials on each panel."""

    windows: np.ndarray
    bounds: np.ndarray

    def times(self) -> np.ndarray:
        return (self.bounds[:-1, None] + np.diff(self.bounds)[:, None] * NODES).ravel()

    def fingerprint(self, values: Complex[np.ndarray, "times ..."], floor: float) -> Fingerprint:
        """Return a fingerprint of the values at `times()`, from three numbers in each window.

        The mean and the first moment detect any short pulse, and a random mixture of values detects any fast carrier.
        """
        values = values.reshape(len(values), -1) @ mixing_weights(values[0].size).T
        values = np.nan_to_num(values, posinf=0, neginf=0)
        signs = mixing_weights(_POINTS_PER_WINDOW)[0] / _POINTS_PER_WINDOW**0.5
        if len(values) == 1:
            features = np.multiply.outer([1, 0.5, signs.sum()], values.repeat(_WINDOWS, 0))
            return Fingerprint.of(features, tolerance() * abs(values).max() + floor)
        length = self.windows[1] - self.windows[0]
        starts = self.bounds[:-1]
        widths = np.diff(self.bounds)
        firsts = np.searchsorted(starts, self.windows[:-1])
        offsets = (starts - self.windows[np.searchsorted(self.windows, starts, "right") - 1])[:, None] / length
        shares = widths[:, None] / length
        by_panel = values.reshape(len(widths), ORDER, -1)
        integrals = shares * (_MEAN @ by_panel)
        moments = offsets * integrals + shares**2 * (_MOMENT @ by_panel)
        # The golden ratio keeps the points off round times, where a function may jump.
        count = _WINDOWS * _POINTS_PER_WINDOW
        points = self.windows[0] + length * (np.arange(count) + 0.618034) / _POINTS_PER_WINDOW
        panel = np.searchsorted(starts, points, "right") - 1
        at_points = evaluate(coefficients_of(by_panel)[panel], (points - starts[panel]) / widths[panel])
        mixed = signs @ at_points.reshape(_WINDOWS, _POINTS_PER_WINDOW, -1)
        features = np.array([np.add.reduceat(integrals, firsts), np.add.reduceat(moments, firsts), mixed])
        size = max(np.add.reduceat(shares * (_MEAN @ abs(by_panel)), firsts).max(), abs(mixed).max())
        # The times themselves are rounded, which moves a function by its slope.
        slope = abs(np.diff(at_points, axis=0)).mean() * _POINTS_PER_WINDOW / length
        jitter = 4 * epsilon() * abs(self.windows).max() * slope
        return Fingerprint.of(features, tolerance(of_function=True) * size + jitter + floor)


def equation_parts(
    eq: MasterEquation, ts: np.ndarray, states: GenericStates, *, ordered: bool
) -> dict[str, Fingerprint]:
    """Return the fingerprints of a scanned equation by name. With `ordered`, the order of the channels counts."""
    functions = nodes_of(eq, Scanned)
    windows = np.linspace(ts[0], ts[-1], _WINDOWS + 1)
    inner = [np.clip(np.asarray(f.features.bounds, float), ts[0], ts[-1]) for f in functions]
    panels = _Panels(windows, np.unique(np.concatenate([windows, *inner])))
    times = panels.times() if functions and ts[-1] > ts[0] else ts[:1]
    _, jumps, rates, _ = parts_of(eq)
    channels = 1 if jumps is None else jumps.height // eq.dim
    numbers = [
        STATES**2 * channels,
        channels**2 * isinstance(rates, OperatorSum),
        *(f.function.size for f in functions),
    ]
    block = max(_BLOCK_ENTRIES // max(numbers), 2)
    groups = [times[first : first + block] for first in range(0, len(times), block)]
    with np.errstate(all="ignore"):
        instants = [_instant(eq, Sampled(group), states) for group in groups]

    def whole(parts: tuple[np.ndarray, ...]) -> np.ndarray:
        is_constant = len(parts[0]) < len(groups[0])
        return parts[0] if is_constant else np.concatenate(parts)

    energies, dissipator, order, size = map(whole, zip(*instants, strict=True))
    floor = _DOUBLE_ROUNDING * float(np.nan_to_num(np.median(size)))
    parts = {"equation.energies": energies, "equation.dissipator": dissipator}
    parts |= {"equation.order": order} if ordered else {}
    return {name: panels.fingerprint(values, floor) for name, values in parts.items()}
