"""A stepper that is written with public names alone gets everything that the solvers offer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_within
from helpers import DOWN, EXCITED, E, X, liouvillian, means, oracle

import ro_jax as ro


class MonteCarloWaveFunctions(ro.Stepper):
    """The method of Dalibard, Castin and Mølmer, with at most one jump in a step, at its midpoint."""

    def step(self, batch, t, dt):
        middle = t + dt / 2
        L = self.eq.operators(middle) * jnp.sqrt(self.eq.rates(middle))[:, None, None]
        loss = jnp.einsum("aji,ajk->ik", L.conj(), L)
        half_step = jax.scipy.linalg.expm((-1j * self.eq.hamiltonian(middle) - loss / 2) * dt / 2)

        def one_trajectory(psi, key):
            psi = half_step @ psi
            outcomes = jnp.concatenate([psi[None], L @ psi]) @ half_step.T
            norms = (outcomes.conj() * outcomes).real.sum(1)
            rates = norms[1:].sum()
            chances = jnp.append(norms[0], (1 - norms[0]) * norms[1:] / jnp.where(rates > 0, rates, 1))
            chosen = jax.random.choice(key, len(chances), p=jax.lax.stop_gradient(chances))
            return outcomes[chosen] / jnp.sqrt(norms[chosen]), chosen > 0, 1 - norms[0], jnp.log(chances[chosen])

        return batch.advanced(*jax.vmap(one_trajectory)(batch.state, batch.random_keys()))


class MonteCarlo(ro.phi.Zero):
    def stepper(self, eq):
        return MonteCarloWaveFunctions(eq)


TS = np.linspace(0, 1, 5)
ATOM = ro.MasterEquation(X, [(DOWN, lambda t: 1 + t)])
EXACT = means(oracle(lambda t: liouvillian(X, [DOWN], [1 + t]), E, TS), [EXCITED])


def sample(ntraj=None, **options):
    return ro.unravel(ATOM, E, TS, MonteCarlo(), [EXCITED], ntraj, dt=0.01, chunk=4096, **options)


def test_it_stops_at_a_target_with_error_bars():
    run = sample(target_stderr=2e-3)
    assert 1.7e-3 < run.stderr.max() <= 2e-3
    assert_within(run, EXACT)
    assert not np.allclose(run.expect, ro.unravel(ATOM, E, TS, ro.phi.Zero(), [EXCITED], run.ntraj, dt=0.01).expect)


def test_it_resumes_from_a_checkpoint(tmp_path):
    sample(5000, checkpoint=tmp_path / "run.ckpt")
    resumed, unbroken = sample(12_000, checkpoint=tmp_path / "run.ckpt"), sample(12_000)
    np.testing.assert_allclose([resumed.expect, resumed.stderr], [unbroken.expect, unbroken.stderr], atol=1e-12)


def test_its_runs_are_saved_and_merged(tmp_path):
    ro.save(tmp_path / "run.npz", sample(30_000, key=1))
    merged = ro.merge([ro.load(tmp_path / "run.npz"), sample(30_000, key=2)])
    assert merged.ntraj == 60_000
    assert_within(merged, EXACT)


@pytest.mark.slow
def test_the_other_solvers_run_it():
    atom = ro.MasterEquation(X, [(DOWN, 1.0)])
    steady = ro.steady_state(atom, E, [EXCITED], phi=MonteCarlo(), target_stderr=2e-3, dt=0.01)
    assert abs(steady.expect[0] - 4 / 9) < 4 * steady.stderr[0] < 0.01
    found = ro.correlation(atom, E, [0, 0.5], DOWN.T, DOWN, t=0.5, phi=MonteCarlo(), ntraj=40_000, dt=0.01)
    exact = ro.correlation(atom, E, [0, 0.5], DOWN.T, DOWN, t=0.5, ntraj=np.inf)
    assert (abs(found.expect - exact.expect) < 4 * abs(found.stderr)).all() and abs(found.stderr).max() < 2e-3


@pytest.mark.slow
@pytest.mark.x64
def test_its_log_probability_gives_the_derivative():
    def excited(rate):
        eq = ro.MasterEquation(None, [(DOWN, rate)])
        return ro.unravel(eq, E, [0, 1], MonteCarlo(), [EXCITED], 100_000, dt=0.25).expect[0, -1]

    assert jax.grad(excited)(1.0) == pytest.approx(-np.exp(-1), rel=0.02)


def test_what_it_cannot_do_is_refused():
    class WithoutProbabilities(ro.Stepper):
        def step(self, batch, t, dt):
            kets = batch.state * jnp.exp(-1j * dt * self.eq.rates(t).sum())
            return batch.advanced(kets, jnp.zeros(len(kets), bool), jnp.zeros(len(kets)))

    def phase(rate):
        stepper = WithoutProbabilities(ro.MasterEquation(None, [(DOWN, rate)]))
        return stepper.kets(stepper.step(stepper.init(E, 2), 0.0, 0.1)[0]).imag.sum()

    with pytest.raises(ro.DerivativeError, match="log_probability"):
        jax.grad(phase)(1.0)
    for options, words in (({"save_jumps": 4}, "save_jumps"), ({"negative_rates": "reverse"}, "stepper of its own")):
        with pytest.raises(ValueError, match=words):
            sample(100, **options)
