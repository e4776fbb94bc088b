"""The same objects go to QuTiP or dynamiqs and to ro_jax."""

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt
from assertions import assert_within
from helpers import generator_of, liouvillian

import ro_jax as ro

TS = np.linspace(0, 2, 5)
TIGHT = {"atol": 1e-11, "rtol": 1e-10}


def test_a_script_for_nm_mcsolve_carries_over():
    samples = np.linspace(0, 2, 21)
    spline = qt.coefficient(0.3 * np.cos(2.5 * samples), tlist=samples)
    H = [qt.sigmaz(), [qt.sigmax(), lambda t, w: np.cos(w * t)]]
    ops_and_rates, args = [(qt.sigmam(), 0.7), (qt.sigmaz(), spline)], {"w": 2.0}
    rho, e_ops = (
        0.75 * qt.ket2dm((qt.basis(2, 0) + 1j * qt.basis(2, 1)).unit()) + qt.qeye(2) / 8,
        [qt.sigmay(), qt.sigmaz()],
    )
    run = ro.unravel(ro.MasterEquation(H, ops_and_rates, args=args), rho, TS, observables=e_ops, ntraj=100_000)

    terms = [
        qt.QobjEvo([qt.lindblad_dissipator(L), qt.coefficient(rate) if rate is spline else lambda t: 0.7])
        for L, rate in ops_and_rates
    ]
    exact = qt.mesolve(qt.liouvillian(qt.QobjEvo(H, args=args)) + sum(terms), rho, TS, e_ops=e_ops, options=TIGHT)
    assert_within(run, exact.expect)
    options = {"progress_bar": False, "keep_runs_results": True}
    theirs = qt.nm_mcsolve(H, rho, TS, ops_and_rates, e_ops=e_ops, args=args, ntraj=200, seeds=1, options=options)
    errors = np.std(np.array(theirs.runs_expect) * np.array(theirs.runs_trace), axis=1) / 200**0.5
    assert (np.abs(run.expect - theirs.average_expect) < 4 * np.hypot(errors, run.stderr) + 1e-9).all()


def test_a_redfield_tensor_goes_straight_in():
    H, bath = qt.sigmaz() + 0.4 * qt.sigmax(), [(qt.sigmax() + 0.5 * qt.sigmaz(), lambda w: 0.1 * (w > 0) * w + 0.05)]
    tensor, start, e_ops = (
        qt.bloch_redfield_tensor(H, bath, sec_cutoff=-1, fock_basis=True),
        qt.basis(2, 0),
        [qt.sigmax(), qt.sigmaz()],
    )
    eq = ro.MasterEquation.from_liouvillian(tensor)
    assert eq.rates(0.0).min() < 0
    np.testing.assert_allclose(generator_of(eq, 0.0), tensor.full(), atol=1e-13)
    exact = qt.brmesolve(H, start, TS, bath, e_ops=e_ops, sec_cutoff=-1, options=TIGHT)
    assert_within(ro.unravel(eq, start, TS, observables=e_ops, ntraj=100_000), exact.expect)
    with pytest.raises(TypeError, match="fock_basis=True"):
        ro.MasterEquation.from_liouvillian(qt.bloch_redfield_tensor(H, bath))
    with pytest.raises(TypeError, match="from_liouvillian"):
        ro.MasterEquation(tensor)


@pytest.mark.x64
def test_both_peers_stack_columns():
    H, L = qt.rand_herm(3, seed=1), qt.rand_unitary(3, seed=2) @ qt.destroy(3)
    ours = liouvillian(H.full(), [L.full()], [1.0])
    for theirs in (qt.liouvillian(H, [L]), dq.slindbladian(dq.asqarray(H), [dq.asqarray(L)])):
        np.testing.assert_allclose(generator_of(ro.MasterEquation.from_liouvillian(theirs), 0.0), ours, atol=1e-13)


def test_every_form_of_qobjevo_evaluates_alike():
    a, times = qt.destroy(3), np.array([0, 0.5, 1.2, 2])
    steps = qt.coefficient(np.array([1.0, -2, 3, 0]), tlist=times, order=0)
    forms = [
        qt.QobjEvo(
            [a.dag() * a, [a, lambda t, w: np.exp(1j * w * t)], [a.dag(), lambda t, w: np.exp(-1j * w * t)]],
            args={"w": 3},
        ),
        qt.QobjEvo(lambda t: np.cos(t) * (a + a.dag())),
        qt.QobjEvo([a + a.dag(), np.sin(times)], tlist=times),
        qt.QobjEvo([a + a.dag(), steps * qt.coefficient(lambda t: t)]),
    ]
    for form in forms:
        np.testing.assert_allclose(ro.MasterEquation(form).hamiltonian(0.7), form(0.7).full(), atol=1e-14)
    area = np.diff(times**2 / 2) @ [1, -2, 3]
    turned = (-1j * area * (a + a.dag())).expm() @ qt.basis(3, 0)
    found = ro.solve_master(ro.MasterEquation(forms[3]), qt.basis(3, 0), [0, 2]).rho[1]
    np.testing.assert_allclose(found, turned.proj().full(), atol=1e-7)
    np.testing.assert_allclose(ro.MasterEquation(forms[0], args={"w": 1}).hamiltonian(0.7), forms[0](0.7, w=1).full())


def test_every_dynamiqs_operator_evaluates_alike():
    x, n = dq.position(3), dq.number(3)
    pulse, wave = dq.pwc(jnp.array([0.2, 0.5, 1.0]), jnp.array([2.0, -1.0]), x), dq.modulated(jnp.cos, n)
    for form in (
        dq.constant(x),
        pulse,
        dq.timecallable(lambda t: t * x),
        (wave + pulse + n).clip(0.3, 0.9),
        wave.shift(0.2),
    ):
        eq = ro.MasterEquation(form)
        for t in (0.1, 0.4, 0.7, 0.95):
            np.testing.assert_allclose(eq.hamiltonian(t), form(t).to_jax(), atol=1e-14)
    traced = jax.jit(lambda g: ro.MasterEquation(g * dq.momentum(3), [(g * dq.destroy(3), 1)]).operators(0.0))(2.0)
    np.testing.assert_allclose(traced[0], 2 * dq.destroy(3).to_jax())


@pytest.mark.slow
@pytest.mark.x64
def test_a_dynamiqs_model_gives_the_same_means():
    H = dq.sigmaz() + dq.pwc(jnp.array([0.31, 0.77]), jnp.array([3.0]), dq.sigmax())
    jump, start, observables = (
        dq.modulated(lambda t: jnp.sqrt(1 + t), dq.sigmam()),
        dq.excited(),
        [dq.sigmay(), dq.sigmam(), dq.sigmaz()],
    )
    theirs = dq.mesolve(
        H, [jump], start, TS, exp_ops=observables, method=dq.method.Tsit5(rtol=1e-9, atol=1e-9), progress_meter=False
    )
    eq = ro.MasterEquation(H, [(jump, 1)])
    assert_within(ro.unravel(eq, start, TS, observables=observables, ntraj=100_000), theirs.expects)
    np.testing.assert_allclose(ro.solve_master(eq, start, TS, observables).expect, theirs.expects, atol=1e-7)
