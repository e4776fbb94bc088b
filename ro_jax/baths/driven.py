"""What a drive does to a bath that acts in each instant's eigenbasis: when it sweeps a transition through a narrow band
of the spectrum, and how far that form lags behind the time-ordered one.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float

from .._numerics import xp
from .._numerics.arrays.chebyshev import NODES
from .._numerics.arrays.guarded import divide
from .._numerics.arrays.irregular import OFF_CENTRE, even_times
from .._numerics.transforms.tracing import frozen, is_traced, nodes_of
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import PanelsOf, UserFunction
from .coupling import Coupling
from .levels import Levels, commutator, product
from .spectrum import PowerSpectrum

_EVEN_TIMES = 512
_MOST_CROSSINGS = 4096
"""Each costs a few diagonalisations."""
_SECANT_STEPS = 8


def _transitions(coupling: Coupling, times: np.ndarray) -> Float[np.ndarray, "times d*d"]:
    energies = np.linalg.eigvalsh(np.nan_to_num([coupling.matrices(t)[0] for t in times.tolist()]))
    return (energies[:, None] - energies[..., None]).reshape(len(times), -1)


def telling_times(coupling: Coupling, ts: np.ndarray, panels_of: PanelsOf) -> np.ndarray:
    """One in each panel of H, of A and of a spectrum in time, and one whenever a transition is in a narrow band."""
    ends = ts[[0, -1]]
    spectrum = coupling.response.spectrum
    sources = nodes_of((coupling.system, coupling.operator), UserFunction)
    if spectrum is not None:
        sources += spectrum.sources(_transitions(coupling, np.linspace(ts[0], ts[-1], 4)).max())
    bounds = np.unique(np.concatenate([ends, *(panels_of(source, ends) for source in sources)]))
    inside = bounds[:-1] + OFF_CENTRE * np.diff(bounds)  # An odd pulse is zero in the middle.
    if spectrum is None or not nodes_of(coupling.system, UserFunction):
        return inside
    times = np.union1d(
        even_times(ts[0], ts[-1], _EVEN_TIMES), bounds[:-1, None] + np.diff(bounds)[:, None] * NODES[::2]
    )
    return np.append(inside, _crossings(coupling, spectrum.frozen_at(ends.mean()), times, panels_of))


def _crossings(coupling: Coupling, spectrum: PowerSpectrum, times: np.ndarray, panels_of: PanelsOf) -> np.ndarray:
    omega = _transitions(coupling, times)
    stride = abs(np.diff(omega, axis=0)).max()
    if stride == 0:
        return np.zeros(0)
    bounds = panels_of(spectrum.as_function(), omega.max() * np.array([-1.0, 1]))
    bands = (bounds[:-1] + np.diff(bounds) / 2)[np.diff(bounds) < 2 * stride]
    # Each crossing is a step in time, a transition and a band.
    passed = np.searchsorted(bands, omega)
    firsts, counts = np.minimum(passed[:-1], passed[1:]).ravel(), abs(np.diff(passed, axis=0)).ravel()
    chosen = np.unique(np.linspace(0, counts.sum() - 1, min(counts.sum(), _MOST_CROSSINGS)).astype(int))
    cell = np.searchsorted(np.cumsum(counts), chosen, "right")
    target = bands[np.asarray(firsts[cell] + chosen - (np.cumsum(counts) - counts)[cell], int)]
    row, column = np.divmod(cell, omega.shape[1])
    early, late = times[row], times[row + 1]
    before, after = omega[row, column] - target, omega[row + 1, column] - target
    found = early
    for _ in range(_SECANT_STEPS if len(row) else 0):
        found = early + (late - early) * divide(before, before - after)
        miss = _transitions(coupling, found)[np.arange(len(row)), column] - target
        is_early = miss * before > 0
        early, before = np.where(is_early, (found, miss), (early, before))
        late, after = np.where(is_early, (late, after), (found, miss))
    return found


def _correction(coupling: Coupling, t: Scalar, h: Scalar) -> Float[AnyArray, " 2"]:
    """The sizes of A times the first correction to Λ, and times the part of Λ that damps. Both are rates.

    With R = 1/(ν + i[H, ·]) for each exponential, the instant's Λ is Σ cRA, and the correction is −Σ R d(cRA)/dt.
    In the eigenbasis, the sums over the exponentials are divided differences of G.
    """
    (H, A), later = frozen((coupling.matrices(t), coupling.matrices(t + h)))
    V, omega = Levels.of(H, coupling.rounding)[:2]
    A, dH, dA = (product(V.conj().T, matrix, V) for matrix in (A, (later[0] - H) / h, (later[1] - A) / h))
    widest, fastest = abs(omega).max(), abs(dH).max() ** 0.5
    delta = 1e-3 * xp.where(widest > 0, widest, xp.where(fastest > 0, fastest, 1 / abs(h)))
    below, G, above = (xp.nan_to_num(frozen(coupling.response(omega + k * delta, t)), posinf=0) for k in (-1, 0, 1))
    slope, bend = (above - below) / (2 * delta), (above - 2 * G + below) / delta**2
    is_near = abs(omega) <= delta
    once, twice = (dH * divide(~is_near, omega**power) for power in (1, 2))
    turned = commutator(twice, A * G) - G * commutator(twice, A) + slope * (product(once, A) + product(A, once))
    first = slope * dA - turned - bend / 2 * commutator(dH * is_near, A)
    size, correction, damping = (xp.norm(matrix, 2) for matrix in (A, first, A * np.real(G)))
    return size * xp.stack([correction, damping])


def lag(coupling: Coupling, times: AnyArray, widths: AnyArray) -> Scalar:
    """Roughly how far a mean of size 1 may be from that of the time-ordered equation. Each time stands for a width."""
    correction = functools.partial(_correction, coupling)
    both, steps = xp.tile(times, 2), 1e-3 * xp.concatenate([widths, -widths])
    rates = jax.vmap(correction)(both, steps) if is_traced(times) else xp.stack(list(map(correction, both, steps)))
    # The lesser of the two sides counts, since a jump may lie on one.
    corrections, dampings = (widths[:, None] * xp.nan_to_num(rates).reshape(2, -1, 2).min(0)).sum(0)
    return corrections / xp.maximum(dampings, 1)
