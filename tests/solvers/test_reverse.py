import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_within, rows
from helpers import DOWN, EXCITED, TS, E, X, Z, liouvillian, means, oracle
from shapes import decay, population

import ro_jax as ro

TIMES = [0, 1, 2, 3]
PAULI_REFERENCE = [[-0.071864, 0.124256, 0.003797], [0.069966, -0.189507, 0.069369], [0.059897, 0.009901, 0.001637]]


def driven_pauli(ntraj, **options):
    model = ro.models.driven_pauli()
    return ro.unravel(
        model.eq, model.state, TIMES, ro.phi.FixedBasis(), model.observables, ntraj, negative_rates="reverse", **options
    )


@pytest.mark.unoptimised
def test_the_infinite_three_state_ensemble():
    run = driven_pauli(math.inf)
    assert run.ensemble.states.shape == (3, 4, 2) and run.ensemble.populations.min() >= 0
    np.testing.assert_allclose(rows(run.expect)[:, 1:], PAULI_REFERENCE, atol=1e-4)
    assert run.reverse_jumps[-1] == pytest.approx(0.11413, abs=2e-4)
    populations, states = run.ensemble.populations[:, -1], run.ensemble.states[:, -1]
    assert populations.sum() == pytest.approx(1, abs=1e-12)
    assert populations @ (abs(states[:, 0]) ** 2 - abs(states[:, 1]) ** 2) == pytest.approx(0.001637, abs=1e-4)
    assert run.negative_mass[-1] == pytest.approx(0.11413, abs=2e-4)


@pytest.mark.slow
def test_finite_ensembles_have_honest_errors_and_histories():
    runs = [driven_pauli(1e4, key=key, dt=0.02, save_trajectories=400, save_jumps=20) for key in range(40)]
    distances = np.array([(rows(run.expect)[:, 1:] - PAULI_REFERENCE) / rows(run.stderr)[:, 1:] for run in runs])
    assert len(runs[0].ensemble.states) == 3 and 0.8 < distances.std() < 1.3
    huge = driven_pauli(1e9, save_trajectories=400, save_jumps=20)
    assert (np.abs(rows(huge.expect)[:, 1:] - PAULI_REFERENCE) < 4 * rows(huge.stderr)[:, 1:] + huge.step_error).all()
    histories = np.concatenate([run.trajectories.expect[..., 1:] for run in runs])
    assert (np.abs(histories.mean(0) - PAULI_REFERENCE) < 4 * histories.std(0) / len(histories) ** 0.5).all()
    reverse = np.concatenate([(run.jump_records.rates < 0).sum(1) for run in runs])
    assert abs(reverse.mean() - 0.11413) < 4 * reverse.std() / len(reverse) ** 0.5


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("double", [True, False])
def test_jaynes_cummings_needs_two_states(double):
    """Few members sit in the target here, so an inverted population ratio would be far off."""
    model, ts, width = ro.models.jaynes_cummings(), np.linspace(0, 3, 7), 1 - 5j
    split = np.sqrt(width**2 - 20)
    c = np.exp(-width * ts / 2) * (np.cosh(split * ts / 2) + width / split * np.sinh(split * ts / 2))
    options = {"negative_rates": "reverse", "precision": "double" if double else "single"}
    run = ro.unravel(model.eq, model.state, ts, ro.phi.Zero(), [EXCITED, X], 1e7, **options)
    assert len(run.ensemble.states) == 2 and run.reverse_jumps[-1] > 0.05
    assert_within(run, [abs(c) ** 2 / 2, c.real], sigmas=4.5, floor=2e-5)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_three_level_ladder_with_negative_rates_from_a_mixed_start():
    upper, lower, ts = np.diag([1.0, 0], -1), np.diag([0, 1.0], -1), np.linspace(0, 3, 7)
    H, ket, observables = np.diag([1.0, 0.3, 0]), np.ones(3) / 3**0.5, [np.diag([0, 1.0, 0]), upper + upper.T]
    rates, rho = (
        [lambda t: 0.4 + np.cos(3 * t), lambda t: 0.3 + 0.6 * np.cos(4 * t)],
        0.8 * np.outer(ket, ket) + np.diag([0.2, 0, 0]),
    )
    eq = ro.MasterEquation(H, [(upper, rates[0]), (lower, rates[1])])
    run = ro.unravel(eq, rho, ts, ro.phi.Zero(), observables, 1e6, negative_rates="reverse")
    assert len(run.ensemble.states) == 4 and run.reverse_jumps[-1] > 0.1
    exact = oracle(lambda t: liouvillian(H, [upper, lower], [rate(t) for rate in rates]), rho, ts)
    assert_within(run, means(exact, observables), sigmas=4.5)


