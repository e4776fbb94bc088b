"""Redfield and TCL2 equations, against QuTiP, quadrature, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt
import scipy.integrate
from assertions import assert_within
from helpers import DOWN, PLUS, E, X, Z, differences, generator_of, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro

from_baths = ro.MasterEquation.from_baths
ENVIRONMENTS = {
    "drude_lorentz": qt.DrudeLorentzEnvironment(T=0.7, lam=0.05, gamma=2),
    "drude_lorentz_at_zero": qt.DrudeLorentzEnvironment(T=0, lam=0.05, gamma=2),
    "ohmic": qt.OhmicEnvironment(T=0.5, alpha=0.05, wc=3, s=1),
    "ohmic_at_zero": qt.OhmicEnvironment(T=0, alpha=0.05, wc=3, s=1),
    "underdamped": qt.UnderDampedEnvironment(T=0.5, lam=0.2, gamma=0.4, w0=1.2),
    "exponentials": qt.ExponentialBosonicEnvironment([0.1], [1.5], [-0.02], [1.5]),
}


def response_of(bath, gap, t=0.0, **options):
    """G(gap), read off the two channels of a qubit that couples through σx."""
    plus, minus = np.asarray(from_baths(gap * Z / 2, [(X, bath)], **options).operators(t))
    return (plus + minus)[0, 1] * (plus - minus)[1, 0] / 2


@pytest.mark.parametrize("name", ENVIRONMENTS)
@pytest.mark.parametrize("degenerate", [False, True])
def test_redfield_without_the_lamb_shift_is_brmesolve(name, degenerate):
    rng = np.random.default_rng(3)
    H = np.diag([0.0, 1, 1, 2]) if degenerate else 2 * random_matrix(rng, 4, True).real
    A, B, observable = (random_matrix(rng, 4, True).real for _ in range(3))
    L, ket, ts = random_matrix(rng, 4) / 5, random_ket(rng, 4), np.linspace(0, 8, 5)
    a_ops = [(qt.Qobj(A), ENVIRONMENTS[name]), (qt.Qobj(B), ENVIRONMENTS["ohmic"])]
    options = {"e_ops": [qt.Qobj(observable)], "sec_cutoff": -1, "options": {"atol": 1e-11, "rtol": 1e-10}}
    theirs = qt.brmesolve(qt.Qobj(H), qt.Qobj(ket), ts, a_ops, c_ops=[qt.Qobj(L)], **options)
    eq = from_baths(qt.Qobj(H), a_ops, lamb_shift=False, channels=[(L, 1)])
    np.testing.assert_allclose(ro.solve_master(eq, ket, ts, [observable]).expect, theirs.expect, atol=1e-7)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_the_generator_is_the_redfield_tensor_of_a_plain_spectrum(seed, d):
    """In any basis. QuTiP 5.3's own tensor depends on the basis once H or A is complex, so it gets a real one."""
    rng = np.random.default_rng(seed)
    H, A = random_matrix(rng, d, True).real, random_matrix(rng, d, True).real
    U = np.linalg.qr(random_matrix(rng, d))[0]

    def spectrum(w):
        return 0.3 * w if w > 0 else 0.0

    tensor = qt.bloch_redfield_tensor(qt.Qobj(H), [(qt.Qobj(A), spectrum)], sec_cutoff=-1, fock_basis=True)
    ours = generator_of(from_baths(U @ H @ U.conj().T, [(U @ A @ U.conj().T, spectrum)], lamb_shift=False), 0.0)
    turn = np.kron(U.conj(), U)
    np.testing.assert_allclose(turn.conj().T @ ours @ turn, tensor.full(), atol=1e-10)


@pytest.mark.parametrize("name", ["drude_lorentz", "drude_lorentz_at_zero", "ohmic", "ohmic_at_zero", "underdamped"])
def test_the_lamb_shift_is_the_principal_value_of_the_spectrum(name):
    S, gap = ENVIRONMENTS[name].power_spectrum, 0.9
    pieces = [(0, gap), (gap, 20), (20, np.inf)]
    value = sum(scipy.integrate.quad(lambda x: (S(gap - x) - S(gap + x)) / x, *ends)[0] for ends in pieces)
    assert response_of(ENVIRONMENTS[name], gap) == pytest.approx(S(gap) / 2 + 0.5j * value / np.pi, abs=1e-7)


def test_an_environment_of_a_correlation_function():
    bath = qt.BosonicEnvironment.from_correlation_function(lambda s: 0.1 * np.exp(-(s**2) - 1j * s), tMax=8)
    exact = scipy.integrate.quad(lambda s: 0.1 * np.exp(-(s**2) - 0.3j * s), 0, 1.5, complex_func=True)[0]
    assert response_of(bath, 0.7, 1.5, transient=True) == pytest.approx(exact, abs=1e-7)


def test_tcl2_is_exact_for_pure_dephasing():
    """At T = 0 an Ohmic bath leaves the coherence (1 + (ω_c t)²)^(−2α/π)."""
    ts = np.linspace(0, 5, 6)
    eq = from_baths(0 * Z, [(Z, ENVIRONMENTS["ohmic_at_zero"])], transient=True)
    np.testing.assert_allclose(
        ro.solve_master(eq, PLUS, ts, [X]).expect[0], (1 + 9 * ts**2) ** (-0.1 / np.pi), atol=1e-6
    )


