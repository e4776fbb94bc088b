"""Kept trajectories are those that made the sums, and are run once."""

import jax
import numpy as np
import pytest
from helpers import DOWN, EXCITED, TS, E, X

import ro_jax as ro


@pytest.mark.unoptimised
def test_a_trajectory_is_run_once_and_a_resumed_run_keeps_the_same_ones(tmp_path):
    starts = []

    def start(key):
        jax.debug.callback(lambda words: starts.append(tuple(words.tolist())), jax.random.key_data(key))
        return jax.numpy.asarray(E)

    def run(state, ntraj, **options):
        options |= {"save_trajectories": 96, "save_jumps": 9, "chunk": 32, "dt": 0.02}
        return ro.unravel(ro.MasterEquation(X, [(DOWN, 1.0)]), state, TS, None, EXCITED, ntraj, **options)

    kept = run(start, 96)
    assert len(starts) == len(set(starts)) >= 96
    np.testing.assert_allclose(kept.trajectories.expect.mean(0), kept.expect, atol=1e-12)

    whole = run(E, 200)
    run(E, 41, checkpoint=tmp_path / "state")
    resumed = run(E, 200, checkpoint=tmp_path / "state")
    np.testing.assert_allclose(resumed.expect, whole.expect, atol=1e-12)
    for found in (whole, resumed):
        np.testing.assert_allclose(found.trajectories.kets, kept.trajectories.kets, atol=1e-12)
        np.testing.assert_array_equal(found.jump_records.times, kept.jump_records.times)
