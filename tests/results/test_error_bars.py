"""Error bars cover when they rest on few events. `experiments/accuracy.py coverage` measures more cases."""

import numpy as np
import pytest
from helpers import DOWN, EXCITED, PLUS, E, G, X, Z
from shapes import decay, qubit

import ro_jax as ro


def coverage(eq, state, end, observable, exact, keys=300, ntraj=1000, **options):
    """The share of runs that are within two error bars, and the median error bar. A warning fails the test."""
    runs = [
        ro.unravel(eq, state, [0, end], observables=[observable], ntraj=ntraj, key=key, **options)
        for key in range(keys)
    ]
    found, bars = np.transpose([(run.expect[0, 1], run.stderr[0, 1]) for run in runs])
    return np.mean(abs(found - exact) <= 1.96 * bars), np.median(bars)


@pytest.mark.slow
@pytest.mark.parametrize("events", [0.3, 2, 5, 12])
def test_rare_jumps(events):
    p = events / 1000
    share, bar = coverage(decay(), E, -np.log1p(-p), EXCITED, 1 - p, dt=0.02)
    assert share >= 0.93 and bar < 1.6 * (p / 1000) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("detuning", "ntraj"), [(-3.947, 500), (6.0, 200), (2.5, 1000)])
def test_a_few_large_events_among_many_small(detuning, ntraj):
    """A jump of Z far from resonance moves the population much further than the frequent decays do."""
    eq = qubit(detuning * Z + X, [(DOWN, 1.0), (Z, 0.05)])
    exact = ro.solve_master(eq, G, [0, 3], [EXCITED]).expect[0, 1]
    assert coverage(eq, G, 3, EXCITED, exact, 150, ntraj, dt=0.02)[0] >= 0.93


@pytest.mark.slow
def test_a_rare_change_of_sign_among_many_jumps():
    """It moves the mean of a shifted observable by far more than that observable's range."""
    eq = ro.MasterEquation(X, [(DOWN, 1.0), (Z, ro.Piecewise([0, 0.2], [-0.02]))])
    shifted = Z + 100 * np.eye(2)
    exact = ro.solve_master(eq, G, [0, 2], [shifted]).expect[0, 1]
    assert coverage(eq, G, 2, shifted, exact, 150, dt=0.02)[0] >= 0.93


@pytest.mark.slow
def test_rare_survivors_and_a_rare_channel_among_frequent_jumps():
    assert coverage(decay(), E, 6.5, EXCITED, np.exp(-6.5), 100, dt=0.05)[0] >= 0.93
    eq = qubit(None, [(DOWN, 0.002), (Z, 1.0)])
    assert coverage(eq, E, 1, EXCITED, np.exp(-0.002), 100, dt=0.05, phi=ro.phi.Zero())[0] >= 0.93


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_reverse_jump_ensemble_with_no_jump_yet():
    run = ro.unravel(decay(), E, [0, 1e-3], ro.phi.Zero(), [EXCITED], 100, negative_rates="reverse")
    assert run.direct_jumps[-1] == 0 and 1e-3 < 2 * run.stderr[0, 1] < 0.05


@pytest.mark.slow
def test_signed_weights_on_a_revival():
    """Every weight ends as ±e², and ⟨σx⟩ as ±1. So the mean of 1 has the variance e⁴ − 1."""
    eq = ro.MasterEquation(None, [(Z, ro.Piecewise([0, 1, 2], [1, -1]))])
    share, bar = coverage(eq, PLUS, 2, X, 1, ntraj=4096, dt=0.04)
    assert share >= 0.93 and bar == pytest.approx((np.expm1(4) / 4096) ** 0.5, rel=0.02)
    with pytest.warns(ro.AccuracyWarning, match="effective sample size"):
        coverage(eq, PLUS, 2, X, 1, keys=1, dt=0.04)


def test_merged_runs_have_the_error_bars_of_one_run_of_their_size():
    """None of these trajectories jumps, so the bars come from the chance of a jump alone."""
    options = {"ts": [0, 1e-6], "observables": [EXCITED]}
    parts = [ro.unravel(decay(), E, ntraj=500, key=key, **options) for key in (1, 2)]
    whole = ro.unravel(decay(), E, ntraj=1000, **options)
    np.testing.assert_allclose(ro.merge(parts).stderr, whole.stderr, rtol=1e-9)
    assert whole.stderr[0, 1] == pytest.approx(1e-6, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ntraj", [200, 2000])
def test_a_rare_escape_under_diffusion(ntraj):
    """Strong noise turns the faint amplitude that has leaked into a few trajectories that have escaped wholly."""
    leak, exchange = np.outer([0, 1, 0], [1, 0, 0]), np.outer([0, 0, 1], [0, 1, 0])
    eq = ro.MasterEquation(None, [(leak, 1e-4), (exchange, 10.0), (exchange.T, 10.0)])
    options = {"phi": ro.phi.Diffusive(), "dt": 0.01}
    share, bar = coverage(eq, [1, 0, 0], 4, np.diag([0, 1, 1]), -np.expm1(-4e-4), 40, ntraj, **options)
    # Less than one escape is expected, and the bars allow for 2.5. They must stay within three times the Poisson error.
    assert share >= 0.93 and bar < 3 * (4e-4 / (ntraj / 2)) ** 0.5


@pytest.mark.slow
def test_the_error_bars_of_a_small_sample_on_a_register_are_its_scatter():
    model, sites = ro.models.ringing(8), ro.Sites([2] * 8)
    half = sum(sites.op(EXCITED, j) for j in range(4))
    runs = [ro.unravel(model.eq, model.state, [0, 6, 12], ro.phi.Diffusive(), half, 64, key, 0.2) for key in range(16)]
    scatter = np.std([run.expect[0, 1:] for run in runs], 0, ddof=1)
    ratios = np.median([run.stderr[0, 1:] for run in runs], 0) / scatter
    assert (ratios > 0.5).all() and (ratios < 2).all()
