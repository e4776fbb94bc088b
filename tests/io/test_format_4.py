"""Files of format 4 open, resume and merge. They were written by the script beside them."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import ro_jax as ro

STORED = Path(__file__).parents[1] / "stored_files" / "format_4"
JOBS = runpy.run_path(str(STORED / "write.py"))


@pytest.mark.slow
def test_a_steady_state_in_small_units_resumes_and_merges(tmp_path):
    stored, resumed = ro.load(STORED / "steady.npz"), JOBS["steady"](shutil.copy(STORED / "steady.ckpt", tmp_path))
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [stored.expect, stored.stderr], rtol=1e-10)
    merged = ro.merge([stored, JOBS["steady"](None, key=4)])
    assert abs(merged.expect[0] - 4e-6 / 9) < 4 * merged.stderr[0] < 4 * stored.stderr[0]


def test_an_exact_steady_state_and_a_truncated_correlation_open():
    exact, cut = (ro.load(STORED / f"{name}.npz") for name in ("exact", "correlation"))
    assert exact.ntraj == np.inf and exact.expect[0] == pytest.approx(4e-6 / 9, rel=1e-9)
    assert cut.truncation_error[0] > abs(cut.expect[0] - 1.25) > 0.1
    assert np.isnan(ro.load(STORED.with_name("format_3") / "correlation.npz").truncation_error).all()
