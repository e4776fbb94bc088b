"""`solve_master` keeps ρ a density matrix, or says that it cannot."""

import math

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from helpers import DOWN, EXCITED, PLUS, TS, E, X, Z, assert_within, decay, liouvillian, means, oracle, random_problem

import ro_jax as ro
from ro_jax.solvers.density_matrix import small


def caldeira_leggett(d=30):
    n = np.arange(d)
    a = np.diag(np.sqrt(n[1:]), 1)
    x, p = (a + a.T) / 2**0.5, 1j * (a.T - a) / 2**0.5
    parts = a.T @ a + 0.025 * (x @ p + p @ x), [x, p], np.array([[0.4, -0.05j], [0.05j, 0]])
    ket = np.exp(n * np.log(2) - scipy.special.gammaln(n + 1) / 2 - 2)
    generator = scipy.sparse.csr_array(liouvillian(*parts))
    rho = scipy.sparse.linalg.expm_multiply(generator, np.outer(ket, ket).ravel() + 0j, 0, 40, 9)[[0, 1, 4, 8]]
    return ro.MasterEquation.from_rate_matrix(*parts), ket, [0, 5, 20, 40], a.T @ a, rho[:, :: d + 1].real @ n


def test_rounding_does_not_grow_under_caldeira_leggett():
    eq, ket, ts, number, exact = caldeira_leggett()
    solution = ro.solve_master(eq, ket, ts, [number])
    np.testing.assert_allclose(solution.expect[0], exact, atol=1e-6)
    np.testing.assert_allclose(solution.rho, solution.rho.conj().swapaxes(1, 2), atol=1e-14)
    np.testing.assert_allclose(np.trace(solution.rho, axis1=1, axis2=2), 1, atol=1e-10)


@pytest.mark.slow
def test_trajectories_follow_caldeira_leggett():
    eq, ket, ts, number, exact = caldeira_leggett()
    assert_within(ro.unravel(eq, ket, ts, observables=[number], ntraj=500), [exact], floor=1e-8, bias=0.15)


@pytest.mark.parametrize("solver", ["SciPy", "Diffrax"])
def test_errors_that_negative_rates_amplify_are_reported(solver, monkeypatch):
    """The coherence falls to e⁻⁶⁰, below the rounding of the populations, and revives. A tenth of the rate is fine."""
    monkeypatch.setattr(small, "_MOST_WORK", np.inf if solver == "SciPy" else 0)
    ts = np.pi * TS
    with pytest.warns(ro.AccuracyWarning, match="may be wrong from t"):
        ro.solve_master(ro.MasterEquation(None, [(0.6 * Z + 0.8 * X, lambda t: 30 * np.cos(t))]), PLUS, ts, [X])
    mild = ro.solve_master(ro.MasterEquation(None, [(Z, lambda t: 3 * np.cos(t))]), PLUS, ts, [X])
    np.testing.assert_allclose(mild.expect[0], np.exp(-6 * np.sin(ts)), atol=1e-6)


def test_growth_is_reported():
    with pytest.warns(ro.AccuracyWarning, match="unstable or unphysical"):
        ro.solve_master(decay(-20), E, TS, [EXCITED])


def test_a_host_function_is_never_called_from_compiled_code(monkeypatch, compilations):
    monkeypatch.setattr(jax, "pure_callback", None)

    def final(size):
        return ro.solve_master(decay(lambda t: size * math.sin(t)), E, TS, [EXCITED]).expect[0, -1]

    final(1.0)
    compilations.clear()
    assert final(2.0) == pytest.approx(np.exp(2 * np.cos(1) - 2), abs=1e-9) and not compilations


@pytest.mark.parametrize("solver", ["SciPy", "Diffrax"])
def test_both_integrators_agree_with_an_oracle_and_hold_a_faint_population(solver, monkeypatch, compilations):
    monkeypatch.setattr(small, "_MOST_WORK", np.inf if solver == "SciPy" else 0)
    eq, generator, ket, observables = random_problem(0, 3)
    observables[1], ts = np.eye(3, k=1), np.array([0.2, 0.2, 0.3, 2])
    exact = oracle(generator, ket, ts[1:])[[0, 0, 1, 2]]
    solution = ro.solve_master(eq, ket, ts, observables)
    np.testing.assert_allclose(solution.rho, exact, atol=1e-7)
    np.testing.assert_allclose(solution.expect, means(exact, observables), atol=1e-7)
    warm = ro.MasterEquation(Z, [(DOWN, 1.0), (DOWN.T, 1e-12)])
    assert ro.solve_master(warm, [1, 0], [0, 60]).rho[1, 0, 0] == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert bool(compilations) == (solver == "Diffrax")
