import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Z, liouvillian, nonlinear, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro

pytestmark = pytest.mark.x64


_called = eqx.filter_jit(lambda phi, *point: phi(*point))


def _phi(name, eq, rng):
    if name == "neural":
        return jax.tree.map(lambda leaf: leaf + 0.1 * rng.normal(size=leaf.shape), ro.phi.Neural(eq, [0, 1], width=4))
    if name == "fixed":
        return ro.phi.FixedBasis(np.linalg.qr(random_matrix(rng, 2))[0], _split)
    return {
        "zero": ro.phi.Zero(),
        "orthogonal": ro.phi.Orthogonal(),
        "linear": ro.phi.Linear(random_matrix(rng, eq.dim)),
    }[name]


def _split(eq, psi, t):
    return jnp.abs(psi[0]) ** 2 - t


@pytest.mark.parametrize(
    "d, name", [(2, "zero"), (2, "neural"), (2, "linear"), (2, "fixed"), (7, "linear"), (3, "orthogonal"), (3, "zero")]
)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_fast_paths_give_the_textbook_rate_operator_and_drift(d, name, seed):
    rng = np.random.default_rng(seed)
    operators, B, psi = (
        np.array([random_matrix(rng, d) for _ in range(3)]),
        random_matrix(rng, 3, True),
        random_ket(rng, d),
    )
    eq = ro.MasterEquation.from_rate_matrix(None, operators, B)
    phi = _phi(name, eq, rng)
    (values, kets, drift), vector = ro.rate_operator(eq, phi, psi, 0.3), np.asarray(_called(phi, eq, psi, 0.3))
    P, images = np.outer(psi, psi.conj()), operators @ psi
    R = images.T @ B @ images.conj() + (np.outer(psi, vector.conj()) + np.outer(vector, psi.conj())) / 2
    np.testing.assert_allclose(kets.T * values @ kets.conj(), R, atol=1e-6)
    if name == "orthogonal":
        np.testing.assert_allclose(R @ psi, 0, atol=1e-12)
    change = np.outer(drift, psi.conj()) + np.outer(psi, drift.conj()) + R - np.trace(R) * P
    np.testing.assert_allclose(change.ravel("F"), liouvillian(0 * P, operators, B) @ P.ravel("F"), atol=1e-5)


@pytest.mark.slow
def test_orthogonal_jumps_of_a_state_vector_are_orthogonal():
    rng = np.random.default_rng(0)
    eq, psi = ro.MasterEquation(None, [(np.eye(3) + random_matrix(rng, 3), 1.0)]), random_ket(rng, 3)
    kets, info = jax.vmap(lambda key: ro.step(eq, ro.phi.Orthogonal(), psi, 0.0, 0.01, key))(jax.numpy.arange(20_000))
    once = np.asarray(kets)[info.direct_jumps == 1]
    assert len(once) > 20 and abs(once @ psi.conj()).max() < 0.03


def test_a_neural_phi_at_large_d_starts_orthogonal_and_does_not_grow_with_d():
    small, large = (ro.models.kerr(d) for d in (12, 400))
    phis = [ro.phi.Neural(model.eq, model.ts) for model in (small, large)]
    assert jax.tree.map(np.shape, jax.tree.leaves(phis[0])) == jax.tree.map(np.shape, jax.tree.leaves(phis[1]))
    call = eqx.filter_jit(lambda phi: phi(small.eq, small.state, 0.5))
    np.testing.assert_allclose(call(phis[0]), call(ro.phi.Orthogonal()), atol=1e-12)


def test_the_public_step_runs_in_a_users_own_loop_and_phi_only_sees_unit_kets():
    model, norms = ro.models.eternal(), []

    def recording(eq, psi, t):
        jax.debug.callback(lambda norm: norms.append(float(norm)), jnp.linalg.norm(psi))
        return nonlinear(eq, psi, t)

    @functools.partial(jax.jit, static_argnums=1)
    def final(keys, phi):
        def one_step(carry, at):
            psi, info = jax.vmap(lambda psi, key: ro.step(model.eq, phi, psi, at[0], 0.025, key))(carry[0], at[1])
            return (psi, carry[1] * info.weight), None

        start = jnp.tile(model.state + 0j, (keys.shape[1], 1)), jnp.ones(keys.shape[1])
        psi, weight = jax.lax.scan(one_step, start, (0.025 * jnp.arange(len(keys)), keys))[0]
        return weight * 2 * (psi[:, 0].conj() * psi[:, 1]).real

    values = np.asarray(final(jax.random.split(jax.random.key(0), (40, 250_000)), None))
    assert abs(values.mean() - (1 + np.exp(-2)) / 8**0.5) < 4 * values.std() / len(values) ** 0.5 < 0.02 * values.mean()
    final(jax.random.split(jax.random.key(0), (20, 1)), recording).block_until_ready()
    jax.effects_barrier()
    assert len(norms) == 60
    np.testing.assert_allclose(norms, 1, atol=1e-14)


def test_the_qubit_path_calls_no_linear_algebra_library():
    model = ro.models.driven_pauli()
    for phi in (ro.phi.Zero(), nonlinear):
        text = jax.jit(lambda psi, phi=phi: ro.step(model.eq, phi, psi, 0.0, 0.1, 0)).lower(model.state).as_text()
        assert "custom_call" not in text


def test_the_public_step_is_differentiable_under_vmap():
    """Over one short step, the mass is the step times the lowest eigenvalue of J, which is the rate itself."""

    def mass(rate):
        eq = ro.MasterEquation(None, [(Z, rate)])
        keys = jax.random.split(jax.random.key(0), 3)
        return jax.vmap(lambda key: ro.step(eq, ro.phi.Zero(), np.array([0.6, 0.8]), 0.0, 1e-3, key)[1])(keys)

    assert jax.jit(jax.grad(lambda rate: mass(rate).negative_mass.mean()))(-1.0) == pytest.approx(-1e-3)
