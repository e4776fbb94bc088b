"""Records as QuTiP, dynamiqs and people hold them: each is read rightly, or refused by name."""

import dynamiqs as dq
import jax
import numpy as np
import pytest
import qutip
from helpers import DOWN, EXCITED, E, G, X, Z
from shapes import decay

import ro_jax as ro

COUNTING = ro.phi.Counting()
ATOM = ro.MasterEquation(X, [(DOWN, 0.7), (DOWN, 0.3)])
TS = [0, 3, 6]


def mcsolve(**options):
    c_ops = [0.7**0.5 * qutip.sigmam(), 0.3**0.5 * qutip.sigmam()]
    options |= {
        "progress_bar": False,
        "keep_runs_results": True,
        "norm_tol": 1e-9,
        "norm_t_tol": 1e-9,
        "norm_steps": 50,
    }
    return qutip.mcsolve(
        qutip.sigmax(), qutip.basis(2, 1), TS, c_ops, e_ops=qutip.Qobj(EXCITED), ntraj=4, seeds=1, options=options
    )


def test_clicks_of_qutip_in_every_form():
    theirs = mcsolve()
    seen = ro.condition(ATOM, G, TS, COUNTING, theirs, EXCITED)
    np.testing.assert_allclose(seen.expect[:, 0], theirs.runs_expect[0], atol=1e-3)
    by_channel = [[[t for t, which in row if which == channel] for channel in (0, 1)] for row in theirs.collapse]
    backward = tuple([row[::-1] for row in part] for part in (theirs.col_times, theirs.col_which))
    forms = [(by_channel, 4), (backward, 4), (theirs.trajectories[0], 1), (by_channel[0], 1)]
    for record, count in forms:
        found = ro.condition(ATOM, G, TS, COUNTING, record, EXCITED).log_likelihood
        np.testing.assert_allclose(found, seen.log_likelihood[:count])
    assert seen.to_xarray()["expect"].dims == ("record", "observable", "time")


