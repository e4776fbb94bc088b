"""Formulas within the solvers and the analyses, each against its closed form."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import TS, generator_of, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import decay

import ro_jax as ro
from ro_jax.analysis.decompositions import Channels, negativity
from ro_jax.analysis.sphere import drift_at, fibonacci_points
from ro_jax.correlations.quadrature import outputs_for
from ro_jax.long_runs import heisenberg
from ro_jax.phi.custom import wrapped
from ro_jax.planning.plan import make_plan
from ro_jax.planning.problem import prepare
from ro_jax.results.error_bars import error_along, student_factor
from ro_jax.results.sums import CoMoments


@settings(max_examples=10)
@given(st.floats(-8, 8), st.floats(1.5, 4))
def test_the_integral_over_delays_is_that_of_a_line(centre, width):
    omegas, exponent = np.array([-900, -3, 0, 0.1, 7]), 1j * centre - width
    taus, transform, watched = outputs_for(omegas, 12, 256, real=False)
    g = np.exp(exponent * taus)
    re, im = np.split((transform @ np.append(g.real, g.imag))[:watched], 2)
    np.testing.assert_allclose(re + 1j * im, 1 / (1j * omegas - exponent), atol=1e-5)


@given(st.integers(0, 1000), st.integers(0, 40))
@settings(max_examples=20)
def test_moments_merge_to_those_of_the_whole_sample(seed, cut):
    rng = np.random.default_rng(seed)
    values, v = rng.exponential(size=(40, 3)) + 5, rng.normal(size=3)
    first = np.arange(40) < cut
    merged = CoMoments.of(values, first).merge(CoMoments.of(values, ~first), cut, 40 - cut)
    along = values @ v
    skewness = (((along - along.mean()) / along.std(ddof=1)) ** 3).mean()
    expected = student_factor(40) * along.std(ddof=1) / 40**0.5 * (1 + abs(skewness) / 40**0.5)
    assert error_along(merged, 40, v) == pytest.approx(expected, rel=1e-9)


def test_long_uneven_steps_find_how_fast_weak_damping_forgets():
    model = ro.models.transport(3)
    problem = make_plan(prepare(model.eq, model.state, [0, 1], None, model.observables)).problem
    adjoint, A = heisenberg.Adjoint.at(problem, 0.0), heisenberg.hermitian_rows(problem)
    t, found = next(pair for pair in heisenberg.weakly_damped(adjoint, A, 1.5) if pair[0] > 200)
    exact = (scipy.linalg.expm(t * generator_of(model.eq, 0.0).conj().T) @ A[0].ravel("F")).reshape(8, 8)
    rates = -np.log(heisenberg.ranges_of(np.array([found[0], exact])) / 2) / t
    assert abs(rates[0] / rates[1] - 1) < 0.1


def test_the_slope_of_the_cost_against_finite_differences():
    rng = np.random.default_rng(0)
    groups = [Channels(np.array([random_matrix(rng, 4) for _ in range(3)]), random_matrix(rng, 3, True))]
    kets, direction = rng.normal(size=(2, 20, 8)).view(complex)
    cost, slope = negativity(groups, kets)
    change = (negativity(groups, kets + 1e-6 * direction)[0] - negativity(groups, kets - 1e-6 * direction)[0]) / 2e-6
    assert cost.min() > 0
    np.testing.assert_allclose(2 * (slope * direction.conj()).sum(1).real, change, atol=1e-6)


def test_the_drift_on_the_map_is_that_of_decay_and_precession():
    """Without a jump, decay at the rate 1 gives dz/dt = −(1 − z²)/2, and H = σz turns the azimuth at the rate 2."""
    eq, points = ro.MasterEquation(np.diag([1, -1]), [([[0, 0], [1, 0]], 1.0)]), fibonacci_points(20)
    (x, y, z), (vx, vy, vz) = points.T, drift_at(eq, ro.phi.Zero(), 0.0, points).T
    np.testing.assert_allclose([vz, x * vy - y * vx], [-(1 - z**2) / 2, 2 * (1 - z**2)], atol=1e-12)


def test_a_module_that_wraps_a_network_has_its_training_defaults():
    network = ro.phi.Neural(decay(), TS)
    assert wrapped(eqx.Partial(lambda *_: 0, network)).training_defaults() == network.training_defaults()
    assert not wrapped(eqx.Partial(lambda *_: 0, network, jnp.eye(2))).training_defaults().layered
