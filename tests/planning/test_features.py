"""Pulses, jumps and singularities that nobody declared, in every solver, each against a closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from assertions import assert_within
from helpers import DOWN, EXCITED, PLUS, TS, E, G, X, Z, liouvillian, oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import decay, driven_qubit, population

import ro_jax as ro

LONG = [0, 300, 700, 1000]


def pulse(t, area=np.pi / 2, xp=np):
    """Flat-topped, of height 1, from t = 530."""
    return (xp.tanh((t - 530) / 0.05) - xp.tanh((t - 530 - area) / 0.05)) / 2


def check_both(eq, state, ts, exact, atol=1e-7, **options):
    run = population(eq, state, ts, **options)
    assert_within(run, [exact], floor=5e-4)
    assert run.stderr.max() < 2e-3
    solution = ro.solve_master(eq, state, ts, [EXCITED], precision=options.get("precision"))
    np.testing.assert_allclose(solution.expect[0], exact, atol=atol)
    return run


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(0.001, 0.99), st.floats(-4, -1), st.floats(-3, 3))
def test_any_pulse_of_a_ten_thousandth_of_the_run_is_found_and_integrated(start, log_width, background):
    def integral(rate):
        return -np.log(ro.solve_master(decay(rate), E, [0, 1], EXCITED).expect[0, 1])

    end = min(start + 10**log_width, 0.999)
    box = integral(lambda t: 3 + background * np.sin(9 * t) + (start <= t) * (t < end))
    assert box == pytest.approx(3 + background * (1 - np.cos(9)) / 9 + end - start, abs=1e-6)
    width = 10**log_width / 4
    area = np.pi**0.5 / 2 * (scipy.special.erf((1 - start) / width) + scipy.special.erf(start / width))
    assert integral(lambda t: np.exp(-(((t - start) / width) ** 2)) / width) == pytest.approx(area, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "eq, state, last",
    [
        (lambda: driven_qubit(drive=(X, pulse)), G, 1),
        (lambda: ro.MasterEquation(lambda t: pulse(t, xp=jnp) * X), G, 1),
        (lambda: decay(pulse), E, np.exp(-np.pi / 2)),
        (lambda: ro.MasterEquation(None, [(lambda t: np.sqrt(abs(pulse(t))) * DOWN, 1)]), E, np.exp(-np.pi / 2)),
    ],
    ids=["H", "a matrix function", "a rate", "an operator"],
)
def test_a_short_pulse_in_a_long_run(eq, state, last):
    assert check_both(eq(), state, LONG, [state[0], state[0], last, last]).provenance["steps"] < 3000


def test_a_pulse_that_covers_a_save_time_is_found_however_short():
    eq = driven_qubit(drive=(X, lambda t: np.pi / 2 * 1e6 if abs(t - 700) < 5e-7 else 0.0))
    check_both(eq, G, LONG, [0, 0, 0.5, 1], atol=1e-6, ntraj=2)


@pytest.mark.slow
def test_a_given_step_stays_even_unless_a_pulse_needs_shorter_ones():
    assert population(decay(np.cos), dt=1 / 30).provenance["steps"] == 30
    eq = driven_qubit(Z, (X, pulse))
    exact = oracle(lambda t: liouvillian(Z + pulse(t) * X, [], []), G, [529, 534])[-1, 0, 0].real
    run = check_both(eq, G, LONG, [0, 0, exact, exact], dt=2.0, ntraj=2)
    assert run.dt == 2


@pytest.mark.slow
def test_the_reported_step_repeats_an_uneven_run_and_half_of_it_halves_every_step():
    eq = decay(pulse)
    run = population(eq, ts=LONG, ntraj=4096)
    np.testing.assert_array_equal(population(eq, ts=LONG, dt=run.dt, ntraj=4096).expect, run.expect)
    assert population(eq, ts=LONG, dt=run.dt / 2, ntraj=2).provenance["steps"] > 1.6 * run.provenance["steps"]


@pytest.mark.slow
def test_a_square_wave_takes_the_steps_of_the_declared_form():
    def wave(t):
        return 1.0 if t % 1 < 0.5 else -1.0

    ts = [0, 7, 13, 20]
    halves = [scipy.linalg.expm(liouvillian(Z + sign * X, [DOWN], [0.1]) / 2) for sign in (1, -1)]
    exact = [(np.linalg.matrix_power(halves[1] @ halves[0], n) @ [0, 0, 0, 1])[0].real for n in ts]
    found = check_both(driven_qubit(Z, (X, wave), [(DOWN, 0.1)]), G, ts, exact)
    declared = population(driven_qubit(Z, (X, wave), [(DOWN, 0.1)], edges=np.arange(41) / 2), G, ts, ntraj=2)
    assert found.provenance["steps"] == declared.provenance["steps"]


def test_a_drive_switched_on_by_if_is_within_the_step_error():
    run = population(driven_qubit(drive=(X, lambda t: 3.0 if t > 0.4321 else 0.0)), G, ntraj=2)
    np.testing.assert_allclose(run.expect[0], np.sin(3 * np.maximum(TS - 0.4321, 0)) ** 2, atol=1e-12)


@pytest.mark.slow
def test_steps_follow_an_operator_that_is_fast_only_for_a_while():
    """Each of the three quanta is lost on its own, so ⟨n⟩ = 3 exp(−∫49 exp(−t²/8) dt)."""
    a = np.diag(np.sqrt([1, 2, 3]), 1)
    ts = np.array([0, 0.01, 0.03, 80])
    eq = ro.MasterEquation(a.T @ a, [([(a, lambda t: 7 * np.exp(-(t**2) / 16))], 1)])
    run = ro.unravel(eq, np.eye(4)[3], ts, observables=[a.T @ a], ntraj=4000)
    assert run.provenance["steps"] <= 5000 and run.step_error < 5e-4
    assert_within(run, [3 * np.exp(-49 * (2 * np.pi) ** 0.5 * scipy.special.erf(ts / 8**0.5))])


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel, integral",
    [
        ((DOWN, lambda t: 0.5 / np.sqrt(t)), np.sqrt),
        ((DOWN, lambda t: 0.1 * t**-0.9), lambda t: t**0.1),
        ((DOWN, lambda t: 0.5 / math.sqrt(abs(t - 1.3))), lambda t: 1.3**0.5 + np.sign(t - 1.3) * abs(t - 1.3) ** 0.5),
        ((DOWN, lambda t: 0.25 / (4 - t) ** 0.75), lambda t: 4**0.25 - (4 - t) ** 0.25),
        ((DOWN, lambda t: -math.log(t / 4) / 4), lambda t: (t - scipy.special.xlogy(t, t / 4)) / 4),
        (([(DOWN, lambda t: 0.2**0.5 * t**-0.4)], 1), lambda t: t**0.2),
    ],
    ids=["root", "steep", "inside", "at the end", "logarithm", "in the operator"],
)
def test_an_integrable_singularity(channel, integral):
    ts = np.array([0, 1, 2, 4.0])
    check_both(ro.MasterEquation(None, [channel]), E, ts, np.exp(-integral(ts)), atol=1e-5)


@pytest.mark.parametrize(
    "channel",
    [
        (DOWN, lambda t: 1e-3 / t),
        (DOWN, lambda t: 1 / (t - 0.4) ** 2),
        (DOWN, lambda t: -1 / (t * np.log(t / 2))),
        ([(DOWN, lambda t: t**-0.5)], 1),
    ],
)
@pytest.mark.parametrize("solver", [ro.unravel, ro.solve_master, ro.learn])
def test_a_singularity_that_is_not_integrable_is_refused(channel, solver):
    with pytest.raises(ro.IntegrationError, match=r"channels\[0\]\S*` diverges at t = 0"):
        solver(ro.MasterEquation(None, [channel]), E, TS)


def test_a_removable_singularity_is_no_fault():
    check_both(
        decay(lambda t: math.sin(t - 1 / 3) / (t - 1 / 3)),
        E,
        TS,
        np.exp(-scipy.special.sici(TS - 1 / 3)[0] - scipy.special.sici(1 / 3)[0]),
    )


@pytest.mark.slow
def test_single_precision_finds_a_pulse_and_a_singularity():
    options = {"atol": 2e-4, "precision": "single"}
    check_both(decay(lambda t: pulse(t, xp=jnp)), E, LONG, np.exp([0, 0, -np.pi / 2, -np.pi / 2]), **options)
    check_both(decay(lambda t: 0.5 / jnp.sqrt(t)), E, TS, np.exp(-(TS**0.5)), **options)


def test_reverse_jumps_and_divisibility_see_a_pulse():
    eq = decay(lambda t: pulse(t, 1.0) - 0.5 * pulse(t - 100, 1.0))
    run = population(eq, ts=[0, 600, 700, 1000], phi=ro.phi.Zero(), ntraj=math.inf, negative_rates="reverse")
    np.testing.assert_allclose(run.expect[0], np.exp([0, -1, -0.5, -0.5]), atol=1e-4)
    ((start, end),) = ro.divisibility(eq, [0, 1000]).not_cp
    assert 629 < start < 630 and 631 < end < 632


@pytest.mark.slow
def test_learning_sees_a_pulse():
    """From the equator, W's mass under dephasing is the integral of the negative rate."""
    fit = ro.learn(ro.MasterEquation(None, [(Z, lambda t: 2 * pulse(t, 0.2) - pulse(t - 9, 0.2))]), PLUS, LONG, steps=0)
    assert fit.before == pytest.approx(0.2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.x64
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["grad", "jit of grad"])
def test_gradients_see_a_pulse_and_a_switch(transform):
    def final(size, solver, **options):
        eq = ro.MasterEquation([(X, lambda t: size * (pulse(t, 1.0, jnp) + jnp.where(t > 999.7, 1.0, 0.0)))])
        return solver(eq, G, LONG, observables=[EXCITED], **options).expect[0, -1]

    for solver, options in ((ro.solve_master, {}), (ro.unravel, {"ntraj": 2})):
        value, slope = transform(jax.value_and_grad(lambda size: final(size, solver, **options)))(0.5)  # noqa: B023
        np.testing.assert_allclose([value, slope], [np.sin(0.65) ** 2, 1.3 * np.sin(1.3)], atol=1e-4)


@pytest.mark.slow
def test_noise_that_cannot_be_resolved_is_reported():
    rng = np.random.default_rng(0)
    with pytest.warns(ro.AccuracyWarning, match="could not be resolved in time"):
        ro.divisibility(decay(lambda t: 1 + rng.random(np.shape(t))), [0, 1])
