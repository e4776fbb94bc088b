"""Steady states from the density matrix, where the rates lie far apart or make a mode grow."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from helpers import liouvillian

import ro_jax as ro

GHZ = 2 * np.pi * 5e9


def slow_decay(rate, U=None):
    """Level 0 decays to level 1, and level 2 keeps what it has."""
    U = np.eye(3) if U is None else U
    H, L, rho = np.diag([1, 0, 2.3]) * GHZ, np.outer([0, 1, 0], [1, 0, 0]), np.diag([0.012, 0.488, 0.5])
    H, L, rho, *levels = (U @ A @ U.conj().T for A in (H, L, rho, *map(np.diag, np.eye(3))))
    return ro.MasterEquation((H + H.conj().T) / 2, [(L, rate)]), rho, levels


@pytest.mark.parametrize("rate, seed", [(1e3, None), (1e5, None), (10, None), (1e3, 1), (1e7, 2)])
def test_a_slow_decay_beside_a_conserved_quantity_reaches_its_limit(rate, seed):
    eq, rho, levels = slow_decay(rate, seed and scipy.stats.unitary_group.rvs(3, random_state=seed))
    with pytest.warns(ro.AccuracyWarning, match="not unique"):
        steady = ro.steady_state(eq, rho, levels, ntraj=np.inf)
    np.testing.assert_allclose(steady.expect, [0, 0.5, 0.5], atol=1e-4 if seed else 1e-9)


def test_a_correlation_starts_from_that_limit_and_a_decay_within_rounding_is_refused():
    eq, rho, levels = slow_decay(1e3)
    with pytest.warns(ro.AccuracyWarning, match="not unique"):
        found = ro.correlation(eq, rho, [0], levels[1], levels[1], t=np.inf, ntraj=np.inf)
    assert found.expect[0] == pytest.approx(0.5, abs=1e-9)
    with pytest.raises(ro.IntegrationError, match="cannot be told from a conserved quantity"):
        ro.steady_state(*slow_decay(1e-3), ntraj=np.inf)


def oscillator(d, dephasing, frequency=1.0):
    a = np.diag(np.sqrt(np.arange(1.0, d)), 1)
    n = a.T @ a
    return ro.MasterEquation(frequency * n + 0.3 * (a + a.T), [(a, 1.0), (n, dephasing)]), np.eye(d)[0], [n]


@pytest.mark.parametrize("d, dephasing, frequency", [(8, -0.5, 1), (33, -0.2, 1), (90, -0.02, 1), (40, -0.05, 1e6)])
def test_a_growing_mode_is_refused_at_any_size(d, dephasing, frequency):
    """The coherence between the first and the last level grows at about −dephasing × d²/2 − d/2."""
    eq, state, (n,) = oscillator(d, dephasing, frequency)
    with pytest.raises(ValueError, match="unstable"):
        ro.steady_state(eq, state, n, ntraj=np.inf)
    with pytest.raises(ValueError, match="unstable"):
        ro.spectrum(eq, state, [0.0], n, n, ntraj=np.inf)


@pytest.mark.parametrize("frequency", [1, 1e4])
def test_a_negative_rate_that_makes_nothing_grow_is_not(frequency):
    small = oscillator(8, -0.01, frequency)[0]
    parts = (np.asarray(part(0.0)) for part in (small.hamiltonian, small.operators, small.rates))
    populations = scipy.linalg.null_space(liouvillian(*parts))[::9, 0]
    steady = ro.steady_state(*oscillator(40, -0.01, frequency), ntraj=np.inf)
    assert steady.expect[0] == pytest.approx((np.arange(8) @ populations / populations.sum()).real, rel=1e-4, abs=1e-12)
