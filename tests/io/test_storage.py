import errno
import json
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from assertions import rows
from helpers import DOWN, EXCITED, PLUS, TS, E, X, Y, Z
from shapes import decay, driven_qubit, population

import ro_jax as ro

STORED = Path(__file__).parents[1] / "stored_files" / "format_1"


def perturbed(phi):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: leaf + 0.1 * rng.normal(size=leaf.shape), phi)


class Mine(eqx.Module):
    size: jax.Array

    def __call__(self, eq, psi, t):
        return self.size * psi


def test_every_phi_comes_back_whole(tmp_path):
    kerr, family = ro.models.kerr(10), [decay(parameters=[p]) for p in (1, 3)]
    for phi in (
        perturbed(ro.phi.Neural(family, [1, 4], width=5, depth=3)),
        perturbed(ro.phi.Neural(kerr.eq, kerr.ts)),
        ro.phi.FixedBasis([PLUS, PLUS * [1, -1]]),
        ro.phi.Linear(Y),
        ro.phi.Linear(scipy.sparse.csr_array(DOWN)),
        ro.phi.Zero(),
    ):
        ro.save(tmp_path / "phi", phi)
        assert eqx.tree_equal(ro.load(tmp_path / "phi"), phi)
    assert os.listdir(tmp_path) == ["phi"]
    ro.save(tmp_path / "mine", Mine(jnp.array(0.3)))
    assert ro.load(tmp_path / "mine", like=Mine(jnp.array(0.0))).size == 0.3
    with pytest.raises(ValueError, match="like="):
        ro.load(tmp_path / "mine")
    with pytest.raises(TypeError, match="module with parameters"):
        ro.save(tmp_path / "function", lambda eq, psi, t: psi)


def test_a_run_comes_back_and_numpy_alone_reads_it(tmp_path):
    run = population(decay(), key=7)
    ro.save(tmp_path / "run.npz", run)
    loaded = ro.load(tmp_path / "run.npz")
    np.testing.assert_equal(jax.tree.leaves(loaded), jax.tree.leaves(run))
    with np.load(tmp_path / "run.npz", allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["expect"], run.expect)
        recipe = json.loads(str(archive["header"]))["provenance"]
    assert recipe["precision"] == "double" and recipe["versions"]["jax"] == jax.__version__
    (stream,) = recipe["streams"]
    again = population(decay(), key=np.array(stream["key"], np.uint32), ntraj=stream["ntraj"], dt=recipe["dt"])
    np.testing.assert_array_equal(again.expect, run.expect)


@pytest.mark.x64
def test_files_of_format_1_still_open(tmp_path):
    """They were written by `format_1/write.py`, and must never be written again."""
    run, ensemble, fit, split = (ro.load(STORED / f"{name}.npz") for name in ("run", "ensemble", "fit", "split"))
    with np.load(STORED / "run.npz") as stored:
        np.testing.assert_array_equal([rows(run.expect), rows(run.stderr)], [stored["expect"], stored["stderr"]])
    assert (abs(rows(run.expect) - np.exp([-TS, -TS / 2]) / 2) < 4 * abs(rows(run.stderr)) + 1e-9).all()
    assert (
        run.trajectories.kets.shape == (3, 4, 2)
        and run.jump_records.times.shape == (3, 8)
        and run.rho.shape == (4, 2, 2)
    )
    np.testing.assert_allclose(ensemble.ensemble.populations[0], (1 + np.exp(-TS)) / 2, atol=1e-4)
    expected = np.load(STORED / "values.npy")
    np.testing.assert_allclose([phi(decay(), PLUS + 0j, 0.5) for phi in (fit.phi, split.phi)], expected, atol=1e-12)
    assert fit.after < fit.before and len(fit.history) == 20
    fresh = ro.unravel(decay(), PLUS, TS, observables={"excited": EXCITED, "minus": DOWN}, ntraj=1000, key=1, dt=0.02)
    ro.save(tmp_path / "run.npz", run)
    ro.migrate(tmp_path / "run.npz")
    assert ro.merge([ro.load(tmp_path / "run.npz"), fresh]).ntraj == 2000


