"""Dividing by the mean weight, the memory window, and steady states."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from assertions import assert_within
from helpers import DOWN, EXCITED, PLUS, E, X, Y, Z, stationary
from shapes import decay, qubit

import ro_jax as ro

SIGNED = qubit(X / 2 + Z / 3, [(DOWN, 0.5), (Z, -0.05)])
OBSERVABLES = [X, Z, np.eye(2)]
LONG = np.linspace(0, 60, 7)


def test_normalize_is_the_ratio_of_the_kept_trajectories_with_the_error_of_a_ratio():
    run = ro.unravel(SIGNED, E, [0, 10], None, OBSERVABLES, 5000, normalize=True, save_trajectories=True, chunk=1024)
    weights, values = run.trajectories.weights[:, -1], run.trajectories.expect[:, :, -1]
    ratio = weights @ values / weights.sum()
    errors = (weights[:, None] * (values - ratio)).std(0, ddof=1) / weights.mean() / 5000**0.5
    assert weights.std() > 0.2
    np.testing.assert_allclose(run.expect[:, -1], ratio, atol=1e-10)
    np.testing.assert_allclose(run.stderr[:, -1], errors, atol=1e-7)


def test_normalize_and_memory_survive_files_merges_and_checkpoints(tmp_path):
    def sample(ntraj, **options):
        return ro.unravel(SIGNED, E, LONG, None, OBSERVABLES, ntraj, normalize=True, memory=25, **options)

    whole = sample(8192)
    sample(4096, checkpoint=tmp_path / "run.ckpt")
    np.testing.assert_allclose(sample(8192, checkpoint=tmp_path / "run.ckpt").stderr, whole.stderr, atol=1e-8)
    ro.save(tmp_path / "run.npz", whole)
    np.testing.assert_array_equal(ro.load(tmp_path / "run.npz").bias, whole.bias)
    merged = ro.merge([ro.load(tmp_path / "run.npz"), sample(8192, key=1)])
    np.testing.assert_allclose(merged.stderr[:2, 1:], whole.stderr[:2, 1:] / 2**0.5, rtol=0.15)
    assert_within(merged, ro.solve_master(SIGNED, E, LONG, OBSERVABLES).expect)
    assert merged.ess[-1] > 0.8 * merged.ess[3]
    with pytest.raises(ValueError, match="differs in memory"):
        ro.unravel(SIGNED, E, LONG, None, OBSERVABLES, normalize=True, memory=9, checkpoint=tmp_path / "run.ckpt")


@pytest.mark.slow
def test_the_bias_of_a_short_window_is_estimated_and_reported():
    with pytest.warns(ro.AccuracyWarning, match="memory = 5"):
        run = ro.unravel(SIGNED, E, LONG, None, OBSERVABLES, 100_000, normalize=True, memory=5)
    real = (run.expect - ro.solve_master(SIGNED, E, LONG, OBSERVABLES).expect)[0, -1]
    assert abs(real) > 5 * run.stderr[0, -1]
    assert 0.4 < run.bias[0, -1] / real < 2.5


def test_a_conserved_quantity_that_defeats_the_window_is_reported():
    eq = ro.MasterEquation(None, [(Z, lambda t: 0.1 + 0.3 * np.cos(t))])
    with pytest.warns(ro.AccuracyWarning, match="does not forget its start"):
        ro.unravel(eq, [0.6, 0.8], LONG, None, OBSERVABLES, normalize=True, memory=10)


def test_the_steady_state_of_resonance_fluorescence_is_its_closed_form():
    steady = ro.steady_state(qubit(X, [(DOWN, 1.0)]), E, {"e": EXCITED, "y": Y}, target_stderr=1e-3)
    assert abs(steady.expect["e"] - 4 / 9) < 4 * steady.stderr["e"] <= 4e-3
    assert abs(steady.expect["y"] - 4 / 9) < 4 * steady.stderr["y"] <= 4e-3
    assert steady.bias["e"] == 0 and steady.memory == np.inf


@pytest.mark.slow
def test_steady_error_bars_cover_with_negative_rates():
    exact = stationary(SIGNED, [X, Z])
    runs = [ro.steady_state(SIGNED, E, [X, Z], target_stderr=4e-3, key=key, ntraj=1e4, dt=0.09) for key in range(100)]
    distances = np.array([(run.expect - exact) / run.stderr for run in runs])
    assert 0.75 < np.sqrt((distances**2).mean()) < 1.25 and (abs(distances) < 1.96).mean() > 0.88
    assert all(np.isfinite(run.memory) and 1 < run.squared_weight < 10 for run in runs)


@pytest.mark.slow
def test_the_steady_state_of_transport():
    model = ro.models.transport(4)
    steady = ro.steady_state(model.eq, model.state, model.observables, target_stderr=5e-3)
    assert abs(steady.expect["z1"] + 0.340597) < 4 * steady.stderr["z1"] <= 0.02


@pytest.mark.slow
def test_above_64_levels_trajectories_tell_how_fast_the_start_is_forgotten():
    a = scipy.sparse.diags_array(np.sqrt(np.arange(1.0, 66)), offsets=1)
    eq, parity = ro.MasterEquation(a.T @ a, [(a, 1.0), (a.T, 0.25)]), np.diag(np.resize([1.0, -1], 66))
    steady = ro.steady_state(eq, np.eye(66)[3], [parity], target_stderr=0.02, dt=0.02)
    assert abs(steady.expect[0] - 0.6) < 4 * steady.stderr[0] and 3 < steady.burn_in < 40


def test_a_steady_state_that_is_not_unique_or_not_reached_is_reported():
    with pytest.warns(ro.AccuracyWarning, match="not unique"):
        steady = ro.steady_state(qubit(X / 9, [(X, 1.0)]), PLUS, [X, Z])
    np.testing.assert_allclose(steady.expect, [1, 0], atol=1e-6)
    with pytest.warns(ro.AccuracyWarning) as caught:
        ro.steady_state(qubit(X, [(DOWN, 1.0)]), E, [X, Z], burn_in=0.5, ntraj=256)
    assert "has not forgotten its start by burn_in = 0.5" in str(caught[0].message)


@pytest.mark.parametrize(
    ("eq", "observables", "message"),
    [(decay(np.cos), [Z], "does not depend on time"), (decay(), None, "needs `observables`"), (decay(0), Z, "no damp")],
)
def test_what_has_no_steady_state_is_refused(eq, observables, message):
    with pytest.raises(ValueError, match=message):
        ro.steady_state(eq, E, observables)


def signed_steady(**options):
    return ro.steady_state(SIGNED, E, [X, Z], **{"target_stderr": 4e-3, "dt": 0.09} | options)


@pytest.mark.filterwarnings("ignore:after .* trajectories the standard error")
def test_a_steady_state_resumes_to_the_result_of_an_unbroken_run(tmp_path):
    path = tmp_path / "steady.ckpt"
    assert signed_steady(ntraj=256, checkpoint=path).ntraj == 256
    resumed, unbroken = signed_steady(checkpoint=path), signed_steady()
    assert resumed.ntraj == unbroken.ntraj > 256 and resumed.memory == unbroken.memory < np.inf
    np.testing.assert_array_equal([resumed.expect, resumed.stderr], [unbroken.expect, unbroken.stderr])
    finer = signed_steady(checkpoint=path, target_stderr=2.5e-3)
    assert finer.burn_in == resumed.burn_in and finer.stderr.max() <= 2.5e-3
    for change, name in [({"key": 1}, "key"), ({"burn_in": 3}, "burn_in"), ({"phi": ro.phi.Zero()}, "phi")]:
        with pytest.raises(ValueError, match=f"differs in {name}"):
            signed_steady(checkpoint=path, **change)


def test_steady_states_are_saved_and_merged(tmp_path):
    parts = [signed_steady(key=key) for key in range(9)]
    ro.save(tmp_path / "part.npz", parts[0])
    loaded = ro.load(tmp_path / "part.npz")
    assert repr(loaded) == repr(parts[0])
    merged = ro.merge([loaded, *parts[1:]])
    assert merged.ntraj == sum(part.ntraj for part in parts) and merged.stderr.max() < 0.5 * parts[0].stderr.max()
    assert (abs(merged.expect - stationary(SIGNED, [X, Z])) < 4 * merged.stderr).all()
    other = ro.steady_state(SIGNED, E, [Z, X], target_stderr=4e-3, dt=0.09, key=10)
    for wrong, message in [(parts[0], "same key"), (other, "differs in observables")]:
        with pytest.raises(ValueError, match=message):
            ro.merge([loaded, wrong])
