"""`jit`, `vmap` and `grad` through `unravel`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_unbiased
from helpers import (
    DOWN,
    EXCITED,
    PLUS,
    TS,
    UP,
    E,
    G,
    X,
    Y,
    Z,
    differences,
    liouvillian,
    oracle,
    random_ket,
    random_matrix,
)
from shapes import decay, population

import ro_jax as ro

pytestmark = pytest.mark.x64


@pytest.mark.slow
def test_the_derivative_of_decay_with_respect_to_its_rate_and_its_samples():
    @jax.grad
    def derivative(samples, key, state=E):
        return population(decay(ro.Tabulated(TS, samples, "linear")), state, ntraj=16384, key=key).expect[0, -1]

    samples = np.array([derivative(jnp.ones(4), key) for key in range(24)])
    assert_unbiased(samples.sum(1), -np.exp(-1))
    assert_unbiased(samples, -np.exp(-1) * np.array([1, 2, 2, 1]) / 6)
    np.testing.assert_array_equal(derivative(jnp.ones(4), 0, G), 0)


@pytest.mark.slow
def test_derivatives_with_negative_rates_are_unbiased_and_that_for_phi_is_zero():
    """With respect to the drive, a rate, the mixed state's angle and purity, and Φ."""

    def rho(p, xp=jnp):
        return np.eye(2) / 2 + p[3] * (xp.cos(p[2]) * Z + xp.sin(p[2]) * X) / 2

    @jax.jit
    @jax.grad
    def derivative(p, key):
        eq = ro.MasterEquation(p[0] * X, [(DOWN, 1.0), (Z, lambda t: p[1] * jnp.cos(3 * t))])
        return ro.unravel(eq, rho(p), TS, ro.phi.Linear(p[4] * (UP + 0.5j * Z)), [Y + Z], 8192, key, dt=0.02).expect[
            0, -1
        ]

    def exact(p):
        final = oracle(lambda t: liouvillian(p[0] * X, [DOWN, Z], [1, p[1] * np.cos(3 * t)]), rho(p, np), TS)[-1]
        return np.trace(final @ (Y + Z)).real

    p = np.array([0.8, 0.4, 0.5, 0.7, 0.3])
    assert_unbiased([derivative(p, key) for key in range(40)], differences(exact, p), bias=0.03)


@pytest.mark.slow
def test_derivatives_are_unbiased_at_a_degenerate_spectrum_above_a_qubit():
    """From the top level, two equal rates make R exactly degenerate, and it has a null vector too."""
    rng = np.random.default_rng(0)
    first, second, A, ket = np.diag([1.0, 0], -1), np.diag([1.0], -2), random_matrix(rng, 3, True), random_ket(rng, 3)

    def operators(p):
        return [first + p[1] * second, second]

    @jax.jit
    @jax.grad
    def derivative(p, key):
        eq = ro.MasterEquation(None, list(zip(operators(p), [p[0], 1.0], strict=True)))
        return ro.unravel(eq, np.eye(3)[0], [0, 0.6], None, [A + np.outer(ket, ket.conj())], 1024, key, dt=0.03).expect[
            0, -1
        ]

    def exact(p):
        final = oracle(lambda t: liouvillian(0 * A, operators(p), [p[0], 1]), np.eye(3)[0], [0, 0.6])[-1]
        return np.trace(final @ (A + np.outer(ket, ket.conj()))).real

    p = np.array([1.0, 0.0])
    assert_unbiased([derivative(p, key) for key in range(160)], differences(exact, p), bias=0.03)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_nested_vmap_under_jit_equals_the_eager_loop_at_the_default_step():
    def mean(rate, ket):
        return population(decay(lambda t: rate * jnp.cos(t)), ket, ntraj=300).expect[0]

    rates, kets = jnp.array([0.5, 1.0, 4.0]), jnp.array([E, PLUS])
    mapped = jax.jit(jax.vmap(jax.vmap(mean, (None, 0)), (0, None)))(rates, kets)
    np.testing.assert_allclose(mapped, [[mean(rate, ket) for ket in kets] for rate in rates], atol=1e-12)


@pytest.mark.unoptimised
def test_a_failure_under_jit_is_an_error_or_a_status():
    def run(rate, throw):
        return population(decay(rate), ntraj=64, dt=0.02, negative_rates="raise", throw=throw)

    assert list(jax.jit(jax.vmap(lambda rate: run(rate, False)))(jnp.array([1.0, -1.0])).status) == [
        "ok",
        "negative_rate",
    ]
    with pytest.raises(Exception, match="failed with status negative_rate"):
        jax.jit(lambda rate: run(rate, True).expect)(-1.0).block_until_ready()


def test_what_cannot_be_traced_says_so():
    with pytest.raises(TypeError, match="jax.numpy"):
        jax.grad(lambda w: population(decay(lambda t: np.cos(w * t))).expect[0, -1])(1.0)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_solve_master_is_differentiable():
    derivative = jax.grad(lambda rate: ro.solve_master(decay(rate), E, [0, 1], [EXCITED]).expect[0, -1])(1.0)
    assert derivative == pytest.approx(-np.exp(-1), abs=1e-7)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_gradient_memory_grows_as_the_square_root_of_the_steps():
    def memory(steps):
        def final(angle):
            ket = jnp.array([jnp.cos(angle), jnp.sin(angle)])
            return population(decay(), ket, ntraj=1000, dt=1 / steps).expect[0, -1]

        return jax.jit(jax.grad(final)).lower(0.3).compile().memory_analysis().temp_size_in_bytes

    few, many = memory(1000), memory(100_000)
    assert 2 * few < many < 12 * few
