"""What users of QuTiP and dynamiqs write by habit: it works, or it is refused by name."""

import dynamiqs as dq
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt
import scipy.interpolate
import scipy.sparse
from assertions import assert_within
from helpers import DOWN, EXCITED, PLUS, TS, E, G, X, Z
from shapes import decay, population

import ro_jax as ro


def test_an_observable_is_hermitian_only_if_it_is_at_every_save_time():
    ts, state = np.linspace(0, 1, 101), np.array([1, 1j]) / 2**0.5
    observables = [[(scipy.sparse.csr_array(DOWN), ro.Piecewise([0.015, 0.045], [1.0]))]]
    eq = ro.MasterEquation(0 * X)
    for result in (ro.unravel(eq, state, ts, None, observables, 2), ro.solve_master(eq, state, ts, observables)):
        np.testing.assert_allclose(result.expect[0, :6], [0, 0, -0.5j, -0.5j, -0.5j, 0], atol=1e-12)
    rotating = [[(DOWN, lambda t: np.exp(1j * t)), (DOWN.T, lambda t: np.exp(-1j * t))]]
    assert ro.unravel(eq, state, ts, None, rotating, 2).expect.dtype == float


@pytest.mark.slow
def test_a_large_time_dependent_observable_stays_sparse():
    """Dense, it would take 256 GiB."""
    dims = [2] * 17
    eq, observable = ro.MasterEquation(ro.local(Z, 0, dims)), [(ro.local(X, 3, dims), np.cos)]
    run = ro.unravel(eq, np.full(2**17, 2**-8.5), TS, None, [observable], 1, dt=0.5)
    assert run.expect.dtype == float
    np.testing.assert_allclose(run.expect[0], np.cos(TS))


def test_subsystems_in_another_order_are_refused_with_both_names():
    ours, theirs = qt.tensor(qt.sigmaz(), qt.qeye(3)), qt.tensor(qt.qeye(3), qt.sigmam())
    state = qt.basis([2, 3], [0, 0])
    for make in (
        lambda: ro.MasterEquation(ours, [(theirs, 1)]),
        lambda: ro.MasterEquation([ours, [theirs + theirs.dag(), np.cos]]),
        lambda: ro.MasterEquation(qt.QobjEvo([[ours, lambda t: t]]), [(dq.asqarray(theirs), 1)]),
        lambda: ro.unravel(ro.MasterEquation(ours), qt.basis([3, 2], [0, 0]), TS),
        lambda: ro.solve_master(ro.MasterEquation.from_liouvillian(qt.liouvillian(ours)), state, TS, [theirs]),
    ):
        with pytest.raises(ValueError, match=r"dims \[3, 2\], but `\S+` has dims \[2, 3\]"):
            make()
    assert ro.MasterEquation(ours, [(qt.Qobj(theirs.full()), 1)]).dim == 6


@pytest.mark.parametrize(
    "feedback",
    [
        qt.MCSolver.CollapseFeedback(),
        qt.MESolver.ExpectFeedback(qt.sigmaz()),
        qt.MESolver.StateFeedback(),
        qt.MESolver.StateFeedback(raw_data=True),
        qt.SMESolver.WienerFeedback(),
    ],
    ids=repr,
)
def test_feedback_is_refused(feedback):
    def f(t, seen):
        return 1.0

    args = {"seen": feedback}
    for make in (
        lambda: decay(f, args=args),
        lambda: decay(qt.coefficient(f, args=args) * qt.coefficient(lambda t: t)),
        lambda: ro.MasterEquation(None, [(qt.QobjEvo([qt.sigmam(), f], args=args), 1)]),
        lambda: ro.MasterEquation([qt.sigmaz(), qt.QobjEvo(lambda t, seen: qt.sigmax(), args=args)]),
    ):
        with pytest.raises(ValueError, match="Feedback as its argument 'seen'"):
            make()


