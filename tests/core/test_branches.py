"""One step on each backend against the exact one. Sums over the branches take the place of sampling."""

import functools

import jax
import numpy as np
import pytest
from assertions import assert_resolves_the_rates
from branches import sum_over_branches
from helpers import DOWN, UP, X, Y, Z, generator_of, liouvillian, means, nonlinear, oracle, random_ket, random_matrix
from shapes import unequal_sites

import ro_jax as ro

pytestmark = pytest.mark.x64


def test_the_step_is_second_order_with_jumps_negative_rates_and_a_nonlinear_phi():
    """A local error of order h³ is a global one of order h²."""
    rates = [lambda t: 1 + jax.numpy.sin(3 * t), 0.6, lambda t: -0.9 * jax.numpy.cos(2 * t)]
    eq = ro.MasterEquation([X, (Z, jax.numpy.cos)], list(zip([DOWN, UP, Z], rates, strict=True)))
    stepper, psi = ro.Stepper(eq, nonlinear), np.array([0.8, 0.36 + 0.48j])

    def superoperator(t):
        return liouvillian(X + np.cos(t) * Z, [DOWN, UP, Z], [1 + np.sin(3 * t), 0.6, -0.9 * np.cos(2 * t)])

    def error(h):
        found, noise = sum_over_branches(stepper, psi, [X, Y, Z], 0.2, h, 2**18)
        assert noise.max() < 1e-6
        return np.linalg.norm(found - means(oracle(superoperator, psi, [0.2, 0.2 + h]), [X, Y, Z])[:, -1])

    errors = np.array([error(h) for h in (0.16, 0.08, 0.04)])
    assert (np.log2(errors[:-1] / errors[1:]) > 2.7).all(), errors


def assert_right_step(problem, phi, dt, ntraj, floor, *, bond=None, thinned=True):
    """`problem(strength)` has all its rates multiplied by the strength. `floor` allows for the local error."""
    eq, state, observables = problem(1.0)
    found, noise = sum_over_branches(ro.Stepper(eq, phi, bond=bond), state, observables, 1, dt, ntraj, thinned=thinned)

    def exact(strength):
        eq, state, _ = problem(strength)
        rho = oracle(lambda t: generator_of(eq, t), state.to_ket() if hasattr(state, "to_ket") else state, [1, 1 + dt])
        return means(rho, [A.to_sparse().toarray() if hasattr(A, "to_sparse") else A for A in observables])[:, -1]

    assert_resolves_the_rates(found, noise, exact, floor)


def five_levels(strength, second):
    rng = np.random.default_rng(0)
    channels = [(random_matrix(rng, 5), strength * rate) for rate in (1, second)]
    eq, ket = ro.MasterEquation(random_matrix(rng, 5, True), channels), random_ket(rng, 5)
    return eq, ket, [np.outer(ket, ket.conj()), random_matrix(rng, 5, True)]


@pytest.mark.parametrize("phi", [None, pytest.param(ro.phi.Counting(), marks=pytest.mark.slow)], ids=["W", "Counting"])
def test_a_state_vector(phi):
    assert_right_step(functools.partial(five_levels, second=0.5), phi, 0.05, 2**16, 1e-4)


@pytest.mark.slow
def test_a_state_vector_with_a_negative_rate():
    assert_right_step(functools.partial(five_levels, second=-0.5), None, 0.05, 2**16, 1e-4, thinned=False)


@pytest.mark.slow
@pytest.mark.parametrize("bond", [None, 3])
def test_unequal_sites(bond):
    assert_right_step(functools.partial(unequal_sites, dephasing=0.3), None, 0.05, 2**15, 2e-4, bond=bond)
