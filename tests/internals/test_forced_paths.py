"""Paths that only a very large problem or a fault would take, forced on a small and sound one."""

import math
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.integrate
from assertions import assert_within
from helpers import DOWN, EXCITED, PLUS, TS, E, X, Z, liouvillian, means, random_matrix
from shapes import population

import ro_jax as ro
from ro_jax.cli import benchmark, main
from ro_jax.density_matrix import small
from ro_jax.kernel.waiting import Diagonals
from ro_jax.long_runs import heisenberg
from ro_jax.measurements import condition as door


@pytest.mark.slow
def test_the_ket_of_a_register_equals_the_whole_one_and_short_bins_the_exact_series(monkeypatch):
    sites = ro.Sites([2, 3, 2])
    a, rng = np.diag([1, 2**0.5], 1), np.random.default_rng(1)
    H = [sites.op(random_matrix(rng, 6, True), (0, 1)), sites.op(random_matrix(rng, 4, True), (0, 2))]
    eq = ro.MasterEquation(H, [(sites.op(a, 1), 0.7), (sites.op(DOWN, 0) + sites.op(DOWN, 2), 0.4)])
    start, A, phi, ts = (
        sites.product([E, [0, 0.6, 0.8], PLUS]),
        sites.op(Z, 2),
        ro.phi.Homodyne({0: 0.3, 1: 0.0}),
        np.linspace(0, 1, 101),
    )
    records = (ro.phi.Counting(), ([[0.2, 0.7], [0.4]], [[1, 0], [1]])), (phi, 10 * rng.normal(size=(2, 2, 100)))
    whole = [ro.condition(eq, start, ts, *record, A, order=8) for record in records]
    monkeypatch.setattr(door, "_LARGEST_WHOLE", 4)
    monkeypatch.setattr(door, "_MOST_NUMBERS", 1)
    for record, expected, tolerance in zip(records, whole, (1e-9, 3e-3), strict=True):
        seen = ro.condition(eq, start, ts, *record, A)
        np.testing.assert_allclose(seen.log_likelihood, expected.log_likelihood, atol=tolerance)
        np.testing.assert_allclose(seen.expect, expected.expect, atol=tolerance)
    with pytest.warns(ro.AccuracyWarning, match="constant over its bin"):
        ro.condition(eq, start, 10 * ts, phi, records[1][1] / 3, A)


@pytest.mark.slow
def test_where_only_trajectories_can_tell_other_starts_show_a_small_slow_mode(monkeypatch):
    """The slow qubit has 4% of the range, which is below the noise of the runs that choose the burn-in."""
    monkeypatch.setattr(heisenberg.Adjoint, "banded", lambda *_: None)
    sites = ro.Sites([2] * 7)
    channels = [(sites.op(DOWN, i), 1.0 if i else 1e-4) for i in range(7)]
    eq = ro.MasterEquation(sum(sites.op(X, i) for i in range(1, 7)), channels)
    with pytest.warns(ro.AccuracyWarning, match="from another start"):
        ro.steady_state(eq, sites.product([E] * 7), [sites.op(Z, 1) + 0.04 * sites.op(Z, 0)], dt=0.05)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_pulsed_cavity_held_by_its_diagonals_equals_the_full_matrices_of_an_accelerator(monkeypatch):
    a = np.diag(np.sqrt(np.arange(1, 48)), 1)
    drive = (1 + 2j) * a + (1 - 2j) * a.T, ro.Piecewise([0, 0.4, 0.9, 2], [1.0, 0.0, -0.5])
    problem = ro.MasterEquation([a.T @ a, drive], [(a, 1.5), (a @ a, 0.2)]), np.eye(48)[3], TS, [a.T @ a, a]

    def counted():
        return ro.unravel(*problem[:3], ro.phi.Counting(), problem[3], 200)

    with mock.patch("ro_jax.planning.waiting.Diagonals", wraps=Diagonals) as made:
        run = counted()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        np.testing.assert_allclose(counted().expect, run.expect, atol=1e-9)
    assert made.call_count == 2


@pytest.mark.slow
def test_a_long_run_of_a_host_function_needs_no_table_and_no_callback(monkeypatch):
    monkeypatch.setattr("ro_jax.planning.tabulation._MAX_TABLE_STEPS", 10)
    monkeypatch.setattr(jax, "pure_callback", None)
    eq = ro.MasterEquation([(X, lambda t: math.cos(3 * t))], [(DOWN, lambda t: 0.5 / math.sqrt(t))])
    exact = scipy.integrate.solve_ivp(
        lambda s, y: (2 * s * liouvillian(np.cos(3 * s * s) * X, [], []) + liouvillian(0 * X, [DOWN], [1])) @ y,
        (0, 1),
        np.array([1, 0, 0, 0j]),
        t_eval=TS**0.5,
        rtol=1e-10,
        atol=1e-12,
    )
    assert_within(population(eq), means(exact.y.T.reshape(-1, 2, 2), [EXCITED]), floor=5e-4)
    np.testing.assert_allclose(ro.solve_master(eq, E, TS).rho, exact.y.T.reshape(-1, 2, 2).mT, atol=1e-7)


def test_the_benchmark_reports_a_speed_and_notices_a_wrong_answer(monkeypatch, capsys):
    jax.devices()
    assert main(["benchmark", "qubit", "--seconds", "0.3"]) == 0
    assert "| qubit | 1 × cpu | double | 200 |" in capsys.readouterr().out
    monkeypatch.setitem(benchmark.CASES, "qubit", benchmark.CASES["qubit"]._replace(exact=ro.models.driven_decay))
    assert main(["benchmark", "qubit", "--seconds", "0.3"]) == 1
    assert "WRONG" in capsys.readouterr().out


@pytest.mark.parametrize("solver", ["SciPy", "Diffrax"])
def test_errors_that_negative_rates_amplify_are_reported(solver, monkeypatch):
    """The coherence falls to e⁻⁶⁰, below the rounding of the populations, and revives. A tenth of the rate is fine."""
    monkeypatch.setattr(small, "_MOST_WORK", np.inf if solver == "SciPy" else 0)
    ts = np.pi * TS
    with pytest.warns(ro.AccuracyWarning, match="may be wrong from t"):
        ro.solve_master(ro.MasterEquation(None, [(0.6 * Z + 0.8 * X, lambda t: 30 * np.cos(t))]), PLUS, ts, [X])
    mild = ro.solve_master(ro.MasterEquation(None, [(Z, lambda t: 3 * np.cos(t))]), PLUS, ts, [X])
    np.testing.assert_allclose(mild.expect[0], np.exp(-6 * np.sin(ts)), atol=1e-6)
