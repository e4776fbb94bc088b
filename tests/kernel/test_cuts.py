"""The learned cut, thinning and the small eigensolver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, means, oracle, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro
from ro_jax._numerics.arrays import jacobi
from ro_jax._numerics.arrays.reim import ReIm
from ro_jax.kernel.cuts import ByUnitary
from ro_jax.kernel.spectrum import Eigensystem

pytestmark = pytest.mark.x64

TS = np.linspace(0, 1.5, 4)


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def steered(eq):
    rng = np.random.default_rng(0)
    phi = ro.phi.Neural(eq, TS, cut=True)
    return jax.tree.map(lambda a: a + 0.1 * rng.normal(size=a.shape) if eqx.is_array(a) else a, phi)


@pytest.mark.parametrize("size", [2, 3, 4, 7, 12])
def test_jacobi_rotations_find_the_spectrum(size, monkeypatch):
    monkeypatch.setattr(jacobi, "uses_library", lambda *_: False)
    vectors = normal(np.random.default_rng(size), 200, size, size)
    vectors[:100, :, size // 2 :] = 0
    matrices = vectors * np.resize([1, -1e-3, 1], size) @ vectors.conj().mT
    values, basis = jacobi.eigh(ReIm.of(matrices.transpose(1, 2, 0)))
    basis = np.asarray(basis.join()).transpose(2, 0, 1)
    np.testing.assert_allclose(np.sort(values.T), np.linalg.eigvalsh(matrices), atol=1e-11)
    np.testing.assert_allclose(basis * np.asarray(values).T[:, None] @ basis.conj().mT, matrices, atol=1e-11)


@jax.jit
def cut_into_jumps(vectors, weights, unitary):
    spectrum = Eigensystem.of_vectors(ReIm.of(vectors[..., None]), weights, jnp.ones(1))
    cut = ByUnitary(spectrum, ReIm.of(unitary[..., None]))
    columns = cut.all_columns().join()[..., 0]
    return cut.rates[:, 0], columns if spectrum.lift is None else vectors.T @ columns


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([2, 9]))
def test_any_unitary_cuts_r_into_projectors_with_the_same_negative_part(seed, d):
    rng = np.random.default_rng(seed)
    vectors, weights = normal(rng, 3, d), rng.normal(size=3)
    R = vectors.T * weights @ vectors.conj()
    unitary = np.linalg.qr(normal(rng, min(d, 3), min(d, 3)))[0]
    rates, kets = map(np.asarray, cut_into_jumps(vectors, weights, unitary))
    kets = kets / np.maximum(np.linalg.norm(kets, axis=0), 1e-100)
    np.testing.assert_allclose(kets * rates @ kets.conj().T, R, atol=1e-6 * abs(R).max())
    assert np.minimum(rates, 0).sum() == pytest.approx(np.minimum(np.linalg.eigvalsh(R), 0).sum(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("d", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_a_held_network_with_a_cut_gives_the_right_means(d):
    eq, generator, ket, observables = random_problem(d, d)
    run = ro.unravel(eq, ket, TS, steered(eq), observables, 40_000)
    assert_within(run, means(oracle(generator, ket, TS), observables))
    assert run.stderr.max() < 0.003


@pytest.mark.slow
def test_thinning_changes_no_state_and_no_mean():
    """A traced run looks at every spectrum. Its derivative with respect to the cut must vanish, as every Φ is exact."""
    eq, _, ket, observables = random_problem(4, 3)
    phi, options = steered(eq), {"observables": observables, "ntraj": 2500, "dt": 0.05, "save_trajectories": True}

    def sample(scale, key):
        scaled = jax.tree.map(lambda a: a * scale if eqx.is_array(a) else a, phi)
        return ro.unravel(eq, ket, TS, scaled, key=key, **options)

    def outputs(scale, key):
        run = sample(scale, key)
        return run.expect[0, -1], run.trajectories

    both = jax.jit(jax.grad(outputs, has_aux=True))
    slopes, full = zip(*(both(1.0, jax.random.key(key)) for key in range(12)), strict=True)
    assert abs(np.mean(slopes)) < 4 * np.std(slopes, ddof=1) / 12**0.5 < 0.02
    thinned = sample(1.0, 0).trajectories
    np.testing.assert_allclose(thinned.expect, full[0].expect, atol=1e-7)
    gaps = (thinned.weights - full[0].weights)[:, -1]
    assert abs(gaps.mean()) < 4 * gaps.std() / 50 and gaps.std() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "objective"),
    [("score", "sampling_cost"), ("straight_through", "negative_mass")],
)
def test_learning_the_cut_lowers_the_cost_of_a_qutrit(gradient, objective, tmp_path):
    model = ro.models.qutrit()
    fit = ro.learn(model.eq, model.state, model.ts, objective=objective, gradient=gradient, steps=150)
    assert fit.mass_before == pytest.approx(0.18, abs=0.015) and fit.mass_after < 0.06
    assert fit.sampling_cost_after < fit.sampling_cost_before / 3
    ro.save(tmp_path / "fit.npz", fit)
    loaded = ro.load(tmp_path / "fit.npz")
    assert eqx.tree_equal(loaded.phi, fit.phi) and loaded.sampling_cost_after == fit.sampling_cost_after
