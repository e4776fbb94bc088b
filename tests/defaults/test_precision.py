"""A concrete call is in double precision. Single precision is right, or says that it cannot be."""

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from assertions import assert_within
from helpers import DOWN, EXCITED, PLUS, TS, UP, E, G, X, Z
from shapes import decay, population, qubit

import ro_jax as ro

pytestmark = pytest.mark.slow

W, RABI = 2 * np.pi * 5, 2 * np.pi * 0.005


def laboratory(rabi=RABI, cos=np.cos):
    return ro.MasterEquation([W * Z / 2, (rabi * X, lambda t: cos(W * t))], [(DOWN, 1e-9)])


@pytest.mark.parametrize("cos", [np.cos, jnp.cos])
@pytest.mark.parametrize("precision, error", [(None, 1e-5), ("single", 2e-3)])
def test_a_drive_in_the_laboratory_frame(cos, precision, error):
    for end in (150, 250):
        found = ro.solve_master(laboratory(cos=cos), G, [0, end], EXCITED, precision=precision).expect[0, 1]
        assert found == pytest.approx(np.sin(RABI * end / 2) ** 2, abs=error)
    assert not jax.config.jax_enable_x64


def test_under_a_transformation_it_is_right_or_names_the_precision():
    def excited(rabi, end):
        return ro.solve_master(laboratory(rabi), G, [0, end], EXCITED).expect[0, 1]

    value, slope = jax.value_and_grad(excited)(RABI, 50)
    assert value == pytest.approx(0.5, abs=2e-3) and slope == pytest.approx(25, rel=5e-3)
    with pytest.raises(ro.IntegrationError, match="Single precision"):
        jax.grad(excited)(RABI, 2500)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Single precision"):
        jax.jit(lambda rabi: excited(rabi, 2500))(RABI).block_until_ready()


def test_a_weak_rate_beside_a_strong_one():
    eq = ro.MasterEquation(None, [(Z, 1.0), (DOWN, 1e-8)])
    assert 1 - ro.solve_master(eq, E, [0, 1e6], EXCITED).expect[0, 1] == pytest.approx(-np.expm1(-0.01), rel=1e-4)
    with pytest.raises(ro.IntegrationError, match="Single precision"):
        ro.solve_master(eq, E, [0, 1e6], EXCITED, precision="single")


def test_a_thermal_population_is_right_relative_to_itself():
    eq = ro.MasterEquation(Z, [(DOWN, 1.0), (UP, 1e-8)])
    assert ro.solve_master(eq, E, [0, 40], EXCITED).expect[0, 1] == pytest.approx(1e-8, rel=1e-3, abs=0)
    assert ro.steady_state(eq, E, EXCITED, ntraj=np.inf).expect[0] == pytest.approx(1e-8, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-24, 1e24])
def test_error_bars_and_steps_are_the_same_in_any_unit(unit):
    def run(unit, **options):
        return ro.unravel(qubit(X, [(DOWN, 1.0)]), E, [0, 2], None, unit * Z, **options)

    np.testing.assert_allclose(run(unit, ntraj=2000).stderr / unit, run(1, ntraj=2000).stderr, rtol=1e-6, atol=1e-12)
    scaled, plain = run(unit, target_stderr=5e-3 * unit), run(1, target_stderr=5e-3)
    assert scaled.ntraj == plain.ntraj and scaled.dt == pytest.approx(plain.dt)
    with pytest.raises(ro.IntegrationError, match="Single precision"):
        run(unit, precision="single")


@pytest.mark.parametrize("given", [lambda H: H.astype(np.complex64), lambda H: qutip.Qobj(H.astype(np.complex64))])
def test_levels_that_differ_by_the_rounding_of_the_input_are_degenerate(given):
    def each(A):
        return [np.kron(np.kron(np.eye(2**j), A), np.eye(4 >> j)) for j in range(3)]

    def first_spin(H):
        bath = sum(each(X)), lambda w: 0.1 * (w > 0)
        eq = ro.MasterEquation.from_baths(H, [bath], sec_cutoff=0.1, lamb_shift=False)
        return ro.solve_master(eq, np.eye(8)[3], [0, 20], each(Z)[0]).expect[0, 1]

    H = sum(each(0.35 * Z + 0.14 * X))
    assert first_spin(H) == pytest.approx(-0.091, abs=1e-3)
    assert first_spin(given(H)) == pytest.approx(first_spin(H), abs=1e-4)


