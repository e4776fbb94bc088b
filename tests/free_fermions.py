"""The exact solution of `transport(n, anisotropy=0)`. It shares only the bath's exponentials with the package.

After a Jordan–Wigner transformation the chain is quadratic in 2n Majorana operators w, and each end's σx is one of
them, up to the conserved parity. So M = ⟨w wᵀ⟩ obeys a closed linear equation.
"""

import numpy as np
import scipy.integrate
import scipy.linalg

import ro_jax as ro


def _generator(n):
    """dM/dt = KM + MKᵀ + source, where w[2j] and w[2j + 1] are σx and σy of site j behind their string."""
    h = np.zeros((2 * n, 2 * n))
    for j in range(n):
        h[2 * j + 1, 2 * j] = 1
        if j + 1 < n:
            h[2 * j + 1, 2 * j + 2] = h[2 * j + 3, 2 * j] = -0.5
    h -= h.T
    K, source = h.copy(), np.zeros((2 * n, 2 * n), complex)
    for index, T in ((0, 2), (2 * n - 1, 0.2)):
        a = np.eye(2 * n)[index]
        frequencies, modes = np.linalg.eigh(1j * h)
        filtered = a @ (modes * ro.Bath.drude_lorentz(0.05, 5, T).power_spectrum(frequencies) / 2) @ modes.conj().T
        K -= 4 * np.outer(a, filtered.real)
        source += 4j * (np.outer(a, filtered.imag) - np.outer(filtered.imag, a))
    return K, source


def magnetisations(n, ts):
    """⟨σz⟩ of shape (sites, times), from alternating spins. An infinite time is the steady state."""
    K, source = _generator(n)
    start = np.kron(np.diag((-1.0) ** np.arange(n)), [[0, 1j], [-1j, 0]])
    steady = scipy.linalg.solve_sylvester(K + 0j, K.T + 0j, -source)
    turns = [scipy.linalg.expm(K * t) if t < np.inf else 0 * K for t in ts]
    return np.array([np.diagonal(steady + U @ (start - steady) @ U.T, 1)[::2].imag for U in turns]).T


def free_ringing(n, ts):
    """⟨σz⟩ of the middle site of `ringing(n, free=True)`, from the fermions' correlation matrix."""
    h, off = (np.eye(n, k=1) + np.eye(n, k=-1)) / 2, 1 - np.eye(n)

    def change(t, C):
        C = C.reshape(n, n)
        return (-1j * (h @ C - C @ h) - 4 * (0.02 + 0.06 * np.sin(2 * t) * np.exp(-t / 20)) * off * C).ravel()

    start = np.diag(1.0 - np.arange(n) % 2).ravel() + 0j
    C = scipy.integrate.solve_ivp(change, ts[[0, -1]], start, t_eval=ts, rtol=1e-9, atol=1e-11).y
    return 2 * C[(n + 1) * (n // 2)].real - 1
