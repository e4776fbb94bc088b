"""A few levels, and oscillators."""

import math

import numpy as np
import scipy
import scipy.sparse

from .._checks import as_count
from .._numerics.types import Scalar
from ..equation.master import MasterEquation
from .base import DOWN, EXCITED, GROUND, ONE, SIGMA_X, SIGMA_Z, UP, Model, phase_covariant_rates, qubit_ket, save_times


def qutrit(kappa: Scalar = 2.0) -> Model:
    """Three levels, with raising, lowering and dephasing at the rates of `phase_covariant`.

    Examples:
        >>> ro.models.qutrit().eq
        MasterEquation(dim=3, channels=3)
    """
    up = np.eye(3, k=1)
    z = np.diag([1.0, 0, -1])
    channels = list(zip((up, up.T, z), phase_covariant_rates(kappa), strict=True))
    return Model(
        MasterEquation(None, channels, parameters=kappa), np.ones(3) / 3**0.5, save_times(), {"x": up + up.T, "z": z}
    )


def coupled_pair(kappa: Scalar = 2.0) -> Model:
    """Two qubits coupled by σz⊗σz/4, each with the channels of `phase_covariant`.

    Examples:
        >>> ro.models.coupled_pair().eq
        MasterEquation(dim=4, channels=6)
    """
    singles = list(zip((UP, DOWN, SIGMA_Z), phase_covariant_rates(kappa), strict=True))
    channels = [(np.kron(L, ONE), rate) for L, rate in singles] + [(np.kron(ONE, L), rate) for L, rate in singles]
    eq = MasterEquation(np.kron(SIGMA_Z, SIGMA_Z) / 4, channels, parameters=kappa)
    ket = qubit_ket(math.pi / 8)
    return Model(eq, np.kron(ket, ket), save_times(), {"x1": np.kron(SIGMA_X, ONE), "z1": np.kron(SIGMA_Z, ONE)})


def redfield_pair() -> Model:
    """Two qubits under a Redfield equation whose rate matrix has a negative eigenvalue.

    The parameters are those of Donvil and Menczel's QuTiP tutorial on `nm_mcsolve`.

    Examples:
        >>> ro.models.redfield_pair().eq.rates(0.0).shape
        (2, 2)
    """
    down = [np.kron(DOWN, ONE), np.kron(ONE, DOWN)]
    A = np.array([[3.25, 3.5 + 0.375j], [3.5 - 0.375j, 4.5]])
    H = np.sum([A[i, j] * down[j].T @ down[i] for i in range(2) for j in range(2)], axis=0)
    eq = MasterEquation.from_rate_matrix(H, down, [[0.5, 1.25 - 1j], [1.25 + 1j, 2]])
    observables = {"excited1": down[0].T @ down[0], "excited2": down[1].T @ down[1]}
    return Model(eq, np.kron(EXCITED, GROUND), np.linspace(0, 2.5, 26), observables)


def kerr(d: int = 32) -> Model:
    """A driven, damped Kerr oscillator of d levels, from a coherent state of amplitude 2.

    Examples:
        >>> ro.models.kerr(16).eq
        MasterEquation(dim=16, channels=2)
    """
    n = np.arange(as_count(d, "d", 2, 2**20), dtype=float)
    a = scipy.sparse.diags_array(np.sqrt(n[1:]), offsets=1, format="csr")
    H = scipy.sparse.diags_array(0.05 * n * (n - 1)) + a + a.T
    return Model(MasterEquation(H, [(a, 1.0), (a.T, 0.09)]), _coherent(n), save_times(), {"n": a.T @ a})


def kerr_cavity(d: int = 50) -> Model:
    """A driven Kerr cavity in a warm bath, with about 100 jumps a trajectory.

    H = 0.1 a†a + 0.025 a†²a² + 2(a + a†), with a at the rate 1.2 and a† at 0.2, from the vacuum. It is the benchmark of
    QuantumToolbox.jl (Mercurio et al., arXiv:2504.21440).

    Examples:
        >>> ro.models.kerr_cavity().eq
        MasterEquation(dim=50, channels=2)
    """
    n = np.arange(as_count(d, "d", 2, 2**20), dtype=float)
    a = scipy.sparse.diags_array(np.sqrt(n[1:]), offsets=1, format="csr")
    H = scipy.sparse.diags_array(0.1 * n + 0.025 * n * (n - 1)) + 2 * (a + a.T)
    return Model(MasterEquation(H, [(a, 1.2), (a.T, 0.2)]), 1.0 * (n == 0), np.linspace(0, 10, 100), {"n": a.T @ a})


def dispersive() -> Model:
    """A transmon b of 3 levels, far detuned from a driven cavity a of 10: fast phases, and few jumps.

    H = 60 b†b − 6 b†²b² + 5(a†b + b†a) + 0.4(a + a†), with a at the rate 1 and b at 0.01, from one excitation in b.

    Examples:
        >>> ro.models.dispersive().eq
        MasterEquation(dim=30, channels=2)
    """
    a, b = np.kron(np.diag(np.sqrt(np.arange(1, 10)), 1), np.eye(3)), np.kron(np.eye(10), np.diag([1, 2**0.5], 1))
    H = 60 * b.T @ b - 6 * b.T @ b.T @ b @ b + 5 * (a.T @ b + b.T @ a) + 0.4 * (a + a.T)
    return Model(
        MasterEquation(H, [(a, 1.0), (b, 0.01)]), np.eye(30)[1], np.linspace(0, 20, 101), {"transmon": b.T @ b}
    )


def _coherent(levels: np.ndarray) -> np.ndarray:
    """Of amplitude 2."""
    state = np.exp(levels * math.log(2) - scipy.special.gammaln(levels + 1) / 2)
    return state / np.linalg.norm(state)


def caldeira_leggett(d: int = 30) -> Model:
    """Quantum Brownian motion of an oscillator of d levels, whose rate matrix has a negative eigenvalue.

    H = a†a + 0.025 (xp + px), and the matrix on (x, p) is [[0.4, −0.05i], [0.05i, 0]]. It starts in a coherent
    state of amplitude 2.

    Examples:
        >>> ro.models.caldeira_leggett().eq
        MasterEquation(dim=30, channels=2)
    """
    n = np.arange(as_count(d, "d", 2, 2**12), dtype=float)
    a = np.diag(np.sqrt(n[1:]), 1)
    x = (a + a.T) / 2**0.5
    p = 1j * (a.T - a) / 2**0.5
    eq = MasterEquation.from_rate_matrix(np.diag(n) + 0.025 * (x @ p + p @ x), [x, p], [[0.4, -0.05j], [0.05j, 0]])
    return Model(eq, _coherent(n), np.linspace(0, 40, 41), {"n": np.diag(n)})
