"""Random numbers, propagators, spectra, cuts and detections."""

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import liouvillian, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from ro_jax._numerics.arrays import jacobi
from ro_jax._numerics.arrays.random import rescrambled, threefry, uniform
from ro_jax._numerics.arrays.reim import ReIm
from ro_jax.execution.cpu import Cpu
from ro_jax.kernel import propagator
from ro_jax.kernel.cuts import ByUnitary
from ro_jax.kernel.detection import Detection
from ro_jax.kernel.spectrum import Eigensystem
from ro_jax.operators.sparse import Sparse

pytestmark = pytest.mark.x64


def test_threefry_is_jaxs_generator():
    counters = jnp.arange(8, dtype=jnp.uint32)
    key = jnp.array([123, 456789], jnp.uint32)
    np.testing.assert_array_equal(
        np.concatenate(threefry(key, counters[:4], counters[4:])), jax.extend.random.threefry_2x32(key, counters)
    )


def test_the_second_number_is_uniform_given_a_small_first_one():
    bits = jax.jit(threefry)(jnp.array([1, 2], jnp.uint32), jnp.arange(10**6), 0)[0]
    second = np.asarray(rescrambled(bits))[np.asarray(uniform(bits)) < 0.01]
    counts = np.histogram(second, 10, (0, 1))[0]
    assert np.abs(counts - counts.mean()).max() < 4 * counts.mean() ** 0.5


def test_both_propagators_match_the_matrix_exponential():
    rng = np.random.default_rng(0)
    H = scipy.sparse.diags_array([rng.normal(size=79), 50 + rng.normal(size=80)], offsets=[1, 0]) * np.exp(0.3j)
    H, psi = H + H.conj().T, random_ket(rng, 80)[:, None]

    @jax.jit
    def both(H, h):
        return propagator.half_step_action(H, h, ReIm.of(psi), Cpu()).join(), propagator.half_step_matrix(
            H.dense(), h, Cpu()
        ) @ psi

    for h in (0.0, 0.01, 20.0):
        for ours in both(Sparse.of(H), h):
            np.testing.assert_allclose(ours, scipy.linalg.expm(-0.5j * h * H.toarray()) @ psi, atol=1e-9)


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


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


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


@jax.jit
def over_all_noise(K, ket):
    kets = ReIm.of(ket[:, None] + 0 * NODES)
    detection = Detection(lambda x: K @ x, lambda x: K.conj().T @ x, ReIm.dot, kets)
    kets, reading = detection.after(detection.draw(NODES))
    weights = WEIGHTS / WEIGHTS.sum()
    return kets.join() * weights @ kets.join().conj().T, reading.value @ weights


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_one_detection_errs_in_the_third_order(seed):
    rng = np.random.default_rng(seed)
    L, ket = random_matrix(rng, 4), random_ket(rng, 4)

    def errors(h):
        rho, reading = over_all_noise(h**0.5 * L, ket)
        turn = scipy.linalg.expm(h / 2 * liouvillian(0 * L, [L], [1]))
        halfway = turn @ np.outer(ket, ket.conj()).ravel("F")
        current = np.trace((L + L.conj().T) @ halfway.reshape(4, 4).T)
        return abs(rho.ravel("F") - turn @ halfway).max(), abs(reading * h**0.5 - current * h)

    assert max(errors(1e-3)) < max(errors(1e-2)) / 10**2.8


@settings(max_examples=5)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["banded", "ragged", "diagonal"]))
def test_sparse_products_match_dense_ones(seed, kind):
    rng, i = np.random.default_rng(seed), np.arange(12)
    mask = {"banded": abs(i - i[:, None]) < 2, "ragged": (i[:, None] == 0) | (i == 3), "diagonal": i == i[:, None]}[
        kind
    ]
    matrix, kets = random_matrix(rng, 12) * mask, random_matrix(rng, 12)
    apply = jax.jit(lambda A, x: (A.apply(ReIm.of(x)).join(), A.adjoint().apply(ReIm.of(x)).join()))
    np.testing.assert_allclose(apply(Sparse.of(matrix), kets), [matrix @ kets, matrix.conj().T @ kets], atol=1e-14)
