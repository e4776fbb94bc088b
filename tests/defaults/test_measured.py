"""Correlations, spectra and currents are right relative to their own size, and have error estimates of their own."""

import math

import numpy as np
import pytest
import qutip
import scipy.integrate
from helpers import DOWN, EXCITED, UP, E, G, X, Z, generator_of, liouvillian, random_matrix, stationary

import ro_jax as ro

pytestmark = pytest.mark.slow


def lowering(d):
    return np.diag(np.sqrt(np.arange(1.0, d)), 1)


@pytest.mark.parametrize("n", [1e-3, 1e-6, 1e-8])
def test_faint_light_is_bunched(n):
    a = lowering(6)
    eq, taus = ro.MasterEquation(None, [(a, 1 + n), (a.T, n)]), np.array([0, 1.0])
    G2 = ro.correlation(eq, np.eye(6)[1], taus, a.T @ a, a, a.T, t=math.inf, ntraj=math.inf)
    np.testing.assert_allclose(G2.expect / n**2, 1 + np.exp(-taus), rtol=1e-4)


def test_narrow_and_distant_lines():
    def line(omega, centre, width):
        return width / ((omega - centre) ** 2 + width**2)

    omegas = np.array([0, 1e-4, 49, 50, 50.0001, 300])
    narrow = ro.MasterEquation(25 * Z, [(UP, 1e-4), (DOWN, 1e-4)])
    np.testing.assert_allclose(
        ro.spectrum(narrow, G, omegas, UP, DOWN, ntraj=math.inf).expect, line(omegas, 50, 1e-4), 1e-5
    )
    first, second = np.kron(DOWN, np.eye(2)), np.kron(np.eye(2), DOWN)
    both = ro.MasterEquation(300 * second.T @ second, [(first, 1e-4), (first.T, 1e-4), (second, 5.0), (second.T, 5.0)])
    found = ro.spectrum(both, np.eye(4)[0], omegas, (first + second).T, first + second, ntraj=math.inf)
    np.testing.assert_allclose(found.expect, line(omegas, 0, 1e-4) + line(omegas, 300, 5), rtol=1e-5)


@pytest.mark.parametrize("d", [3, 20, 40])
def test_the_steady_state_and_the_spectrum_of_a_dense_equation(d):
    """The largest is solved by iteration."""
    rng = np.random.default_rng(d)
    H, A, B, L, M = (random_matrix(rng, d, hermitian=k == 0) for k in range(5))
    eq, start, omegas = ro.MasterEquation(3 * H, [(L, 1.0), (M, -0.1)]), np.eye(d)[0], np.array([-1, 0.5, 2])
    generator, one = liouvillian(3 * H, [L, M], [1, -0.1]), np.eye(d).ravel()
    rho = np.linalg.solve(generator + np.outer(one, one), one).reshape(d, d).T
    np.testing.assert_allclose(ro.steady_state(eq, start, [A], ntraj=math.inf).expect, np.trace(A @ rho), atol=1e-9)

    def half(omega, A, X):
        X = X - np.trace(X) * rho
        return A.ravel() @ np.linalg.solve(1j * omega * np.eye(d * d) - generator, X.ravel("F"))

    exact = [half(omega, A, B @ rho) + half(-omega, B, rho @ A) for omega in omegas]
    np.testing.assert_allclose(ro.spectrum(eq, start, omegas, A, B, ntraj=math.inf).expect, exact, atol=1e-8)


def test_an_exact_steady_state_is_saved_and_says_when_it_is_not_unique(tmp_path):
    eq = ro.MasterEquation(X + Z / 3, [(DOWN, 0.5), (Z, -0.05)])
    ro.save(tmp_path / "steady", ro.steady_state(eq, E, {"x": X}, ntraj=math.inf))
    assert ro.load(tmp_path / "steady").expect["x"] == pytest.approx(stationary(eq, [X])[0], abs=1e-10)
    with pytest.warns(ro.AccuracyWarning, match="not unique"):
        kept = ro.steady_state(ro.MasterEquation(Z, [(Z, 1.0)]), [0.6, 0.8], [EXCITED, X], ntraj=math.inf)
    np.testing.assert_allclose(kept.expect, [0.36, 0], atol=1e-6)
    unstable = ro.MasterEquation(X, [(DOWN, 0.1), (Z, -1.0)])
    assert np.linalg.eigvals(generator_of(unstable, 0.0)).real.max() > 1
    with pytest.raises(ValueError, match="unstable"):
        ro.steady_state(unstable, E, X, ntraj=math.inf)


