"""Correlations and spectra, against closed forms, QuTiP and SciPy."""

import math

import jax
import numpy as np
import pytest
import qutip as qt
import scipy.linalg
from assertions import assert_unbiased
from helpers import DOWN, EXCITED, PLUS, UP, E, G, X, Y, Z, differences, generator_of, oracle, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import decay, random_problem

import ro_jax as ro

RABI = 3.0
ATOM = ro.MasterEquation(RABI * X / 2, [(DOWN, 1.0)])
POPULATION = RABI**2 / (1 + 2 * RABI**2)
TAUS, OMEGAS = np.linspace(0, 4, 9), np.linspace(-5, 5, 11)


def assert_near(found, exact, floor=1e-9):
    for part in (np.real, np.imag):
        distance = abs(part(found.expect - exact)) / (part(found.stderr) + floor)
        assert distance.max() < 4, f"off by {distance.max():.1f} standard errors"


def mollow(w):
    lines = (w**2 + 1 / 4) * ((1 / 2 + RABI**2 - w**2) ** 2 + 9 * w**2 / 4)
    return RABI**2 * POPULATION * (w**2 + 1 + RABI**2 / 2) / lines


def antibunching(tau):
    mu = (RABI**2 - 1 / 16) ** 0.5
    return POPULATION**2 * (1 - np.exp(-3 * tau / 4) * (np.cos(mu * tau) + 3 / (4 * mu) * np.sin(mu * tau)))


