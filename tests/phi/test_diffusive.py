import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_resolves_the_rates, assert_unbiased, assert_within
from free_fermions import free_ringing
from helpers import DOWN, EXCITED, PLUS, TS, E, G, X, Y, Z, differences, means, oracle
from shapes import decay, random_problem

import ro_jax as ro

DIFFUSIVE = ro.phi.Diffusive()
BLOCH = [X, Y, Z]


def swinging(t):
    return 0.15 * np.cos(3 * t)


def qubit(dephasing=swinging, loss=0.5):
    return ro.MasterEquation(X + Z / 2, [(DOWN, loss), (Z, dephasing)])


def sample(eq, ntraj=100_000, state=PLUS, **options):
    return ro.unravel(eq, state, TS, DIFFUSIVE, BLOCH, ntraj, **options)


def exact(eq, state=PLUS):
    return ro.solve_master(eq, state, TS, BLOCH).expect


@pytest.mark.parametrize("dephasing, bra", [(swinging, True), (lambda t: abs(swinging(t)), False)])
def test_a_qubit_has_a_bra_only_if_a_rate_turns_negative(dephasing, bra):
    run = sample(qubit(dephasing))
    assert_within(run, exact(qubit(dephasing)), floor=2e-4)
    assert run.provenance["bra"] == bra and (bra or (run.ess == run.ntraj).all())


@pytest.mark.slow
@pytest.mark.parametrize("d, ntraj", [(3, 100_000), (33, 4000)], ids=["by matrices", "by operators"])
def test_random_equations_with_a_negative_channel_that_is_not_hermitian(d, ntraj):
    eq, generator, ket, observables = random_problem(1, d)
    ts = TS * 0.8
    run = ro.unravel(eq, ket, ts, DIFFUSIVE, observables, ntraj, save_rho=d == 3)
    rho = oracle(generator, ket, ts) if d == 3 else ro.solve_master(eq, ket, ts).rho
    assert_within(run, means(rho, observables), floor=2e-4)
    assert d > 3 or abs(run.rho - rho).max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("dephasing", [0.6, -0.1])
def test_means_are_second_order_in_the_step(dephasing):
    """The channels commute neither with H nor with each other."""
    eq = ro.MasterEquation(Z, [(DOWN, 1.5), (X + Z / 2, dephasing), (Y, 0.5)])
    with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
        runs = [ro.unravel(eq, PLUS, [0, 0.8], DIFFUSIVE, BLOCH, 2 * 10**6, dt=dt) for dt in (0.4, 0.2)]
    coarse, fine = (abs(run.expect - ro.solve_master(eq, PLUS, [0, 0.8], BLOCH).expect).max() for run in runs)
    assert coarse > 20 * runs[1].stderr.max() and fine < coarse / 3 and fine < runs[1].step_error


@pytest.mark.slow
def test_kicks_folded_into_gates_against_free_fermions():
    model = ro.models.ringing(8, free=True)
    ts = np.array([0, 2, 4])
    run = ro.unravel(model.eq, model.state, ts, DIFFUSIVE, model.observables, 4000, dt=0.25)
    assert_within(run, [free_ringing(8, ts)], floor=1e-3)


