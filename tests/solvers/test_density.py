"""`solve_master` keeps ρ a density matrix, or says that it cannot."""

import math

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from assertions import assert_within
from helpers import DOWN, EXCITED, TS, E, X, Z, liouvillian, means, oracle, random_ket, random_matrix
from shapes import decay

import ro_jax as ro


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
    assert_within(ro.unravel(eq, ket, ts[:2], observables=[number], ntraj=9000), [exact[:2]], floor=1e-8)
    late = ro.unravel(eq, ket, ts, observables=[number], ntraj=256)
    assert (abs(late.expect[0] - exact) < 4 * late.stderr[0] + 1e-8).all()


def widened(A, d):
    """The same operator or ket, beside an idle system that makes d levels in all."""
    idle = d // len(A)
    return np.kron(A, np.eye(idle) if np.ndim(A) == 2 else np.full(idle, idle**-0.5))


def reduced(rho, d):
    idle = rho.shape[-1] // d
    return np.einsum("tiaja->tij", rho.reshape(-1, d, idle, d, idle))


LEVELS = {"SciPy": 3, "Diffrax": 144}
"""A small job is solved on the host, and a large one in compiled code."""


def test_growth_is_reported():
    with pytest.warns(ro.AccuracyWarning, match="unstable or unphysical"):
        ro.solve_master(decay(-20), E, TS, [EXCITED])


@pytest.mark.slow
def test_a_host_function_is_never_called_from_compiled_code(monkeypatch, compilations):
    callbacks, call_back = [], jax.pure_callback
    monkeypatch.setattr(
        jax, "pure_callback", lambda f, *args, **named: callbacks.append(f) or call_back(f, *args, **named)
    )
    d = LEVELS["Diffrax"]

    def final(size):
        eq = ro.MasterEquation(None, [(widened(DOWN, d), lambda t: size * math.sin(t))])
        return ro.solve_master(eq, widened(E, d), TS, [widened(EXCITED, d), widened(X, d)]).expect[0, -1]

    final(1.0)
    # Diffrax reports its errors through Equinox's callback.
    assert compilations and {f.__module__.partition(".")[0] for f in callbacks} == {"equinox"}
    compilations.clear()
    assert final(2.0) == pytest.approx(np.exp(2 * np.cos(1) - 2), abs=1e-9) and not compilations


@pytest.mark.slow
@pytest.mark.parametrize("d", LEVELS.values(), ids=LEVELS)
def test_both_integrators_agree_with_an_oracle_and_hold_a_faint_population(d, compilations):
    rng, ts = np.random.default_rng(0), np.array([0.2, 0.2, 0.3, 2])
    H0, H1, L, M, A = (random_matrix(rng, 3, hermitian=k < 2) for k in range(5))
    ket = random_ket(rng, 3)
    exact = oracle(lambda t: liouvillian(H0 + np.sin(3 * t) * H1, [L, M], [0.8, 0.4 * np.cos(3 * t)]), ket, ts[1:])
    H = [widened(H0, d), (widened(H1, d), lambda t: np.sin(3 * t))]
    eq = ro.MasterEquation(H, [(widened(L, d), 0.8), (widened(M, d), lambda t: 0.4 * np.cos(3 * t))])
    solution = ro.solve_master(eq, widened(ket, d), ts, [widened(A, d)], save_rho=True)
    np.testing.assert_allclose(reduced(solution.rho, 3), exact[[0, 0, 1, 2]], atol=1e-7)
    np.testing.assert_allclose(solution.expect, means(exact[[0, 0, 1, 2]], [A]), atol=1e-7)
    warm = ro.MasterEquation(widened(Z, d), [(widened(DOWN, d), 1.0), (widened(DOWN.T, d), 1e-12)])
    faint = reduced(ro.solve_master(warm, widened(E, d), [0, 60], save_rho=True).rho, 2)[1, 0, 0]
    assert faint == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert bool(compilations) == (d == LEVELS["Diffrax"])
