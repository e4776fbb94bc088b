"""Baths on a register, each of which sees a window of sites."""

import jax
import numpy as np
import pytest
from assertions import assert_within
from free_fermions import magnetisations
from helpers import DOWN, E, G, X, Y, Z, generator_of, means, oracle, random_matrix, stationary

import ro_jax as ro

from_baths = ro.MasterEquation.from_baths
FAST, SLOW_AND_COLD = ro.Bath.drude_lorentz(0.05, 5, 2), ro.Bath.drude_lorentz(0.05, 0.5, 0.2)


def chain(n, coupling=1.0):
    sites = ro.Sites([2] * n)
    bond = (np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, Z) / 2) / 4
    H = sum(sites.op(coupling * bond, (j, j + 1)) for j in range(n - 1)) + sum(sites.op(Z / 2, j) for j in range(n))
    return sites, H, sites.product([(E, G)[j % 2] for j in range(n)])


def test_the_free_fermions_solve_the_dense_equation():
    model = ro.models.transport(3, anisotropy=0)
    z = [ro.local(Z, j, [2] * 3).toarray() for j in range(3)]
    generator = generator_of(model.eq, 0.0)
    exact = magnetisations(3, [0, 5, 20, np.inf])
    np.testing.assert_allclose(means(oracle(lambda t: generator, model.state, [0, 5, 20]), z), exact[:, :3], atol=1e-6)
    np.testing.assert_allclose(stationary(model.eq, z), exact[:, 3], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"transient": True}, {"driven": True}], ids=str)
def test_a_window_that_holds_a_whole_ring_is_the_dense_equation(options):
    rng, sites, options = np.random.default_rng(0), ro.Sites([2, 3, 2]), dict(options)
    H = [sites.op(random_matrix(rng, sites.dims[j] * sites.dims[j - 1], True), (j, (j - 1) % 3)) for j in range(3)]
    H += [(sites.op(X, 0), np.sin)] * options.pop("driven", False)
    arguments = H, [(sites.op(random_matrix(rng, 3, True), 1), ro.Bath([0.1 - 0.05j], [1 + 2j]))]
    local, dense = (from_baths(*arguments, reach=r, channels=[(sites.op(DOWN, 2), 0.1)], **options) for r in (1, None))
    np.testing.assert_allclose(generator_of(local, 0.7), generator_of(dense, 0.7), atol=1e-12)
    assert local.window_error() == 0


@pytest.mark.parametrize("reach", [0, 1])
def test_the_currents_are_what_the_baths_take_of_the_energy(reach):
    sites, H, _ = chain(4)
    baths = [(sites.op(X, 0), FAST), (sites.op(Z + Y, 2), SLOW_AND_COLD)]
    energy = H.to_sparse().toarray()
    for pair, current in zip(baths, from_baths(H, baths, reach=reach).energy_currents, strict=True):
        change = generator_of(from_baths(H, [pair], reach=reach), 0.0).conj().T @ energy.ravel("F")
        np.testing.assert_allclose(current.to_sparse().toarray(), -change.reshape(16, 16).T, atol=1e-12)


@pytest.mark.parametrize("bath", [FAST, SLOW_AND_COLD], ids=["fast", "slow"])
def test_the_estimated_error_of_a_window_is_near_the_real_one(bath):
    sites, H, _ = chain(7)

    def filtered(reach):
        """Λ, from the two channels sA ± Λ/s."""
        eq = from_baths(H, [(sites.op(X, 0), bath)], lamb_shift=False, reach=reach)
        plus, minus = np.asarray(eq.operators(0.0))
        return (plus - minus) * abs(plus + minus).max() / 2, eq.window_error()

    exact = filtered(None)[0]
    for reach in range(4):
        local, estimate = filtered(reach)
        assert 0.6 < estimate / (np.linalg.norm(local - exact) / np.linalg.norm(exact)) < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the step")
def test_a_slow_cold_bath_in_a_narrow_window_is_warned_of():
    sites, H, start = chain(4)
    eq = from_baths(H, [(sites.op(X, 0), SLOW_AND_COLD)], reach=1)
    with pytest.warns(ro.AccuracyWarning, match="larger `reach`"):
        ro.unravel(eq, start, [0, 20], observables=[sites.op(Z, 0)], ntraj=256, dt=0.25)