@pytest.mark.slow
def test_ringing_against_qutip():
    model = ro.models.ringing(6)
    run = ro.unravel(model.eq, model.state, [0, 4, 8, 12], DIFFUSIVE, model.observables, 3000)
    assert_within(run, [[-1, 0.059632, -0.085899, 0.007067]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "dims, wide, options",
    [((2, 3, 2, 2, 3, 2), False, {}), ((2, 3, 2), True, {}), ((2, 3, 2), True, {"bond": 6})],
    ids=["folded", "on two sites", "bond"],
)
def test_unequal_sites_with_strong_noise(dims, wide, options):
    """Within a pair the noise of one step cancels to first order, so that step shows the rates to a percent."""
    sites, rng = ro.Sites(dims), np.random.default_rng(0)
    lower = [sites.op(np.eye(p, k=-1), j) for j, p in enumerate(dims)]
    H = sum(a.dag() @ b + b.dag() @ a + (a + a.dag()) / 2 for a, b in zip(lower, lower[1:], strict=False))
    kets = [ket / np.linalg.norm(ket) for ket in (rng.normal(size=p) for p in dims)]
    start, overlap = sites.product(kets), sum(sites.op(np.outer(ket, ket), j) for j, ket in enumerate(kets)) / len(dims)
    observables = [lower[1], lower[0].dag() @ lower[2], overlap]

    def equation(strength):
        dephasing = 0.2 * strength if options else lambda t: strength * swinging(t)
        channels = [(a, 0.7 * strength) for a in lower[1:]] + [(lower[1].dag() @ lower[1], dephasing)]
        return ro.MasterEquation(H, channels + [(lower[0] + 1j * lower[1], 0.4 * strength)] * wide)

    def exact(strength, ts):
        return ro.solve_master(equation(strength), start, ts, observables).expect

    run = ro.unravel(equation(1), start, TS, DIFFUSIVE, observables, 3000, dt=0.07, **options)
    assert_within(run, exact(1, TS), floor=2e-3)
    ts = [0.4, 0.42]
    run = ro.unravel(equation(1), start, ts, DIFFUSIVE, observables, 100_000, dt=0.02, **options)
    assert_resolves_the_rates(run.expect, run.stderr, lambda strength: exact(strength, ts), floor=1e-5)


@pytest.mark.slow
def test_kicks_outside_the_light_cone_cancel():
    """Without couplings, a site's variance is that of a single qubit, however large the others' negative mass is."""

    def variance(n):
        sites = ro.Sites([2] * n)
        eq = ro.MasterEquation(sites.op(X, 0), [(sites.op(Z, j), -0.1) for j in range(n)])
        run = ro.unravel(eq, sites.product([PLUS] * n), [0, 1], DIFFUSIVE, sites.op(X, 0), 2000, dt=0.05)
        assert abs(run.expect[0, 1] - np.exp(0.2)) < 4 * run.stderr[0, 1]
        return run.stderr[0, 1] ** 2

    assert variance(4) == pytest.approx(variance(1), rel=0.02)


def test_a_gate_error_of_1e_4_takes_a_thousand_trajectories():
    eq = ro.MasterEquation(np.pi / 2 * X, [(DOWN, 1.5e-4), (Z, 1e-4)])
    run = ro.unravel(eq, E, [0, 1], DIFFUSIVE, EXCITED, 1000)
    error = ro.solve_master(eq, E, [0, 1], EXCITED).expect[0, 1]
    assert error == pytest.approx(1e-4, rel=0.1)
    assert run.stderr[0, 1] < 0.05 * error and abs(run.expect[0, 1] - error) < 4 * run.stderr[0, 1]


def test_error_bars_come_from_the_means_of_pairs():
    run = sample(qubit(), 1999, save_trajectories=True)
    kept = run.trajectories
    pairs = (kept.weights[:, None] * kept.expect).reshape(1000, 2, 3, -1).mean(1)
    assert run.ntraj == 2000 and kept.kets.shape[-1] == 0
    np.testing.assert_allclose(run.expect, pairs.mean(0), atol=1e-12)
    widening = run.stderr[:, 1:] / (pairs.std(0, ddof=1)[:, 1:] / 1000**0.5)
    assert widening.min() == pytest.approx(1, abs=1e-6) and widening.max() < 1.1


def test_stopping_resuming_merging_and_saving(tmp_path):
    eq, path = qubit(), tmp_path / "run.ckpt"
    whole = sample(eq, 6000)
    sample(eq, 2001, checkpoint=path)
    resumed = sample(eq, 6000, checkpoint=path)
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [whole.expect, whole.stderr], atol=1e-12)
    with pytest.raises(ValueError, match="differs in phi"):
        ro.unravel(eq, PLUS, TS, ro.phi.Diffusive([0.1]), BLOCH, 6000, checkpoint=path)

    parts = [sample(eq, 400, key=key, save_trajectories=True) for key in range(5)]
    ro.save(tmp_path / "run.npz", parts[0])
    merged = ro.merge([ro.load(tmp_path / "run.npz"), *parts[1:]])
    pairs = (merged.trajectories.weights[:, None] * merged.trajectories.expect).reshape(1000, 2, 3, -1).mean(1)
    np.testing.assert_allclose(merged.stderr[:, -1], pairs.std(0, ddof=1)[:, -1] / 1000**0.5, atol=1e-9)
    assert merged.ntraj == 2000 and merged.ess[0] == pytest.approx(2000)

    stopped = sample(eq, None, target_stderr=2e-3)
    assert 1.7e-3 < stopped.stderr.max() <= 2e-3
    for phi in DIFFUSIVE, ro.phi.Diffusive([0.1, 0.2]):
        ro.save(tmp_path / "phi.npz", phi)
        assert np.array_equal(ro.load(tmp_path / "phi.npz").phases, phi.phases)