def test_resonance_fluorescence_from_the_density_matrix():
    np.testing.assert_allclose(ro.spectrum(ATOM, G, OMEGAS, UP, DOWN, ntraj=math.inf).expect, mollow(OMEGAS), atol=1e-6)
    g = ro.correlation(ATOM, G, TAUS, EXCITED, DOWN, UP, t=math.inf, ntraj=math.inf)
    np.testing.assert_allclose(g.expect, antibunching(TAUS), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("target", [0.04, 0.01])
def test_the_mollow_triplet_is_sampled_saved_and_drawn(target, tmp_path):
    S = ro.spectrum(ATOM, G, OMEGAS, UP, DOWN, target_stderr=target)
    assert_near(S, mollow(OMEGAS))
    assert target / 2 < S.stderr.max() < 1.05 * target
    ro.save(tmp_path / "S.npz", S)
    loaded = ro.load(tmp_path / "S.npz")
    assert loaded.ntraj == S.ntraj and loaded.delay == S.delay and (loaded.stderr == S.stderr).all()
    np.testing.assert_array_equal(ro.plot.spectrum(loaded).lines[0].get_ydata(), S.expect)


@pytest.mark.slow
def test_a_weak_signal_that_rests_on_rare_jumps_has_honest_error_bars():
    """A quarter of this line comes from about three trajectories, and one run in four has none of them."""
    exact = qt.spectrum(0.05 * qt.sigmax(), [0.01], [qt.sigmam()], qt.sigmap(), qt.sigmam())
    eq = ro.MasterEquation(0.05 * X, [(DOWN, 1.0)])
    for key in range(8):
        S = ro.spectrum(eq, G, [0.01], UP, DOWN, key=key)
        assert abs(S.expect - exact) < 3 * S.stderr < 3 * exact


@pytest.mark.slow
def test_antibunching_is_sampled():
    g = ro.correlation(ATOM, G, TAUS, EXCITED, DOWN, UP, t=math.inf, ntraj=100_000)
    assert_near(g, antibunching(TAUS))
    assert abs(g.stderr).max() < 0.005 * POPULATION**2


@pytest.mark.slow
@pytest.mark.parametrize("ntraj", [math.inf, 4000])
def test_a_thermal_cavity(ntraj):
    a, n = qt.destroy(16), 0.4
    eq = ro.MasterEquation(2 * a.dag() * a, [(a, 1 + n), (a.dag(), n)])
    S = ro.spectrum(eq, qt.basis(16, 0), OMEGAS, a.dag(), a, ntraj=ntraj)
    assert_near(S, n / ((OMEGAS - 2) ** 2 + 1 / 4), floor=2.5e-6)
    g = ro.correlation(eq, qt.basis(16, 0), TAUS, a.dag() * a, a, a.dag(), math.inf, ntraj=ntraj)
    assert_near(g, n**2 * (1 + np.exp(-TAUS)), floor=2.5e-6)


@pytest.mark.slow
def test_a_redfield_equation_follows_qutip():
    H, a_ops = (qt.sigmaz() + qt.sigmax()) / 2, [(qt.sigmaz(), qt.DrudeLorentzEnvironment(T=0.5, lam=0.2, gamma=1))]
    tensor = qt.bloch_redfield_tensor(H, a_ops, sec_cutoff=-1, fock_basis=True)
    eq = ro.MasterEquation.from_baths(H, a_ops, lamb_shift=False)
    assert eq.rates(0.0).min() < 0
    g = ro.correlation(eq, E, TAUS, qt.sigmap(), qt.sigmaz(), t=math.inf, target_stderr=2e-3)
    assert_near(g, qt.correlation_2op_1t(tensor, None, TAUS, [], qt.sigmap(), qt.sigmaz()))


def regression(generator, state, t, taus, A, B, C):
    rho = oracle(generator, state, [0, t])[-1]
    return np.einsum("ij,tji->t", A, oracle(generator, B @ rho @ C, t + taus))


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_three_operators_under_random_equations_with_rates_of_both_signs(seed):
    eq, generator, ket, _ = random_problem(seed, 3)
    operators = [random_matrix(np.random.default_rng([seed, k]), 3) for k in range(3)]
    exact = regression(generator, ket, 0.7, TAUS / 3, *operators)
    np.testing.assert_allclose(
        ro.correlation(eq, ket, TAUS / 3, *operators, 0.7, ntraj=math.inf).expect, exact, atol=1e-6
    )
    assert_near(ro.correlation(eq, ket, TAUS / 3, *operators, 0.7, ntraj=20_000), exact)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_register_follows_the_density_matrix_and_a_chain_repeats_it():
    model, z = ro.models.noisy_ising(4), ro.Sites([2] * 4).op(Z, 2)

    def found(ntraj, **options):
        return ro.correlation(model.eq, model.state, TAUS[:4] / 2, z, z, t=0.25, ntraj=ntraj, **options)

    sampled = found(20_000, dt=0.125)
    assert_near(sampled, found(math.inf).expect)
    assert abs(sampled.stderr).max() < 0.005
    np.testing.assert_allclose(found(256, dt=0.125, bond=4).expect, found(256, dt=0.125).expect, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ntraj", [math.inf, 4000])
def test_a_fast_line_does_not_fold_into_the_window(ntraj):
    """With the first delays that are tried, it turns once from each to the next."""
    frequency = 2 * np.pi * 256 / 32
    eq = ro.MasterEquation(frequency * EXCITED, [(DOWN, 1.0), (UP, 1.0)])
    S = ro.spectrum(eq, G, OMEGAS, UP, DOWN, ntraj=ntraj, delay=32)
    assert_near(S, 1 / (1 + (OMEGAS - frequency) ** 2), floor=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ntraj", [math.inf, 10_000])
def test_two_unrelated_operators_have_a_complex_spectrum(ntraj):
    eq, A, B = ro.MasterEquation(X + Z / 2, [(DOWN, 1.0)]), Z, DOWN
    L = generator_of(eq, 0.0)
    rho = scipy.linalg.null_space(L).reshape(2, 2).T
    rho /= np.trace(rho)

    def side(later, start, w):
        start = start - np.trace(start) * rho
        return np.trace(later @ np.linalg.lstsq(1j * w * np.eye(4) - L, start.ravel("F"))[0].reshape(2, 2).T)

    exact = np.array([side(A, B @ rho, w) + side(B, rho @ A, -w) for w in OMEGAS + 0.1])
    assert_near(ro.spectrum(eq, G, OMEGAS + 0.1, A, B, ntraj=ntraj), exact, floor=1e-6)


@pytest.mark.slow
def test_a_slow_neighbour_that_the_operators_do_not_see_is_waited_for():
    one = np.eye(2)
    eq = ro.MasterEquation(np.kron(Z, Z), [(np.kron(DOWN, one), 1), (np.kron(UP, one), 1), (np.kron(one, DOWN), 0.01)])
    g = ro.correlation(eq, np.kron(E, E), TAUS, np.kron(UP, one), np.kron(DOWN, one), t=math.inf, ntraj=math.inf)
    np.testing.assert_allclose(g.expect, np.exp((-1 - 2j) * TAUS) / 2, atol=1e-6)


@pytest.mark.slow
def test_a_correlation_that_has_not_died_out_is_warned_of():
    with pytest.warns(ro.AccuracyWarning, match="not died out by the delay 1.5"):
        ro.spectrum(ATOM, G, OMEGAS, UP, DOWN, ntraj=2000, delay=1.5)


@pytest.mark.slow
def test_a_qubit_that_begins_entangled_with_its_bath():
    """The bath is one spin, and H = σz σz / 2. Both together evolve by a diagonal matrix."""
    ket = np.array([0.8, 0.1, 0.3j, 0.26**0.5])
    joint = np.outer(ket, ket.conj()).reshape(2, 2, 2, 2)
    ts, mean = np.linspace(0, 2, 5), 0
    for n in np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5:
        spin = np.tensordot(n, [X, Y, Z], 1)
        bath = np.einsum("ba,aibj->ij", (np.eye(2) + spin) / 4, joint)
        eq = dephased_by_a_spin(np.trace(Z @ bath).real / np.trace(bath).real)
        problem = eq, np.eye(2) / 2, ts, X, np.trace(bath) * (np.eye(2) + 3 * spin)
        part = ro.correlation(*problem, ntraj=math.inf).expect
        mean += part.real
    kets = np.exp(-0.5j * np.outer(ts, [1, -1, -1, 1])) * ket
    np.testing.assert_allclose(mean, np.einsum("ti,ij,tj->t", kets.conj(), np.kron(X, np.eye(2)), kets).real, atol=1e-6)
    sampled = ro.correlation(*problem, ntraj=400_000, dt=0.02)
    assert_near(sampled, part)
    assert abs(sampled.stderr).max() < 0.005


def dephased_by_a_spin(m):
    """The coherence goes as cos t − i m sin t, if the spin has ⟨σz⟩ = m."""

    def logarithmic_slope(t):
        return (-np.sin(t) - 1j * m * np.cos(t)) / (np.cos(t) - 1j * m * np.sin(t))

    return ro.MasterEquation(
        [Z, lambda t: -logarithmic_slope(t).imag / 2], [(Z, lambda t: -logarithmic_slope(t).real / 2)]
    )


def driven(p, ntraj, key=0, t=0.6):
    eq = ro.MasterEquation(p[0] * X, [(DOWN, p[1]), (Z, -0.1)])
    g = ro.correlation(eq, PLUS, [0, 0.8], UP, DOWN + p[2] * Z, t=t, ntraj=ntraj, key=key, dt=0.04)
    return g.expect[1].real + g.expect[1].imag


@pytest.mark.slow
def test_derivatives_at_a_given_time():
    p = np.array([0.9, 1.0, 0.3])
    exact = differences(lambda p: driven(p, math.inf), p)
    np.testing.assert_allclose(jax.grad(driven)(p, math.inf), exact, atol=1e-6)
    found = jax.jit(jax.vmap(lambda key: jax.grad(driven)(p, 20_000, key)))(np.arange(16))
    assert_unbiased(found, exact)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_derivatives_that_trajectories_lack_are_refused():
    with pytest.raises(ro.DerivativeError, match="too small"):
        jax.grad(driven)(np.array([0.9, 0.0, 0.3]), 1000)
    with pytest.raises(ro.DerivativeError, match="save time"):
        jax.grad(lambda t: driven([0.9, 1.0, 0.3], 1000, t=t))(0.6)


def on_chain(B):
    model, sites = ro.models.noisy_ising(4), ro.Sites([2] * 4)
    return ro.correlation(model.eq, model.state, [0], sites.op(Z, 0), B(sites), bond=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ro.correlation(ATOM, G, [-1, 0], UP, DOWN), "negative"),
        (lambda: ro.correlation(ATOM, G, TAUS, UP, DOWN, t=[0, 1]), "one time"),
        (lambda: ro.correlation(ATOM, G, TAUS, UP, np.eye(3)), "`B`"),
        (lambda: ro.correlation(ATOM, G, TAUS, UP, DOWN, [UP, np.sin]), "`C` must not depend on time"),
        (lambda: ro.correlation(ATOM, G, TAUS, UP, DOWN, burn_in=3), "t=math.inf"),
        (lambda: ro.correlation(decay(np.cos), G, TAUS, UP, DOWN, t=math.inf), "does not depend on time"),
        (lambda: jax.grad(lambda g: ro.spectrum(decay(g), G, [0], UP, DOWN).expect[0])(1.0), "finite `t`"),
        (lambda: ro.spectrum(ATOM, G, [[0, 1]], UP, DOWN), "`omegas`"),
        (lambda: ro.spectrum(ATOM, G, [0], UP, DOWN, ntraj=math.inf, bond=2), "`bond`"),
        (lambda: on_chain(lambda sites: sites.op(np.eye(4), (0, 2))), r"a term of `B` acts on the sites \[0, 2\]"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
