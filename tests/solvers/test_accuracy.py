"""Means and error bars against references. `experiments/accuracy.py` runs every model with every Φ."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from assertions import assert_within
from branches import sum_over_branches
from helpers import DOWN, TS, UP, X, Y, Z, generator_of, means, nonlinear, oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import qubit, random_problem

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


def averaged(eq, t, dt):
    """The constant equation of one step, by the two-point Gauss rule, and the exact step to fourth order."""
    nodes = t + dt * (0.5 + np.array([-1, 1]) / 12**0.5)
    H, L, rates = (np.mean([part(s) for s in nodes], 0) for part in (eq.hamiltonian, eq.operators, eq.rates))
    first, second = (dt * generator_of(eq, s) for s in nodes)
    exact = scipy.linalg.expm((first + second) / 2 + (second @ first - first @ second) / 48**0.5)
    if rates.ndim == 2:
        return ro.MasterEquation.from_rate_matrix(H, L, rates), exact
    return (qubit if eq.dim == 2 else ro.MasterEquation)(H, list(zip(L, rates, strict=True))), exact


def bias_of_steps(model, phi, kept, ts, dt):
    """The largest error in an entry of ρ that steps of this length leave at any of the times.

    That error is the sum of the mean defects of the single steps, each carried on by the equation. A defect is a sum
    over the step's branches, and is so small that the few `kept` trajectories give its mean well enough.
    """
    d, error, largest = model.eq.dim, 0, 0
    entries = list(np.eye(d * d).reshape(-1, d, d))
    for i, (t, later) in enumerate(zip(ts, ts[1:], strict=False)):
        eq, exact = averaged(model.eq, t, dt)
        stepper, defects = ro.Stepper(eq, phi), []
        for key, ket in enumerate(kept.kets[:, i], start=i * len(kept.kets)):
            found = sum_over_branches(stepper, ket, entries, t, dt, 2**13, key, thinned=d == 2)[0]
            defects.append(found - exact @ np.outer(ket, ket.conj()).ravel("F"))
        defect = kept.weights[:, i] @ np.array(defects) / len(defects)
        error = averaged(model.eq, t, later - t)[1] @ (error + defect * (later - t) / dt)
        largest = max(largest, abs(error).max())
    return largest


@pytest.mark.x64
@pytest.mark.parametrize(
    "name, phi",
    [
        ("eternal", "orthogonal"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("phase_covariant", "zero"),
                ("driven_pauli", "orthogonal"),
                ("jaynes_cummings", "zero"),
                ("revival", "orthogonal"),
                ("driven_decay", "nonlinear"),
                ("qutrit", "orthogonal"),
                ("coupled_pair", "orthogonal"),
                ("redfield_pair", "orthogonal"),
            ]
        ),
    ],
)
def test_the_default_step_leaves_a_bias_below_a_thousandth(name, phi):
    """Signed weights make these samples noisy, so the sum over the branches is the tight check."""
    model, observables, ts, values = reference(name)
    run = ro.unravel(model.eq, model.state, ts, PHIS[phi], observables, 20_000)
    assert (np.abs(run.expect[0, 1:] - values) < 4 * run.stderr[0, 1:]).all()
    ts = np.linspace(0, ts[-1], 13)
    with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
        kept = ro.unravel(model.eq, model.state, ts, PHIS[phi], ntraj=6, dt=run.dt, save_trajectories=True).trajectories
    # Three times the step has nine times the bias, and its rare branches are met.
    bias = bias_of_steps(model, PHIS[phi], kept, ts, 3 * float(run.dt)) / 9
    assert 1e-6 < bias < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name, ntraj", [("kerr", 4000), ("chain", 16_000)])
def test_a_larger_model_matches_its_reference_at_the_default_step(name, ntraj):
    model, observables, ts, values = reference(name)
    start = np.vdot(model.state, observables[0] @ model.state)
    assert_within(ro.unravel(model.eq, model.state, ts, None, observables, ntraj), [[start, *values]])


@pytest.mark.parametrize("name", REFERENCES)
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
@pytest.mark.parametrize("name", ["eternal", "phase_covariant"])
def test_two_standard_errors_cover_the_truth_95_times_in_100(name):
    """`phase_covariant` has signed weights, and `eternal` has none."""
    model, observables, ts, values = reference(name)
    # A table is quicker to scan than the model's own functions, which is most of a run's time.
    grid = np.linspace(0, 3, 200)
    rates = np.transpose([model.eq.rates(t) for t in grid])
    eq = ro.MasterEquation(None, [(L, ro.Tabulated(grid, row)) for L, row in zip((UP, DOWN, Z), rates, strict=True)])
    runs = [ro.unravel(eq, model.state, ts, None, observables, 4096, key, dt=0.04) for key in range(200)]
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
