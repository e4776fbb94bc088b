"""Files of format 4 open, resume and merge. They were written by the scripts beside them."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from assertions import rows

import ro_jax as ro

STORED = Path(__file__).parents[1] / "stored_files" / "format_4"
JOBS = runpy.run_path(str(STORED / "write.py")) | runpy.run_path(str(STORED / "write_jobs.py"))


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


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS["RUNS"])
def test_a_run_goes_on_from_its_checkpoint(name, tmp_path):
    stored, path = ro.load(STORED / f"{name}.npz"), shutil.copy(STORED / f"{name}.ckpt", tmp_path)
    np.testing.assert_allclose(rows(JOBS["sample"](name, path).expect), rows(stored.expect), atol=1e-12)
    assert JOBS["sample"](name, path, 2000).ntraj == ro.merge([stored, JOBS["sample"](name, key=1)]).ntraj == 2000


def test_phis_and_a_fit_open():
    counter, kicks, fit = (ro.load(STORED / f"{name}.npz") for name in ("counter", "phases", "fit"))
    assert np.ravel(counter.efficiency).tolist() == [0.5] and kicks.phases.tolist() == [0.1, 0.2, 0.3]
    assert fit.verdict == "at the floor"
    np.testing.assert_allclose([fit.floor, fit.variance_before, fit.variance_after], [0.2465, 53.65, 0.9938], rtol=1e-3)


def test_a_study_opens_and_grows(tmp_path):
    stored = ro.load(STORED / "study")
    grown = JOBS["study"](shutil.copytree(STORED / "study", tmp_path / "study"), [1, 2, 3])
    assert stored.result(drive=2).parameters == {"drive": 2} and grown.result(drive=3).ntraj == 1000
    np.testing.assert_array_equal(grown.result(drive=2).expect["up"], stored.result(drive=2).expect["up"])
