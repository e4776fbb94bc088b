"""The two backends of a register, against each other and against the density matrix."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt
import scipy.linalg
from assertions import assert_unbiased, assert_within, rows
from helpers import DOWN, PLUS, UP, E, X, Y, Z, differences
from shapes import unequal_sites

import ro_jax as ro

pytestmark = pytest.mark.x64

TS = [0, 0.5, 1]
ZZ = {
    "x": [2**-0.5, 0.109359, 0.102316, 0.027229],
    "y": [0, -0.041292, -0.066673, -0.033427],
    "z": [-(2**-0.5), -0.193954, -0.193344, -0.257194],
}


def shaken(phi, size=0.1):
    """With random numbers in its last layer, so that it is far from W."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda a: a + size * rng.normal(size=a.shape) if eqx.is_array(a) else a, phi)


@pytest.mark.slow
def test_unequal_sites_and_a_channel_on_two_of_them():
    """The chain has the random numbers of the state vector, and splits H in another order. So few of its jumps
    differ, and a small sample compares the two closely.
    """
    eq, state, observables = unequal_sites()

    def sample(ntraj, bond=None):
        return ro.unravel(eq, state, TS, None, observables, ntraj, dt=0.04, bond=bond)

    assert_within(sample(32_000), ro.solve_master(eq, state, TS, observables).expect)
    vector, chain = sample(1024), sample(1024, bond=3)
    np.testing.assert_allclose(chain.expect, vector.expect, atol=4e-3)
    assert chain.reverse_jumps[-1] > 0.02 and chain.discarded[-1] < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a few large weights")
def test_a_chain_at_full_bond_repeats_the_state_vector_under_a_steered_phi():
    """With diagonal couplings and no field, both take the same step from the same random numbers."""
    model = ro.models.register(4, "zz")
    phi = shaken(ro.phi.LocalNeural(model.eq, model.ts))

    def sample(end, ntraj, bond=None):
        return ro.unravel(model.eq, model.state, [0, end], phi, model.observables, ntraj, dt=0.025, bond=bond)

    assert_within(sample(1, 32_000), np.array(list(ZZ.values()))[:, :2])
    vector, chain = sample(2, 256), sample(2, 256, bond=4)
    np.testing.assert_allclose(rows(chain.expect), rows(vector.expect), atol=1e-6)
    assert chain.negative_mass[-1] == pytest.approx(vector.negative_mass[-1], abs=1e-6) and vector.reverse_jumps[-1] > 0


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("bond", [None, 2])
@pytest.mark.filterwarnings("ignore:the step")
def test_the_splitting_is_of_second_order(bond):
    """Faint coherent states stay coherent and never jump, so their amplitudes are a closed form without noise."""
    sites, kets = ro.Sites([2] * 3), [[1, 1e-3], [1, 0], [1, 0]]
    a, detunings, rates = [sites.op(UP, j) for j in range(3)], [0, 1.5, -1], [1.5, 0.2, 0.8]
    hopping = a[0].dag() @ a[1] + a[1].dag() @ a[2]
    H = hopping + hopping.dag() + sum(w * b.dag() @ b for w, b in zip(detunings, a, strict=True))
    eq = ro.MasterEquation(H, list(zip(a, rates, strict=True)))
    exact = scipy.linalg.expm(-1j * (np.diag(detunings) + np.eye(3, k=1) + np.eye(3, k=-1)) - np.diag(rates) / 2)[:, 0]
    runs = (ro.unravel(eq, sites.product(kets), [0, 1], None, a, 16, dt=dt, bond=bond) for dt in (0.2, 0.1, 0.05))
    errors = np.array([np.linalg.norm(1e3 * run.expect[:, 1] - exact) for run in runs])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the step")
def test_many_sites_jump_in_one_step():
    """About one step in eight holds several."""
    model = ro.models.register(4, "ising", kappa=0.5)
    problem, observable = (model.eq, model.state, [0, 1]), sum(ro.Sites([2] * 4).op(Y + Z, j) for j in range(4))
    run = ro.unravel(*problem, None, observable, 40_000, dt=1 / 4)
    assert run.direct_jumps[-1] > 2 and run.stderr.max() < 0.007
    assert_within(run, ro.solve_master(*problem, observable).expect)


