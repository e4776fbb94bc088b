"""Derivatives that JAX alone would get wrong in silence."""

import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from assertions import assert_unbiased
from helpers import DOWN, EXCITED, PLUS, UP, E, G, X, Y, Z, differences, liouvillian
from shapes import decay

import ro_jax as ro

pytestmark = pytest.mark.x64


def by_master(eq, state=G, ts=(0, 1), observable=EXCITED):
    return ro.solve_master(eq, state, ts, [observable]).expect[0, -1]


def by_trajectories(eq, state=G, ts=(0, 1), observable=EXCITED, key=0):
    return ro.unravel(eq, state, ts, None, [observable], 1024, key, dt=0.05).expect[0, -1]


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("solver", [by_master, by_trajectories])
def test_edges_of_dynamiqs_that_coincide_with_each_other_and_with_a_save_time(solver):
    import dynamiqs as dq

    def population(T):
        H = dq.pwc([0, T[0]], [0.25], X) + dq.constant(0.75 * X).clip(0, T[1])
        return solver(ro.MasterEquation(H), ts=np.linspace(0, 1, 11))

    np.testing.assert_allclose(jax.grad(population)(jnp.array([0.7, 0.7])), np.sin(1.4) * np.array([0.25, 0.75]), 1e-5)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_pulse_that_ends_with_the_run_under_vmap():
    def population(T):
        return by_master(ro.MasterEquation([(X, lambda t: ro.Piecewise([0, T], [1.0])(t))]), ts=[0, T])

    lengths = np.array([0.3, 0.7])
    np.testing.assert_allclose(jax.vmap(jax.grad(population))(lengths), np.sin(2 * lengths), atol=1e-7)


def driven_by(coefficient, edges=lambda T: None):
    return lambda T: by_master(ro.MasterEquation([(X, lambda t: coefficient(t, T))], edges=edges(T)))


def in_a_loop(t, T):
    return jax.lax.fori_loop(0, 2, lambda k, total: total + jnp.where(t < (k + 1) * T / 2, 1.0, 0), 0.0)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "coefficient",
    [
        lambda t, T: jnp.where(t < T, 1, 0),
        lambda t, T: 1.0 if t < T else 0.0,
        lambda t, T: jnp.where(t < T, 1 / T, 0),
        lambda t, T: t % T,
        lambda t, T: jnp.sign(jnp.sin(90 * t / T)),
        in_a_loop,
    ],
)
def test_a_jump_that_moves_must_be_declared_as_moving(coefficient):
    for edges in (lambda T: None, lambda T: [0.7]):
        with pytest.raises(ro.DerivativeError, match=r"edges=\[T\]"):
            jax.grad(driven_by(coefficient, edges))(0.7)


def kink(t, T):
    return jnp.where(t < T, jnp.sin(np.pi * t / T), 0)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "coefficient, area, slope",
    [
        (lambda t, T: jnp.where(t < 0.5, T, 0), 0.35, 0.5),
        (lambda t, T: jnp.sign(T * jnp.sin(5 * t)), 2 * np.pi / 5 - 1, 0),
        (kink, 1.4 / np.pi, 2 / np.pi),
    ],
)
def test_what_stays_put_or_is_continuous_needs_no_declaration(coefficient, area, slope):
    """The population is sin² of the pulse's area, whose derivative is the slope."""
    assert jax.jacfwd(driven_by(coefficient))(0.7) == pytest.approx(np.sin(2 * area) * slope, abs=1e-6)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("solver", [by_master, by_trajectories])
def test_both_solvers_refuse_a_moving_jump_in_compiled_code(solver):
    with pytest.raises(Exception, match=r"edges=\[T\]"):
        jax.jit(jax.grad(lambda T: solver(ro.MasterEquation([(X, lambda t: jnp.where(t < T, 1, 0))]))))(0.7).item()


def test_second_derivatives_of_trajectories_are_refused():
    with pytest.raises(ro.DerivativeError, match="second derivatives"):
        jax.eval_shape(
            jax.grad(jax.grad(lambda drive: by_trajectories(ro.MasterEquation(drive * X, [(DOWN, 1.0)])))), 1.0
        )


@pytest.mark.slow
@pytest.mark.unoptimised
def test_second_derivatives_through_a_bath_are_right_or_refused():
    def population(gap, strength):
        return by_master(ro.MasterEquation.from_baths(gap * Z / 2, [(X, ro.Bath([strength], [1.0]))]), E)

    # Both rates are the spectrum at the gap, which is the strength.
    assert jax.grad(jax.grad(population, 1), 1)(1.0, 0.4) == pytest.approx(2 * np.exp(-0.8), abs=1e-6)
    with pytest.raises(ro.DerivativeError, match="from_baths"):
        jax.eval_shape(jax.hessian(lambda gap: population(gap, 0.4)), 1.0)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("solver", [by_master, by_trajectories])
