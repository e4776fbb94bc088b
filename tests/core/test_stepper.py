import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import DOWN, EXCITED, PLUS, E, G, Turned, X, Z, liouvillian, means, random_ket, random_matrix
from shapes import decay

import ro_jax as ro


def scanned(stepper, state, ntraj, steps=20, end=1.0, key=0):
    dt = end / steps
    return jax.lax.scan(lambda b, t: stepper.step(b, t, dt), stepper.init(state, ntraj, key), dt * jnp.arange(steps))


def assert_mean(values, exact, most_error):
    error = np.std(values, axis=0) / len(values) ** 0.5
    assert (abs(np.mean(values, axis=0) - np.asarray(exact)) < 4 * error).all() and error.max() < most_error


@pytest.mark.x64
@pytest.mark.parametrize("d, cut", [(2, False), (3, False), pytest.param(3, True, marks=pytest.mark.slow)])
def test_a_scan_makes_the_trajectories_of_unravel_and_the_right_means(d, cut):
    rng = np.random.default_rng(d)
    H, A, L, M = (random_matrix(rng, d, hermitian=k < 2) for k in range(4))
    eq, ket, phi = ro.MasterEquation(H, [(L, 1.0), (M, -0.3)]), random_ket(rng, d), Turned(M) if cut else None
    stepper = ro.Stepper(eq, phi)
    batch, info = scanned(stepper, ket, 40_000, key=3)
    rho = (scipy.linalg.expm(liouvillian(H, [L, M], [1, -0.3])) @ np.outer(ket.conj(), ket).ravel()).reshape(d, d).T
    assert_mean(batch.weights * stepper.expect(batch, {"a": A})["a"], means(rho[None], [A])[0, 0], 5e-3)
    np.testing.assert_allclose(info.weight.prod(0), batch.weights, rtol=1e-10)
    assert (batch.weights < 0).any() and (info.channel == -1).all() and info.currents is None
    kept = ro.unravel(eq, ket, [0, 1], phi, ntraj=64, key=3, dt=0.05, save_trajectories=True).trajectories
    np.testing.assert_allclose(abs((kept.kets[:, 1].conj() * stepper.kets(batch)[:64]).sum(1)), 1, atol=1e-8)
    np.testing.assert_allclose(kept.weights[:, 1], batch.weights[:64], rtol=1e-8)


