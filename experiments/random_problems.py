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
import scipy.stats

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T
Z = np.diag([1.0, -1])


class Outcome(NamedTuple):
    distances: np.ndarray
    """From the exact means, in error bars."""
    warned: bool
    jumps: np.ndarray | float = np.inf
    """For each mean, how many the whole sample had made by its time. It is infinite where they are not counted."""


class Distances(NamedTuple):
    values: np.ndarray
    jumps: np.ndarray


class Trial(NamedTuple):
    unit: float
    precision: str | None
    repeat: int
    """The same problem, with other random numbers."""

    def settings(self, rng):
        return {"key": int(rng.integers(2**31)) + self.repeat, "precision": self.precision}

    def sample(self, rng):
        return {"ntraj": int(rng.choice([200, 500, 1000, 2000]))} | self.settings(rng)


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


def distances(rng, trial, eq, start, ts, observables, exact, **options):
    run = ro.unravel(eq, start, ts, observables=list(observables), **trial.sample(rng) | options)
    jumps = run.ntraj * (run.direct_jumps + run.reverse_jumps)
    jumps = np.inf if isinstance(options.get("phi"), ro.phi.Diffusive) else jumps
    return Distances(*(part[:, 1:] for part in np.broadcast_arrays((run.expect - exact) / run.stderr, jumps)))


def over_time(rng, trial, H, channels, start, end, observables, **options):
    ts = end * np.array([0, 0.3, 1])
    exact = integrated(H, channels, start, ts, observables)
    return distances(
        rng, trial, in_units(trial.unit, H, channels), start, ts / trial.unit, observables, exact, **options
    )


def generic(rng, trial, dims, second_rate):
    d = int(rng.choice(dims))
    H = between(rng, 0.3, 10) * hermitian(rng, d)
    channels = [(matrix(rng, d), 1.0), (matrix(rng, d), second_rate)]
    observables = [hermitian(rng, d), np.diag(np.eye(d)[0])]
    return over_time(rng, trial, H, channels, ket(rng, d), between(rng, 0.3, 4), observables)


def positive(rng, trial, dims=(2, 3, 6)):
    return generic(rng, trial, dims, between(rng, 0.01, 1))


def signed(rng, trial, dims=(2, 3, 6)):
    size = between(rng, 0.01, 0.5)
    frequency = between(rng, 1, 5)
    return generic(rng, trial, dims, lambda t: -size * np.sin(frequency * t))


def detuned(rng, trial):
    """Many small events and a few large ones."""
    H = rng.uniform(-8, 8) * Z + X
    channels = [(DOWN, between(rng, 0.3, 3)), (Z, between(rng, 0.005, 0.2))]
    return over_time(rng, trial, H, channels, np.array([0, 1.0]), between(rng, 1, 5), [(np.eye(2) + Z) / 2, X])


def weak_noise(rng, trial):
    """From 0.1 to 30 events in a thousand trajectories, of either sign."""
    d = int(rng.choice([2, 3]))
    channels = [(matrix(rng, d), between(rng, 1e-4, 3e-2)), (matrix(rng, d), -between(rng, 1e-4, 3e-3))]
    observables = [hermitian(rng, d), np.diag(np.eye(d)[0])]
    return over_time(rng, trial, 3 * hermitian(rng, d), channels, ket(rng, d), 1, observables)


def oscillator(rng, trial):
    """Driven, anharmonic and warm, with a rate of dephasing that may be negative."""
    d = int(rng.choice([20, 100], p=[0.8, 0.2]))
    a = np.diag(np.sqrt(np.arange(1.0, d)), 1)
    n = a.T @ a
    H = rng.uniform(-1, 1) * n + between(rng, 0.01, 0.2) / d * n @ n + between(rng, 0.1, 1) * (a + a.T)
    channels = [(a, 1.0), (a.T, between(rng, 1e-3, 0.3)), (n, rng.uniform(-0.2, 1) / d**2)]
    return over_time(rng, trial, H, channels, np.eye(d)[rng.integers(3)], between(rng, 0.3, 1.5), [n, a + a.T])


def pulsed(rng, trial):
    """A short pulse, and a short burst of noise at another time, which the default steps have to find."""
    widths = [between(rng, 1e-3, 1e-1) for _ in range(2)]
    centres = rng.uniform(0.1, 0.9, 2)
    areas = rng.uniform(0.3, 2), rng.uniform(-0.2, 1)

    def bump(i, t):
        return areas[i] * np.exp(-(((t - centres[i]) / widths[i]) ** 2)) / (widths[i] * np.pi**0.5)

    H, start, ts = 5 * hermitian(rng, 2), ket(rng, 2), np.array([0, 0.3, 1])
    channels = [(DOWN, between(rng, 0.03, 3)), (Z, functools.partial(bump, 1))]
    exact = integrated(lambda t: H + bump(0, t) * X, channels, start, ts, [X, Z], max_step=2 * min(widths))
    eq = in_units(trial.unit, H, channels, [(X, functools.partial(bump, 0))])
    return distances(rng, trial, eq, start, ts / trial.unit, [X, Z], exact)


