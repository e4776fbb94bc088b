"""Under `vmap` and `grad`, a result is that of the plain calls, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EXCITED, TS, E, X, Z
from shapes import decay

import ro_jax as ro

pytestmark = pytest.mark.slow

NAMED = {"e": EXCITED, "z": Z}


@pytest.mark.parametrize("rates", [[0.5, 2], [[0.5, 1, 1.5], [2, 2.5, 3]]], ids=str)
def test_a_name_picks_its_observable_under_vmap(rates, tmp_path):
    def solve(rate):
        run = ro.unravel(decay(rate), E, TS, None, NAMED, 40_000, dt=0.02, save_trajectories=3)
        return run, ro.solve_master(decay(rate), E, TS, NAMED)

    rates = np.array(rates, float)
    run, solution = (jax.vmap(solve) if rates.ndim == 1 else jax.vmap(jax.vmap(solve)))(rates)
    excited = np.exp(-rates[..., None] * TS)
    np.testing.assert_allclose(solution.expect["z"], 2 * excited - 1, atol=1e-4)
    ro.save(tmp_path / "run", run)
    for found in (run, ro.load(tmp_path / "run")):
        assert (abs(found.expect["e"] - excited) <= 4 * found.stderr["e"] + 1e-6).all()
        np.testing.assert_allclose(
            found.stderr["z"][..., 1:], 2 * np.sqrt(excited * (1 - excited) / 40_000)[..., 1:], 0.05
        )
        assert found.trajectories.expect.shape == (*rates.shape, 3, 2, len(TS))


@pytest.mark.unoptimised
def test_a_changed_derivative_rule_is_followed():
    @jax.custom_jvp
    def same(x):
        return x

    def mean_z(angle):
        def start(key):
            return jnp.stack([jnp.cos(same(angle)), jnp.sin(same(angle))])

        return ro.unravel(ro.MasterEquation(Z), start, [0, 1], None, Z, 16, dt=0.5).expect[0, 1]

    for factor in (1.0, 3.0):
        same.defjvps(lambda tangent, result, x, factor=factor: factor * tangent)
        assert jax.grad(mean_z)(0.3) == pytest.approx(-2 * factor * np.sin(0.6), rel=1e-4)


@pytest.mark.unoptimised
def test_the_count_of_jumps_has_no_silent_derivative():
    def jumps(rate):
        return ro.unravel(decay(rate), E, TS, ntraj=64, dt=0.1, save_jumps=2).jump_records.count.mean()

    with pytest.raises(ro.DerivativeError, match="jump"):
        jax.grad(jumps)(1.0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="ro_jax: .*jump"):
        jax.grad(jax.jit(jumps))(1.0).block_until_ready()


@pytest.mark.unoptimised
def test_the_mass_has_no_silent_derivative_into_a_null_space():
    def mass(rate):
        eq = ro.MasterEquation.from_rate_matrix(None, [X, Z], jnp.diag(jnp.stack([-0.1, rate])))
        return ro.unravel(eq, [0.6, 0.8], TS, ntraj=64, dt=0.1).negative_mass[-1]

    with pytest.raises(ro.DerivativeError, match="rate matrix"):
        jax.grad(mass)(0.0)
