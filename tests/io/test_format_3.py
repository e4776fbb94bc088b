"""Files of format 3 open, resume and merge. They were written by the script beside them."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import UP

import ro_jax as ro

STORED = Path(__file__).parents[1] / "edges" / "format_3"
JOBS = runpy.run_path(str(STORED / "write.py"))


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
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [stored.expect, stored.stderr], atol=1e-12)
    other = JOBS[name](None, key=4)
    assert ro.merge([stored, other]).ntraj == stored.ntraj + other.ntraj


@pytest.mark.slow
def test_a_training_resumes_with_its_own_optimiser_alone(tmp_path):
    path = shutil.copy(STORED / "train.ckpt", tmp_path)
    with pytest.raises(ValueError, match="differs in optimizer"):
        JOBS["train"](path, rate=0.03)
    np.testing.assert_array_equal(JOBS["train"](path).history, ro.load(STORED / "train.npz").history)
