"""A quick part of `experiments/accuracy.py sweep`: random problems in random units, against SciPy."""

import numpy as np
import pytest
import random_problems as problems


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, options",
    [
        (problems.detuned, {}),
        (problems.signed, {"dims": [2]}),
        (problems.to_a_target, {}),
        (problems.diffusive_not_hermitian, {}),
        (problems.steady, {}),
    ],
)
def test_no_run_is_wrong_without_a_warning(family, options):
    runs = 15 if family is problems.steady else 100
    outcomes = [problems.outcome(family, seed, **options) for seed in range(runs)]
    silent = np.concatenate([found.distances for found in outcomes if not found.warned])
    assert np.mean(silent <= 1.96) >= 0.93 and silent.max() < 5
    assert np.mean([found.warned for found in outcomes]) <= (
        0.35 if family is problems.diffusive_not_hermitian else 0.1
    )


@pytest.mark.slow
def test_truncation_is_reported_where_weak_noise_makes_the_error_bars_small():
    found = problems.outcome(problems.chain, 37)
    assert found.distances.max() > 5 and found.warned
