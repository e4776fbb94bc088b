"""Every way to give a bath means what it means one frequency at a time, and a fit is right or says how wrong."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt
import scipy.integrate
import scipy.interpolate
import scipy.special
from helpers import E, X, Y, Z, generator_of, liouvillian
from qutip.core._brtools import SpectraCoefficient

import ro_jax as ro

from_baths = ro.MasterEquation.from_baths
Environment = qt.BosonicEnvironment
H = Z / 2 + 0.3 * X
MODES = np.array([0.5, 1.1, 2.0])


def response_of(bath, gap=1.0, t=0.0, **options):
    """G(gap), read off the two channels of a qubit that couples through σx."""
    plus, minus = from_baths(gap * (Z / 2), [(X.copy(), bath)], **options).operators(t)
    return (plus + minus)[0, 1] * (plus - minus)[1, 0] / 2


def generator(bath, H=H, A=X, **options):
    return generator_of(from_baths(H, [(A, bath)], **{"lamb_shift": False} | options), 0.0)


def tensor(spectrum, H=H, A=X):
    return qt.bloch_redfield_tensor(qt.Qobj(H), [(qt.Qobj(A), spectrum)], sec_cutoff=-1, fock_basis=True).full()


def ohmic(w):
    return 0.2 * w * np.exp(-abs(w) / 2) * (w > 0)


@pytest.mark.parametrize("d", [2, 3, 7])
@pytest.mark.parametrize(
    "spectrum",
    [
        lambda w: 0.2 * w if np.all(w > 0) else 0 * w,
        lambda w: 0 * w if np.any(w < 0) else 0.2 * w,
        lambda w: 0 * w + np.sum(0.1 / (1 + (w - MODES) ** 2)),
        lambda w: w**2 / (1 + np.linalg.norm(w)),
        lambda w: np.exp(w - np.max(w)) * (w > 0),
        lambda w: w**2 * np.size(w),
        lambda w: jnp.where(jnp.all(w > 0), w, 0),
    ],
)
def test_a_spectrum_that_is_written_for_one_frequency(spectrum, d):
    rng = np.random.default_rng(d)
    system, A = (M + M.T for M in rng.normal(size=(2, d, d)))
    with jax.enable_x64():
        exact = tensor(lambda w: float(spectrum(w)), system, A)
    np.testing.assert_allclose(generator(spectrum, system, A), exact, atol=1e-9)
    if d == 3:
        np.testing.assert_allclose(generator(Environment.from_power_spectrum(spectrum), system, A), exact, atol=1e-9)


def test_a_spectrum_that_is_written_for_arrays_alone():
    def spectrum(w):
        values = np.zeros(len(w))
        values[w > 0] = ohmic(w[w > 0])
        return values

    np.testing.assert_allclose(generator(spectrum), tensor(ohmic), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        lambda t: 1 + 0 * t + (500 if np.all(abs(t - 0.613) < 1e-3) else 0),
        lambda t: 1 + 0 * np.cos(t) + 500 * np.prod(np.asarray(abs(t - 0.613) < 1e-3)),
        lambda t: scipy.interpolate.CubicSpline([0, 1], [1, 1])(t) + 500 * np.min(abs(t - 0.613) < 1e-3),
    ],
)
def test_a_rate_that_is_written_for_one_time(rate):
    """Its pulse, of area 1, is too short for any few samples to meet."""
    eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], rate)])
    assert ro.solve_master(eq, E, [0, 1]).rho[1, 0, 0] == pytest.approx(np.exp(-2), abs=1e-6)


GRID = np.linspace(-3, 3, 601)


@pytest.mark.parametrize(
    "spectrum",
    [
        "eta * w * exp(-abs(w) / 2) * (w > 0)",
        qt.coefficient("0.2 * w * exp(-abs(w) / 2) * (w > 0)", args={"w": 0}),
        qt.coefficient(lambda t, w: ohmic(w), args={"w": 0}),
        qt.coefficient(ohmic(GRID), tlist=GRID),
        SpectraCoefficient(qt.coefficient(ohmic)),
        lambda t, w, eta: 5 * eta * ohmic(w),
        lambda t, args: 5 * args["eta"] * ohmic(args["w"]),
        lambda w, eta: 5 * eta * ohmic(w),
        scipy.interpolate.CubicSpline(GRID, ohmic(GRID)),
        ro.Tabulated(GRID, ohmic(GRID)),
    ],
)
def test_the_spellings_of_brmesolve(spectrum):
    np.testing.assert_allclose(generator(spectrum, args={"eta": 0.2}), tensor(ohmic), atol=1e-8)


@pytest.mark.parametrize(
    "spectrum",
    [
        "0.5*exp(-t)*(w>0)",
        "(t > 4) * (t < 4.1) * w",
        qt.coefficient("0.5*exp(-t)*(w>0)", args={"w": 0}),
        SpectraCoefficient(qt.coefficient(ohmic), qt.coefficient(lambda t: 1.0 + (t > 2e-9))),
        lambda t, w: ohmic(w) * (1 + 1e-3 * np.sin(t)),
        lambda w, t: ohmic(w) * t,
    ],
)
def test_a_spectrum_with_t_in_it_is_refused_by_name(spectrum):
    with pytest.raises(ValueError, match=r"couplings\[0\]` depends on the time t"):
        generator(spectrum)


@pytest.mark.parametrize(
    "amplitudes, exponents, end",
    [
        ([1, 0.002], [100, 0.02], 1000),
        pytest.param([30, 1j, 1e-4], [1e4, 3 + 20j, 0.01 + 0.9j], 2500, marks=pytest.mark.slow),
    ],
)
def test_a_bath_with_several_time_scales(amplitudes, exponents, end):
    a, nu = np.array(amplitudes), np.array(exponents)
    bath = Environment.from_correlation_function(lambda s: np.exp(-np.multiply.outer(s, nu)) @ a, tMax=end)
    assert response_of(bath) == pytest.approx((a / (nu - 1j)).sum(), rel=1e-6)


@pytest.mark.slow
def test_a_correlation_function_far_shorter_than_its_range():
    bath = Environment.from_correlation_function(lambda s: np.exp(-(s**2)), tMax=1e4)
    assert response_of(bath) == pytest.approx(np.pi**0.5 / 2 * scipy.special.wofz(0.5), rel=1e-4)


@pytest.mark.slow
def test_the_warning_of_a_poor_fit_states_the_error_of_the_rates():
    """A triangle that is cut off has a kink and a jump, and no sum of exponentials follows those."""
    bath = Environment.from_correlation_function(lambda s: 1 - s / 4, tMax=3)
    exact = scipy.integrate.quad(lambda s: (1 - s / 4) * np.cos(s), 0, 3)[0]
    with pytest.warns(ro.AccuracyWarning, match="its rates by") as caught:
        rate = float(response_of(bath).real)
    stated = float(re.search(r"its rates by ([\d.e+-]*\d)", str(caught[0].message))[1])
    assert stated == pytest.approx(abs(rate / exact - 1), rel=0.06)


@pytest.mark.slow
def test_a_line_narrower_than_the_grid_of_the_fit_is_reported():
    def spectrum(w):
        return ohmic(w) + 5 * np.exp(-(((w - 1.00003) / 4e-6) ** 2))

    with pytest.warns(ro.AccuracyWarning, match="its Lamb shift by"):
        response_of(spectrum)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 0.01])
def test_a_tabulated_bath_is_its_function_and_zero_beyond(first):
    function, w = qt.OhmicEnvironment(T=0.5, alpha=0.05, wc=2, s=1), np.linspace(first, 40, 4001)
    both = np.linspace(-10, 40, 5001)
    exact = generator(function, lamb_shift=True)
    for table in (
        Environment.from_spectral_density(function.spectral_density(w), w, T=0.5),
        Environment.from_power_spectrum(function.power_spectrum(both), both),
    ):
        np.testing.assert_allclose(generator(table, lamb_shift=True), exact, atol=2e-4 if first else 2e-6)
        assert response_of(table, 50.0, lamb_shift=False) == 0


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("unit", [3e10, 1e-9])
@pytest.mark.parametrize("transient", [False, True])
def test_units_under_jit(unit, transient, double):
    def scaled(gap, unit):
        bath = qt.OhmicEnvironment(T=0.5 * unit, alpha=0.05, wc=3 * unit, s=1)
        return response_of(bath, gap * unit, 0.7 / unit, transient=transient) / unit

    exact = complex(scaled(0.9, 1.0))
    with jax.enable_x64(double):
        assert complex(jax.jit(lambda gap: scaled(gap, unit))(0.9)) == pytest.approx(
            exact, rel=1e-6 if double else 1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("unit", [3e10, 1e-9])
def test_units_without_a_hamiltonian(unit):
    eq = from_baths(0 * Z, [(Z, qt.OhmicEnvironment(T=0, alpha=0.05, wc=3 * unit, s=1))], transient=True)
    coherence = ro.solve_master(eq, np.ones(2) / 2**0.5, [0, 2 / unit], [X]).expect[0, 1]
    assert coherence == pytest.approx(37 ** (-0.1 / np.pi), abs=1e-6)


def test_white_noise_on_a_complex_operator_is_its_lindblad_equation():
    A = (X + Y) / 2**0.5
    np.testing.assert_allclose(generator(lambda w: 0.3, Z / 2, A), liouvillian(Z / 2, [A], [0.3]), atol=1e-12)


def test_rounding_in_a_liouvillian_is_accepted_and_a_true_loss_is_not():
    from qutip import piqs

    superoperator = piqs.Dicke(3, emission=1).liouvillian()
    rho, jz = piqs.excited(3), piqs.jspin(3, "z")
    solution = ro.solve_master(ro.MasterEquation.from_liouvillian(superoperator), rho, [0, 1], [jz])
    assert solution.expect[0, 1] == pytest.approx(3 * np.exp(-1) - 1.5, abs=1e-6)
    leaking = liouvillian(np.pi * 1e7 * X, [Z], [1.0]) - np.diag([1, 0.5, 0.5, 0])
    with pytest.raises(ValueError, match="does not preserve the trace"):
        ro.MasterEquation.from_liouvillian(leaking)
