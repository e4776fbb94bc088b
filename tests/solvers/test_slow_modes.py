"""A slow mode is waited for or reported, whatever its share of an observable's range and whatever the cutoff."""

import numpy as np
import pytest
import qutip as qt
import scipy.linalg
from helpers import DOWN, EXCITED, E, X, Z, generator_of

import ro_jax as ro
from ro_jax.planning.plan import make_plan
from ro_jax.planning.problem import prepare
from ro_jax.solvers import batches
from ro_jax.solvers.long_runs import heisenberg
from ro_jax.solvers.long_runs.relaxation import Goal, relaxation


def cavity(levels, rate, extra=()):
    """A qubit in e detunes a driven cavity until it decays. The photon number then ends at 1.44."""
    a = np.kron(np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(2))
    qubit = [np.kron(np.eye(levels), part) for part in (EXCITED, DOWN, *extra)]
    channels = [(a, 1.0), (qubit[1], rate), *((L, -0.3 * rate) for L in qubit[2:])]
    return ro.MasterEquation(a.T @ a @ qubit[0] + 0.6 * (a + a.T), channels), np.eye(2 * levels)[0], [a.T @ a]


def shelved(levels, rate):
    """The same cavity, with one more level that the vacuum slowly enters and leaves."""
    a = np.pad(np.diag(np.sqrt(np.arange(1.0, levels)), 1), (1, 0))
    shelve = np.outer(*np.eye(levels + 1)[:2])
    order = np.roll(np.arange(levels + 1), 5)
    H, a, shelve = (M[np.ix_(order, order)] for M in (0.6 * (a + a.T), a, shelve))
    return ro.MasterEquation(H, [(a, 1.0), (shelve, 4 * rate), (shelve.T, rate)]), (order == 1) * 1.0, [a.T @ a]


@pytest.mark.parametrize("levels", [8, pytest.param(20, marks=pytest.mark.slow), 33, 60])
def test_the_time_to_forget_is_that_of_the_slow_qubit_at_any_cutoff(levels):
    eq, start, observables = cavity(levels, 2e-3)
    plan = make_plan(prepare(eq, start, [0, 1], None, observables))
    curve = relaxation(plan, None, Goal(1e-3 / (levels - 1), 1e4, None))
    exact = np.log((1.44 - 0.288) / 1e-3) / 2e-3
    assert 0.98 * exact < curve.time_to(1e-3 / (levels - 1)) < 1.3 * exact


@pytest.mark.slow
@pytest.mark.parametrize("problem", [cavity(33, 0.05), shelved(65, 0.02)], ids=["qubit", "level"])
def test_a_slow_mode_above_64_levels_is_waited_for(problem):
    eq, _, (number,) = problem
    c_ops = [qt.Qobj(np.asarray(L * g**0.5)).to("csr") for L, g in zip(eq.operators(0.0), eq.rates(0.0), strict=True)]
    exact = qt.expect(qt.Qobj(number), qt.steadystate(qt.Qobj(np.asarray(eq.hamiltonian(0.0))).to("csr"), c_ops))
    found = ro.steady_state(*problem, target_stderr=0.04, ntraj=128, dt=0.04)
    assert abs(found.expect[0] - exact) < 4 * found.stderr[0] and found.burn_in > 100


@pytest.mark.slow
def test_a_conserved_qubit_above_64_levels_is_reported():
    with pytest.warns(ro.AccuracyWarning, match="not unique"):
        found = ro.steady_state(*cavity(33, 0), ntraj=128, dt=0.04)
    assert found.expect[0] == pytest.approx(0.288, abs=1e-3)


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
@pytest.mark.parametrize("levels", [8, 33])
def test_a_slow_mode_that_defeats_a_window_is_reported(levels):
    eq, start, observables = cavity(levels, 0.02, [DOWN.T])
    with pytest.warns(ro.AccuracyWarning, match="does not forget its start"):
        ro.unravel(eq, start, [0, 60], None, observables, 512, dt=0.04, normalize=True, memory=5)


@pytest.mark.slow
def test_a_given_burn_in_runs_beside_a_fast_hamiltonian_and_in_short_chunks(monkeypatch):
    """The clock stands still until the first chunk of the average, so that the count does not depend on speed."""
    monkeypatch.setattr(batches, "drive", lambda job, *_, **__: (job.advance(None), None))
    eq = ro.MasterEquation(1e4 * Z / 2, [(X, 1.0)])
    found = ro.steady_state(eq, E, [Z], burn_in=10, time_limit=1, target_stderr=1)
    assert found.burn_in == 10 and found.ntraj <= 8 and abs(found.expect[0]) < 4 * found.stderr[0]


def test_long_uneven_steps_find_how_fast_weak_damping_forgets():
    model = ro.models.transport(3)
    problem = make_plan(prepare(model.eq, model.state, [0, 1], None, model.observables)).problem
    adjoint, A = heisenberg.Adjoint.at(problem, 0.0), heisenberg.hermitian_rows(problem)
    t, found = next(pair for pair in heisenberg.weakly_damped(adjoint, A, 1.5) if pair[0] > 200)
    exact = (scipy.linalg.expm(t * generator_of(model.eq, 0.0).conj().T) @ A[0].ravel("F")).reshape(8, 8)
    rates = -np.log(heisenberg.ranges_of(np.array([found[0], exact])) / 2) / t
    assert abs(rates[0] / rates[1] - 1) < 0.1