@pytest.mark.slow
def test_a_chain_of_nine_sites_follows_the_free_fermions():
    model, ts = ro.models.transport(9, anisotropy=0, reach=3), [0, 3, 6]
    z = [ro.Sites([2] * 9).op(Z, j) for j in (0, 4, 8)]
    run = ro.unravel(model.eq, model.state, ts, None, z, 3500, dt=0.3, normalize=True)
    assert_within(run, magnetisations(9, ts)[[0, 4, 8]], floor=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the windows")
def test_overlapping_windows_in_the_bulk_beside_ordinary_channels():
    sites, H, start = chain(5)
    baths = [(sites.op(X, 2), FAST), (sites.op(X, 0), SLOW_AND_COLD)]
    eq = from_baths(H, baths, reach=1, channels=[(sites.op(DOWN, 4), 0.1)])
    problem, observables = (eq, start, [0, 1.5, 3]), [sites.op(Z, 0), sites.op(Z, 4), *eq.energy_currents]
    run = ro.unravel(*problem, None, observables, 10_000, dt=0.1)
    assert_within(run, ro.solve_master(*problem, observables).expect, floor=5e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the windows", "ignore:the system changes")
@pytest.mark.parametrize("driven", [False, True], ids=["transient", "driven"])
def test_windows_that_change_in_time_are_sampled(driven):
    sites, H, start = chain(4)
    eq = from_baths(
        [H, (sites.op(X, 1), np.sin)] if driven else H, [(sites.op(X, 0), FAST)], reach=2, transient=not driven
    )
    problem, observables = (eq, start, [0, 1, 2]), [sites.op(Z, 0), sites.op(Z, 3)]
    exact = ro.solve_master(*problem, observables, tolerance=1e-7).expect
    assert_within(ro.unravel(*problem, None, observables, 7200), exact, floor=5e-4)


@pytest.mark.slow
def test_a_run_with_a_memory_has_the_weights_of_its_window_and_resumes(tmp_path):
    model, ts = ro.models.transport(4, anisotropy=0, reach=3), [0, 30, 80, 100, 150]
    problem, path = (model.state, ts, None, model.observables), tmp_path / "run.ckpt"
    options = {"memory": 70, "normalize": True, "dt": 0.5, "save_trajectories": True, "chunk": 128}
    ro.unravel(model.eq, *problem, 256, checkpoint=path, **options)
    run = ro.unravel(model.eq, *problem, 512, checkpoint=path, **options)
    weights, values = run.trajectories.weights, run.trajectories.expect[:, 0]
    windowed = weights[:, 3:] / weights[:, 1:3]
    np.testing.assert_allclose(run.expect["z1"][3:], (windowed * values[:, 3:]).sum(0) / windowed.sum(0), atol=1e-9)
    assert (abs(run.expect["z1"] - magnetisations(4, ts)[0]) < 4 * run.stderr["z1"] + 1e-9).all()
    with pytest.raises(ValueError, match="equation"):
        ro.unravel(ro.models.transport(4, 0, 2).eq, *problem, 512, checkpoint=path, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the step")
def test_the_steady_state_of_five_sites_and_its_currents():
    model = ro.models.transport(5, anisotropy=0, reach=3)
    steady = ro.steady_state(model.eq, model.state, [model.observables["z1"], *model.eq.energy_currents], dt=5 / 6)
    assert abs(steady.expect[0] - magnetisations(5, [np.inf])[0, 0]) < 4 * steady.stderr[0]
    assert abs(steady.expect[1:].sum()) < 4 * steady.stderr[1:].sum() < steady.expect[2] / 2


@pytest.mark.unoptimised
@pytest.mark.x64
def test_a_window_has_derivatives_by_the_hamiltonian_and_the_bath():
    def channels(p):
        sites, H, _ = chain(4, p[0])
        eq = from_baths(H, [(sites.op(X, 0), ro.Bath([0.1], [p[1] + 1j]))], reach=1)
        plus, minus = eq.operators(0.0)[:, ::4, ::4]
        return plus[:, :, None, None] * plus.conj() - minus[:, :, None, None] * minus.conj()

    p, direction = np.array([0.8, 2.0]), np.array([1, 0.5])
    exact = (channels(p + 1e-5 * direction) - channels(p - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(jax.jit(lambda p: jax.jvp(channels, (p,), (direction,))[1])(p), exact, atol=1e-8)


def in_the_middle(**options):
    sites, H, start = chain(30)
    return from_baths(H, [(sites.op(X, 15), FAST)], **options), start


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: in_the_middle(reach=4), "9 sites and 512 levels.*reach = 3"),
        (lambda: in_the_middle(), "GiB.*reach="),
        (lambda: in_the_middle(reach=-1), "reach"),
        (lambda: in_the_middle(reach=1, sec_cutoff=0.1), "cannot be used with `reach`"),
        (lambda: ro.unravel(*in_the_middle(reach=1), [0, 1], bond=4), r"sites \[14, 15, 16\]"),
        (lambda: from_baths(Z, [(X, FAST)], reach=1), "needs to know the sites"),
    ],
)
def test_what_windows_cannot_do_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