@pytest.mark.parametrize("precision", [None, "single"])
def test_a_checkpoint_of_other_early_times_is_refused(precision, tmp_path):
    def run(*ts):
        eq = qubit(5 * Z, [(DOWN, 1e-3)])
        return ro.unravel(eq, PLUS, ts, None, X, 100, checkpoint=tmp_path / "state", precision=precision)

    run(0, 0.01, 0.02, 500)
    with pytest.raises(ValueError, match="differs in ts"):
        run(0, 0.05, 0.1, 500)


def test_a_checkpoint_keeps_its_precision_and_runs_of_both_merge(tmp_path):
    first = population(decay(), ntraj=4096, checkpoint=tmp_path / "state", precision="single")
    longer = population(decay(), ntraj=100_000, checkpoint=tmp_path / "state")
    double = population(decay(), ntraj=100_000, key=1, dt=float(first.dt))
    assert [run.provenance["precision"] for run in (longer, double)] == ["single", "double"]
    merged = ro.merge([longer, double])
    assert merged.ntraj == 200_000
    assert_within(merged, [np.exp(-TS)], floor=1e-6)


def test_numbers_are_not_rounded_before_the_call():
    detuning = 1 + 1e-9
    eq = ro.MasterEquation([(Z / 2, ro.Piecewise([0, 2e7], [detuning]))], [(DOWN, 1e-16)])
    run = ro.unravel(eq, PLUS, [0, 1e7], None, X, 2)
    assert run.expect[0, 1] == pytest.approx(np.cos(detuning * 1e7), abs=1e-5)


def test_objects_in_single_precision_and_a_function_that_both_precisions_trace():
    weights = np.array([0.3, 0.7])
    rate = jax.jit(lambda t: (weights * jnp.stack([t, t])).sum())
    assert rate(1.0).dtype == np.float32
    eq = ro.MasterEquation(0.1 * dq.sigmaz(), [(dq.sigmam(), rate)])
    assert ro.solve_master(eq, dq.excited(), [0, 1], EXCITED).expect[0, 1] == pytest.approx(np.exp(-0.5), abs=1e-6)
    assert jax.jit(lambda x: x * weights)(1.0).dtype == np.float32


def test_a_learned_phi_and_a_run_work_in_single_precision_code():
    model = ro.models.phase_covariant()
    fit = ro.learn(model.eq, model.state, model.ts, steps=30)
    assert fit.after < fit.before / 2
    psi, _ = jax.jit(ro.step)(model.eq, fit.phi, jnp.asarray(model.state, jnp.complex64), 0.1, 0.01, jax.random.key(0))
    assert psi.dtype == fit.phi(model.eq, psi, 0.1).dtype == np.complex64
    assert jnp.linalg.norm(psi) == pytest.approx(1, abs=1e-6)
    runs = jax.vmap(lambda key: ro.unravel(model.eq, model.state, model.ts, fit.phi, ntraj=256, key=key, dt=0.02))(
        jax.random.split(jax.random.key(0), 2)
    )
    assert jnp.mean(runs.negative_mass[:, -1]) < fit.before / 2


def test_an_unknown_precision_and_one_that_jax_cannot_give_are_refused():
    with pytest.raises(ValueError, match="precision"):
        population(decay(), precision="half")
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.grad(lambda rate: population(decay(rate), precision="double").expect[0, 1])(1.0)


def test_the_products_in_a_users_function_are_traced_in_full_precision():
    seen = set()

    def H(t):
        seen.add(jax.config.jax_default_matmul_precision)
        return jnp.cos(t) * jnp.asarray(X) @ Z @ X

    ro.solve_master(ro.MasterEquation(H), E, TS)
    assert seen == {"highest"}