@pytest.mark.slow
def test_a_warm_sub_ohmic_bath_has_a_transient_and_no_limit():
    bath = qt.OhmicEnvironment(T=0.5, alpha=0.05, wc=3, s=0.5)

    def exponent(w):
        return 4 / np.pi * bath.spectral_density(w) / np.tanh(w) * 2 * (np.sin(w) / w) ** 2

    coherence = ro.solve_master(from_baths(Z, [(Z, bath)], transient=True), PLUS, [0, 2]).rho[1, 0, 1]
    assert 2 * abs(coherence) == pytest.approx(np.exp(-scipy.integrate.quad(exponent, 0, 90, limit=200)[0]), abs=1e-4)
    with pytest.raises(ValueError, match="use transient=True"):
        from_baths(Z, [(Z, bath)])


SPIN_BOSON = {
    "warm": ((0.1, 1, 1), [0, 6, 18, 60], [1, -0.166344, -0.429566, -0.461371]),
    "cold": ((0.05, 0.5, 0.2), [0, 20, 60, 200], [1, -0.224465, -0.630456, -0.800834]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SPIN_BOSON)
def test_spin_boson_meets_its_references(case):
    parameters, ts, reference = SPIN_BOSON[case]
    eq = ro.models.spin_boson(*parameters).eq
    np.testing.assert_allclose(ro.solve_master(eq, E, ts, [Z]).expect[0], reference, atol=1e-4)
    run = ro.unravel(eq, E, ts, observables=[Z], ntraj=40_000, normalize=True)
    assert_within(run, [reference])
    assert run.stderr.max() < 0.01


@pytest.mark.parametrize(
    ("model", "ts", "observable", "reference", "tolerance"),
    [
        (ro.models.fmo, [0, 0.5, 1, 5, 10], "site3", [0, 0.104878, 0.206990, 0.591063, 0.674810], 1e-5),
        (ro.models.transport, [0, 5, 20, 50], "z1", [1, -0.675465, -0.181783, -0.303782], 1e-5),
    ],
)
def test_the_redfield_models_meet_their_references(model, ts, observable, reference, tolerance):
    model = model()
    solution = ro.solve_master(model.eq, model.state, ts, model.observables)
    np.testing.assert_allclose(solution.expect[observable], reference, atol=tolerance)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("transient", "bath"),
    [(False, None), (True, None), pytest.param(False, ENVIRONMENTS["underdamped"], marks=pytest.mark.slow)],
    ids=["redfield", "tcl2", "environment"],
)
def test_derivatives_at_a_degenerate_spectrum_match_finite_differences(transient, bath):
    rng = np.random.default_rng(5)
    V, A, weights = (random_matrix(rng, 3, True) for _ in range(3))

    def number(p):
        own = bath or ro.Bath.drude_lorentz(p[1], p[2], p[3])
        eq = from_baths(np.diag([0.0, 1, 1]) + p[0] * V, [(A, own)], transient=transient)
        plus, minus = eq.operators(0.8)
        return (plus @ weights @ plus.conj().T - minus @ weights @ minus.conj().T + eq.hamiltonian(0.8))[0, 1].real

    p = np.array([0.0, 0.3, 2, 0.5])
    # An environment has none of the last three parameters, and is fitted anew at each call.
    varied = 1 if bath else 4
    exact = differences(lambda q: number(np.append(q, p[varied:])), p[:varied], 1e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(number))(jnp.asarray(p)), np.pad(exact, (0, 4 - varied)), atol=1e-6)


@pytest.mark.slow
def test_the_weighted_mean_follows_a_state_that_is_not_positive():
    eq, ts = ro.models.spin_boson(0.05, 0.5, 0.2).eq, np.linspace(0, 200, 11)
    lowest = np.linalg.eigvalsh(ro.solve_master(eq, E, ts).rho)[:, 0]
    run = ro.unravel(eq, E, ts, ntraj=40_000, save_rho=True, normalize=True)
    assert lowest.min() < -0.04
    np.testing.assert_allclose(np.linalg.eigvalsh(run.rho)[:, 0], lowest, atol=0.015)
    assert ro.witness(eq, E, ts, ntraj=100_000).verdict == "unphysical"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda bath: from_baths([Z, (X, np.cos)], [(X, bath)], transient=True, lamb_shift=False),
            "`H` depends on time",
        ),
        (lambda bath: from_baths(Z, [(DOWN, bath)]), r"couplings\[0\]` must be Hermitian"),
        (lambda bath: from_baths(Z, [X]), "must be a pair"),
        (lambda bath: from_baths(Z, [(X, 0.1)]), "must be a `ro.Bath`"),
        (lambda bath: from_baths(Z, [(np.eye(3), bath)]), "to match the equation"),
        (lambda bath: from_baths(Z, [(X, lambda w: 0.1 * (w > 0))]), "does not fall off"),
        (lambda bath: from_baths(Z, [(Z, lambda w: w / np.expm1(w))], lamb_shift=False), "not finite at a transition"),
        (lambda bath: from_baths(Z, [(X, lambda w: 1j * w)], lamb_shift=False), "must be real"),
        (lambda bath: ro.Bath([1], [-1]), "positive real parts"),
        (lambda bath: ro.Bath([1, 2], [1]), "of one length"),
        (lambda bath: ro.Bath.drude_lorentz(0.1, 1, -1), "`T` must be at least 0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(ro.Bath([0.1], [1.0]))
