"""Whether negative rates make a mode of a constant equation grow. 𝓛ρ = 0 then has a solution that nothing reaches."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .._numerics.arrays.irregular import irregular
from ..errors import IntegrationError, Status
from .heisenberg import Adjoint

_DIAGONALISED = 32
"""Up to this dimension, all the eigenvalues of 𝓛 take a few seconds."""
_WEAK_DAMPING = 30
"""If ‖𝓛‖ is so many times the damping, its eigenvalues lie along a line, in which Arnoldi's method finds no end."""
_RESTARTS = 300
_STEPS = 8
"""Of one propagation. Their lengths differ, so that no frequency of H resonates with them."""
_TOLERANCE = 1e-6
"""The least growth in one propagation that counts."""


def has_growing_mode(adjoint: Adjoint, damping: float, size: float, apply: Callable[[np.ndarray], np.ndarray]) -> bool:
    """`apply` is 𝓛 on stacked matrices, and `size` bounds its norm."""
    d = len(adjoint.H)
    if d <= _DIAGONALISED:
        return bool(np.linalg.eigvals(adjoint.dense()).real.max() > 1e-9 * damping + 1e-13 * size)
    if size < _WEAK_DAMPING * damping:
        return _grows(_by_series(apply, 2 / size), d)
    # The splitting errs at second order in the step, so a growth that it has made up is gone at a shorter one.
    return all(_grows(_by_splitting(adjoint, step / damping), d) for step in (0.5, 0.125))


def _series(apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, h: float, order: int) -> np.ndarray:
    total = x
    for k in range(order, 0, -1):
        total = x + h / k * apply(total)
    return total


def _by_series(apply: Callable[[np.ndarray], np.ndarray], h: float) -> Callable[[np.ndarray], np.ndarray]:
    def propagated(x: np.ndarray) -> np.ndarray:
        for _ in range(_STEPS):
            x = _series(apply, x, h, 8)
        return x

    return propagated


def _by_splitting(adjoint: Adjoint, step: float) -> Callable[[np.ndarray], np.ndarray]:
    """In the eigenbasis of H, whose part is exact, so that the steps need only resolve the damping."""
    energies, V = np.linalg.eigh(adjoint.H)
    turned = Adjoint(*(V.conj().T @ part @ V for part in adjoint))

    def propagated(x: np.ndarray) -> np.ndarray:
        A = x.reshape(1, len(V), -1)
        for h in step * (1 + np.cos(np.arange(_STEPS) ** 2) / 2):
            half = np.exp(0.5j * h * (energies[:, None] - energies))
            A = half * _series(turned.dissipated, half * A, h, 3)
        return A.ravel()

    return propagated


def _grows(propagated: Callable[[np.ndarray], np.ndarray], d: int) -> bool:
    """By the largest eigenvalue of a propagator, apart from the one that the trace gives it."""
    one = np.eye(d).ravel()

    def traceless(x: np.ndarray) -> np.ndarray:
        x = propagated(x)
        return x - one * (one @ x) / d

    operator = scipy.sparse.linalg.LinearOperator((d * d,) * 2, traceless, dtype=complex)  # pyright: ignore[reportCallIssue]
    start = irregular(2, d * d).T @ [1, 1j]
    try:
        largest: Any = scipy.sparse.linalg.eigs(operator, 1, v0=start, tol=_TOLERANCE, maxiter=_RESTARTS)  # pyright: ignore[reportArgumentType]
    except scipy.sparse.linalg.ArpackNoConvergence as error:
        raise IntegrationError(
            f"at d = {d} it could not be told whether the negative rates make a mode grow, since many modes hardly "
            "decay. Use `solve_master` over a long, finite time.",
            Status.TOO_MANY_STEPS,
        ) from error
    return bool(abs(largest[0][0]) > 1 + _TOLERANCE)