def to_a_target(rng, trial):
    """It stops when its own error bars are small, which favours a sample that has missed its rare events."""
    channels = [(matrix(rng, 2), between(rng, 1e-3, 0.1)), (matrix(rng, 2), -between(rng, 1e-4, 1e-2))]
    options = {"ntraj": 20_000, "chunk": 256, "target_stderr": between(rng, 3e-3, 2e-2)}
    return over_time(rng, trial, 3 * hermitian(rng, 2), channels, ket(rng, 2), 1, [X, Z], **options)


def reverse_jumps(rng, trial):
    strength = between(rng, 0.4, 1.5)
    frequency = between(rng, 2, 4)
    channels = [(DOWN, lambda t: strength * (0.85 + np.sin(frequency * t)))]
    options = {"phi": ro.phi.Zero(), "negative_rates": "reverse"}
    return over_time(rng, trial, rng.normal() * Z, channels, ket(rng, 2), 3, [X, Z], **options)


def register(rng, trial, count=4, rates=None, **options):
    sites = ro.Sites([2] * count)
    fields, couplings = rng.normal(size=(2, count))
    decay = between(rng, 0.01, 1)
    decay, dephasing = rates or (decay, rng.uniform(-0.1, 0.3) * decay)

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
    return distances(
        rng,
        trial,
        in_units(trial.unit, H, channels),
        sites.product(kets),
        ts / trial.unit,
        observables,
        exact,
        **options,
    )


def chain(rng, trial):
    """The bond is often too small, and then a warning is the right outcome."""
    return register(rng, trial, bond=2)


def redfield(rng, trial, d=3):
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
    eq = ro.MasterEquation.from_baths(
        trial.unit * H, [(A, ro.Bath.drude_lorentz(*trial.unit * np.array(bath)))], lamb_shift=False
    )
    return distances(rng, trial, eq, start, ts / trial.unit, observables, means_of(observables, rhos))


def shelved(rng, slowest):
    """A driven qubit with a third level that it slowly enters and leaves. Its dephasing rate may be negative."""
    H = np.pad(rng.uniform(-1, 1) * Z + between(rng, 0.3, 2) * X, (0, 1))
    shelve = np.eye(3, k=-2)
    slow = between(rng, slowest, 1)
    channels = [(np.pad(DOWN, (0, 1)), 1.0), (np.pad(Z, (0, 1)), rng.uniform(-0.06, 0.06))]
    channels += [(shelve, slow * between(rng, 0.01, 3)), (shelve.T, slow)]
    return H, channels, np.eye(3)[rng.integers(3)], [np.diag([1.0, 0, 0]), np.diag([0, 0, 1.0])]


def steady(rng, trial):
    H, channels, start, observables = shelved(rng, 0.03)
    rho = scipy.linalg.null_space(liouvillian(H, channels)).reshape(1, 3, 3)
    found = ro.steady_state(in_units(trial.unit, H, channels), start, observables, **trial.settings(rng))
    return (found.expect - means_of(observables, rho / np.trace(rho[0]))[:, 0]) / found.stderr


def window(rng, trial):
    """The window is often too short for the slow level, and then a warning is the right outcome."""
    H, channels, start, observables = shelved(rng, 0.03)
    memory = between(rng, 3, 20)
    return over_time(rng, trial, H, channels, start, 40, observables, normalize=True, memory=memory / trial.unit)


def laboratory(rng, trial):
    """A resonant drive without the rotating frame, for 5 to 100 periods."""
    w, rabi = between(rng, 30, 600), between(rng, 1, 6)
    channels = [(DOWN, between(rng, 1e-3, 1)), (Z, between(rng, 1e-3, 0.3))]
    start, ts = ket(rng, 2), np.array([0, 0.3, 1])
    exact = integrated(lambda t: w * Z / 2 + rabi * np.cos(w * t) * X, channels, start, ts, [X, Z])
    eq = in_units(trial.unit, w * Z / 2, channels, [(X, lambda t: rabi * np.cos(w * t))])
    return distances(rng, trial, eq, start, ts / trial.unit, [X, Z], exact)


