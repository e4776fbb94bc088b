"""The six standard shapes of problem.

A compiled program depends on the dimension, the number of channels, which terms depend on time, and the kind of Φ
and of start. It does not depend on any number. So a test that takes its problem from here shares its compilation.
"""

import numpy as np
from helpers import DOWN, EXCITED, TS, E, X, Y, Z, liouvillian, random_ket, random_matrix

import ro_jax as ro

NTRAJ = 100_000
"""Four standard errors of a population are then at most 0.006. A longer run would have a program of its own."""


def population(eq, state=E, ts=TS, **options):
    """A run of a qubit's excited population."""
    return ro.unravel(eq, state, ts, observables=[EXCITED], **{"ntraj": NTRAJ} | options)


def decay(rate=1.0, **options):
    """A qubit with one channel and no Hamiltonian."""
    return ro.MasterEquation(None, [(DOWN, rate)], **options)


def _padded(channels, count):
    return [*channels, *[(0 * Z, 0.0)] * (count - len(channels))]


def qubit(H, channels=()):
    """A constant qubit, with up to three channels."""
    return ro.MasterEquation(0 * Z if H is None else H, _padded(channels, 3))


def driven_qubit(H=0 * Z, drive=(X, 0.0), channels=(), **options):
    """A qubit with one drive and up to two channels, whose coefficients may all depend on time."""

    def in_time(A, value):
        return A, value if callable(value) else ro.Piecewise([-1e30, 1e30], [value])

    return ro.MasterEquation([H, in_time(*drive)], [in_time(*channel) for channel in _padded(channels, 2)], **options)


def random_problem(seed, d):
    """An equation with a time-dependent H and a rate of both signs, its superoperator, a ket and observables."""
    rng = np.random.default_rng(seed)
    H0, H1 = random_matrix(rng, d, True), random_matrix(rng, d, True)
    operators, w = [random_matrix(rng, d) for _ in range(2)], rng.uniform(2, 4)
    drive, channels = (
        (H1, lambda t: np.sin(w * t)),
        [(operators[0], 0.8), (operators[1], lambda t: 0.4 * np.cos(w * t))],
    )
    eq = driven_qubit(H0, drive, channels) if d == 2 else ro.MasterEquation([H0, drive], channels)
    ket = random_ket(rng, d)

    def generator(t):
        return liouvillian(H0 + np.sin(w * t) * H1, operators, [0.8, 0.4 * np.cos(w * t)])

    return eq, generator, ket, [np.outer(ket, ket.conj()), random_matrix(rng, d, True)]


def unequal_sites(strength=1.0, dephasing=-0.3):
    """A qubit, a qutrit and a qubit, with a drive, a rate that grows and a channel on two sites."""
    rng, sites = np.random.default_rng(1), ro.Sites([2, 3, 2])
    H = [sites.op(2 * random_matrix(rng, 6, True), pair) for pair in ((0, 1), (1, 2))] + [(sites.op(X, 0), np.cos)]
    channels = [(sites.op(random_matrix(rng, dim), j), 0.6 * strength) for j, dim in enumerate(sites.dims)]
    channels += [(sites.op(Z, 2), lambda t: strength * dephasing * t)]
    channels += [(sites.op(random_matrix(rng, 6), (1, 2)), 0.5 * strength)]
    observables = [sites.op(random_matrix(rng, 3, True), 1), sites.op(np.kron(Z, X), (0, 2)) + sites.op(Y, 2)]
    kets = [random_ket(rng, dim) for dim in sites.dims]
    # Every jump changes the overlap with the start, so that is where a wrong rate shows most.
    observables.append(sum(sites.op(np.outer(ket, ket.conj()), j) for j, ket in enumerate(kets)))
    return ro.MasterEquation(H, channels), sites.product(kets), observables


def cavity(levels, rate, extra=()):
    """A qubit in e detunes a driven cavity until it decays. The photon number then ends at 1.44."""
    a = np.kron(np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(2))
    qubit = [np.kron(np.eye(levels), part) for part in (EXCITED, DOWN, *extra)]
    channels = [(a, 1.0), (qubit[1], rate), *((L, -0.3 * rate) for L in qubit[2:])]
    return ro.MasterEquation(a.T @ a @ qubit[0] + 0.6 * (a + a.T), channels), np.eye(2 * levels)[0], [a.T @ a]
