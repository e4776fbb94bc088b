"""Feedback from one interval's clicks or current, against the exact mixture over its outcomes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from assertions import assert_unbiased, assert_within
from helpers import DOWN, EXCITED, PLUS, E, X, Y, Z, liouvillian
from shapes import decay

import ro_jax as ro

EQ, TS = ro.MasterEquation(0.7 * Z + 0.4 * X, [(DOWN, 1.0)]), [0, 0.5, 1]
DETECTORS = {"clicks": ro.phi.Counting(0.6), "current": ro.phi.Homodyne({0: 0.5}, 0.6)}


class Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, calls, t, signal):
        return self.gain * jnp.tanh(signal) + 0.3 * calls, calls + 1


def exact(kind, gain):
    """The state after the first interval is split by its signal: by powers of the clicks, or by a Fourier integral."""

    def generator(amplitude=0.0):
        return liouvillian(0.7 * Z + 0.4 * X + amplitude * Y, [DOWN], [1.0])

    def after(added):
        return scipy.linalg.expm(0.5 * (generator() + added)) @ np.outer(PLUS, PLUS).ravel()

    if kind == "clicks":
        signals, turns = np.arange(8), np.exp(2j * np.pi * np.arange(8) / 8)
        parts = np.fft.fft([after((z - 1) * 0.6 * np.kron(DOWN, DOWN)) for z in turns], axis=0) / 8
    else:
        signals, ks = np.arange(-12, 12, 0.1), np.arange(-12, 12, 0.25)
        B = 0.6**0.5 * np.exp(-0.5j) * DOWN
        S = np.kron(np.eye(2), B) + np.kron(B.conj(), np.eye(2))
        transforms = [after(1j * k * S) * np.exp(-(k**2) / 4) for k in ks]
        parts = np.exp(-0.5j * np.outer(signals, ks)) @ transforms * 0.25 * 0.05 / (2 * np.pi)
    last = sum(
        scipy.linalg.expm(0.5 * generator(gain * np.tanh(s) + 0.3)) @ part
        for s, part in zip(signals, parts, strict=True)
    )
    return np.array([[0.5, parts.sum(0)[0].real, last[0].real]])


def steered(kind, gain, **options):
    return ro.unravel(
        EQ, PLUS, TS, DETECTORS[kind], EXCITED, feedback=ro.Feedback([Y], Gain(jnp.asarray(gain)), 0), **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["clicks", "current"])
def test_the_means(kind):
    assert abs(exact(kind, 3.0) - exact(kind, 0.0)).max() > 0.05
    assert_within(steered(kind, 3.0, ntraj=100_000), exact(kind, 3.0))


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("kind", DETECTORS)
def test_the_gradient_is_unbiased(kind):
    mode = jax.grad if kind == "clicks" else jax.jacfwd
    slope = jax.jit(mode(lambda gain, key: steered(kind, gain, ntraj=8192, dt=0.04, key=key).expect[0, -1]))
    slopes = np.array([slope(1.0, key) for key in jax.random.split(jax.random.key(0), 40)])
    expected = (exact(kind, 1.001) - exact(kind, 0.999))[0, -1] / 0.002
    assert_unbiased(slopes, expected)


def test_a_checkpoint_and_merge_know_the_policy(tmp_path):
    first = steered("clicks", 3.0, checkpoint=tmp_path / "k")
    assert steered("clicks", 3.0, ntraj=20_000, checkpoint=tmp_path / "k").ntraj == 20_000
    with pytest.raises(ValueError, match="differs in feedback"):
        steered("clicks", 3.01, ntraj=20_000, checkpoint=tmp_path / "k")
    with pytest.raises(ValueError, match="differs in feedback"):
        ro.merge([first, ro.unravel(EQ, PLUS, TS, DETECTORS["clicks"], EXCITED, key=1)])


@pytest.mark.parametrize(
    "operators, policy, phi, message",
    [
        ([X], lambda m, t, s: (s, m), None, "needs a detector"),
        ([DOWN], lambda m, t, s: (s, m), ro.phi.Counting(), "must be Hermitian"),
        ([X, Y], lambda m, t, s: (s, m), ro.phi.Counting(), "2 real amplitudes"),
        ([X], lambda m, t, s: s, ro.phi.Counting(), "must return a pair"),
        ([X], lambda m, t, s: (s, s), ro.phi.Counting(), "shape of its memory"),
        ([X], lambda m, t, s: (1.0 if s[0] else 0.0, m), ro.phi.Counting(), "jnp.where"),
    ],
)
def test_a_bad_policy_is_refused_by_name(operators, policy, phi, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ro.unravel(decay(), E, TS, phi, feedback=ro.Feedback(operators, policy))


@pytest.mark.slow
@pytest.mark.parametrize("turns, rate", [(21, 2e-3), (5, 1e-3), (101, 2e-3)])
def test_the_default_step_allows_for_a_pulse_after_a_click_that_the_pilot_does_not_see(turns, rate):
    """A click is followed by an odd number of π pulses within the next interval, which restore the excitation."""
    ts = np.linspace(0, 10, 11)
    feedback = ro.Feedback([X], lambda memory, t, clicks: (clicks * turns * np.pi / 2, memory))
    run = ro.unravel(
        ro.MasterEquation(None, [(DOWN, rate)]), [1, 0], ts, ro.phi.Counting(), np.diag([1, 0]), feedback=feedback
    )
    assert abs(run.expect[0, -1] - (1 - rate)) < 4 * run.stderr[0, -1] + 2 * rate**2 and run.stderr.max() < 1e-3