@pytest.mark.parametrize("by_site", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_channel_that_clicked_is_named(by_site):
    sites = ro.Sites([2, 2])
    operators, start = ([sites.op(Z, 1), sites.op(DOWN, 0)], np.eye(4)[0]) if by_site else ([Z, DOWN], E)
    stepper = ro.Stepper(ro.MasterEquation(None, list(zip(operators, [0.5, 1.0], strict=True))), ro.phi.Counting())
    info = scanned(stepper, start, 40_000)[1]
    assert_mean(info.clicks.sum(0), [0.5, 1 - np.exp(-1)], 4e-3)
    np.testing.assert_array_equal(info.clicks.sum(2), info.direct_jumps)
    once = info.direct_jumps <= 1
    np.testing.assert_array_equal(info.channel[once], (info.clicks @ np.array([1, 2]) - 1)[once])


def test_it_has_the_currents():
    stepper = ro.Stepper(ro.MasterEquation(None, [(Z, 1.0)]), ro.phi.Homodyne({0: 0.0}))
    currents = scanned(stepper, G, 20_000)[1].currents
    assert_mean(currents.mean(0), [-2], 0.01)
    assert currents.var() == pytest.approx(20, rel=0.02)


@pytest.mark.slow
def test_a_chain_is_stepped_and_measured():
    sites = ro.Sites([2] * 20)
    stepper = ro.Stepper(ro.MasterEquation(None, [(sites.op(DOWN, j), 1.0) for j in range(20)]), bond=1)
    batch = scanned(stepper, sites.product([E] * 20), 1000, steps=10)[0]
    assert_mean(stepper.expect(batch, sum(sites.op(EXCITED, j) for j in range(20))) / 20, np.exp(-1), 4e-3)
    with pytest.raises(ValueError, match="too long"):
        stepper.kets(batch)


@pytest.mark.parametrize("gradient", ["score", "straight_through"])
@pytest.mark.parametrize("door", ["Stepper", "step", pytest.param("unravel", marks=pytest.mark.slow)])
def test_both_estimators_give_the_derivative_of_decay(door, gradient):
    """A closure holds the rate. Straight-through is biased in general, and exact for the jumps of one step."""

    def jumps(rate, n=200_000):
        eq = decay(lambda t: rate)
        if door == "Stepper":
            stepper = ro.Stepper(eq, None, gradient)
            batch, info = stepper.step(stepper.init(E, n), 0, 0.1)
            return (batch.weights * info.direct_jumps).mean()
        if door == "unravel":
            return ro.unravel(eq, E, [0, 0.1], ntraj=n, dt=0.1, gradient=gradient).direct_jumps[1]
        info = jax.vmap(lambda key: ro.step(eq, None, E, 0, 0.1, key, gradient)[1])(jnp.arange(n))
        score = (info.log_probability - jax.lax.stop_gradient(info.log_probability)) * (gradient == "score")
        return (info.direct_jumps * (1 + score)).mean()

    # The count of a trajectory that jumps has half the step's chance, so straight-through is off by a second order.
    exact = 0.1 * np.exp(-0.1) if gradient == "score" else 0.1 * (1 + np.exp(-0.1)) / 2
    assert jax.grad(jumps)(1.0) == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_batch_goes_on_under_another_hamiltonian_with_its_derivative():
    def excited(drives):
        def step(batch, drive):
            eq = ro.MasterEquation(drive * np.pad(X, (0, 1)), [(np.eye(3, k=2), 1.0)])
            return ro.Stepper(eq).step(batch, 0, 0.5)[0], None

        reader = ro.Stepper(ro.MasterEquation(None, [(np.eye(3, k=2), 1.0)]))
        return reader.expect(jax.lax.scan(step, reader.init([0, 1, 0], 4), drives)[0], np.diag([1, 0, 0])).mean()

    drives = jnp.array([0.2, 0.2, 1.0])
    assert excited(drives) == pytest.approx(np.sin(0.7) ** 2, abs=1e-5)
    np.testing.assert_allclose(jax.grad(excited)(drives), np.sin(1.4) / 2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_phi_may_hold_a_differentiated_value_in_its_closure():
    def jumps(rate):
        stepper = ro.Stepper(decay(), lambda eq, psi, t: rate * psi, "straight_through")
        return scanned(stepper, G, 64)[1].direct_jumps.sum(0).mean()

    assert jax.grad(jumps)(2.0) == pytest.approx(1, abs=1e-4)


def test_a_python_loop_compiles_once_and_reads_a_numpy_function(compilations):
    stepper = ro.Stepper(decay(lambda t: np.sin(t) if t > 0 else 0))
    batch = stepper.step(stepper.init(PLUS, 40_000), 0.0, 0.05)[0]
    compilations.clear()
    for i in range(1, 20):
        batch = stepper.step(batch, 0.05 * i, 0.05)[0]
    assert not compilations
    assert_mean(stepper.expect(batch, [EXCITED, X]), np.exp((np.cos(1) - 1) * np.array([1, 0.5])) / [2, 1], 3e-3)


def test_bad_arguments():
    stepper = ro.Stepper(decay())
    for call, words in (
        (lambda: ro.Stepper(decay(), gradient="exact"), "`gradient`"),
        (lambda: stepper.init([1, 0, 0], 4), "`state`"),
        (lambda: stepper.init(E, 0), "`ntraj`"),
        (lambda: stepper.init(E, 2e9), "Use fewer"),
        (lambda: stepper.step(stepper.init(E, 4), np.zeros(2), 0.1), "single numbers"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
