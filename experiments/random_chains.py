"""Random chains and ladders with exact answers from SciPy, for `chains.py estimates`."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from random_problems import DOWN, X, Z, between, hermitian, ket

import ro_jax as ro

HOP = np.kron(DOWN, DOWN.T) + np.kron(DOWN.T, DOWN)
BONDS = 2, 4, 8, 16, 32


class Problem(NamedTuple):
    eq: ro.MasterEquation
    state: object
    ts: np.ndarray
    observables: list
    exact: np.ndarray


def hopping(rng, ts, count, legs):
    """So many legs are interleaved. Each is free fermions, whose correlation matrix obeys an equation of its own."""
    sites, length = ro.Sites([2] * count), count // legs
    strength, rate = between(rng, 0.3, 1.5), between(rng, 0.01, 1)
    wall = length // 2
    filled = (np.arange(length) < wall) ^ (rng.random(length) < rng.choice([0, 0.3]))
    h, one = strength * (np.eye(length, k=1) + np.eye(length, k=-1)), np.eye(length)
    generator = 1j * (np.kron(h, one) - np.kron(one, h)) - 4 * rate * np.diag(1 - one.ravel())
    correlations = scipy.sparse.linalg.expm_multiply(
        scipy.sparse.csr_array(generator), np.diag(filled + 0j).ravel(), 0, ts[-1], len(ts)
    )
    z = 2 * correlations[:, :: length + 1].real.T - 1
    H = sum(sites.op(strength * HOP, (j, j + legs)) for j in range(count - legs))
    eq = ro.MasterEquation(H, [(sites.op(Z, j), rate) for j in range(count)])
    state = sites.product([[1, 0] if full else [0, 1] for full in filled.repeat(legs)])
    half = sum(sites.op(Z, j) for j in range(wall * legs))
    observables = [sites.op(Z, wall * legs - 1), sites.op(Z, (wall + 1) * legs), half]
    return Problem(eq, state, ts, observables, np.array([z[wall - 1], z[wall + 1], legs * z[:wall].sum(0)]))


def coupled(rng, ts, pairs):
    """Six sites with random fields, couplings and starts. The dephasing may be negative."""
    sites = ro.Sites([2] * 6)
    coupling = between(rng, 0.2, 1.5) * (hermitian(rng, 4) if rng.integers(2) else HOP + rng.normal() * np.kron(Z, Z))
    fields, decay = [hermitian(rng, 2) * rng.integers(2) for _ in range(6)], between(rng, 0.01, 1)
    dephasing = rng.uniform(-0.1, 0.5) * decay
    kets = [ket(rng, 2) for _ in range(6)] if rng.integers(2) else np.eye(2)[rng.integers(2, size=6)]

    def parts(op):
        H = sum(op(coupling, pair) for pair in pairs) + sum(op(field, j) for j, field in enumerate(fields))
        channels = [(op(L, j), rate) for j in range(6) for L, rate in ((DOWN, decay), (Z, dephasing))]
        return H, channels, [op(Z, 2), op(np.kron(X, X), (2, 3)), sum(op(Z, j) for j in range(6))]

    H, channels, observables = parts(lambda A, where: ro.local(A, where, [2] * 6))
    K, one, kron = -1j * H - sum(rate * L.T @ L for L, rate in channels) / 2, scipy.sparse.eye(64), scipy.sparse.kron
    generator = kron(K, one) + kron(one, K.conj()) + sum(rate * kron(L, L) for L, rate in channels)
    start = functools.reduce(np.kron, kets)
    rhos = scipy.sparse.linalg.expm_multiply(
        generator.tocsr(), np.outer(start, start.conj()).ravel(), 0, ts[-1], len(ts)
    )
    exact = np.array([rhos @ A.T.toarray().ravel() for A in observables]).real
    H, channels, observables = parts(sites.op)
    return Problem(ro.MasterEquation(H, channels), sites.product(list(kets)), ts, observables, exact)


FAMILIES = {
    "a domain wall on 16 sites": functools.partial(hopping, count=16, legs=1),
    "two interleaved legs of 6 sites": functools.partial(hopping, count=12, legs=2),
    "a chain of 6 sites": functools.partial(coupled, pairs=[(j, j + 1) for j in range(5)]),
    "a ladder of 2 × 3": functools.partial(coupled, pairs=[(0, 1), (2, 3), (4, 5), *((j, j + 2) for j in range(4))]),
}


def drawn(family, seed):
    """The problem, and a bond for it."""
    rng = np.random.default_rng(seed)
    ts = np.linspace(0, between(rng, 0.1, 2), rng.choice([2, 5, 41]))
    return FAMILIES[family](rng, ts), BONDS[seed % len(BONDS)]


def errors_and_estimates(family, seed):
    """Of each mean after the start, and whether there was a warning."""
    problem, bond = drawn(family, seed)
    with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
        found = ro.solve_master(*problem[:4], bond=bond)
    return abs(found.expect - problem.exact)[:, 1:], (found.truncation_error + found.step_error)[:, 1:], bool(caught)
