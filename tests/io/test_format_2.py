"""Files of format 2 open and resume. They were written by the script beside them."""

import functools
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import ro_jax as ro
from ro_jax.cli import main

STORED = Path(__file__).parents[1] / "stored_files" / "format_2"
JOBS = runpy.run_path(str(STORED / "write.py"))


def migrated(name, folder):
    assert ro.migrate(path := shutil.copy(STORED / name, folder)) and not ro.migrate(path)
    return path


def test_a_run_with_a_window_resumes_and_merges(tmp_path):
    stored = ro.load(migrated("window.npz", tmp_path))
    resumed = JOBS["sample"](migrated("window.ckpt", tmp_path), 4096)
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [stored.expect, stored.stderr], atol=1e-12)
    merged = ro.merge([stored, JOBS["sample"](None, 4096, key=4)])
    assert merged.ntraj == 8192 and (merged.stderr < stored.stderr)[0, 1:].all() and stored.bias[0, -1] != 0


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_chain_and_a_training_resume(tmp_path):
    stored = ro.load(STORED / "chain.npz")
    resumed = JOBS["count"](migrated("chain.ckpt", tmp_path), 16)
    np.testing.assert_allclose(resumed.expect["z"], stored.expect["z"], atol=1e-12)
    assert stored.jump_records.channels.max() > 2 and stored.discarded.shape == (2,)
    whole, fit = ro.load(STORED / "fit.npz"), JOBS["train"](migrated("learning.ckpt", tmp_path))
    np.testing.assert_array_equal(fit.history[:20], whole.history[:20])
    assert fit.after < 0.7 * fit.before and whole.mass_after == pytest.approx(whole.after)


@pytest.mark.slow
@pytest.mark.x64
def test_stored_networks_compute_what_they_did():
    values, stored = JOBS["outputs"](ro.load(STORED / "cut.npz"), ro.load(STORED / "local.npz")), STORED / "values.npy"
    np.testing.assert_allclose(values[:-1], np.load(stored)[:-1], atol=1e-10)
    assert values[-1] == pytest.approx(np.load(stored)[-1], abs=0.008)


MORE = runpy.run_path(str(STORED / "write_identities.py"))


@pytest.mark.parametrize(
    "name, job, options",
    [
        ("driven", "driven", {}),
        pytest.param("tilted", "driven", {"phi": MORE["tilt"]}, marks=pytest.mark.slow),
        pytest.param("pair", "pair", {}, marks=pytest.mark.slow),
    ],
)
def test_a_file_resumes_and_merges_once_it_is_migrated_and_loses_nothing(name, job, options, tmp_path):
    stored, path = ro.load(STORED / f"{name}.npz"), shutil.copy(STORED / f"{name}.ckpt", tmp_path)
    run = functools.partial(MORE[job], ntraj=stored.ntraj, **options)
    new = run(None, key=4)
    ro.save(tmp_path / "again.npz", stored)
    for refused in (
        lambda: run(path),
        lambda: ro.merge([new, stored]),
        lambda: ro.merge([ro.load(tmp_path / "again.npz")]),
    ):
        with pytest.raises(ValueError, match="ro.migrate"):
            refused()
    assert main(["migrate", path, str(tmp_path / "again.npz")]) == 0
    np.testing.assert_allclose(run(path).expect, stored.expect, atol=1e-12)
    merged = ro.merge([ro.load(tmp_path / "again.npz"), new])
    assert merged.ntraj == 2 * stored.ntraj
    with pytest.raises(ValueError, match="differs in equation"):
        ro.merge([merged, run(None, key=5, rate=1.1)])
    before, after = np.load(STORED / f"{name}.npz"), np.load(migrated(f"{name}.npz", tmp_path))
    for array in (array for array in before.files if array != "header" and not array.startswith("scatter.")):
        np.testing.assert_array_equal(after[array], before[array])
    # The plain error bars have become sums.
    errors = np.sqrt(after["sums.observables.squares"] / (stored.ntraj * (stored.ntraj - 1)))
    np.testing.assert_allclose(errors.T, before["scatter.error"], rtol=1e-12)
    np.testing.assert_array_equal(after["sums.extremes.lowest"].T, before["scatter.lowest"])


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_training_with_its_own_objective_and_optimiser_resumes(tmp_path):
    path = migrated("objective.ckpt", tmp_path)
    np.testing.assert_allclose(MORE["train"](path).history, MORE["train"](None).history, rtol=1e-6)
