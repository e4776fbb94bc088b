"""Homodyne and heterodyne detection, against closed forms."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from assertions import assert_within
from helpers import DOWN, PLUS, E, G, X, Y, Z, means, oracle
from shapes import decay, random_problem

import ro_jax as ro

Homodyne, Heterodyne = ro.phi.Homodyne, ro.phi.Heterodyne


def distance(samples, exact):
    return abs(samples.mean(0) - exact) / (samples.std(0) / len(samples) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("efficiency", [1, 0.4])
def test_the_currents_of_resonance_fluorescence(efficiency):
    """⟨σx⟩ decays freely, so the first current has one exponential in its autocorrelation. The second sees −⟨σy⟩."""
    eq, ts = ro.MasterEquation(X / 2, [(DOWN, 0.5), (DOWN, 0.5)]), np.arange(9.0)
    steady = (np.eye(2) + 2 * Y / 3 - Z / 3) / 2
    run = ro.unravel(
        eq, steady, ts, Homodyne({0: 0, 1: np.pi / 2}, efficiency), ntraj=100_000, save_currents=True, dt=0.1
    )
    x, y = run.currents.swapaxes(0, 1)
    assert distance(y.mean(1), -((efficiency / 2) ** 0.5) * 2 / 3) < 4 and distance(x.mean(1), 0) < 4
    height = efficiency / 3
    for lag in (1, 2):
        assert distance((x[:, lag:] * x[:, :-lag]).mean(1), height * np.exp(-lag / 2) * (4 * np.sinh(1 / 4)) ** 2) < 4
    assert distance((x**2).mean(1), 1 + height * 8 * (np.exp(-1 / 2) - 1 / 2)) < 4


@pytest.mark.slow
@pytest.mark.parametrize("efficiency", [1, 0.4])
def test_the_histogram_of_a_readout(efficiency, tmp_path):
    eq, ts = ro.MasterEquation(Z, [(Z, 0.1), (DOWN, 0.0)]), np.arange(9.0)
    start = np.array([[0.3, 0.2j], [-0.2j, 0.7]])
    run = ro.unravel(eq, start, ts, Homodyne({0: 0, 1: 0}, efficiency), ntraj=100_000, save_currents=True, dt=0.1)
    up, down = (scipy.stats.norm(sign * 2 * (0.1 * efficiency) ** 0.5, 8**-0.5) for sign in (1, -1))
    assert scipy.stats.kstest(run.currents[:, 0].mean(1), lambda i: 0.3 * up.cdf(i) + 0.7 * down.cdf(i)).pvalue > 1e-3
    ro.save(tmp_path / "run.npz", run)
    np.testing.assert_array_equal(ro.load(tmp_path / "run.npz").currents, run.currents)


@pytest.mark.slow
def test_a_channel_diffuses_beside_one_whose_rate_changes_sign():
    eq, generator, ket, observables = random_problem(1, 3)
    ts = np.linspace(0, 1.5, 4)
    run = ro.unravel(eq, ket, ts, Heterodyne([0], 0.7), observables, 30_000)
    assert_within(run, means(oracle(generator, ket, ts), observables))
    assert run.negative_mass[-1] > 0.02


@pytest.mark.slow
def test_a_coherent_state_gives_both_quadratures_to_heterodyne_detection():
    a, alpha, ts = np.diag(np.arange(1.0, 20) ** 0.5, 1), 1.2 - 0.7j, np.linspace(0, 2, 5)
    ket = scipy.linalg.expm(alpha * a.T - alpha.conjugate() * a)[:, 0]
    run = ro.unravel(ro.MasterEquation(None, [(a, 1.0)]), ket, ts, Heterodyne([0]), [a], 40_000, save_currents=True)
    exact = 2**0.5 * np.outer([alpha.real, alpha.imag], -4 * np.diff(np.exp(-ts / 2)))
    assert distance(run.currents, exact).max() < 4
    np.testing.assert_allclose(run.trajectories.expect[:, 0] - alpha * np.exp(-ts / 2), 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_sites_with_a_detector_on_one_and_on_two():
    """A chain has the random numbers of the state vector, so its trajectories differ only by the error of the step."""
    sites, ts = ro.Sites([2] * 4), np.linspace(0, 0.5, 11)
    H = sum(sites.op(np.kron(X, X), (j, j + 1)) for j in range(3))
    channels = [(sites.op(Z, 3), -0.1), (sites.op(DOWN, 2), 1.0), (sites.op(DOWN, 0) + sites.op(DOWN, 1), 0.5)]
    problem, phi = (ro.MasterEquation(H, channels), sites.product([PLUS] * 4), ts), Homodyne({2: 0, 1: 0}, [1, 0.5])
    observables = [sites.op(X, 0) + sites.op(X, 1), sites.op(X, 2), sites.op(X, 3)]

    def sample(ntraj, bond=None):
        with pytest.warns(ro.AccuracyWarning, match="plain mean"):
            return ro.unravel(*problem, phi, observables, ntraj, dt=0.05, bond=bond, save_currents=True)

    run, exact = sample(30_000), ro.solve_master(*problem, observables).expect
    assert_within(run, exact, floor=5e-4)
    charges = 0.5 * run.currents.mean(2) * run.trajectories.weights[:, -1:]
    assert distance(charges, 0.5**0.5 * np.trapezoid(exact[:2], ts)).max() < 4
    chain = sample(128, bond=4)
    assert abs(chain.currents - run.currents[:128]).mean() < 5e-3
    assert abs(chain.trajectories.expect - run.trajectories.expect[:128]).mean() < 5e-3
    assert abs(chain.trajectories.weights - run.trajectories.weights[:128]).mean() < 1e-3


def signal(p, key):
    """The mean square of the charge, which is not linear in the state."""
    eq = ro.MasterEquation(None, [(Z, p[0])])
    run = ro.unravel(eq, PLUS, [0, 1], Homodyne({0: p[1]}, p[2]), ntraj=20_000, key=key, dt=0.05, save_currents=True)
    return (run.trajectories.weights[:, -1] * run.currents[:, 0, 0] ** 2).mean()


@pytest.mark.slow
def test_a_current_has_derivatives_by_the_rate_the_phase_and_the_efficiency():
    p = np.array([0.8, 0.5, 0.6])
    exact = jax.grad(lambda p: 1 + 4 * p[0] * p[2] * jax.numpy.cos(p[1]) ** 2)(p)
    gradient = jax.jit(jax.grad(signal))
    found = np.array([gradient(p, key) for key in range(16)])
    assert distance(found, exact).max() < 4 and (found.std(0) / 4 < 0.005 * abs(exact)).all()
    with pytest.raises(jax.errors.JaxRuntimeError, match="efficiency"):
        gradient(np.array([0.8, 0.5, 1.0]), 0).block_until_ready()


@pytest.mark.slow
def test_a_measured_rate_that_turns_negative_is_refused_with_the_time():
    with pytest.raises(ro.NegativeRateError, match="measured channel 0 is negative at t = 1.5[5-9]"):
        ro.unravel(decay(np.cos), E, [0, 3], Homodyne({0: 0}), dt=0.02)


def test_detectors_are_saved(tmp_path):
    ro.save(tmp_path / "phi.npz", Heterodyne([3, 1], [0.5, 1]))
    loaded = ro.load(tmp_path / "phi.npz")
    assert type(loaded) is Heterodyne and loaded.channels == (3, 3, 1, 1)
    np.testing.assert_allclose([loaded.phases, loaded.efficiency], [[0, np.pi / 2] * 2, [0.5, 0.5, 1, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Homodyne([0]), "map channels to phases"),
        (lambda: Homodyne({0: 1j}), "real number"),
        (lambda: Homodyne({0: 0}, 1.2), "between 0 and 1"),
        (lambda: Heterodyne([0, 0]), "none twice"),
        (lambda: Heterodyne(0), "list of positions"),
        (lambda: Heterodyne([0], [1, 1]), "one for each"),
        (lambda: ro.unravel(decay(), G, [0, 1], Heterodyne([1])), "channel 1, and the equation has 1"),
        (lambda: ro.unravel(decay(), G, [0, 1], Heterodyne([0]), negative_rates="reverse"), "no two states"),
        (lambda: ro.unravel(decay(), G, [0, 1], save_currents=True), "Homodyne"),
        (
            lambda: ro.unravel(ro.MasterEquation.from_rate_matrix(None, [Z], [[1]]), G, [0], Heterodyne([0])),
            "rate matrix",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