def test_damaged_and_foreign_files_are_refused(tmp_path):
    path, whole = tmp_path / "file.npz", (STORED / "fit.npz").read_bytes()
    for content in (b"", b"text", whole[: len(whole) // 2], whole[:300] + b"\xff" * 50 + whole[350:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a ro_jax file"):
            ro.load(path)
    arrays = dict(np.load(STORED / "fit.npz"))
    for changes, words in [
        ({"header": np.array({"a": 1}, object)}, "damaged or is not"),
        ({"header": str(arrays["header"]).replace('"version": 1', '"version": 99')}, "format version 99"),
        ({"weights.1": np.zeros((2, 2))}, "layers do not fit"),
    ]:
        np.savez(path, **arrays | changes)
        with pytest.raises(ValueError, match=words):
            ro.load(path)
    with pytest.raises(ValueError, match="for dimension 2, but the equation has 3"):
        ro.unravel(ro.models.qutrit().eq, [1, 0, 0], TS, ro.load(STORED / "fit.npz").phi)


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    ro.save(tmp_path / "phi", ro.phi.Zero())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        ro.save(tmp_path / "phi", ro.phi.Orthogonal())
    assert isinstance(ro.load(tmp_path / "phi"), ro.phi.Zero) and os.listdir(tmp_path) == ["phi"]


def test_merging_pools_the_samples():
    """Against the statistics of all the trajectories together, with weights, so that each run has its own spread."""
    eq = driven_qubit(X, channels=[(DOWN, 2.0), (Z, lambda t: -0.5 * t)])
    parts = [population(eq, ntraj=n, key=n, save_trajectories=True) for n in (1, 300, 5000)]
    pooled = ro.merge(parts)
    values = np.concatenate([run.trajectories.weights * run.trajectories.expect[:, 0] for run in parts])
    weights = np.concatenate([run.trajectories.weights for run in parts])
    np.testing.assert_allclose(pooled.expect[0], values.mean(0), atol=1e-12)
    np.testing.assert_allclose(pooled.stderr[0], values.std(0, ddof=1) / 5301**0.5, atol=1e-12)
    np.testing.assert_allclose(pooled.ess, 5301 / (weights**2).mean(0))
    assert pooled.ntraj == len(pooled.trajectories.kets) == 5301 and pooled.ess[-1] < 5000

    runs = [population(decay(), ntraj=n, key=n) for n in (1, 300, 5000)]
    merged = ro.merge(runs)
    p = sum(run.expect * run.ntraj for run in runs) / 5301
    np.testing.assert_allclose(merged.stderr, np.sqrt(p * (1 - p) / 5300), atol=1e-9)
    with pytest.raises(ValueError, match="the same key"):
        ro.merge([merged, runs[1]])
    for other, what in [
        (population(decay(1.001), ntraj=9), "equation"),
        (population(decay(), PLUS, ntraj=9), "state"),
        (population(decay(), ts=2 * TS, ntraj=9), "ts"),
        (population(decay(), ntraj=9, dt=0.001), "dt"),
        (ro.unravel(decay(), E, TS, observables=[X], ntraj=9), "observables"),
    ]:
        with pytest.raises(ValueError, match=f"differs in {what}"):
            ro.merge([merged, other])


def test_stopping_rules_and_checkpoints(tmp_path):
    run = population(decay(), ntraj=None, target_stderr=2e-3)
    assert 1.7e-3 < run.stderr.max() <= 2e-3 and run.status == "ok"
    with pytest.warns(ro.AccuracyWarning, match="above 0.002"):
        population(decay(), ntraj=1000, target_stderr=2e-3)
    path = tmp_path / "checkpoint"
    first = population(decay(), time_limit=1e-9, checkpoint=path)
    assert first.status == "time_limit" and first.ntraj == 1024
    np.testing.assert_allclose(population(decay(), checkpoint=path).expect, population(decay()).expect, atol=1e-14)
    for options, words in [
        ({"key": 1}, "differs in key"),
        ({"state": PLUS, "dt": float(first.dt)}, "state"),
        ({"ntraj": 5}, "already holds"),
    ]:
        with pytest.raises(ValueError, match=words):
            population(decay(), checkpoint=path, **options)
    with pytest.raises(OSError, match="cannot write"):
        population(decay(), checkpoint=tmp_path / "missing" / "checkpoint")
