import dataclasses

import numpy as np
import pytest
from helpers import DOWN, PLUS, TS, E, X, Z
from shapes import decay

import ro_jax as ro
from ro_jax import models


def learned(model, **options):
    return ro.learn(model.eq, model.state, model.ts, **options)


def test_positive_rates_need_no_learning_and_no_compilation(compilations):
    fit = ro.learn(decay(lambda t: np.sin(3 * t) ** 2), E, TS)
    assert fit.verdict == "positive" and fit.phi == ro.phi.Orthogonal() and "nothing to learn" in repr(fit)
    assert not len(fit.history) and not compilations


@pytest.mark.slow
def test_a_negative_rate_that_w_hides_needs_no_update():
    fit = learned(models.eternal())
    assert fit.verdict == "positive" and fit.phi == ro.phi.Orthogonal() and not len(fit.history)


@pytest.mark.slow
def test_no_gain_is_found_early_and_gives_the_plain_phi():
    """From the first instant only one state is possible, and the run is too short to steer away from it."""
    fit = ro.learn(ro.MasterEquation(None, [(Z, -1e-3)]), PLUS, TS)
    assert fit.verdict == "no gain" and len(fit.history) <= 300
    assert fit.phi == ro.phi.Orthogonal() and fit.after == fit.before == pytest.approx(1e-3, rel=0.01)


@pytest.mark.slow
def test_learning_stops_at_the_floor():
    fit = learned(models.revival())
    assert fit.verdict == "at the floor" and len(fit.history) < 600
    assert fit.floor == pytest.approx((1 - np.exp(-4)) / 4, rel=0.03) and "No Φ is positive" in repr(fit).replace(
        "\n", " "
    )


@pytest.mark.slow
def test_with_observables_a_fit_has_the_variances_and_keeps_them(tmp_path):
    model = models.phase_covariant(4)
    fit = learned(model, steps=40, observables=X)
    plain, steered = (ro.unravel(model.eq, model.state, model.ts, phi, X, 50_000) for phi in (None, fit.phi))
    variances = [run.stderr.max() ** 2 * run.ntraj for run in (plain, steered)]
    assert [fit.variance_before, fit.variance_after] == pytest.approx(variances, rel=0.1) and fit.gain > 0
    ro.save(tmp_path / "fit.npz", fit)
    assert repr(ro.load(tmp_path / "fit.npz")) == repr(fit)


def test_what_a_fit_says_of_its_time():
    times = {"variance_before": 3.0, "variance_after": 1.0, "time_each_before": 1e-5, "seconds": 10.0}
    fit = ro.Fit(ro.phi.Zero(), 0.5, 0.1, 0.01, 0.01, np.zeros(3), "negative_mass", 0.1, time_each_after=2e-5, **times)
    assert fit.verdict == "improved" and [fit.gain, fit.repaid_below] == pytest.approx([1.5, 1e-3])
    slow = dataclasses.replace(fit, time_each_after=4e-5)
    assert slow.repaid_below == 0 and "does not pay" in " ".join(repr(slow).split())


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("on_sites", [False, True])
def test_another_span_rate_or_number_of_updates_compiles_nothing(on_sites, compilations):
    sites = ro.Sites([2, 2])

    def fit(end, rate, steps):
        on = (lambda A: sites.op(A, 0)) if on_sites else (lambda A: A)
        eq = ro.MasterEquation(on(X), [(on(DOWN), rate), (on(Z), lambda t: rate * np.cos(4 * t))])
        return ro.learn(eq, sites.product([PLUS] * 2) if on_sites else PLUS, [0, end], steps=steps, ntraj=16)

    first = fit(1.0, 1.0, 10)
    compilations.clear()
    second = fit(1.4, 0.7, 23)
    assert not compilations and len(second.history) == 23 and second.before != first.before