def test_an_operator_of_odd_parity_is_refused_and_an_even_one_ignores_a_spectator():
    def on_leads(*fermions):
        lead = qutip.LorentzianEnvironment(T=1, mu=0, gamma=0.1, W=50)
        H = 0.4 * sum(c.T @ c for c in fermions)
        return ro.MasterEquation.from_baths(H, [(c, lead) for c in fermions], lamb_shift=False)

    first, second, options = np.kron(DOWN, np.eye(2)), np.kron(Z, DOWN), {"ntraj": math.inf}
    with pytest.raises(ValueError, match="fermionic"):
        ro.spectrum(on_leads(first, second), np.eye(4)[3], [0.4], first.T, first, **options)
    both = ro.spectrum(on_leads(first, second), np.eye(4)[3], [0, 0.1], first.T @ first, first.T @ first, **options)
    alone = ro.spectrum(on_leads(DOWN), G, [0, 0.1], EXCITED, EXCITED, **options)
    np.testing.assert_allclose(both.expect, alone.expect, rtol=1e-6)
    assert ro.spectrum(on_leads(DOWN), G, [0.4], UP, DOWN, **options).expect[0] == pytest.approx(16.05, abs=0.01)


@pytest.mark.unoptimised
def test_an_operator_that_needs_more_than_the_bond_is_reported():
    sites = ro.Sites([2] * 6)
    eq, down = (
        ro.MasterEquation(None, [(sites.op(DOWN, j), 1.0) for j in range(6)]),
        sum(sites.op(DOWN, j) for j in range(6)),
    )
    problem = eq, sites.product([E] * 6), [0, 0.05], sum(sites.op(UP, j) for j in range(6)), down
    with pytest.warns(ro.AccuracyWarning, match="truncation"):
        cut = ro.correlation(*problem, ntraj=16, bond=1)
    assert cut.truncation_error[0] >= abs(cut.expect[0] - 6) > 0.1
    whole = ro.correlation(*problem, ntraj=16, bond=2)
    assert whole.expect[0] == pytest.approx(6) and whole.truncation_error[0] < 1e-5


def test_a_current_that_turns_within_a_step():
    a, ket = lowering(4), qutip.coherent(4, 0.7)
    eq = ro.MasterEquation(8 * np.pi * a.T @ a, [(a, 0.02)])
    currents = ro.unravel(eq, ket, [0, 4, 8], ro.phi.Heterodyne([0]), ntraj=2000, save_currents=True).currents
    assert (abs(currents.mean(0)) < 4 * currents.std(0) / 2000**0.5).all()


@pytest.mark.unoptimised
def test_a_pulsed_measurement():
    """The two eigenstates get the same noise, and opposite signals."""
    eq = ro.MasterEquation(None, [(Z, lambda t: 0.002 * np.sin(3 * t) ** 8)])
    up, down = (ro.unravel(eq, ket, [0, 100], ro.phi.Homodyne({0: 0.0}), ntraj=2, save_currents=True) for ket in (E, G))
    signal = 2 * 0.002**0.5 * scipy.integrate.quad(lambda t: np.sin(3 * t) ** 4, 0, 100, limit=999)[0] / 100
    np.testing.assert_allclose((up.currents - down.currents) / 2, signal, rtol=1e-3)


def test_the_error_bar_allows_for_no_jump_that_cannot_happen():
    eq, phi = ro.MasterEquation(np.pi * X / 2, [(DOWN, 1.6e-4), (Z, 8e-5)]), ro.phi.Homodyne({0: 0.0, 1: 0.0})
    runs = [ro.unravel(eq, G, [0, 1], phi, np.outer(G, G), 1000, key) for key in range(200)]
    scatter = np.std([run.expect[0, 1] for run in runs], ddof=1)
    assert np.mean([run.stderr[0, 1] for run in runs]) == pytest.approx(scatter, rel=0.2)


class Cold(qutip.DrudeLorentzEnvironment):
    def power_spectrum(self, w, **options):
        return 0.3 * (np.asarray(w) > 0) + 0.01


@pytest.mark.parametrize(
    "coupling",
    [
        (qutip.sigmax(), Cold(T=1, lam=0.1, gamma=1)),
        (qutip.QobjEvo(qutip.sigmax()), qutip.coefficient(lambda t, w: 0.2 * t * (w > 0), args={"w": 0})),
    ],
    ids=["a subclass", "a spectrum in time"],
)
def test_an_environment_is_read_as_brmesolve_reads_it(coupling):
    H, start, ts = qutip.sigmaz() / 2, qutip.basis(2, 0), [0, 1, 3]
    exact = qutip.brmesolve(H, start, ts, [coupling], e_ops=[qutip.sigmaz()], sec_cutoff=-1).expect
    eq = ro.MasterEquation.from_baths(H, [coupling], lamb_shift=False)
    np.testing.assert_allclose(ro.solve_master(eq, start, ts, Z).expect, exact, atol=1e-4)


def test_a_spectrum_of_t_alone_is_refused():
    with pytest.raises(TypeError, match="which is the time"):
        ro.MasterEquation.from_baths(Z, [(X, lambda t: 0.1 * t)], lamb_shift=False)