def test_a_short_resonant_pulse_at_an_amplitude_of_zero(solver):
    """Neither the coefficient nor ρ moves, so only the derivative shows what the steps have to resolve."""

    def coherence(amplitude):
        H = [40 * Z, (X, lambda t: amplitude * jnp.exp(-(((t - 0.4) / 0.05) ** 2)) * jnp.cos(80 * (t - 1)))]
        if solver is by_master:
            return by_master(ro.MasterEquation(H), observable=Y)
        return ro.unravel(ro.MasterEquation(H), G, [0, 1], None, [Y], 2).expect[0, 1]

    expected = 0.05 * np.pi**0.5
    assert jax.grad(coherence)(0.0) == pytest.approx(expected, rel=1e-5 if solver is by_master else 5e-3)


def evolved(superoperator, rho, observable):
    return (np.ravel(observable) @ scipy.linalg.expm(superoperator) @ np.ravel(rho, "F")).real


@pytest.mark.slow
def test_the_null_spaces_of_a_rate_matrix_and_of_a_density_matrix():
    jumps = [np.diag([1.0, 1], -1), np.diag([1.0, 0], 1), np.diag([1.0, 0, -1])]
    H, A = jumps[0] + jumps[0].T, np.diag([1.0, 0, -1]) + jumps[0] + jumps[0].T
    within = np.array([[0, 0, 0], [0, 1, 0.5], [0, 0.5, 0.3]])

    def parts(x):
        return np.diag([0.5, 0, 0]) + x[0] * within, np.diag([1.0, 0, 0]) + x[1] * (within - np.diag([1.3, 0, 0]))

    def exact(x):
        B, rho = parts(x)
        rates, vectors = np.linalg.eigh(B)
        return evolved(liouvillian(H, list(np.tensordot(vectors.T, jumps, 1)), rates), rho, A)

    @jax.jit
    @jax.jacfwd
    def derivative(x, key):
        B, rho = parts(x)
        return ro.unravel(
            ro.MasterEquation.from_rate_matrix(H, jumps, B), rho, [0, 1], None, [A], 4096, key, dt=0.1
        ).expect[0, 1]

    samples = [derivative(jnp.zeros(2), key) for key in range(64)]
    assert_unbiased(samples, differences(exact, np.zeros(2)), floor=2e-4, bias=0.03)


@pytest.mark.slow
def test_an_error_budget_at_rates_of_zero_and_at_weak_ones_beside_a_fast_hamiltonian():
    H, jumps = 9 * X + 20 * Z, [DOWN, UP, Z]
    target = scipy.linalg.expm(-1j * H) @ PLUS
    fidelity = np.outer(target, target.conj())

    @jax.grad
    def budget(rates, key):
        eq = ro.MasterEquation(H, list(zip(jumps, rates, strict=True)))
        return ro.unravel(eq, PLUS, [0, 1], None, [fidelity], 4096, key).expect[0, 1]

    def exact(rates):
        return evolved(liouvillian(H, jumps, rates), np.outer(PLUS, PLUS), fidelity)

    samples = [budget(jnp.array([0, 1e-5, -1e-6]), key) for key in range(24)]
    assert_unbiased(samples, differences(exact, np.zeros(3)), floor=2e-4, bias=0.03)
    with pytest.raises(ro.DerivativeError, match="too small"):
        jax.grad(lambda rate: ro.unravel(decay(rate), E, [0, 1], ntraj=4096).direct_jumps[1])(0.0)


@pytest.mark.slow
def test_a_bath_of_strength_zero_is_refused_by_trajectories():
    def population(strength):
        return by_trajectories(ro.MasterEquation.from_baths(Z / 2, [(X, ro.Bath([strength], [1.0]))]), E)

    with pytest.raises(ro.DerivativeError, match="cancel"):
        jax.grad(population)(0.0)


SHARDED = """
    import jax
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp, numpy as np, ro_jax as ro
    from jax.sharding import Mesh, PartitionSpec as P

    def problem(shared, own):
        eq = ro.MasterEquation([([[0, 1], [1, 0]], lambda t: shared * own * jnp.cos(t))], [([[0, 0], [1, 0]], 0.5)])
        return eq, jnp.array([jnp.sin(shared), jnp.cos(shared)]), [0, 1]

    def trajectories(shared, own, key):
        return ro.unravel(*problem(shared, own), None, np.diag([1, 0]), 64, key, dt=0.05).expect[0, 1]

    def master(shared, own, key):
        return ro.solve_master(*problem(shared, own), np.diag([1, 0])).expect[0, 1]

    def total(shared, owns):
        each = jax.shard_map(
            lambda shared, own, key: SOLVER(shared, own[0], key[0])[None],
            mesh=Mesh(jax.devices(), "i"), in_specs=(P(), P("i"), P("i")), out_specs=P("i"),
        )
        return each(shared, owns, jnp.arange(2)).sum()

    def in_a_loop(shared, owns):
        return jax.lax.map(lambda pair: SOLVER(shared, *pair), (owns, jnp.arange(2))).sum()

    found = [jax.jit(jax.value_and_grad(f, (0, 1)))(0.4, jnp.array([0.6, 3.0])) for f in (total, in_a_loop)]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7), *found)
"""


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("solver", ["trajectories", "master"])
def test_shard_map_over_keys_and_parameters_equals_the_loop(solver):
    subprocess.run([sys.executable, "-c", textwrap.dedent(SHARDED).replace("SOLVER", solver)], check=True, timeout=600)