def far_apart(rng, trial):
    """A third level is reached at 1e-8 to 1e-2 of the other rates. `solve_master` must have it to 1e-3 of itself."""
    H, weak = np.pad(hermitian(rng, 2), (0, 1)), between(rng, 1e-8, 1e-2)
    channels = [(np.pad(matrix(rng, 2), (0, 1)), 1.0), (np.eye(3, k=-2), weak)]
    start, ts, observables = np.append(ket(rng, 2), 0), between(rng, 1, 30) * np.array([0, 0.3, 1]), np.eye(3)[::2]
    rhos = [scipy.linalg.expm(t * liouvillian(H, channels)) @ np.outer(start, start.conj()).ravel() for t in ts]
    observables = [np.diag(row) for row in observables]
    exact = means_of(observables, np.reshape(rhos, (-1, 3, 3)))
    problem = in_units(trial.unit, H, channels), start, ts / trial.unit, observables
    solved = ro.solve_master(*problem, precision=trial.precision).expect
    if not np.allclose(solved, exact, rtol=1e-3, atol=1e-15):
        return np.array(np.inf)
    return distances(rng, trial, *problem, exact)


def currents(rng, trial):
    """The mean current in two bins. The channel may turn quickly within them, or be pulsed."""
    L, phase, efficiency = matrix(rng, 2), rng.uniform(0, 2 * np.pi), rng.uniform(0.3, 1)
    size, frequency, depth = between(rng, 0.01, 1), between(rng, 1, 10), rng.choice([0, 1])
    H, start, end = between(rng, 0.3, 30) * hermitian(rng, 2), ket(rng, 2), between(rng, 1, 8)

    def rate(t):
        return size * (1 - depth * np.sin(frequency * t) ** 2) ** 2

    channels, fine = [(L, rate), (DOWN, between(rng, 0.01, 0.3))], np.linspace(0, end, 4001)
    signal = 2 * np.sqrt(efficiency * rate(fine)) * integrated(H, channels, start, fine, [np.exp(-1j * phase) * L])[0]
    exact = [scipy.integrate.simpson(half, dx=1 / 2000) for half in (signal[:2001], signal[2000:])]
    problem = (
        in_units(trial.unit, H, channels),
        start,
        fine[::2000] / trial.unit,
        ro.phi.Homodyne({0: phase}, efficiency),
    )
    found = ro.unravel(*problem, save_currents=True, **trial.sample(rng)).currents[:, 0] / trial.unit**0.5
    return (found.mean(0) - exact) / scipy.stats.sem(found)


def in_parts(found, exact):
    miss = found.expect - exact
    return np.array([miss.real / found.stderr.real, miss.imag / found.stderr.imag])


def correlations(rng, trial):
    d = int(rng.choice([2, 3]))
    H, A, B, start = between(rng, 0.3, 10) * hermitian(rng, d), matrix(rng, d), matrix(rng, d), ket(rng, d)
    channels = [(matrix(rng, d), between(rng, 0.01, 1)), (matrix(rng, d), -between(rng, 1e-4, 3e-2))]
    t, taus, generator = between(rng, 0.3, 2), between(rng, 0.3, 3) * np.array([0.3, 1]), liouvillian(H, channels)
    rho = (scipy.linalg.expm(t * generator) @ np.outer(start, start.conj()).ravel()).reshape(d, d)
    exact = [A.T.ravel() @ scipy.linalg.expm(tau * generator) @ (B @ rho).ravel() for tau in taus]
    problem = in_units(trial.unit, H, channels), start, taus / trial.unit, A, B
    return in_parts(ro.correlation(*problem, t=t / trial.unit, **trial.sample(rng)), exact)


def spectra(rng, trial):
    """The light of a driven atom, from faint to saturated."""
    H = rng.uniform(-2, 2) * Z + between(rng, 0.05, 3) * X
    channels = [(DOWN, 1.0), (Z, between(rng, 1e-3, 0.3))]
    generator, omegas = liouvillian(H, channels), rng.uniform(-6, 6, 3)
    rho = scipy.linalg.null_space(generator).reshape(2, 2)
    rho = rho / np.trace(rho)
    kicked = (DOWN @ rho - np.trace(DOWN @ rho) * rho).ravel()
    exact = [2 * (DOWN.ravel() @ np.linalg.solve(1j * w * np.eye(4) - generator, kicked)).real for w in omegas]
    found = ro.spectrum(
        in_units(trial.unit, H, channels), [0, 1], omegas * trial.unit, DOWN.T, DOWN, **trial.sample(rng)
    )
    return (found.expect - np.array(exact) / trial.unit) / found.stderr


def diffusing(rng, trial, L, rate, **options):
    """Beside a channel with a positive rate, from very weak to strong."""
    d = len(L)
    channels = [(matrix(rng, d), between(rng, 1e-4, 3)), (L, rate)]
    H, observables = between(rng, 0.3, 10) * hermitian(rng, d), [hermitian(rng, d), np.diag(np.eye(d)[0])]
    return over_time(rng, trial, H, channels, ket(rng, d), 2, observables, phi=ro.phi.Diffusive(), **options)


def swinging(rng, most):
    """A rate that is positive and then negative. Up to t = 2, its negative part has an area of up to `most`."""
    size = between(rng, 0.01, most) * np.pi / 2
    return lambda t: size * np.sin(np.pi * t)


