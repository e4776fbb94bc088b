"""Files of format 3 open, resume and merge. They were written by the scripts beside them."""

import runpy
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import scipy.stats
from helpers import UP

import ro_jax as ro

STORED = Path(__file__).parents[1] / "stored_files" / "format_3"
JOBS = runpy.run_path(str(STORED / "write.py")) | runpy.run_path(str(STORED / "write_measurements.py"))


@pytest.mark.parametrize(
    "name, change",
    [
        ("qubit", {"drive": 2.0}),
        ("steady", {"drive": 2.0}),
        pytest.param("chain", {"lowering": UP}, marks=pytest.mark.slow),
    ],
)
def test_a_run_resumes_and_merges_with_its_own_problem_alone(name, change, tmp_path):
    stored, path = ro.load(STORED / f"{name}.npz"), shutil.copy(STORED / f"{name}.ckpt", tmp_path)
    with pytest.raises(ValueError, match="differs in equation"):
        JOBS[name](path, **change)
    resumed = JOBS[name](path)
    np.testing.assert_allclose(resumed.expect, stored.expect, atol=1e-12)
    # The stored error bars of the chain's 16 trajectories lack Student's factor on their spread.
    student = scipy.stats.t.ppf(0.975, 15) / scipy.stats.norm.ppf(0.975) if name == "chain" else 1
    np.testing.assert_allclose(
        resumed.stderr, np.clip(resumed.stderr, stored.stderr, student * stored.stderr), atol=1e-12
    )
    other = JOBS[name](None, key=4)
    assert ro.merge([stored, other]).ntraj == stored.ntraj + other.ntraj


@pytest.mark.slow
def test_a_training_resumes_with_its_own_optimiser_alone(tmp_path):
    path = shutil.copy(STORED / "train.ckpt", tmp_path)
    with pytest.raises(ValueError, match="differs in optimizer"):
        JOBS["train"](path, rate=0.03)
    np.testing.assert_array_equal(JOBS["train"](path).history, ro.load(STORED / "train.npz").history)


@pytest.mark.parametrize("name", ["correlation", "spectrum"])
def test_a_two_time_result_opens_near_its_exact_value(name):
    stored = ro.load(STORED / f"{name}.npz")
    assert stored.ntraj == 1000 and 0 < abs(stored.stderr).max() < 0.1
    assert (abs(stored.expect - JOBS[name](np.inf).expect) < 4 * abs(stored.stderr)).all()


def test_detectors_and_their_currents_open():
    phi, run = (ro.load(STORED / f"{name}.npz") for name in ("heterodyne", "homodyne"))
    assert eqx.tree_equal(phi, ro.phi.Heterodyne([2, 0], [0.5, 1]))
    assert run.currents.shape == (64, 1, 2) and 1 < run.currents.std() < 2


@pytest.mark.slow
def test_a_homodyne_run_resumes_and_merges_with_its_own_detector_alone(tmp_path):
    stored, path = ro.load(STORED / "homodyne.npz"), shutil.copy(STORED / "homodyne.ckpt", tmp_path)
    with pytest.raises(ValueError, match="differs in phi"):
        JOBS["homodyne"](path, efficiency=0.5)
    np.testing.assert_allclose(JOBS["homodyne"](path).expect, stored.expect, atol=1e-12)
    assert len(ro.merge([stored, JOBS["homodyne"](None, key=4)]).currents) == 128
