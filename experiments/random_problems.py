"""Families of random problems with exact answers from SciPy or QuTiP, for `accuracy.py sweep`.

A family draws a problem in units of 1, and solves it with ro_jax in other units. Apart from the number of
trajectories, ro_jax runs at its defaults.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T
Z = np.diag([1.0, -1])


class Outcome(NamedTuple):
    distances: np.ndarray
    """From the exact means, in error bars."""
    warned: bool


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def matrix(rng, d):
    return (rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))) / np.sqrt(2 * d)


def hermitian(rng, d):
    A = matrix(rng, d)
    return (A + A.conj().T) / 2


def ket(rng, d):
    column = matrix(rng, d)[0]
    return column / np.linalg.norm(column)


def change(H, channels, t, rho):
    total = -1j * (H @ rho - rho @ H)
    for L, rate in channels:
        loss = L.conj().T @ L / 2
        total = total + (rate(t) if callable(rate) else rate) * (L @ rho @ L.conj().T - loss @ rho - rho @ loss)
    return total


def liouvillian(H, channels):
    units = np.eye(H.size).reshape(-1, *H.shape)
    return change(H, channels, 0, units).reshape(H.size, -1).T


def means_of(observables, rhos):
    return np.einsum("aij,tji->at", observables, rhos).real


def integrated(H, channels, start, ts, observables, **options):
    d = len(start)

    def flat(t, rho):
        return change(H(t) if callable(H) else H, channels, t, rho.reshape(d, d)).ravel()

    first = np.outer(start, np.conj(start)).ravel() + 0j
    rhos = scipy.integrate.solve_ivp(flat, ts[[0, -1]], first, "DOP853", ts, rtol=1e-9, atol=1e-11, **options).y.T
    return means_of(observables, rhos.reshape(-1, d, d))


def in_units(unit, H, channels, drives=()):
    def scaled(rate):
        return (lambda t: unit * rate(unit * t)) if callable(rate) else unit * rate

    terms = [unit * H, *((A, scaled(drive)) for A, drive in drives)]
    return ro.MasterEquation(terms, [(L, scaled(rate)) for L, rate in channels])


def distances(rng, eq, start, ts, observables, exact, **options):
    drawn = {"ntraj": int(rng.choice([200, 500, 1000, 2000])), "key": int(rng.integers(2**31))}
    run = ro.unravel(eq, start, ts, observables=list(observables), **drawn | options)
    return ((run.expect - exact) / run.stderr)[:, 1:]


def over_time(rng, unit, H, channels, start, end, observables, **options):
    ts = end * np.array([0, 0.3, 1])
    exact = integrated(H, channels, start, ts, observables)
    return distances(rng, in_units(unit, H, channels), start, ts / unit, observables, exact, **options)


def generic(rng, unit, dims, second_rate):
    d = int(rng.choice(dims))
    H = between(rng, 0.3, 10) * hermitian(rng, d)
    channels = [(matrix(rng, d), 1.0), (matrix(rng, d), second_rate)]
    observables = [hermitian(rng, d), np.diag(np.eye(d)[0])]
    return over_time(rng, unit, H, channels, ket(rng, d), between(rng, 0.3, 4), observables)


def positive(rng, unit, dims=(2, 3, 6)):
    return generic(rng, unit, dims, between(rng, 0.01, 1))


def signed(rng, unit, dims=(2, 3, 6)):
    size = between(rng, 0.01, 0.5)
    frequency = between(rng, 1, 5)
    return generic(rng, unit, dims, lambda t: -size * np.sin(frequency * t))


def detuned(rng, unit):
    """Many small events and a few large ones."""
    H = rng.uniform(-8, 8) * Z + X
    channels = [(DOWN, between(rng, 0.3, 3)), (Z, between(rng, 0.005, 0.2))]
    return over_time(rng, unit, H, channels, np.array([0, 1.0]), between(rng, 1, 5), [(np.eye(2) + Z) / 2, X])


def weak_noise(rng, unit):
    """From 0.1 to 30 events in a thousand trajectories, of either sign."""
    d = int(rng.choice([2, 3]))
    channels = [(matrix(rng, d), between(rng, 1e-4, 3e-2)), (matrix(rng, d), -between(rng, 1e-4, 3e-3))]
    observables = [hermitian(rng, d), np.diag(np.eye(d)[0])]
    return over_time(rng, unit, 3 * hermitian(rng, d), channels, ket(rng, d), 1, observables)


def oscillator(rng, unit):
    """Driven, anharmonic and warm, with a rate of dephasing that may be negative."""
    d = int(rng.choice([20, 100], p=[0.8, 0.2]))
    a = np.diag(np.sqrt(np.arange(1.0, d)), 1)
    n = a.T @ a
    H = rng.uniform(-1, 1) * n + between(rng, 0.01, 0.2) / d * n @ n + between(rng, 0.1, 1) * (a + a.T)
    channels = [(a, 1.0), (a.T, between(rng, 1e-3, 0.3)), (n, rng.uniform(-0.2, 1) / d**2)]
    return over_time(rng, unit, H, channels, np.eye(d)[rng.integers(3)], between(rng, 0.3, 1.5), [n, a + a.T])


def pulsed(rng, unit):
    """A short pulse, and a short burst of noise at another time, which the default steps have to find."""
    widths = [between(rng, 1e-3, 1e-1) for _ in range(2)]
    centres = rng.uniform(0.1, 0.9, 2)
    areas = rng.uniform(0.3, 2), rng.uniform(-0.2, 1)

    def bump(i, t):
        return areas[i] * np.exp(-(((t - centres[i]) / widths[i]) ** 2)) / (widths[i] * np.pi**0.5)

    H, start, ts = 5 * hermitian(rng, 2), ket(rng, 2), np.array([0, 0.3, 1])
    channels = [(DOWN, between(rng, 0.03, 3)), (Z, functools.partial(bump, 1))]
    exact = integrated(lambda t: H + bump(0, t) * X, channels, start, ts, [X, Z], max_step=2 * min(widths))
    eq = in_units(unit, H, channels, [(X, functools.partial(bump, 0))])
    return distances(rng, eq, start, ts / unit, [X, Z], exact)


def to_a_target(rng, unit):
    """It stops when its own error bars are small, which favours a sample that has missed its rare events."""
    channels = [(matrix(rng, 2), between(rng, 1e-3, 0.1)), (matrix(rng, 2), -between(rng, 1e-4, 1e-2))]
    options = {"ntraj": 20_000, "chunk": 256, "target_stderr": between(rng, 3e-3, 2e-2)}
    return over_time(rng, unit, 3 * hermitian(rng, 2), channels, ket(rng, 2), 1, [X, Z], **options)


def reverse_jumps(rng, unit):
    strength = between(rng, 0.4, 1.5)
    frequency = between(rng, 2, 4)
    channels = [(DOWN, lambda t: strength * (0.85 + np.sin(frequency * t)))]
    options = {"phi": ro.phi.Zero(), "negative_rates": "reverse"}
    return over_time(rng, unit, rng.normal() * Z, channels, ket(rng, 2), 3, [X, Z], **options)


def register(rng, unit, count=4, **options):
    sites = ro.Sites([2] * count)
    fields, couplings = rng.normal(size=(2, count))
    decay = between(rng, 0.01, 1)
    dephasing = rng.uniform(-0.1, 0.3) * decay

    def parts(op):
        H = sum(fields[i] * op(X, i) for i in range(count))
        H = H + sum(couplings[i] * op(Z, i) @ op(Z, i + 1) for i in range(count - 1))
        channels = [(op(L, i), rate) for i in range(count) for L, rate in ((DOWN, decay), (Z, dephasing))]
        return H, channels, [op(Z, 0), sum(op(X, i) for i in range(count))]

    H, channels, observables = parts(lambda A, i: np.kron(np.kron(np.eye(2**i), A), np.eye(2 ** (count - i - 1))))
    kets = [ket(rng, 2) for _ in range(count)]
    ts = between(rng, 0.5, 2) * np.array([0, 0.3, 1])
    exact = integrated(H, channels, functools.reduce(np.kron, kets), ts, observables)
    H, channels, observables = parts(sites.op)
    return distances(rng, in_units(unit, H, channels), sites.product(kets), ts / unit, observables, exact, **options)


def chain(rng, unit):
    """The bond is often too small, and then a warning is the right outcome."""
    return register(rng, unit, bond=2)


def redfield(rng, unit, d=3):
    import qutip

    H, A = (hermitian(rng, d).real * 2 for _ in range(2))
    bath = between(rng, 0.01, 0.1), between(rng, 0.5, 5), between(rng, 0.2, 3)
    spectrum = qutip.DrudeLorentzEnvironment(bath[2], *bath[:2]).power_spectrum
    couplings = [(qutip.Qobj(A), lambda w: spectrum(w))]
    tensor = qutip.bloch_redfield_tensor(qutip.Qobj(H), couplings, sec_cutoff=-1, fock_basis=True).full()
    start = ket(rng, d)
    ts = between(rng, 1, 10) * np.array([0, 0.3, 1])
    rhos = [(scipy.linalg.expm(t * tensor) @ np.outer(start.conj(), start).ravel()).reshape(d, d).T for t in ts]
    observables = [H, A]
    eq = ro.MasterEquation.from_baths(unit * H, [(A, ro.Bath.drude_lorentz(*unit * np.array(bath)))], lamb_shift=False)
    return distances(rng, eq, start, ts / unit, observables, means_of(observables, rhos))


def shelved(rng, slowest):
    """A driven qubit with a third level that it slowly enters and leaves. Its dephasing rate may be negative."""
    H = np.pad(rng.uniform(-1, 1) * Z + between(rng, 0.3, 2) * X, (0, 1))
    shelve = np.eye(3, k=-2)
    slow = between(rng, slowest, 1)
    channels = [(np.pad(DOWN, (0, 1)), 1.0), (np.pad(Z, (0, 1)), rng.uniform(-0.06, 0.06))]
    channels += [(shelve, slow * between(rng, 0.01, 3)), (shelve.T, slow)]
    return H, channels, np.eye(3)[rng.integers(3)], [np.diag([1.0, 0, 0]), np.diag([0, 0, 1.0])]


def steady(rng, unit):
    H, channels, start, observables = shelved(rng, 0.03)
    rho = scipy.linalg.null_space(liouvillian(H, channels)).reshape(1, 3, 3)
    found = ro.steady_state(in_units(unit, H, channels), start, observables, key=int(rng.integers(2**31)))
    return (found.expect - means_of(observables, rho / np.trace(rho[0]))[:, 0]) / found.stderr


def window(rng, unit):
    """The window is often too short for the slow level, and then a warning is the right outcome."""
    H, channels, start, observables = shelved(rng, 0.03)
    memory = between(rng, 3, 20)
    return over_time(rng, unit, H, channels, start, 40, observables, normalize=True, memory=memory / unit)


RUNS = dict.fromkeys([positive, signed, detuned, weak_noise, pulsed, to_a_target, reverse_jumps, redfield], 400)
RUNS |= dict.fromkeys([oscillator, register, steady, window], 150) | {chain: 60}


def outcome(family, seed, **options):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
        try:
            found = family(rng, between(rng, 1e-9, 1e9), **options)
        except ro.EnsembleError:  # A refusal counts as a warning.
            return Outcome(np.zeros(1), True)
    return Outcome(abs(found).ravel(), any(warning.category is ro.AccuracyWarning for warning in caught))


def tally(outcomes):
    """The share of intervals that cover or are warned of, the share of runs warned, and the worst of the rest."""
    covered = np.mean([np.mean((found.distances <= 1.96) | found.warned) for found in outcomes])
    silent = [found.distances.max() for found in outcomes if not found.warned]
    return covered, np.mean([found.warned for found in outcomes]), np.max(silent, initial=0)
