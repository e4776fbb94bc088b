"""Files of format 5 open, resume and merge. They were written by the script beside them."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import ro_jax as ro

STORED = Path(__file__).parents[1] / "stored_files" / "format_5"
JOBS = runpy.run_path(str(STORED / "write.py"))


@pytest.mark.parametrize("name", JOBS["RUNS"])
def test_a_stored_run_is_a_view_of_its_stored_sums(name):
    stored = ro.load(STORED / f"{name}.npz")
    again = ro.merge([stored])
    for field in ("expect", "stderr", "negative_mass", "negative_mass_stderr", "direct_jumps", "ess", "bias"):
        np.testing.assert_allclose(getattr(again, field), getattr(stored, field), atol=1e-14)
    assert stored.ntraj == 4000 and abs(stored.stderr[:, 1:]).min() > 1e-3


@pytest.mark.slow
def test_a_run_with_a_window_resumes_and_merges(tmp_path):
    stored, path = ro.load(STORED / "window.npz"), shutil.copy(STORED / "window.ckpt", tmp_path)
    resumed = JOBS["sample"]("window", checkpoint=path)
    for field in ("expect", "stderr", "rho"):
        np.testing.assert_allclose(getattr(resumed, field), getattr(stored, field), atol=1e-12)
    assert JOBS["sample"]("window", 8000, checkpoint=path).ntraj == 8000
    assert ro.merge([stored, JOBS["sample"]("window", key=1)]).ntraj == 8000


@pytest.mark.slow
def test_a_steady_state_resumes_and_merges(tmp_path):
    stored, resumed = ro.load(STORED / "steady.npz"), JOBS["steady"](shutil.copy(STORED / "steady.ckpt", tmp_path))
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [stored.expect, stored.stderr], rtol=1e-10)
    merged = ro.merge([stored, JOBS["steady"](None, key=4)])
    assert abs(merged.expect[0] - 4 / 9) < 4 * merged.stderr[0] < 4 * stored.stderr[0]


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_training_goes_on_as_an_unbroken_one(tmp_path):
    path = shutil.copy(STORED / "training.ckpt", tmp_path)
    assert np.load(path)["training.updates"] == 10
    np.testing.assert_allclose(JOBS["train"](path).history, JOBS["train"](None).history, rtol=1e-6)
