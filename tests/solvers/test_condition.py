"""Likelihoods and conditional means, against matrix exponentials."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import DOWN, PLUS, UP, E, G, X, Z, liouvillian, random_ket, random_matrix
from shapes import decay

import ro_jax as ro

COUNTING = ro.phi.Counting()
ATOM = ro.MasterEquation(X, [(DOWN, 0.7), (DOWN, 0.3)])


def propagator(generator, a, b, constant):
    if constant or a == b:
        return scipy.linalg.expm(generator(a) * (b - a))
    first = np.eye(len(generator(a)), dtype=complex)
    found = scipy.integrate.solve_ivp(
        lambda t, y: (generator(t) @ y.reshape(first.shape)).ravel(),
        (a, b),
        first.ravel(),
        "DOP853",
        rtol=1e-11,
        atol=1e-13,
    )
    return found.y[:, -1].reshape(first.shape)


def trace(sigma, A=None):
    rho = sigma.reshape(int(len(sigma) ** 0.5), -1).T
    return np.trace(rho if A is None else A @ rho).real


def by_clicks(H, Ls, rates, efficiency, rho, end, times, channels, constant=True):
    def clicks(t):
        return [eta * rate * np.kron(L.conj(), L) for L, rate, eta in zip(Ls, rates(t), efficiency, strict=True)]

    def generator(t):
        return liouvillian(H(t), Ls, rates(t)) - sum(clicks(t))

    sigma, last = rho.ravel("F"), 0
    for t, channel in zip(times, channels, strict=True):
        sigma, last = clicks(t)[channel] @ propagator(generator, last, t, constant) @ sigma, t
    return propagator(generator, last, end, constant) @ sigma


def by_currents(H, Ls, rates, detectors, rho, ts, currents, constant=True, nodes=9):
    """`detectors` are (channel, share, phase). The mean over the normal numbers is by Gauss and Hermite's rule."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    sigma, one = rho.ravel("F"), np.eye(len(rho))
    for (a, b), means in zip(itertools.pairwise(ts), currents.T, strict=True):

        def generator(t, shifts):
            Bs = [(share * rates(t)[k]) ** 0.5 * np.exp(-1j * phase) * Ls[k] for k, share, phase in detectors]
            return liouvillian(H(t), Ls, rates(t)) + sum(
                s * (np.kron(one, B) + np.kron(B.conj(), one)) for s, B in zip(shifts, Bs, strict=True)
            )

        total = 0
        for index in map(list, itertools.product(range(nodes), repeat=len(detectors))):
            shifts = means + 1j * x[index] / (b - a) ** 0.5
            total += np.prod(w[index] / w.sum()) * propagator(lambda t, s=shifts: generator(t, s), a, b, constant)
        sigma = total @ sigma
    return sigma


def random_system(seed, d, constant):
    rng = np.random.default_rng(seed)
    H0, H1, A = (random_matrix(rng, d, True) for _ in range(3))
    Ls, ket = [random_matrix(rng, d) for _ in range(3)], random_ket(rng, d)
    drive = (lambda t: 1.0) if constant else lambda t: np.sin(3 * t) + (t > 1.3)
    rate = (lambda t: 0.8) if constant else lambda t: 0.8 + 0.5 * np.cos(2 * t)
    eq = ro.MasterEquation(
        [3 * H0, (H1, 1.0 if constant else drive)], [(Ls[0], 0.8 if constant else rate), (Ls[1], 1.0), (Ls[2], 0.3)]
    )
    return rng, eq, (lambda t: 3 * H0 + drive(t) * H1, Ls, lambda t: [rate(t), 1.0, 0.3]), ket, A


@pytest.mark.parametrize(
    "constant, efficiency",
    [(True, [1, 1, 1]), (True, [0.6, 1, 0]), pytest.param(False, [0.6, 1, 0], marks=pytest.mark.slow)],
)
def test_clicks(constant, efficiency):
    for seed in range(3):
        rng, eq, parts, ket, A = random_system(seed, 3, constant)
        rho = np.outer(ket, ket.conj()) if min(efficiency) else 0.8 * np.outer(ket, ket.conj()) + 0.2 * np.eye(3) / 3
        times = [np.sort(rng.uniform(0, 4, count)).tolist() for count in (5, 0, 9)]
        channels = [rng.integers(0, 2, len(row)).tolist() for row in times]
        seen = ro.condition(
            eq, ket if min(efficiency) else rho, [0, 2.5, 4], ro.phi.Counting(efficiency), (times, channels), A
        )
        for i, (own, which) in enumerate(zip(times, channels, strict=True)):
            early = np.searchsorted(own, 2.5)
            last, middle = (
                by_clicks(*parts, efficiency, rho, end, own[:n], which[:n], constant)
                for end, n in ((4, None), (2.5, early))
            )
            assert seen.log_likelihood[i] == pytest.approx(np.log(trace(last)), abs=1e-7)
            assert seen.expect[i, 0, 1] == pytest.approx(trace(middle, A) / trace(middle), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["homodyne", "heterodyne", "uneven and driven"])
