"""What lasts a tiny part of a run still counts in every solver and analysis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from assertions import assert_within
from helpers import DOWN, EXCITED, E, G, X, Z
from shapes import driven_qubit

import ro_jax as ro

pytestmark = pytest.mark.slow

LONG = np.linspace(0, 5e5, 50)
PULSES = {
    "if": lambda t: 1.0 if 100 < t < 120 else 0.0,
    "numpy": lambda t: (t > 100) * (t < 120),
    "jax": lambda t: jnp.where(abs(t - 110) < 10, 1.0, 0.0),
    "a millionth": lambda t: 40.0 * (abs(t - 110.3) < 0.25),
    "smooth": lambda t: 20 / np.pi**0.5 * np.exp(-((t - 110) ** 2)),
}


@pytest.mark.parametrize("pulse", PULSES.values(), ids=PULSES)
def test_a_pulse_far_shorter_than_the_run(pulse):
    eq = driven_qubit(drive=(np.pi / 40 * X, pulse), channels=[(DOWN, 2e-6)])
    exact = np.exp(-2e-6 * (LONG - 110)) * (LONG > 0)
    np.testing.assert_allclose(ro.solve_master(eq, G, LONG, EXCITED).expect[0], exact, atol=1e-4)
    assert_within(ro.unravel(eq, G, LONG, None, EXCITED, 40_000), [exact])


def test_a_short_pulse_on_a_background_and_one_with_a_traced_height():
    def excited(height):
        eq = ro.MasterEquation([(X, lambda t: 1e-3 * jnp.cos(np.pi * t / 1000) + height * (abs(t - 700) < 5e-3))])
        return ro.solve_master(eq, G, [0, 1000], EXCITED).expect[0, 1]

    assert excited(100.0) == pytest.approx(np.sin(1) ** 2, abs=1e-5)
    with jax.enable_x64():
        assert jax.jit(excited)(100.0) == pytest.approx(np.sin(1) ** 2, abs=1e-5)


def test_a_function_that_is_zero_wherever_it_was_looked_at_is_warned_of():
    def excited(**options):
        eq = ro.MasterEquation([(X, lambda t: 1e8 * (0.4 < t < 0.4 + 1e-8))], **options)
        return ro.solve_master(eq, G, [0, 1], EXCITED).expect[0, 1]

    with pytest.warns(ro.AccuracyWarning, match="wherever it was looked at"):
        excited()
    assert excited(edges=[0.4, 0.4 + 1e-8]) == pytest.approx(np.sin(1) ** 2, abs=1e-5)


def test_a_level_that_is_swept_through_a_narrow_band():
    bath = X, lambda w: 1.0 * (abs(w - 5.003) < 0.004)
    eq = ro.MasterEquation.from_baths([(Z / 2, lambda t: 1 + 9 * t / 1000)], [bath], lamb_shift=False)
    assert ro.solve_master(eq, E, [0, 1000], EXCITED).expect[0, 1] == pytest.approx(np.exp(-8 / 9), abs=1e-4)


def time_ordered(H, A, c, nu, rho, ts):
    def change(t, y):
        rho, filtered = y.reshape(2, *A.shape)
        half = -1j * H(t) @ rho + filtered @ rho @ A - A @ filtered @ rho
        return np.ravel([half + half.conj().T, c * A - nu * filtered - 1j * (H(t) @ filtered - filtered @ H(t))])

    found = scipy.integrate.solve_ivp(
        change, (0, ts[-1]), np.ravel([rho, 0j * rho]), "DOP853", ts, rtol=1e-9, atol=1e-11
    )
    return found.y[: A.size].T.reshape(-1, *A.shape)


@pytest.mark.parametrize("c, nu", [(0.05, 0.5), (0.2 - 0.1j, 3 + 2j)])
def test_a_drive_faster_than_the_bath(c, nu):
    H, ts = [5 * Z, (X, lambda t: 2 * np.cos(10 * t))], np.array([0, 0.5, 1.5])
    exact = np.einsum("ij,tji", Z, time_ordered(lambda t: 5 * Z + 2 * np.cos(10 * t) * X, Z, c, nu, np.outer(G, G), ts))
    eq = ro.MasterEquation.from_baths(H, [(Z, ro.Bath([c], [nu]))], transient=True)
    np.testing.assert_allclose(ro.solve_master(eq, G, ts, Z).expect[0], exact.real, atol=1e-5)
    assert_within(ro.unravel(eq, G, ts, None, Z, 40_000), [exact.real])
    with pytest.warns(ro.AccuracyWarning, match="transient=True"):
        ro.solve_master(ro.MasterEquation.from_baths(H, [(Z, ro.Bath([c], [nu]))]), G, ts, Z)


def test_a_drive_slower_than_the_bath_gets_no_warning_and_needs_none():
    def drive(t):
        return 0.5 * np.sin(0.2 * t)

    ts, start = np.array([0, 10, 20.0]), np.outer(G, G)
    exact = np.einsum("ij,tji", Z, time_ordered(lambda t: Z + drive(t) * X, X, 0.2, 8, start, ts)).real
    eq = ro.MasterEquation.from_baths([Z, (X, drive)], [(X, ro.Bath([0.2], [8]))])
    np.testing.assert_allclose(ro.solve_master(eq, G, ts, Z).expect[0], exact, atol=1e-2)


def test_a_brief_loss_of_positivity():
    eq = ro.MasterEquation(None, [(DOWN, lambda t: 0.02 - 6 * (1 - 10 * t) * np.exp(-10 * t))])
    ts = np.linspace(0, 300, 31)
    report = ro.witness(eq, E, ts)
    assert report.verdict == "unphysical" and report.time < 0.1
    ((start, end),) = ro.divisibility(eq, ts).not_cp
    assert start == 0 and end == pytest.approx(0.0991, abs=1e-3)


def test_a_rate_that_dips_below_zero_between_the_scanned_times():
    eq = ro.MasterEquation(None, [(DOWN, lambda t: (t - 0.4321) ** 2 - 1e-8)])
    np.testing.assert_allclose(ro.divisibility(eq, [0, 1]).not_cp, [(0.432, 0.4322)], atol=1e-6)