@pytest.mark.slow
def test_truncation_is_reported_and_a_chain_resumes_merges_and_saves(tmp_path):
    model = ro.models.noisy_ising(6)

    def sample(ntraj, **options):
        with pytest.warns(ro.AccuracyWarning, match="truncation"):
            return ro.unravel(model.eq, model.state, model.ts, None, model.observables, ntraj, bond=1, **options)

    options = {"chunk": 32, "checkpoint": tmp_path / "run.ckpt"}
    sample(64, **options)
    resumed, whole = sample(128, **options), sample(128, chunk=32)
    np.testing.assert_allclose(resumed.expect["z"], whole.expect["z"], atol=1e-12)
    ro.save(tmp_path / "run.npz", whole)
    other = sample(128, chunk=32, key=1)
    with pytest.warns(ro.AccuracyWarning, match="truncation"):
        merged = ro.merge([ro.load(tmp_path / "run.npz"), other])
    np.testing.assert_allclose(merged.discarded, (whole.discarded + other.discarded) / 2)
    assert whole.discarded[-1] > 0.01


@pytest.mark.slow
def test_qobjs_are_counted_site_by_site_on_a_chain():
    def at(operator, site):
        return qt.expand_operator(qt.Qobj(operator), [2] * 3, site)

    H = at(X, 0) + at(UP, 0) * at(DOWN, 1) + at(DOWN, 0) * at(UP, 1) + at(Z, 1) * at(Z, 2)
    rates, state = [0.3, 0.6, 0.9], qt.tensor(qt.Qobj(E), qt.Qobj(PLUS), qt.Qobj(E))
    eq, ts = ro.MasterEquation(H, [(at(DOWN, j), rate) for j, rate in enumerate(rates)]), np.linspace(0, 1, 21)
    excited = [at(UP @ DOWN, j) for j in range(3)]
    run = ro.unravel(eq, state, ts, ro.phi.Counting(), excited, 10_000, bond=2, save_jumps=8)
    exact = np.array(
        qt.mesolve(H, state, ts, [r**0.5 * at(DOWN, j) for j, r in enumerate(rates)], e_ops=excited).expect
    )
    assert_within(run, exact, floor=2e-4)
    expected = 10_000 * np.array(rates) * np.trapezoid(exact, ts)
    counts = np.bincount(run.jump_records.channels[run.jump_records.channels >= 0])
    assert (abs(counts - expected) < 4 * expected**0.5).all()


@pytest.mark.slow
def test_the_gradient_on_a_register_is_that_of_the_density_matrix():
    sites = ro.Sites([2, 2])

    def final(solver, p, **options):
        H = p[0] * sites.op(np.kron(X, X), (0, 1)) + sites.op(Z, 0)
        eq = ro.MasterEquation(H, [(sites.op(DOWN, 0), p[1]), (sites.op(Z, 1), -0.1), (sites.op(UP, 1), 0.8)])
        return solver(eq, sites.product([E, PLUS]), [0, 1], observables=[sites.op(Z, 0)], **options).expect[0, 1]

    p = jnp.array([0.8, 0.7])
    slope = jax.jit(jax.jacfwd(lambda p, key: final(ro.unravel, p, ntraj=4000, dt=0.05, key=key)))
    slopes = np.array([slope(p, jax.random.key(key)) for key in range(48)])
    assert_unbiased(slopes, differences(lambda p: final(ro.solve_master, p), p))


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["score", "straight_through"])
def test_a_phi_learned_on_three_sites_serves_twenty(gradient, tmp_path):
    small, large = ro.models.register(3), ro.models.register(20)
    fit = ro.learn(small.eq, small.state, small.ts, gradient=gradient, steps=80)
    assert fit.before == pytest.approx(0.5, abs=0.04) and fit.after < 0.06
    ro.save(tmp_path / "fit.npz", fit)
    phi = ro.load(tmp_path / "fit.npz").phi
    assert eqx.tree_equal(phi, fit.phi)
    if gradient == "score":
        # All but the two end sites have the same means, and their average has less noise than one of them.
        bulk = [sum(ro.Sites([2] * 20).op(A, j) for j in range(1, 19)) / 18 for A in (X, Y)]

        def sample(end, ntraj):
            return ro.unravel(large.eq, large.state, [0, end], phi, bulk, ntraj, dt=0.05, bond=4)

        assert_within(sample(1, 640), [ZZ["x"][:2], ZZ["y"][:2]])
        assert sample(3, 96).negative_mass[-1] < 0.4