def diffusive(rng, trial):
    return diffusing(rng, trial, matrix(rng, int(rng.choice([2, 3]))), between(rng, 1e-4, 3))


def diffusive_large_mass(rng, trial):
    return diffusing(rng, trial, np.diag(np.linspace(1, -1, rng.choice([2, 3]))), swinging(rng, 2))


def diffusive_not_hermitian(rng, trial):
    return diffusing(rng, trial, np.eye(rng.choice([2, 3]), k=-1), swinging(rng, 2))


def diffusive_register(rng, trial):
    """Either the dephasing or the decay turns negative."""
    constant = between(rng, 0.01, 0.3)
    rates = (lambda t: constant, swinging(rng, 2))[:: rng.choice([1, -1])]
    return register(rng, trial, rates=rates, phi=ro.phi.Diffusive())


def few(rng):
    return int(rng.choice([32, 64, 128]))


def diffusive_few(rng, trial):
    """A small sample. Half of the problems have a rate that turns negative."""
    rate = swinging(rng, 0.1) if rng.integers(2) else between(rng, 1e-4, 3)
    return diffusing(rng, trial, matrix(rng, int(rng.choice([2, 3]))), rate, ntraj=few(rng))


def diffusive_few_on_sites(rng, trial):
    """A small sample of six sites, whose dephasing rings."""
    constant = between(rng, 1e-3, 0.1)
    rates = lambda t: constant, swinging(rng, 0.1)
    return register(rng, trial, 6, rates, phi=ro.phi.Diffusive(), ntraj=few(rng))


def diffusive_escape(rng, trial):
    """A weak channel or a weak drive leads to two levels with strong noise, which turns a faint amplitude into a rare
    trajectory that has escaped.
    """
    leak, exchange = np.outer([0, 1, 0], [1, 0, 0]), np.outer([0, 0, 1], [0, 1, 0])
    weak, strong, is_driven = between(rng, 1e-5, 1e-2), between(rng, 1, 10), rng.integers(2)
    H = is_driven * (weak * strong / 4) ** 0.5 * (leak + leak.T)
    channels = [(leak, weak * (1 - is_driven)), (exchange, strong), (exchange.T, strong)]
    options = {"phi": ro.phi.Diffusive(), "ntraj": int(rng.choice([32, 128, 500, 2000]))}
    return over_time(rng, trial, H, channels, np.eye(3)[0], between(rng, 1, 4), [np.diag([0, 1.0, 1])], **options)


RUNS = dict.fromkeys([positive, signed, detuned, weak_noise, pulsed, to_a_target, reverse_jumps, redfield], 75)
RUNS |= dict.fromkeys([laboratory, far_apart, currents, correlations], 75)
RUNS |= dict.fromkeys([spectra, oscillator, register, steady, window, chain], 25)
RUNS |= {diffusive: 150, diffusive_register: 50, diffusive_not_hermitian: 150, diffusive_large_mass: 150}
RUNS |= {diffusive_few: 100, diffusive_few_on_sites: 50, diffusive_escape: 100}
"""In each precision."""


def outcome(family, seed, precision=None, repeat=0, **options):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
        try:
            found = family(rng, Trial(between(rng, 1e-9, 1e9), precision, repeat), **options)
        except ro.UnravelingError as error:  # A refusal counts as a warning.
            if not (isinstance(error, ro.EnsembleError) or error.status == ro.Status.ROUNDING):
                raise
            return Outcome(np.zeros(1), True)
    found, jumps = found if isinstance(found, Distances) else (found, np.inf)
    warned = any(warning.category is ro.AccuracyWarning for warning in caught)
    return Outcome(abs(found).ravel(), warned, np.ravel(jumps))


def too_wide(family, seed, **options):
    """For each error bar of a problem: whether it is over three times its real error over eight keys, and whether its
    sample makes 20 jumps or more on average. An error bar of the right size fails the first once in a thousand.
    """
    repeats = [outcome(family, seed, repeat=repeat, **options) for repeat in range(8)]
    if len(kept := [found for found in repeats if not found.warned]) <= 5:
        return np.zeros((2, 0), bool)
    is_wide = np.mean([found.distances**2 for found in kept], axis=0) < 1 / 9
    return np.array(np.broadcast_arrays(is_wide, np.mean([found.jumps for found in kept], axis=0) >= 20))


def tally(outcomes):
    """The share of intervals that cover or are warned of, the share of runs warned, and the worst of the rest."""
    covered = np.mean([np.mean((found.distances <= 1.96) | found.warned) for found in outcomes])
    silent = [found.distances.max() for found in outcomes if not found.warned]
    return covered, np.mean([found.warned for found in outcomes]), np.max(silent, initial=0)
