"""Files of format 2 open and resume. They were written by the script beside them."""

import functools
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import ro_jax as ro

STORED = Path(__file__).parents[1] / "edges" / "format_2"
JOBS = runpy.run_path(str(STORED / "write.py"))


def test_a_run_with_a_window_resumes_and_merges(tmp_path):
    stored = ro.load(STORED / "window.npz")
    resumed = JOBS["sample"](shutil.copy(STORED / "window.ckpt", tmp_path), 4096)
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [stored.expect, stored.stderr], atol=1e-12)
    merged = ro.merge([stored, JOBS["sample"](None, 4096, key=4)])
    assert merged.ntraj == 8192 and (merged.stderr < stored.stderr)[0, 1:].all() and stored.bias[0, -1] != 0


@pytest.mark.slow
def test_a_chain_and_a_training_resume(tmp_path):
    stored = ro.load(STORED / "chain.npz")
    resumed = JOBS["count"](shutil.copy(STORED / "chain.ckpt", tmp_path), 16)
    np.testing.assert_allclose(resumed.expect["z"], stored.expect["z"], atol=1e-12)
    assert stored.jump_records.channels.max() > 2 and stored.discarded.shape == (2,)
    whole, fit = ro.load(STORED / "fit.npz"), JOBS["train"](shutil.copy(STORED / "learning.ckpt", tmp_path))
    np.testing.assert_array_equal(fit.history[:20], whole.history[:20])
    assert fit.after < 0.7 * fit.before and whole.mass_after == pytest.approx(whole.after)


@pytest.mark.slow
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
def test_a_file_is_compared_on_what_it_holds(name, job, options, tmp_path):
    stored, path = ro.load(STORED / f"{name}.npz"), shutil.copy(STORED / f"{name}.ckpt", tmp_path)
    run = functools.partial(MORE[job], ntraj=stored.ntraj, **options)
    with pytest.raises(ValueError, match="differs in equation"):
        run(path, rate=1.1)
    with pytest.raises(ValueError, match="differs in equation"):
        ro.merge([stored, run(None, key=4, rate=1.1)])
    np.testing.assert_allclose(run(path).expect, stored.expect, atol=1e-12)
    ro.save(tmp_path / "new.npz", run(None, key=4))
    ro.save(tmp_path / "old.npz", stored)
    for old in (stored, ro.load(tmp_path / "old.npz")):
        assert ro.merge([old, ro.load(tmp_path / "new.npz")]).ntraj == 2 * stored.ntraj


@pytest.mark.slow
def test_a_training_with_its_own_objective_and_optimiser_resumes(tmp_path):
    path = shutil.copy(STORED / "objective.ckpt", tmp_path)
    with pytest.raises(ValueError, match="differs in optimizer"):
        MORE["train"](path, rate=0.03)
    np.testing.assert_allclose(MORE["train"](path).history, MORE["train"](None).history, rtol=1e-6)
