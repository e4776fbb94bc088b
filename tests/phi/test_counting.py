"""Photon counting, against closed forms and QuTiP's records."""

import numpy as np
import pytest
import qutip as qt
import scipy.integrate
import scipy.stats
from assertions import assert_within
from helpers import DOWN, EXCITED, G, X, Z

import ro_jax as ro

RABI = 2.0
ATOM = ro.MasterEquation(RABI * X / 2, [(DOWN, 0.7), (DOWN, 0.3)])


@pytest.fixture(scope="module")
def clicks():
    return ro.unravel(ATOM, G, [0, 30], ro.phi.Counting(), ntraj=20_000, save_jumps=40).jump_records


@pytest.mark.slow
def test_waiting_times_are_those_of_resonance_fluorescence(clicks):
    beat, grid = (RABI**2 - 1 / 4) ** 0.5, np.linspace(0, 30, 30_001)
    density = (RABI / beat) ** 2 * np.exp(-grid / 2) * np.sin(beat * grid / 2) ** 2
    cumulative = scipy.integrate.cumulative_trapezoid(density, grid, initial=0)
    waits = np.diff(clicks.times[:, :2], prepend=0).ravel()
    assert scipy.stats.kstest(waits, lambda t: np.interp(t, grid, cumulative)).pvalue > 0.001


@pytest.mark.slow
def test_the_second_order_coherence_is_its_closed_form(clicks):
    """After each click the atom is in the ground state, so clicks after the first come at g²(τ) × the steady rate."""
    edges, beat = np.linspace(0, 4, 9), (RABI**2 - 1 / 16) ** 0.5
    counts = np.histogram((clicks.times[:, 1:] - clicks.times[:, :1]).ravel(), edges)[0]

    def g2(tau):
        return 1 - np.exp(-3 * tau / 4) * (np.cos(beat * tau) + 3 / (4 * beat) * np.sin(beat * tau))

    expected = 20_000 * 4 / 9 * np.array([scipy.integrate.quad(g2, a, a + 0.5)[0] for a in edges[:-1]])
    assert (abs(counts - expected) < 4 * expected**0.5).all()


@pytest.mark.slow
def test_records_agree_with_those_of_mcsolve(clicks):
    c_ops = [rate**0.5 * qt.Qobj(DOWN) for rate in (0.7, 0.3)]
    theirs = qt.mcsolve(qt.Qobj(X), qt.Qobj(G), [0, 30], c_ops, ntraj=1000, seeds=1, options={"progress_bar": False})
    ours = clicks.channels[clicks.channels >= 0]
    which = np.concatenate(theirs.col_which)
    assert abs(ours.mean() - which.mean()) < 4 * (0.21 / len(which)) ** 0.5
    assert abs(ours.mean() - 0.3) < 4 * (0.21 / len(ours)) ** 0.5
    third = np.fmin(clicks.times[:, 2], 30)  # About one trajectory in 20 000 has none.
    assert scipy.stats.ks_2samp(third, [times[2] for times in theirs.col_times]).pvalue > 0.001
    assert ((clicks.channels >= 0) == np.isfinite(clicks.times)).all()


def test_a_negative_channel_gives_the_right_mean():
    eq, ts = ro.MasterEquation(X, [(DOWN, 1.0), (Z, -0.1)]), [0, 1, 2]
    run = ro.unravel(eq, G, ts, ro.phi.Counting(), [EXCITED], 150_000)
    assert_within(run, ro.solve_master(eq, G, ts, [EXCITED]).expect)
    assert run.stderr.max() < 0.002


def test_a_rate_matrix_is_refused():
    model = ro.models.redfield_pair()
    with pytest.raises(ValueError, match="needs a list of channels"):
        ro.unravel(model.eq, model.state, model.ts, ro.phi.Counting())