@pytest.mark.slow
def test_heavy_tails_are_warned_of():
    """A negative mass of 0.5 is beyond the reach of 100 pairs. Of 2000, a few samples show the tail."""
    eq, warned = ro.MasterEquation(X, [(Z, lambda t: np.pi / 2 * np.sin(2 * np.pi * t))]), 0
    with pytest.warns(ro.AccuracyWarning, match="tails of `Diffusive` are heavy.*ro.compare"):
        sample(eq, 200)
    for key in range(30):
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = sample(eq, 4000, key=key)
        warned += bool(caught)
        assert caught or abs(run.expect[0, -1] - 1) < 4 * run.stderr[0, -1]
    assert 0 < warned < 15


@pytest.mark.slow
def test_the_stepper_takes_the_same_trajectories():
    eq, stepper = qubit(-0.1), ro.Stepper(qubit(-0.1), DIFFUSIVE)
    batch = jax.lax.scan(lambda batch, t: stepper.step(batch, t, 0.05), stepper.init(PLUS, 64), np.arange(20) / 20)[0]
    run = ro.unravel(eq, PLUS, [0, 1], DIFFUSIVE, BLOCH, 64, dt=0.05)
    np.testing.assert_allclose(batch.weights @ stepper.expect(batch, BLOCH) / 64, run.expect[:, 1], atol=1e-4)
    with pytest.raises(ValueError, match="a ket and a bra"):
        stepper.kets(batch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was zero, or constant")
@pytest.mark.parametrize("rates", [(0.3, 0.1), (0.3, 0.0), (0.0, 0.0), (0.3, -0.05)])
def test_derivatives_along_the_path_also_at_a_rate_of_zero(rates):
    """The third channel's rate passes through zero in the middle of a step."""
    at = np.array([*rates, 1.0, 0.0])
    slopes = differences(lambda p: ro.solve_master(pulsed(p), PLUS, [0, 1], Y).expect[0, 1], at, 1e-3)
    assert_unbiased([gradient(at, key) for key in range(24)], slopes, floor=3e-3, bias=0.03)


def pulsed(p):
    xp = jnp if isinstance(p, jax.Array) else np
    third = lambda t: 0.1 * p[0] * xp.cos(np.pi * t) + p[3]  # noqa: E731
    return ro.MasterEquation([Z / 2, (X, lambda t: p[2] * xp.sin(3 * t))], [(DOWN, p[0]), (Z, p[1]), (X, third)])


@jax.jit
@jax.jacfwd
def gradient(p, key):
    return ro.unravel(pulsed(p), PLUS, [0, 1], DIFFUSIVE, Y, 20_000, key, dt=1 / 15).expect[0, 1]


@pytest.mark.slow
def test_an_error_budget_of_a_register():
    sites = ro.Sites([2] * 3)
    H = sum(sites.op(np.kron(Z, Z), (j, j + 1)) for j in range(2)) * np.pi
    start, fidelity = sites.product([PLUS] * 3), sites.string(dict.fromkeys(range(3), np.outer(PLUS, PLUS)))

    def problem(rates):
        channels = [(sites.op(L, j), rate) for j in range(3) for L, rate in zip((DOWN, Z), rates, strict=True)]
        return ro.MasterEquation(H, channels), start, [0, 1]

    rates = np.array([2e-4, 1e-4])
    found = jax.grad(lambda r: ro.unravel(*problem(r), DIFFUSIVE, fidelity, 20_000, dt=0.05).expect[0, 1])(rates)
    alone = [ro.solve_master(*problem(own), fidelity, tolerance=1e-10).expect[0, 1] - 1 for own in np.diag(rates)]
    np.testing.assert_allclose(found * rates, alone, rtol=0.04)


@pytest.mark.slow
def test_learned_phases_lower_the_variance_of_a_larger_register():
    def model(n):
        sites = ro.Sites([2] * n)
        H = sum(sites.op(np.kron(Z, Z) / 20, (j, j + 1)) for j in range(n - 1))
        eq = ro.MasterEquation(H, [(sites.op(DOWN, j), 0.3) for j in range(n)])
        return eq, sites.product([(E + np.exp(0.7j) * G) / 2**0.5] * n), TS, sites.op(Z, 0)

    fit = ro.learn(*model(2)[:3], DIFFUSIVE, "variance", observables=model(2)[3])
    phis = fit.phi, *(ro.phi.Diffusive([phase]) for phase in np.pi * np.arange(8) / 8)
    tuned, *scanned = (ro.unravel(*model(4)[:3], phi, model(4)[3], 4000) for phi in phis)
    variances = [(run.stderr**2).sum() for run in (tuned, *scanned)]
    assert fit.phi.phases.shape == (1,) and fit.after < fit.before - 3 * fit.after_stderr
    assert variances[0] < 1.2 * min(variances) < variances[1]
    assert_within(tuned, [np.exp(-0.3 * TS) - 1], floor=2e-4)


@pytest.mark.slow
def test_other_solvers_take_it_while_rates_are_positive():
    eq = qubit(0.1)
    steady, known = (
        ro.steady_state(eq, E, [Z], **how) for how in ({"phi": DIFFUSIVE, "target_stderr": 2e-3}, {"ntraj": np.inf})
    )
    assert abs(steady.expect - known.expect) < 4 * steady.stderr <= 8e-3
    found, known = (
        ro.correlation(eq, E, [0, 0.5, 1], DOWN.T, DOWN, t=1, **how) for how in ({"phi": DIFFUSIVE}, {"ntraj": np.inf})
    )
    assert (abs(found.expect - known.expect) < 4 * abs(found.stderr)).all() and abs(found.stderr).max() < 0.005


def ringing(**options):
    model = dataclasses.replace(ro.models.ringing(2), ts=[0, 3])
    return ro.unravel(model.eq, model.state, model.ts, DIFFUSIVE, ntraj=2, dt=0.1, **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sample(qubit(), save_jumps=3), "no jumps for `save_jumps`"),
        (lambda: sample(qubit(), save_currents=True), "`save_currents` needs"),
        (lambda: sample(qubit(), negative_rates="reverse"), "cannot take `Diffusive`"),
        (lambda: sample(qubit(), memory=0.5, dt=0.1), "`memory` forgets old weights"),
        (lambda: ringing(bond=2), "with `bond`, `Diffusive` takes no negative rate"),
        (lambda: ringing(observables=ro.Sites([2, 2]).entropy(1)), "cannot measure `sites.entropy`"),
        (lambda: ro.steady_state(qubit(-0.01), E, [Z], phi=DIFFUSIVE), "`Diffusive` takes no negative rate"),
        (lambda: ro.rate_operator(decay(), DIFFUSIVE, E, 0.0), "no rate operator"),
        (lambda: ro.learn(qubit(), PLUS, TS, DIFFUSIVE), '`objective` is "variance"'),
        (lambda: sample(ro.MasterEquation.from_rate_matrix(None, [X, Y], np.eye(2))), "rate matrix"),
        (lambda: ro.unravel(qubit(), E, TS, ro.phi.Diffusive([0, 0, 0])), "3 `phases` do not repeat"),
        (lambda: ro.phi.Diffusive([1j]), "real numbers"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.unoptimised
def test_derivatives_that_no_path_has_are_refused():
    with pytest.raises(ro.DerivativeError, match="by a save time"):
        jax.grad(lambda t: ro.unravel(decay(), E, jnp.array([0, t]), DIFFUSIVE, Z, 100, dt=0.1).expect[0, 1])(1.0)
    with pytest.raises(ro.DerivativeError, match="by a population"):
        jax.grad(lambda p: sample(decay(), 100, [(E, 1 - p), (G, p)], dt=0.1).expect[2, 1])(0.0)