def test_currents_with_bins_of_a_tenth_of_a_lifetime(kind):
    constant = kind != "uneven and driven"
    rng, eq, parts, ket, A = random_system(3, 2, constant)
    ts = np.linspace(0, 4, 41) if constant else np.cumsum(np.append(1, rng.uniform(0.05, 0.15, 6)))
    phi, detectors = ro.phi.Homodyne({0: 0.4}, 0.7), [(0, 0.7, 0.4)]
    if kind == "heterodyne":
        phi, detectors = ro.phi.Heterodyne([1]), [(1, 0.5, 0), (1, 0.5, np.pi / 2)]
    currents = 1 + rng.normal(size=(5, len(detectors), len(ts) - 1)) / np.diff(ts) ** 0.5
    seen = ro.condition(eq, ket, ts, phi, currents, A)
    sigma = by_currents(*parts, detectors, np.outer(ket, ket.conj()), ts, currents[4], constant, 6)
    assert seen.log_likelihood[4] == pytest.approx(np.log(trace(sigma)), abs=1e-6)
    assert seen.expect[4, 0, -1] == pytest.approx(trace(sigma, A) / trace(sigma), abs=1e-6)


def test_a_strong_readout_is_a_mixture_of_two_gaussians_and_a_long_one_does_not_underflow():
    eq, phi, ts = ro.MasterEquation(None, [(Z, 1.0)]), ro.phi.Homodyne({0: 0.0}), np.linspace(0, 2000, 4001)
    current = 2 + np.random.default_rng(0).normal(size=4000) / 0.5**0.5
    logarithms = np.log([0.36, 0.64]) + np.array([2, -2]) * current.sum() * 0.5 - 2 * 2000
    assert ro.condition(eq, [0.6, 0.8], ts, phi, current).log_likelihood[0] == pytest.approx(
        np.logaddexp(*logarithms), abs=1e-5
    )
    with pytest.warns(ro.AccuracyWarning, match="not converged"):
        ro.condition(eq, [0.6, 0.8], 10 * ts, phi, 2 + (current - 2) / 10**0.5)
    assert ro.condition(decay(), E, [0, 5000], COUNTING, [[4000.0]]).log_likelihood[0] == pytest.approx(-4000, abs=1e-5)


@pytest.mark.parametrize("kind", ["constant", "driven", pytest.param("register", marks=pytest.mark.slow)])
def test_the_zero_of_energy_does_not_matter(kind):
    def likelihood(offset):
        if kind == "register":
            sites = ro.Sites([2] * 11)
            eq = ro.MasterEquation(sites.op(X, 0) + sites.op(offset * np.eye(2), 5), [(sites.op(DOWN, 0), 1.0)])
            return ro.condition(eq, sites.product([G] * 11), [0, 10], COUNTING, [[2.0, 7.5]]).log_likelihood
        eq = ro.MasterEquation([offset * np.eye(2), (X, np.cos if kind == "driven" else 1.0)], [(DOWN, 1.0)])
        return ro.condition(eq, G, [0, 10], COUNTING, [[2.0, 7.5]]).log_likelihood

    np.testing.assert_allclose(likelihood(1e5), likelihood(0.0), rtol=0, atol=1e-7)


