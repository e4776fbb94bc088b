"""The learned cut, and thinning."""

import equinox as eqx
import jax
import numpy as np
import pytest
from assertions import assert_within
from helpers import means, oracle
from shapes import random_problem

import ro_jax as ro

pytestmark = pytest.mark.x64

TS = np.linspace(0, 1.5, 4)


def steered(eq):
    rng = np.random.default_rng(0)
    phi = ro.phi.Neural(eq, TS, cut=True)
    return jax.tree.map(lambda a: a + 0.1 * rng.normal(size=a.shape) if eqx.is_array(a) else a, phi)


@pytest.mark.slow
@pytest.mark.parametrize("d", [3, 10])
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

    both = jax.jit(jax.jacfwd(outputs, has_aux=True))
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
