"""The code that an accelerator gets, run on the CPU and held equal to the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from assertions import rows
from shapes import random_problem

import ro_jax as ro

pytestmark = [pytest.mark.x64, pytest.mark.slow, pytest.mark.filterwarnings("ignore::ro_jax.AccuracyWarning")]


def on_both_paths(function, monkeypatch):
    jax.clear_caches()
    cpu = function()
    jax.clear_caches()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        accelerator = function()
    jax.clear_caches()
    return cpu, accelerator


def six_levels():
    eq, _, ket, observables = random_problem(2, 6)
    channels = [(L, rate) for L, rate in zip(np.asarray(eq.operators(0.0)), (0.8, -0.2), strict=True)]
    more = [(L @ L, 0.3) for L, _ in channels] + [(observables[1], 0.5)]
    return ro.models.Model(ro.MasterEquation(np.asarray(eq.hamiltonian(0.0)), channels + more), ket, [], observables)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("model", "options"),
    [(six_levels, {}), (lambda: ro.models.kerr(70), {}), (lambda: ro.models.register(4, "ising", 0.5), {"bond": 2})],
    ids=["dense", "a matrix in place of a series", "chain"],
)
def test_sampling(model, options, monkeypatch):
    model = model()

    def sample():
        run = ro.unravel(model.eq, model.state, [0, 0.25, 1], None, model.observables, 64, dt=0.05, **options)
        return np.concatenate([rows(run.expect).ravel(), run.negative_mass, run.direct_jumps])

    np.testing.assert_allclose(*on_both_paths(sample, monkeypatch), atol=1e-6)


def test_a_run_does_not_pass_its_target_by_far(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = ro.models.driven_decay()
    run = ro.unravel(model.eq, model.state, [0, 1], None, [model.observables["z"]], target_stderr=3e-3)
    needed, at_most = run.ntraj * (run.stderr.max() / 3e-3) ** 2, 0.25 / 3e-3**2
    assert needed <= run.ntraj <= needed + at_most / 8


@pytest.mark.unoptimised
def test_a_gradient_through_a_sparse_series(monkeypatch):
    a = scipy.sparse.diags_array(np.sqrt(np.arange(1.0, 260)), offsets=1)

    def photons(p):
        eq = ro.MasterEquation([a.T @ a, (a + a.T, 0.7)], [(a, p[0]), (a.T, p[1])])
        return ro.unravel(eq, np.eye(260)[2], [0, 0.2, 0.5], None, [a.T @ a], 32, dt=0.02).expect[0, -1]

    np.testing.assert_allclose(*on_both_paths(lambda: jax.grad(photons)(jnp.array([0.5, 0.1])), monkeypatch), rtol=1e-6)


@pytest.mark.unoptimised
def test_a_correlation_under_homodyne_detection(monkeypatch):
    eq, _, ket, (A, B) = random_problem(2, 3)

    def sample():
        return ro.correlation(eq, ket, [0, 0.3, 1], A, B, t=0.4, phi=ro.phi.Homodyne({0: 1}), ntraj=64, dt=0.05).expect

    np.testing.assert_allclose(*on_both_paths(sample, monkeypatch), atol=1e-6)


def test_training(monkeypatch):
    model = ro.models.phase_covariant()
    histories = on_both_paths(lambda: ro.learn(model.eq, model.state, [0, 1.5], steps=13).history, monkeypatch)
    np.testing.assert_allclose(*histories, rtol=1e-6)
