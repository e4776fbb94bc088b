"""Means and error bars against references. `experiments/accuracy.py` runs every model with every Φ."""

import numpy as np
import pytest
from helpers import TS, X, Y, Z, assert_within, means, nonlinear, oracle, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro
from ro_jax import models

PHIS = {"zero": ro.phi.Zero(), "orthogonal": None, "nonlinear": nonlinear}

# From QuTiP 5.3's `mesolve` at a relative tolerance of 1e-10, or a closed form.
REFERENCES = {
    "eternal": ("x", [1, 2, 3], (1 + np.exp(-2 * np.arange(1, 4))) / 8**0.5),
    "phase_covariant": ("x", [1, 2, 3], [0.081334, 0.300448, 0.148643]),
    "driven_pauli": ("y", [1, 2, 3], [0.069966, -0.189507, 0.069369]),
    "jaynes_cummings": ("excited", [1, 2, 3], [0.342367, 0.247217, 0.185406]),
    "revival": ("x", [1, 2, 3], np.exp(-2 * np.sin([1, 2, 3]))),
    "driven_decay": ("z", [1, 2, 3], [-0.256171, -0.114172, -0.218677]),
    "qutrit": ("x", [1, 2, 3], [0.711752, 0.670518, 0.521149]),
    "coupled_pair": ("x1", [1, 2, 3], [0.122557, 0.146267, 0.061937]),
    "redfield_pair": ("excited1", [0.5, 1, 2.5], [0.153305, 0.489448, 0.376947]),
    "kerr": ("n", [1, 2, 3], [2.660617, 3.091976, 3.624034]),
    "chain": ("z1", [1, 2, 3], [0.538950, 0.405183, 0.417364]),
}


def reference(name):
    model, (observable, times, values) = getattr(models, name)(), REFERENCES[name]
    return model, [model.observables[observable]], [0, *times], np.array(values)


@pytest.mark.parametrize(
    "name, phi, ntraj, largest_error",
    [
        ("eternal", "orthogonal", 400_000, 0.0016),
        pytest.param("phase_covariant", "zero", 400_000, 0.02, marks=pytest.mark.slow),
        pytest.param("driven_pauli", "orthogonal", 1_200_000, 0.002, marks=pytest.mark.slow),
        pytest.param("jaynes_cummings", "zero", 100_000, 0.001, marks=pytest.mark.slow),
        pytest.param("revival", "orthogonal", 2_000_000, 0.0055, marks=pytest.mark.slow),
        pytest.param("driven_decay", "nonlinear", 100_000, 0.003, marks=pytest.mark.slow),
        ("qutrit", "orthogonal", 8_000, 0.016),
        pytest.param("coupled_pair", "orthogonal", 8_000, 0.02, marks=pytest.mark.slow),
        pytest.param("redfield_pair", "orthogonal", 3_000, 0.015, marks=pytest.mark.slow),
        pytest.param("kerr", "orthogonal", 2_000, 0.03, marks=pytest.mark.slow),
        pytest.param("chain", "orthogonal", 512, 0.03, marks=pytest.mark.slow),
    ],
)
def test_a_model_matches_its_reference_at_the_default_step(name, phi, ntraj, largest_error):
    model, observables, ts, values = reference(name)
    run = ro.unravel(model.eq, model.state, ts, PHIS[phi], observables, ntraj)
    assert (np.abs(run.expect[0, 1:] - values) < 4 * run.stderr[0, 1:]).all()
    assert run.stderr.max() < largest_error


@pytest.mark.parametrize("name", ["redfield_pair", "chain"])
def test_solve_master_matches_the_reference(name):
    model, observables, ts, values = reference(name)
    exact = ro.solve_master(model.eq, model.state, ts, observables)
    np.testing.assert_allclose(exact.expect[0, 1:], values, atol=6e-7)
    np.testing.assert_allclose(np.trace(exact.rho, axis1=1, axis2=2), 1, atol=1e-9)


@pytest.mark.parametrize(
    "d, phi",
    [
        (2, "zero"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(2, "nonlinear"), (3, "nonlinear"), (6, "orthogonal")]
        ),
    ],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32 - 1))
def test_random_equations_match_scipy(d, phi, seed):
    eq, generator, ket, observables = random_problem(seed, d)
    run = ro.unravel(eq, ket, TS, PHIS[phi], observables, 100_000 if d == 2 else 32_000, key=seed)
    assert_within(run, means(oracle(generator, ket, TS), observables))
    assert 4 * run.stderr[0, 1] < 0.02 * run.expect[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("eternal", marks=pytest.mark.slow), "phase_covariant"])
def test_two_standard_errors_cover_the_truth_95_times_in_100(name):
    """`phase_covariant` has signed weights, and `eternal` has none."""
    model, observables, ts, values = reference(name)
    runs = [ro.unravel(model.eq, model.state, ts, None, observables, 4096, key, dt=0.04) for key in range(200)]
    covered = np.mean([np.abs(run.expect[0, 1:] - values) < 2 * run.stderr[0, 1:] for run in runs])
    assert abs(covered - 0.954) < 3.5 * (0.954 * 0.046 / 600) ** 0.5


def test_the_mass_of_the_orthogonal_unraveling():
    model, observables, ts, _ = reference("phase_covariant")
    run = ro.unravel(model.eq, model.state, ts, None, observables, 50_000)
    assert run.negative_mass[-1] == pytest.approx(0.71, rel=0.02)
    assert run.reverse_jumps[-1] == pytest.approx(run.negative_mass[-1], abs=4 * (0.8 / 50_000) ** 0.5)
    assert run.ess[0] == 50_000 and run.ess[-1] < 50_000 * np.exp(-4 * 0.7)


def test_raise_proves_a_run_positive_or_names_the_time():
    model, ts = models.eternal(), [0, 1, 2, 3]
    run = ro.unravel(model.eq, model.state, ts, ro.phi.Orthogonal(), [X, Y, Z], negative_rates="raise")
    assert run.status == "ok" and run.negative_mass[-1] == 0
    # J first has a negative eigenvalue where (u + 1/u) tanh(t)/2 = 1, with u = ρ_ee/ρ_gg.
    u = np.tan(np.pi / 8) ** 2
    with pytest.raises(ro.NegativeRateError, match=r"negative rate -.* at t = 0\.3") as error:
        ro.unravel(model.eq, model.state, ts, ro.phi.Zero(), [X, Y, Z], 1, dt=0.01, negative_rates="raise", key=3)
    assert error.value.time == pytest.approx(np.arctanh(2 / (u + 1 / u)), abs=0.011)
    run = ro.unravel(
        model.eq, model.state, [0, 0.1, 2, 3], ro.phi.Zero(), [X, Y, Z], 1, 3, 0.01, negative_rates="raise", throw=False
    )
    assert run.status is ro.Status.NEGATIVE_RATE
    assert np.isfinite(run.expect[:, :2]).all() and np.isnan(run.expect[:, 2:]).all()
