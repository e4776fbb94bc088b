"""A slow mode is waited for or reported, whatever its share of an observable's range and whatever the cutoff."""

import numpy as np
import pytest
import qutip as qt
from helpers import DOWN, E, X, Z
from shapes import cavity, qubit

import ro_jax as ro


def shelved(levels, rate):
    """The same cavity, with one more level that the vacuum slowly enters and leaves."""
    a = np.pad(np.diag(np.sqrt(np.arange(1.0, levels)), 1), (1, 0))
    shelve = np.outer(*np.eye(levels + 1)[:2])
    order = np.roll(np.arange(levels + 1), 5)
    H, a, shelve = (M[np.ix_(order, order)] for M in (0.6 * (a + a.T), a, shelve))
    return ro.MasterEquation(H, [(a, 1.0), (shelve, 4 * rate), (shelve.T, rate)]), (order == 1) * 1.0, [a.T @ a]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:after .* trajectories the standard error")
@pytest.mark.parametrize("levels, rate", [(8, 2e-3), (33, 0.04)])
def test_the_time_to_forget_is_that_of_the_slow_qubit_at_any_cutoff(levels, rate):
    """The start may leave a tenth of the target."""
    burn_in = ro.steady_state(*cavity(levels, rate), target_stderr=0.01, ntraj=2, dt=0.04).burn_in
    exact = np.log((1.44 - 0.288) / 1e-3) / rate
    assert 0.98 * exact < burn_in < 1.3 * exact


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
@pytest.mark.parametrize("levels", [8, 33])
def test_a_slow_mode_that_defeats_a_window_is_reported(levels):
    eq, start, observables = cavity(levels, 0.02, [DOWN.T])
    with pytest.warns(ro.AccuracyWarning, match="does not forget its start"):
        ro.unravel(eq, start, [0, 60], None, observables, 512, dt=0.04, normalize=True, memory=5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:after .* trajectories the standard error")
def test_a_given_burn_in_runs_beside_a_fast_hamiltonian_and_in_short_chunks():
    def steady(**options):
        return ro.steady_state(qubit(1e4 * Z / 2, [(X, 1.0)]), E, [Z], burn_in=10, target_stderr=1, **options)

    found = steady(ntraj=4, time_limit=20)
    assert found.burn_in == 10 and abs(found.expect[0]) < 4 * found.stderr[0]
    # The time is up from the start, so there is one chunk however fast the machine is.
    with pytest.warns(ro.AccuracyWarning, match="has not forgotten"):
        assert steady(time_limit=1e-9).ntraj <= 8