@pytest.mark.parametrize("end", [3e-6, pytest.param(3e-4, marks=pytest.mark.slow)])
def test_a_qubit_of_5_ghz_in_the_laboratory_frame(end):
    eq = ro.MasterEquation(np.pi * 5e9 * Z, [(DOWN, 1 / end)])
    seen = ro.condition(eq, [0.6, 0.8], [0, end], COUNTING, [[end / 2], []])
    exact = np.log([0.36 * np.exp(-0.5) / end, 0.64 + 0.36 / np.e])
    np.testing.assert_allclose(seen.log_likelihood, exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize("start, efficiency", [(np.diag([0.36, 0.64]), 1.0), ([0.6, 0.8], 1.0), ([0.6, 0.8], 0.5)])
def test_a_click_after_thousands_of_lifetimes_is_possible(start, efficiency):
    seen = ro.condition(decay(), start, [0, 5000], ro.phi.Counting(efficiency), [[800.0], [4000.0], [900.0, 901.0]], Z)
    exact = np.log(0.36 * efficiency) - np.array([800, 4000, np.inf])
    np.testing.assert_allclose(seen.log_likelihood, exact, rtol=0, atol=1e-7)
    np.testing.assert_allclose(seen.expect[:2, 0, 1], -1)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.x64
def test_such_a_click_has_a_derivative_and_is_never_called_impossible_under_jit():
    def likelihood(rate):
        return ro.condition(decay(rate), np.eye(2) / 2, [0, 300, 600, 900], COUNTING, [[800.0]]).log_likelihood[0]

    assert jax.grad(likelihood)(1.0) == pytest.approx(1 - 800)
    with pytest.raises(Exception, match="too unlikely for the range of the floats"):
        jax.jit(likelihood)(1.0)


@pytest.mark.parametrize(
    "phi, record, message",
    [
        (COUNTING, ([[0.5], [0.2, 7]], [[0], [0, 1]]), "record 1 has a click at t = 7, outside `ts`"),
        (COUNTING, ([[0.5]], [[2]]), "click in channel 2, and the equation has 2"),
        (COUNTING, ([[0.5, 0.6]], [[1]]), "shapes"),
        (COUNTING, [[0.5]], "only if one channel is seen"),
        (ro.phi.Homodyne({0: 0.0}), [[0.1, 0.2], [0.1, np.nan]], "record 1 has a current of nan"),
        (ro.phi.Homodyne({0: 0.0}), np.zeros((4, 1, 3)), r"shape \(records, 1, 2\)"),
        (ro.phi.Heterodyne([0]), np.zeros((4, 2), complex), "real numbers"),
        (ro.phi.Zero(), [[0.5]], "must name the detectors"),
    ],
)
def test_bad_records_are_refused_by_name(phi, record, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ro.condition(ATOM, G, [0, 1, 2], phi, record)


def test_a_watched_rate_may_not_turn_negative_nor_a_record_overflow():
    eq = ro.MasterEquation(None, [(DOWN, 1.0), (Z, lambda t: 0.5 - t)])
    with pytest.raises(ro.NegativeRateError, match="channel 1 is negative"):
        ro.condition(eq, PLUS, [0, 1], ro.phi.Counting([1, 0.5]), ([[0.2]], [[0]]))
    seen = ro.condition(eq, PLUS, [0, 1], ro.phi.Counting([1, 0]), ([[0.2]], [[0]]))
    assert seen.log_likelihood[0] == pytest.approx(np.log(0.5) - 0.2)
    with pytest.warns(ro.AccuracyWarning), pytest.raises(ValueError, match="more clicks than there was room for"):
        ro.condition(ATOM, G, [0, 20], COUNTING, ro.unravel(ATOM, G, [0, 20], COUNTING, ntraj=4, save_jumps=1))


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.x64
@pytest.mark.parametrize("kind", ["clicks", "currents"])
def test_first_and_second_derivatives_under_jit_and_vmap(kind):
    ts = np.linspace(0, 2, 21)
    currents = np.random.default_rng(0).normal(size=(3, 20)) / 0.1**0.5

    def logarithms(p):
        drive = p[0] if kind == "currents" else lambda t: p[0] * jnp.cos(t)
        eq = ro.MasterEquation([(X, drive)], [(DOWN, p[1]), (UP, 0.0)])
        if kind == "currents":
            return ro.condition(eq, G, ts, ro.phi.Homodyne({0: 1.0}, p[2]), currents).log_likelihood
        record = [[0.4, 1.7], [0.9], [0.5, 0.6]], [[0, 0], [0], [0, 1]]
        return ro.condition(eq, G, ts, ro.phi.Counting(p[2]), record).log_likelihood

    p, shifts = np.array([1.2, 0.8, 0.5]), 1e-4 * np.eye(3)
    points = np.concatenate([p[None], p + shifts, p - shifts])
    both = jax.jit(
        jax.vmap(jax.jacfwd(lambda p: (jax.value_and_grad(lambda p: logarithms(p)[:2].sum())(p),) * 2, has_aux=True))
    )
    (_, hessians), (values, slopes) = both(points)
    np.testing.assert_allclose(slopes[0], (values[1:4] - values[4:]) / 2e-4, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(hessians[0], (slopes[1:4] - slopes[4:]) / 2e-4, rtol=1e-6, atol=1e-7)
    assert values[0] == pytest.approx(logarithms(p)[:2].sum(), abs=1e-8) and (logarithms(p)[2] == -np.inf) == (
        kind == "clicks"
    )
