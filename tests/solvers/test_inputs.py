"""The awkward things that users bring, each against its right value."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse
from assertions import assert_unbiased, assert_within
from helpers import DOWN, EXCITED, PLUS, TS, E, G, X, Z
from shapes import NTRAJ, decay, driven_qubit, population

import ro_jax as ro


def test_rates_in_numpy_math_if_or_a_spline_equal_the_jnp_form():
    grid = np.linspace(0, 1, 400)
    expected = population(decay(lambda t: 1 - 2 * jnp.tanh(t) ** 2))
    assert_within(expected, [np.exp(TS - 2 * np.tanh(TS))])
    assert 4 * expected.stderr.max() < 0.02 * expected.expect.min()
    for rate in (
        lambda t: 1 - 2 * np.tanh(t) ** 2,
        lambda t: 1 - 2 * math.tanh(t) ** 2 if t >= 0 else 0,
        scipy.interpolate.CubicSpline(grid, 1 - 2 * np.tanh(grid) ** 2),
    ):
        np.testing.assert_allclose(population(decay(rate)).expect, expected.expect, atol=1e-8)


def test_new_values_functions_samples_and_counts_need_no_compilation(compilations):
    def runs(scale):
        times = np.linspace(0, 1, 20)
        rates = scale, lambda t: scale * jnp.cos(t), ro.Tabulated(times, scale * np.cos(2 * times))
        return [population(decay(rate), ntraj=int(10_000 * scale), key=int(scale)) for rate in rates]

    runs(1.0)
    compilations.clear()
    assert_within(runs(2.0)[2], [np.exp(-np.sin(2 * TS))])
    assert not compilations


@pytest.mark.slow
def test_solve_master_compiles_a_new_lambda_only_if_it_computes_something_new(compilations):
    def final(size):
        return ro.solve_master(decay(lambda t: size * t), E, TS, [EXCITED]).expect[0, -1]

    final(2.0)
    compilations.clear()
    assert final(2.0) == pytest.approx(np.exp(-1)) and not compilations
    assert final(4.0) == pytest.approx(np.exp(-2))


@pytest.mark.slow
def test_a_changed_global_is_not_served_from_a_stale_compilation():
    """The same function object reads a number, then an array, and then an array inside an inner `jit`."""
    scale = [None]

    def phi(eq, psi, t):
        return scale[0](psi)

    def times(factor):
        return lambda psi: factor * psi

    for holder in (times, lambda rate: times(np.full(2, rate)), lambda rate: jax.jit(times(np.full(2, rate)))):
        for rate in (0.0, 2.0):
            scale[0] = holder(rate)
            assert population(decay(), G, phi=phi, ntraj=10_000).direct_jumps[-1] == pytest.approx(rate, abs=0.06)


def test_ordinary_spellings_give_the_same_result():
    clean = population(decay(), PLUS, np.arange(4.0), ntraj=10_000, key=jax.random.key(5))
    untidy = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1 + 0j)])
    run = ro.unravel(untidy, [[0.707], [0.707]], range(4), observables=((1, 0), (0, 0)), ntraj=1e4, key=5)
    np.testing.assert_allclose(run.expect, clean.expect, atol=1e-12)


def test_nothing_to_jump():
    for eq, state in ((ro.MasterEquation(None, [(0 * X, 1)]), E), (decay(0), E), (decay(), G)):
        run = population(eq, state, ntraj=10)
        np.testing.assert_allclose(run.expect, np.full((1, 4), state[0]), atol=1e-14)
        assert run.direct_jumps[-1] == 0 and run.stderr.max() < 1e-14


@pytest.mark.parametrize(
    "ts", [[0, 0.13, 0.7, 1], [1.4, 1.5, 1.5, 3], [0.5], pytest.param(np.linspace(0, 1, 10**4), marks=pytest.mark.slow)]
)
def test_values_are_at_exactly_the_save_times(ts):
    run = population(decay(), ts=ts, ntraj=4096 if len(ts) > 4 else NTRAJ)
    np.testing.assert_array_equal(run.ts, ts)
    rows = slice(None, None, -max(len(ts) // 4, 1))
    assert (np.abs(run.expect - np.exp(run.ts[0] - run.ts)) <= 4 * run.stderr + 1e-12)[:, rows].all()


def test_steps_land_on_the_edges_of_a_short_pulse():
    height, ts = np.pi / 2 / 0.02, [0, 0.5, 2, 3]
    pulse = ro.Piecewise([1, 1.02], [height])
    for eq in (
        ro.MasterEquation([(X, pulse)]),
        ro.MasterEquation([(X, lambda t: 1.0 * pulse(t))]),
        ro.MasterEquation([(X, lambda t: height * (1 <= t < 1.02))], edges=[1, 1.02]),
    ):
        assert population(eq, G, ts, dt=0.1, ntraj=2).expect[0, -1] == pytest.approx(1, abs=1e-12)
    assert ro.solve_master(eq, G, ts, [EXCITED]).expect[0, -1] == pytest.approx(1, abs=1e-7)
    assert_within(population(decay(ro.Piecewise([1, 1.02], [2])), ts=ts, dt=0.1), [np.exp([0, 0, -0.04, -0.04])])


def test_an_undeclared_switch_is_resolved_by_the_default_step():
    assert_within(
        population(decay(lambda t: 2.0 if t < 0.4321 else 0.0), ntraj=50_000), [np.exp(-2 * np.minimum(TS, 0.4321))]
    )


def test_a_coarse_step_is_flagged():
    with pytest.raises(ro.IntegrationError, match="the largest rate × step is 5"):
        population(decay(50), ts=[0, 0.1, 0.2, 1], dt=0.1)
    with pytest.warns(ro.AccuracyWarning, match="the largest rate × step is 1"):
        population(decay(10), PLUS, ts=[0, 0.1, 0.2, 1], dt=0.1)


def test_a_rate_or_phi_that_is_not_finite_is_named_with_the_time():
    for rate in (np.tan, lambda t: 1e-3 * jnp.tan(t)):
        with pytest.raises(ro.IntegrationError, match=r"rate of channels\[0\]` diverges at t = 1.571"):
            population(decay(rate), ts=[0, 1, 2, 3])
    run = population(decay(np.tan), ts=[0, 1, 2, 3], throw=False)
    assert (
        run.status == "not_finite"
        and abs(run.expect[0, 1] - np.cos(1)) < 4 * run.stderr[0, 1]
        and np.isnan(run.expect[0, 2])
    )
    with pytest.raises(ro.IntegrationError, match=r"rate of channels\[0\]` is not finite at t = 0.5"):
        population(decay(lambda t: jnp.sqrt(0.5 - t)))
    with pytest.raises(ro.IntegrationError, match="`phi` is not finite at t = 0"):
        population(decay(), phi=lambda eq, psi, t: psi / psi[1])


@pytest.mark.parametrize("unit", [3e10, 1e-6])
def test_laboratory_units_give_the_same_answers(unit):
    def run(unit):
        eq = driven_qubit(unit * X, channels=[(DOWN, unit), (Z, lambda t: -0.3 * unit * np.sin(unit * t))])
        return population(eq, ts=TS / unit, ntraj=5000)

    np.testing.assert_allclose(run(unit).expect, run(1.0).expect, atol=1e-9)


def test_a_long_unitary_run_keeps_its_coherence_and_phase():
    run = ro.unravel(ro.MasterEquation(0.05 * Z), PLUS, [0, 1e4], observables={"minus": DOWN, "z": Z}, ntraj=2)
    assert run.expect["minus"][-1] == pytest.approx(np.exp(-1000j) / 2, abs=1e-10)
    assert run.expect["z"].dtype == float and run.stderr["minus"].shape == (2,)


def test_single_precision_is_right_or_refuses_a_phase_that_it_cannot_resolve():
    eq = ro.MasterEquation(3e10 * Z, [(DOWN, lambda t: 1e9 * np.cos(3e9 * t))])
    assert_within(population(eq, PLUS, TS * 1e-9, precision="single"), [np.exp(-np.sin(3 * TS) / 3) / 2], floor=1e-6)
    with pytest.raises(ro.IntegrationError, match="Single precision cannot resolve"):
        population(ro.MasterEquation(3e15 * Z, [(DOWN, np.cos)]), PLUS, TS * 1e-9, ntraj=10, precision="single")


def test_the_sign_problem_is_reported():
    with pytest.warns(ro.AccuracyWarning, match="effective sample size is .* `ro.learn`"):
        population(ro.MasterEquation(None, [(Z, lambda t: np.sin(2 * t))]), PLUS, TS * 3 * np.pi, ntraj=1000)


@pytest.mark.slow
@pytest.mark.x64
def test_a_mixed_start_with_seven_trajectories_is_unbiased():
    def sample(key):
        return population(decay(), np.diag([0.75, 0.25]), ntraj=7, key=key, dt=0.02, throw=False)

    values = jax.jit(jax.vmap(lambda key: sample(key).expect[0]))(np.arange(4000))
    assert sample(0).ntraj == 7 and np.allclose(values[:, 0] * 7, np.round(values[:, 0] * 7))
    np.testing.assert_allclose([sample(key).expect[0] for key in range(10)], values[:10], atol=1e-12)
    assert_unbiased(values, 0.75 * np.exp(-TS))


def test_kept_trajectories_jumps_and_rho_agree_with_the_means():
    eq = driven_qubit(X, channels=[(DOWN, 2.0), (Z, lambda t: -0.5 * t)])
    run = population(eq, ntraj=5000, save_rho=True, save_trajectories=True, save_jumps=12)
    kept, jumps = run.trajectories, run.jump_records
    np.testing.assert_allclose((kept.weights * kept.expect[:, 0]).mean(0), run.expect[0], atol=1e-12)
    np.testing.assert_allclose((kept.weights * kept.expect[:, 0]).std(0, ddof=1) / 5000**0.5, run.stderr[0], atol=1e-12)
    np.testing.assert_allclose(
        np.einsum("nt,nti,ntj->tij", kept.weights, kept.kets, kept.kets.conj()) / 5000, run.rho, atol=1e-12
    )
    assert (jumps.rates < 0).sum() / 5000 == pytest.approx(run.reverse_jumps[-1]) and run.reverse_jumps[-1] > 0
    np.testing.assert_array_equal(
        np.nan_to_num(np.sign(jumps.weights)), (-1) ** np.cumsum(jumps.rates < 0, 1) * ~np.isnan(jumps.times)
    )
    with pytest.warns(ro.AccuracyWarning, match="only its first 12 are recorded"):
        busy = population(
            driven_qubit(X, channels=[(X, 50.0), (Z, lambda t: 1e-3 * t)]),
            ntraj=5000,
            save_rho=True,
            save_trajectories=True,
            save_jumps=12,
        )
    assert busy.jump_records.overflow.all() and busy.jump_records.count.mean() == pytest.approx(busy.direct_jumps[-1])


@pytest.mark.slow
def test_a_large_sparse_problem_needs_no_matrix_at_a_save_time():
    """A driven, damped oscillator stays coherent, with an amplitude in closed form."""
    a, ts = scipy.sparse.diags_array(np.sqrt(np.arange(1, 200)), offsets=1), np.linspace(0, 1, 500)
    run = ro.unravel(ro.MasterEquation(3 * (a + a.T), [(a, 1.0)]), np.eye(200)[0], ts, observables=a, ntraj=8)
    np.testing.assert_allclose(run.expect[0], -6j * (1 - np.exp(-ts / 2)), atol=1e-4)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(run)) == 2 * 500
