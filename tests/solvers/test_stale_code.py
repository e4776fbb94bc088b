"""A sweep gets the answer to each of its points, however a function holds its data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from helpers import DOWN, EXCITED, TS, E, G, X
from shapes import decay, population

import ro_jax as ro


def in_a_closure(array):
    return lambda x: jnp.cos(x) * array


def in_a_jit(array):
    inner = jax.jit(in_a_closure(array))
    return lambda x: inner(x)


def in_a_loop(array):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: total + jax.jit(in_a_closure(array))(x), 0 * array)


def in_a_rule(array):
    inner = jax.custom_jvp(in_a_closure(array))
    inner.defjvp(lambda x, dx: (inner(*x), -jnp.sin(*x) * array * dx[0]))
    return lambda x: inner(x)


def in_a_callback(array):
    return lambda x: jnp.cos(x) * jax.pure_callback(lambda: array, array, vmap_method="sequential")


@pytest.mark.x64
@pytest.mark.parametrize("holder", [in_a_closure, in_a_jit, in_a_loop, in_a_rule, in_a_callback])
def test_a_function_computes_with_the_data_that_it_holds_now(holder):
    """The arrays differ in one entry in the middle, which their printed forms leave out."""
    stepper = ro.Stepper(decay())
    for angle in (0.5, 1.0):
        array = np.zeros(2000)
        array[1000] = angle
        held = holder(array)
        batch = stepper.init(lambda key, held=held: jnp.cos(held(jnp.zeros(()))[1000] - np.array([0, np.pi / 2])), 1)
        assert stepper.expect(batch, EXCITED)[0, 0] == pytest.approx(np.cos(angle) ** 2)


@pytest.mark.parametrize("double", [True, False])
def test_an_array_that_changes_in_place_is_seen_without_a_new_compilation(double, compilations):
    ket = np.array([1.0, 0])

    def start(key):
        return jnp.asarray(ket)

    with jax.enable_x64(double):
        assert population(decay(), start, ntraj=100).expect[0, 0] == 1
        ket[:] = 0.6, 0.8
        compilations.clear()
        assert population(decay(), start, ntraj=100).expect[0, 0] == pytest.approx(0.36) and not compilations


def test_a_start_inside_a_jit():
    for ket in (E, G):
        draw = jax.jit(lambda key, ket=ket: jnp.asarray(ket))
        assert population(decay(), lambda key, draw=draw: draw(key), ntraj=100).expect[0, 0] == ket[0]


@pytest.mark.slow
def test_a_hamiltonian_inside_a_jit_that_is_too_large_for_a_table():
    a = np.diag(np.sqrt(np.arange(1.0, 64)), 1)
    for amplitude in (0.5, 1.5):
        H = jax.jit(in_a_closure(amplitude * (a + a.T)))
        problem = ro.MasterEquation(lambda t, H=H: H(t)), np.eye(64)[0], [0, 1]
        photons = (amplitude * np.sin(1)) ** 2
        assert ro.unravel(*problem, None, [a.T @ a], 2, dt=1e-3).expect[0, 1] == pytest.approx(photons, rel=1e-4)
        assert ro.solve_master(*problem, [a.T @ a]).expect[0, 1] == pytest.approx(photons, rel=1e-4)


@pytest.mark.slow
def test_a_shortcut_of_a_phi_that_reads_a_global():
    shift = [0.0]

    class Shifted(ro.phi.Zero):
        def channel_shifts(self, eq, psi, channels, t, controls):
            return channels.map(lambda part: shift[0] + 0 * part[:, 0])

    eq = ro.MasterEquation(None, [(scipy.linalg.block_diag(DOWN, 0), 1.0)])
    for shift[0] in (0.0, 1.0):
        jumps = ro.unravel(eq, [1, 0, 0], TS, Shifted(), dt=0.01).direct_jumps[-1]
        assert jumps == pytest.approx(1 - np.exp(-1) + 2 * shift[0] ** 2, abs=0.07)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_an_optimiser_whose_schedule_reads_a_global():
    rate = [0.0]
    optimizer = optax.sgd(lambda count: rate[0])
    problem = ro.MasterEquation(X, [(DOWN, 1.0)]), E, TS, ro.phi.Linear(EXCITED + X), "jumps", None, optimizer, 10
    idle = ro.learn(*problem)
    rate[0] = 0.3
    assert ro.learn(*problem).after < 0.8 * idle.after
