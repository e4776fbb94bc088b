"""Checkpoints of every released format resume. They were written by the scripts beside them."""

import json
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from assertions import assert_within
from helpers import TS

import ro_jax as ro

STORED = Path(__file__).parents[1] / "stored_files" / "format_1"
JOBS = runpy.run_path(str(STORED / "write_checkpoints.py"))
EXACT = [np.exp(-TS / 2 - np.sin(4 * TS) / 4)]


@pytest.fixture
def copy(tmp_path):
    def migrated(name):
        assert ro.migrate(path := shutil.copy(STORED / name, tmp_path))
        return path

    return migrated


def stored_step(path):
    return json.loads(str(np.load(path)["header"]))["identity"]["dt"]


@pytest.mark.parametrize(
    "name, phi", [("sampling.ckpt", None), pytest.param("function.ckpt", JOBS["tilt"], marks=pytest.mark.slow)]
)
def test_a_run_of_format_1_resumes_on_its_step(copy, name, phi):
    path = copy(name)
    dt, old_means = stored_step(path), np.load(STORED / name)["state.1"][:, -1]
    np.testing.assert_array_equal(JOBS["sample"](path, 4096, phi).expect[0], old_means)
    for ntraj in (50_000, 100_000):
        run = JOBS["sample"](path, ntraj, phi)
        assert run.ntraj == ntraj and run.dt == dt
    assert_within(run, EXACT)
    np.testing.assert_allclose(run.expect, JOBS["sample"](None, 100_000, phi, dt=dt).expect, atol=2e-4)


def test_another_run_is_still_refused(copy):
    JOBS["sample"](path := copy("sampling.ckpt"), 5000)
    with pytest.raises(ValueError, match="differs in phi"):
        JOBS["sample"](path, 6000, ro.phi.Zero())
    with pytest.raises(ValueError, match="differs in key"):
        JOBS["sample"](copy("sampling.ckpt"), 5000, key=4)


def test_a_negative_key_in_single_precision_resumes(copy):
    path = copy("single.ckpt")
    with jax.enable_x64(False):
        assert [JOBS["sample"](path, ntraj, key=-1).ntraj for ntraj in (5000, 6000)] == [5000, 6000]


def test_a_stored_run_with_a_function_as_phi_merges_with_a_new_one(copy):
    merged = ro.merge([ro.load(copy("function.npz")), JOBS["sample"](None, 20_000, JOBS["tilt"], key=9)])
    assert merged.ntraj == 24_096
    assert_within(merged, EXACT)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("name, job", [("learning.ckpt", "train"), ("table.ckpt", "train_table")])
def test_a_training_of_format_1_resumes_on_its_step(copy, name, job):
    path = copy(name)
    dt, arrays = stored_step(path), dict(np.load(path))
    (history,) = (array for array in arrays.values() if array.shape == (40,))
    fit = JOBS[job](path)
    np.testing.assert_array_equal(fit.history[:15], history[:15])
    assert np.isfinite(fit.history).all() and fit.dt == dt / 5 and fit.after < 0.7 * fit.before
    assert JOBS[job](path).after == fit.after


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("folder", ["format_3", "format_4"])
def test_a_training_with_the_default_optimiser_resumes(tmp_path, folder, precision):
    train = runpy.run_path(str(STORED.with_name("format_3") / "write_trainings.py"))["train"]
    path = shutil.copy(STORED.with_name(folder) / f"default_{precision}.ckpt", tmp_path)
    (history,) = (array for array in np.load(path).values() if array.shape == (12,))
    with pytest.raises(ValueError, match="differs in optimizer"):
        train(path, optimizer=optax.adam(1e-2))
    fit = train(path)
    np.testing.assert_array_equal(fit.history[:10], history[:10])
    assert np.isnan(history[10:]).all() and np.isfinite(fit.history).all() and fit.after < fit.before
