"""`Counting` by waiting times, against the density matrix, closed forms, and the stepped path."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy
from assertions import assert_within
from helpers import DOWN, EXCITED, PLUS, TS, UP, E, G, X, Z, generator_of, liouvillian, means, random_ket, random_matrix
from shapes import decay

import ro_jax as ro

COUNTING = ro.phi.Counting()
ATOM = ro.MasterEquation(X, [(DOWN, 0.7), (DOWN, 0.3)])


def counted(eq, state, ts, observables=(EXCITED,), phi=COUNTING, **options):
    run = ro.unravel(eq, state, ts, phi, list(observables), **{"ntraj": 100_000} | options)
    assert run.provenance["waiting_times"]
    return run


def exact(eq, rho, ts, edges=()):
    """By one exponential for each stretch on which the equation is constant."""
    knots = np.union1d(ts, edges)
    states = [np.asarray(np.outer(rho, np.conj(rho)) if np.ndim(rho) == 1 else rho, complex).ravel("F")]
    for a, b in zip(knots, knots[1:], strict=False):
        states.append(scipy.linalg.expm(generator_of(eq, (a + b) / 2) * (b - a)) @ states[-1])
    return np.array(states)[np.searchsorted(knots, ts)].reshape(len(ts), eq.dim, -1).mT


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_pulses_uneven_times_and_mixed_starts_follow_the_density_matrix(seed):
    rng = np.random.default_rng(seed)
    edges, ts = np.sort(rng.uniform(0, 3, 4)), np.append(0, np.sort(rng.uniform(0, 3, 6))[[0, 1, 1, 2, 3, 4, 5]])
    H = [
        10 ** rng.uniform(0, 2) * random_matrix(rng, 3, True),
        (random_matrix(rng, 3, True), ro.Piecewise(edges, rng.normal(size=3))),
    ]
    size = 10 ** rng.uniform(-1.5, 0.7)
    switched = [[random_matrix(rng, 3), lambda t: 1.0 if t > edges[1] else 0.3]]
    eq = ro.MasterEquation(H, [(random_matrix(rng, 3), ro.Piecewise(edges, size * rng.random(3))), (switched, size)])
    kets = [random_ket(rng, 3) for _ in range(2)]
    rho = 0.7 * np.outer(kets[0], kets[0].conj()) + 0.3 * np.outer(kets[1], kets[1].conj())
    observables = [random_matrix(rng, 3, True) for _ in range(2)]
    run, states = counted(eq, rho, ts, observables, save_rho=True), exact(eq, rho, ts, edges)
    assert_within(run, means(states, observables))
    np.testing.assert_allclose(means(run.rho, observables), run.expect, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kerr_cavity", "dispersive"])
def test_the_two_benchmarks(name):
    model = getattr(ro.models, name)()
    (A,) = model.observables.values()
    run = counted(model.eq, model.state, model.ts, [A], ntraj=4000 if name == "kerr_cavity" else 12_000)
    parts = (np.asarray(part(0.0)) for part in (model.eq.hamiltonian, model.eq.operators, model.eq.rates))
    start = np.outer(model.state, model.state).ravel()
    generator = scipy.sparse.csr_array(liouvillian(*parts))
    states = scipy.sparse.linalg.expm_multiply(generator, start, 0, model.ts[-1], len(model.ts))
    assert_within(run, [states.real @ scipy.sparse.csr_array(A).toarray().ravel()])


@pytest.mark.slow
def test_clicks_have_their_true_times_and_equal_those_of_steps_in_law():
    """With one interval of 40 lifetimes. A time rounded to a tick or a step would fail the first test."""
    times = counted(decay(), E, [0, 40], save_jumps=1).jump_records.times[:, 0]
    assert scipy.stats.kstest(times, "expon").pvalue > 0.01
    waits, steps = (ro.unravel(ATOM, G, [0, 40], COUNTING, ntraj=20_000, save_jumps=40, dt=dt) for dt in (None, 0.04))
    assert "waiting_times" in waits.provenance.keys() - steps.provenance.keys()
    delays = [np.diff(run.jump_records.times[:, :4]).ravel() for run in (waits, steps)]
    assert abs(delays[0].mean() - 9 / 4) < 4 * delays[0].std() / len(delays[0]) ** 0.5 < 0.02 * 9 / 4
    assert scipy.stats.ks_2samp(*delays).pvalue > 0.01
    channels = waits.jump_records.channels
    assert (channels == 0).sum() / (channels >= 0).sum() == pytest.approx(0.7, abs=0.003)
    assert waits.direct_jumps[-1] == pytest.approx(waits.jump_records.count.mean())


def test_a_gate_error_of_1e_4_gets_an_error_bar_of_3_percent_that_covers():
    eq = ro.MasterEquation(np.pi / 2 * X, [(DOWN, 1.6e-4), (Z, 8e-5)])
    error = means(exact(eq, G, [0, 1]), [np.diag([0, 1])])[0, -1]
    runs = [counted(eq, G, [0, 1], [np.diag([0, 1])], ntraj=2000, key=key) for key in range(100)]
    distances = np.array([(run.expect[0, -1] - error) / run.stderr[0, -1] for run in runs])
    assert 0.9e-4 < error < 1.1e-4 and max(run.stderr[0, -1] for run in runs) < 0.03 * error
    assert abs(distances.mean()) < 0.4 and 0.8 < distances.std() < 1.2
    assert abs(ro.merge(runs).expect[0, -1] - error) < 4 * ro.merge(runs).stderr[0, -1] < 0.01 * error
    assert runs[0].direct_jumps[-1] == pytest.approx(1.6e-4, rel=0.01)


def test_chunks_checkpoints_and_kept_trajectories(tmp_path):
    whole = counted(ATOM, G, TS, ntraj=3000)
    counted(ATOM, G, TS, ntraj=1024, checkpoint=tmp_path / "k")
    for other in (
        counted(ATOM, G, TS, ntraj=3000, chunk=70),
        counted(ATOM, G, TS, ntraj=3000, checkpoint=tmp_path / "k"),
    ):
        np.testing.assert_allclose([other.expect, other.stderr], [whole.expect, whole.stderr], atol=1e-12)
    assert counted(ATOM, G, TS, ntraj=None, target_stderr=1e-3).stderr.max() <= 1e-3
    kept = counted(ATOM, G, TS, ntraj=3000, save_trajectories=True, save_jumps=8)
    np.testing.assert_allclose((abs(kept.trajectories.kets[..., 0]) ** 2).mean(0), kept.expect[0], atol=1e-12)
    quiet = np.linalg.norm(scipy.linalg.expm(-1j * X - EXCITED / 2) @ G) ** 2
    assert abs((kept.jump_records.count == 0).mean() - quiet) < 4 * (quiet * (1 - quiet) / 3000) ** 0.5


def test_a_stepped_checkpoint_of_format_3_resumes_on_its_steps_and_its_run_merges(tmp_path):
    stored, model = Path(__file__).parents[1] / "stored_files" / "format_3", ro.models.driven_decay()
    old, problem = ro.load(stored / "counting.npz"), (model.eq, model.state, [0, 1, 2], COUNTING, model.observables)
    resumed = ro.unravel(*problem, 2048, checkpoint=shutil.copy(stored / "counting.ckpt", tmp_path))
    np.testing.assert_allclose(resumed.expect["z"], ro.unravel(*problem, 2048, dt=old.dt).expect["z"], atol=1e-10)
    assert ro.merge([old, ro.unravel(*problem, 2048, key=1)]).ntraj == 3072


@pytest.mark.slow
def test_what_waiting_times_cannot_do_is_stepped():
    for eq, options in [
        (decay(lambda t: 1 + 1e-3 * t), {}),
        (decay(ro.Piecewise([0, 0.5, 1], [1, -0.2])), {}),
        (decay(1e-6), {"precision": "single"}),
    ]:
        assert "waiting_times" not in ro.unravel(eq, E, TS, COUNTING, EXCITED, **options).provenance


@pytest.mark.slow
def test_sites_single_precision_and_the_way_of_an_accelerator(monkeypatch):
    model = ro.models.noisy_ising(3)
    problem = model.eq, model.state, TS, model.observables.values()
    run = counted(*problem, ntraj=20_000)
    assert_within(run, ro.solve_master(*problem[:3], list(problem[3])).expect)
    np.testing.assert_allclose(counted(*problem, ntraj=20_000, precision="single").expect, run.expect, atol=1e-3)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(counted(*problem, ntraj=20_000, chunk=1000).expect, run.expect, atol=1e-10)


@pytest.mark.parametrize("dt", [None, pytest.param(0.04, marks=pytest.mark.slow)])
def test_a_counter_sees_its_share_of_the_jumps(dt, tmp_path):
    eq = ro.MasterEquation(None, [(DOWN, 0.7), (DOWN, 0.3), (Z, 0.25)])
    ro.save(tmp_path / "phi.npz", ro.phi.Counting([0.6, 1, 0]))
    run = ro.unravel(eq, PLUS, [0, 1], ro.load(tmp_path / "phi.npz"), ntraj=400_000, dt=dt, save_jumps=1)
    shares = [(run.jump_records.channels == channel).mean() for channel in range(3)]
    np.testing.assert_allclose(shares, (1 - np.exp(-1)) / 2 * np.array([0.42, 0.3, 0]), atol=2e-3)
    assert run.jump_records.count.max() == 1 and run.direct_jumps[-1] > 0.55


@pytest.mark.slow
def test_a_counter_refuses_a_wrong_efficiency_and_a_negative_rate():
    eq = ro.MasterEquation(None, [(DOWN, 1.0), (UP, lambda t: 0.5 - t)])
    with pytest.raises(ValueError, match="each of the 2 channels"):
        ro.unravel(eq, E, TS, ro.phi.Counting([1, 1, 1]))
    with pytest.raises(ro.NegativeRateError, match="channel 1 is negative at t = 0.5"):
        ro.unravel(eq, E, TS, ro.phi.Counting(0.5))
    assert ro.unravel(eq, E, TS, ro.phi.Counting([0.5, 0])).status == "ok"


@pytest.mark.slow
def test_endless_clicking_is_refused_and_a_dark_state_is_not():
    problem = [1, 0], [0, 50, 100], ro.phi.Counting(), np.diag([1, 0])
    with pytest.raises(ro.IntegrationError, match="would make more than .* jumps"):
        ro.unravel(ro.MasterEquation(None, [(DOWN, 1e9), (DOWN.T, 1e9)]), *problem, time_limit=1)
    run = ro.unravel(ro.MasterEquation(None, [(DOWN, 1e9), (DOWN.T, 0.0)]), *problem)
    assert run.expect[0].tolist() == [1, 0, 0] and run.direct_jumps[-1] == 1