@pytest.mark.slow
def test_with_positive_rates_reverse_and_weights_agree_in_distribution():
    """Each decay starts a new driven state, so the ensemble outgrows its first slots."""
    eq, options = ro.MasterEquation(1.5 * X, [(DOWN, 1.0)]), {"phi": ro.phi.Zero(), "dt": 0.04, "ntraj": 50_000}
    ensemble, independent = (
        population(eq, negative_rates="reverse", **options),
        population(eq, save_trajectories=True, **options),
    )
    assert len(ensemble.ensemble.states) > 8 and ensemble.reverse_jumps[-1] == 0
    values, shares = np.abs(ensemble.ensemble.states[:, -1, 0]) ** 2, ensemble.ensemble.populations[:, -1]
    for power in (1, 2, 4):
        samples = independent.trajectories.expect[:, 0, -1] ** power
        assert abs(shares @ values**power - samples.mean()) < 4 * samples.std() * (2 / 50_000) ** 0.5
    assert ensemble.direct_jumps[-1] == pytest.approx(independent.direct_jumps[-1], abs=4 * (2 / 50_000) ** 0.5)
    with pytest.raises(ro.EnsembleError, match=r"more than 8 distinct states at t = 0\.\d+.*max_states"):
        population(eq, negative_rates="reverse", max_states=8, **options)
    with pytest.raises(ro.EnsembleError, match=r"at t = 0\.\d+ a reverse jump needs more members.*ro.witness"):
        population(ro.MasterEquation(1.5 * X, [(DOWN, -0.1)]), negative_rates="reverse", **options)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_infinite_ensemble_is_exactly_differentiable():
    """The drive is zero, so the jump target stays put while its derivative does not."""

    def coherence(parameters, ntraj=math.inf):
        eq = ro.MasterEquation(parameters[1] * X, [(DOWN, lambda t: parameters[0] * jnp.cos(2 * t))])
        options = {"dt": 0.01, "negative_rates": "reverse", "max_states": 2}
        return ro.unravel(eq, E, TS, ro.phi.Zero(), [EXCITED + np.array([[0, -1j], [1j, 0]])], ntraj, **options).expect[
            0, -1
        ]

    def exact(rate, drive):
        rho = oracle(lambda t: liouvillian(drive * X, [DOWN], [rate * np.cos(2 * t)]), E, TS)[-1]
        return rho[0, 0].real + 2 * rho[1, 0].imag

    differences = [(exact(1 + 1e-4, 0) - exact(1 - 1e-4, 0)) / 2e-4, (exact(1, 1e-4) - exact(1, -1e-4)) / 2e-4]
    np.testing.assert_allclose(jax.grad(coherence)(jnp.array([1.0, 0.0])), differences, atol=1e-3)
    with pytest.raises(TypeError, match="ntraj=math.inf"):
        jax.grad(coherence)(jnp.array([1.0, 0.0]), 100)


def test_a_distribution_of_starts_is_refused():
    with pytest.raises(ValueError, match="not a function"):
        ro.unravel(decay(), ro.haar(2), TS, observables=Z, negative_rates="reverse")