@pytest.mark.parametrize("dt", [0.02, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_peer_objects_that_jax_can_trace_work_at_any_number_of_steps(dt):
    for eq in (
        decay(qt.coefficient(lambda t: 0.5 * t)),
        ro.MasterEquation(None, [(qt.QobjEvo([qt.sigmam(), lambda t: 1.0 + 0 * t]), lambda t: t / 2)]),
    ):
        assert_within(population(eq, ntraj=8000, dt=dt), [np.exp(-(TS**2) / 4)])
        np.testing.assert_allclose(ro.solve_master(eq, E, TS, [EXCITED]).expect[0], np.exp(-(TS**2) / 4), atol=1e-8)


def test_a_traceable_peer_object_serves_a_phi_that_reads_the_equation():
    eq = decay(qt.coefficient(lambda t: 0.5 * t))
    run = population(eq, G, phi=lambda eq, psi, t: eq.rates(2.0)[0] * psi)
    assert run.direct_jumps[-1] == pytest.approx(1, abs=0.01)


def test_args_reach_a_function_as_in_qutip():
    args = {"w": 2.0, "nu": 1}
    spline = scipy.interpolate.CubicSpline([0, 1, 2, 3], [0, 1, 4, 9])
    for function in (
        lambda t, **args: args["w"] * t,
        lambda t, args: args["w"] * t,
        lambda t, w, **rest: w * t + rest["nu"],
        lambda t, *, w=5: w * t,
        lambda t, other=3: other * t,
        spline,
    ):
        assert decay(function, args=args).rates(1.5)[0] == pytest.approx(qt.coefficient(function, args=args)(1.5))


def test_a_bath_or_a_superoperator_in_a_channel_points_to_the_right_door():
    bath = qt.DrudeLorentzEnvironment(T=1, lam=0.1, gamma=1)
    for spectrum in (bath, bath.power_spectrum):
        with pytest.raises(TypeError, match="environment.*brmesolve"):
            ro.MasterEquation(Z, [(X, spectrum)])
    for spectrum in (lambda w: 0.1 * (w > 0), lambda omega: jnp.abs(omega)):
        with pytest.warns(ro.AccuracyWarning, match="looks like a spectrum.*brmesolve"):
            ro.MasterEquation(Z, [(X, spectrum)])
    dissipator = qt.lindblad_dissipator(qt.sigmam())
    for channels in ([(dissipator, 1)], [dissipator], [([dissipator, np.cos], 1)]):
        with pytest.raises(TypeError, match=r"channels\[0\]` is a superoperator.*from_liouvillian"):
            ro.MasterEquation(None, channels)


@pytest.mark.slow
def test_an_observable_may_be_a_function_of_the_state():
    eq = ro.MasterEquation(None, [(qt.sigmam(), 1)])
    state = qt.Qobj(PLUS)
    observables = {
        "weighted": lambda t, state: t * qt.expect(qt.Qobj(EXCITED), state),
        "minus": lambda t, state: qt.expect(qt.sigmam(), state),
        "plain": qt.Qobj(EXCITED),
    }
    exact = [TS * np.exp(-TS) / 2, np.exp(-TS / 2) / 2, np.exp(-TS) / 2]
    assert_within(ro.unravel(eq, state, TS, observables=observables, ntraj=100_000), exact)
    np.testing.assert_allclose(list(ro.solve_master(eq, state, TS, observables).expect.values()), exact, atol=1e-8)
    for_kets = [lambda t, psi: abs(psi[0]) ** 2]
    np.testing.assert_allclose(ro.solve_master(decay(), E, TS, for_kets).expect[0], np.exp(-TS), atol=1e-8)

    purity = [lambda t, state: state.purity()]
    p = np.exp(-TS)
    np.testing.assert_allclose(ro.solve_master(eq, E, TS, purity).expect[0], p**2 + (1 - p) ** 2, atol=1e-8)
    for curved in (purity, lambda t, state: qt.expect(qt.sigmaz(), state) ** 2):
        with pytest.raises(ValueError, match="not linear in ρ"):
            ro.unravel(eq, state, TS, observables=curved)


def test_a_start_may_be_a_list_of_kets_with_probabilities():
    exact = [(0.25 + 0.75 / 2) * np.exp(-TS)]
    for start in ([(qt.basis(2, 0), 0.25), (qt.Qobj(PLUS), 0.75)], [([1, 0], 0.25), (np.outer(PLUS, PLUS), 0.75)]):
        assert_within(population(decay(), start), exact)
        np.testing.assert_allclose(ro.solve_master(decay(), start, TS, [EXCITED]).expect, exact, atol=1e-8)
    with pytest.raises(ValueError, match="add up to 1"):
        population(decay(), [(E, 0.5), (G, 0.3)])