def test_clicks_that_are_not_what_they_seem():
    theirs = mcsolve()
    for ts, record, message in [
        (TS, theirs.collapse, "result.collapse"),
        (TS, theirs.collapse[0], "result.collapse"),
        (TS, [theirs.col_times, theirs.col_which], "Write the first as a tuple"),
        (TS, mcsolve(improved_sampling=True), "improved_sampling"),
        ([0, 7], theirs, "runs from t = 0 to 6"),
        ([-1, 6], theirs, "runs from t = 0 to 6"),
        (TS, qutip.mesolve(qutip.sigmax(), qutip.basis(2, 1), TS), "holds no clicks"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ro.condition(ATOM, G, ts, COUNTING, record)


def test_a_run_stands_for_its_records_over_its_own_times():
    run = ro.unravel(ATOM, G, TS, COUNTING, EXCITED, 4, save_jumps=16, save_trajectories=True)
    np.testing.assert_allclose(
        ro.condition(ATOM, G, TS, COUNTING, run, EXCITED).expect, run.trajectories.expect, atol=1e-4
    )
    with pytest.raises(ValueError, match="runs from t = 0 to 6"):
        ro.condition(ATOM, G, [0, 60], COUNTING, run)


def test_two_records_of_whole_numbers_are_two_records():
    """A dephasing channel clicks at a constant rate."""
    seen = ro.condition(ro.MasterEquation(None, [(Z, 0.01)]), E, [0, 1000], COUNTING, [[120, 450], [300, 870]])
    np.testing.assert_allclose(seen.log_likelihood, [2 * np.log(0.01) - 10] * 2)


def test_one_heterodyne_record_of_qutip_and_currents_in_wrong_units():
    ts, eq, phi = np.linspace(0, 1, 501), ro.MasterEquation(X, [(DOWN, 1.0)]), ro.phi.Heterodyne([0])
    options = {"progress_bar": False, "keep_runs_results": True, "store_measurement": True, "dt": 5e-4}
    problem = qutip.sigmax(), qutip.basis(2, 1), ts
    theirs = qutip.smesolve(
        *problem, sc_ops=[qutip.sigmam()], heterodyne=True, e_ops=[qutip.sigmaz()], ntraj=1, seeds=1, options=options
    )
    ours = theirs.measurement[0] / 2**0.5
    for record in (theirs, theirs.trajectories[0], theirs.measurement, ours):
        np.testing.assert_allclose(
            ro.condition(eq, G, ts, phi, record, Z).expect[:, 0], theirs.runs_expect[0], atol=0.01
        )
    for record in (theirs.measurement[0], ours * ts[1], ours * 1e3):
        with pytest.raises(ValueError, match="times the variance that its bins imply"):
            ro.condition(eq, G, ts, phi, record, Z)
    with pytest.raises(ValueError, match="not those of `ts`"):
        ro.condition(eq, G, 1.1 * ts, phi, theirs, Z)
    # Beside a rate of 300, a signal could make that much noise.
    with pytest.warns(ro.AccuracyWarning, match="scatters with"):
        ro.condition(ro.MasterEquation(X, [(DOWN, 300.0)]), G, ts, phi, theirs.measurement[0], Z)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_records_of_dynamiqs():
    ts, eq = np.linspace(0, 4, 5), ro.MasterEquation(X, [(Z, 0.2), (DOWN, 1.0)])
    keys, method = jax.random.split(jax.random.key(0), 3), dq.method.EulerJump(dt=1e-3)
    problem = dq.sigmax(), [0.2**0.5 * dq.sigmaz(), dq.sigmam()]
    clicks = dq.jssesolve(*problem, dq.ground(), ts, keys, exp_ops=[dq.sigmaz()], method=method)
    np.testing.assert_allclose(ro.condition(eq, G, ts, COUNTING, clicks, Z).expect, clicks.expects.real, atol=0.03)
    one = ro.condition(eq, G, ts, COUNTING, clicks.clicktimes[1], Z).expect
    np.testing.assert_allclose(one, clicks.expects.real[1:2], atol=0.03)
    clicks = dq.jsmesolve(*problem, [0, 0], [0, 0.8], dq.ground_dm(), ts, keys, exp_ops=[dq.sigmaz()], method=method)
    seen = ro.condition(eq, G, ts, ro.phi.Counting([0, 0.8]), clicks, Z)
    np.testing.assert_allclose(seen.expect, clicks.expects.real, atol=0.03)
    for options, message in [
        ({"method": method, "nmaxclick": 1}, "nmaxclick"),
        ({"method": dq.method.Event(dtmax=0.1), "nmaxclick": 2}, "nmaxclick"),
        ({"method": dq.method.Event(dtmax=0.1, smart_sampling=True)}, "smart_sampling"),
    ]:
        with pytest.raises(ValueError, match=message):
            ro.condition(eq, G, 3 * ts, COUNTING, dq.jssesolve(*problem, dq.ground(), 3 * ts, keys, **options))
    bins, method = np.linspace(0, 1, 501), dq.method.Rouchon1(dt=1e-3)
    currents = dq.dssesolve(dq.sigmax(), [dq.sigmam()], dq.ground(), bins, keys, exp_ops=[dq.sigmaz()], method=method)
    seen = ro.condition(ro.MasterEquation(X, [(DOWN, 1.0)]), G, bins, ro.phi.Homodyne({0: 0.0}), currents, Z)
    np.testing.assert_allclose(seen.expect, currents.expects.real, atol=0.01)


def test_too_much_work_is_refused_at_once():
    with pytest.raises(ValueError, match="100,000 records of 100,016"):
        ro.condition(decay(), E, np.linspace(0, 1, 10**5), COUNTING, np.full((10**5, 1), 0.5))
    with pytest.raises(ro.IntegrationError, match="too fast for `condition`"):
        ro.condition(ro.MasterEquation(1e10 * X, [(DOWN, 1.0)]), E, [0, 1], COUNTING, [[0.5]])
