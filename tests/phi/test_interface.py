"""What a Φ says about itself, and what is assumed of one that says nothing."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from assertions import assert_within
from helpers import PLUS, TS, E, G, X, random_matrix
from shapes import decay, population

import ro_jax as ro


class Wrapper(eqx.Module):
    inner: ro.phi.Neural

    def __call__(self, eq, psi, t):
        return self.inner(eq, psi, t)


class Scheduled(ro.phi.Phi):
    size: ro.Tabulated
    window: ro.Piecewise

    def __call__(self, eq, psi, t):
        return (self.size(t) * self.window(t)) ** 2 * psi


def test_a_subclass_with_its_own_call_does_not_take_the_shortcuts_of_its_parent():
    class Restless(ro.phi.Orthogonal):
        def __call__(self, eq, psi, t):
            return 2 * psi

    assert population(decay(), G, phi=Restless()).direct_jumps[-1] == pytest.approx(2, abs=0.02)


@pytest.mark.slow
def test_a_module_that_wraps_a_network_trains_like_it():
    model = ro.models.phase_covariant()
    network = ro.phi.Neural(model.eq, model.ts)
    own, around = (ro.learn(model.eq, model.state, model.ts, phi, steps=60) for phi in (network, Wrapper(network)))
    assert isinstance(around.phi, Wrapper) and around.after < around.before / 5
    np.testing.assert_allclose(around.history[:5], own.history[:5], rtol=0.02)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_times_of_tables_are_not_trained():
    start = Scheduled(ro.Tabulated([-1, 0.5, 2], [1.0, 1, 1], "linear"), ro.Piecewise([0, 2], [1.0]))
    fit = ro.learn(decay(), E, TS, start, "jumps", optimizer=optax.adam(0.05), steps=20)
    assert fit.after < fit.before - 0.5
    np.testing.assert_array_equal(fit.phi.size.times, start.size.times)
    np.testing.assert_array_equal(fit.phi.window.edges, start.window.edges)


def test_a_basis_may_be_nested_lists_or_a_list_of_kets():
    U = np.linalg.qr(random_matrix(np.random.default_rng(0), 2))[0]
    for spelling in (U, U.tolist(), list(U.T), [ket[:, None].tolist() for ket in U.T]):
        np.testing.assert_array_equal(ro.phi.FixedBasis(spelling).basis, U)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_subclass_of_fixed_basis_keeps_its_targets_and_learns():
    class Mine(ro.phi.FixedBasis):
        pass

    model = ro.models.driven_pauli()
    fit = ro.learn(model.eq, model.state, model.ts, Mine(), steps=20)
    run = ro.unravel(model.eq, model.state, [0, 3], fit.phi, [X], math.inf, negative_rates="reverse")
    assert type(fit.phi) is Mine and fit.after < fit.before and len(run.ensemble.states) == 3


def test_a_phi_gets_the_rates_at_the_time_that_it_asks_for_in_a_family():
    class Asking(eqx.Module):
        size: jax.Array

        def __call__(self, eq, psi, t):
            return self.size * eq.rates(0.0)[0] * psi

    family = [decay(lambda t, start=start: start * math.exp(-3 * t)) for start in (1.0, 2.0)]
    fit = ro.learn(family, G, TS, Asking(jnp.array(1.0)), "jumps", steps=0)
    assert abs(fit.before - 1.5) < 4 * fit.before_stderr < 0.06


def test_a_phi_may_refuse_an_equation():
    class ForQutrits(ro.phi.Phi):
        def __call__(self, eq, psi, t):
            return psi

        def check_equation(self, eq):
            raise ValueError(f"not for d = {eq.dim}")

    with pytest.raises(ValueError, match="not for d = 2"):
        population(decay(), PLUS, phi=ForQutrits())


@pytest.mark.slow
def test_a_cut_in_plain_complex_arrays_learns_to_land_where_no_rate_is_negative():
    """A level decays into two others. Their negative dephasing costs 0.1 × 0.8² in either, and 0 in its eigenstates."""

    class Turn(ro.phi.Orthogonal):
        matrix: jax.Array

        def cut(self, eq, psi, t, size):
            return jnp.eye(size) + self.matrix

    dephasing = np.array([[0, 0, 0], [0, 0.6, 0.8], [0, 0.8, -0.6]])
    eq = ro.MasterEquation(None, [(np.outer(level, [1, 0, 0]), 1.0) for level in np.eye(3)[1:]] + [(dephasing, -0.1)])
    fit = ro.learn(eq, [1, 0, 0], [0, 2], Turn(jnp.zeros((3, 3), complex)), optimizer=optax.adam(0.03), steps=60)
    assert fit.before > 0.05 and fit.after < fit.before / 20
    run = ro.unravel(eq, [1, 0, 0], [0, 2], fit.phi, [np.diag([0, 1, 0])], 40_000)
    assert_within(run, [[0, (1 - np.exp(-4)) / 2]])
