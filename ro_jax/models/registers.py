"""Registers of qubits."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_count, check_choice
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.tables import Piecewise
from ..equation.master import MasterEquation
from ..equation.reading.arrays import local
from ..equation.types import OperatorLike, RateLike
from ..sites.register import Sites
from .base import (
    DOWN,
    EXCITED,
    GROUND,
    SIGMA_X,
    SIGMA_Y,
    SIGMA_Z,
    UP,
    Model,
    phase_covariant_rates,
    qubit_ket,
    save_times,
    xxz_bond,
)


def _chain_rate(t: Scalar) -> Array:
    return -0.02 * jnp.tanh(t)


def chain(n: int = 4, on_sites: bool = False) -> Model:
    """An open Ising chain of n qubits in a transverse field, each with a negative dephasing rate.

    Its operators are sparse matrices, or with `on_sites`, those of `ro.Sites`.

    Examples:
        >>> ro.models.chain(3).eq
        MasterEquation(dim=8, channels=9)
    """
    if on_sites:
        model = _on_sites(n, (np.kron(SIGMA_Z, SIGMA_Z), SIGMA_X / 2), [0.1, 0.1, _chain_rate], EXCITED)
        return dataclasses.replace(model, observables={"z1": Sites([2] * n).op(SIGMA_Z, 0)})
    n = as_count(n, "n", 1, 20)
    dims = [2] * n
    bonds = [local(np.kron(SIGMA_Z, SIGMA_Z), [i, i + 1], dims) for i in range(n - 1)]
    fields = [local(SIGMA_X / 2, i, dims) for i in range(n)]
    channels = [
        (local(L, i, dims), rate) for i in range(n) for L, rate in ((UP, 0.1), (DOWN, 0.1), (SIGMA_Z, _chain_rate))
    ]
    eq = MasterEquation(bonds + fields, channels)
    return Model(eq, np.eye(1, 2**n)[0], save_times(), {"z1": local(SIGMA_Z, 0, dims)})


def _on_sites(
    n: int,
    terms: tuple[np.ndarray, np.ndarray | None],
    rates: Sequence[RateLike],
    ket: AnyArray,
    pairs: Sequence[tuple[int, int]] | None = None,
    middle: int | None = None,
) -> Model:
    """With σ₊, σ₋ and σz on every site, and the Bloch vector of a middle one to measure. By default, a chain."""
    coupling, field = terms
    sites = Sites([2] * as_count(n, "n"))
    each, middle = range(len(sites)), len(sites) // 2 if middle is None else middle
    H = [sites.op(coupling, pair) for pair in pairs or itertools.pairwise(each)]
    H += [sites.op(field, j) for j in each if field is not None]
    channels = [(sites.op(L, j), rate) for j in each for L, rate in zip((UP, DOWN, SIGMA_Z), rates, strict=True)]
    observables = {name: sites.op(A, middle) for name, A in zip("xyz", (SIGMA_X, SIGMA_Y, SIGMA_Z), strict=True)}
    return Model(MasterEquation(H, channels), sites.product([ket] * len(sites)), save_times(), observables)


_COUPLINGS = {
    "zz": (np.kron(SIGMA_Z, SIGMA_Z) / 4, None),
    "ising": (np.kron(SIGMA_Z, SIGMA_Z) / 2, SIGMA_X / 2),
    "xy": ((np.kron(SIGMA_X, SIGMA_X) + np.kron(SIGMA_Y, SIGMA_Y)).real / 4, None),
}


def register(n: int = 3, coupling: str = "zz", kappa: Scalar = 2.0) -> Model:
    """An open chain of n qubits on `ro.Sites`, each with the channels of `phase_covariant`.

    H is ¼ Σ σzσz for "zz", ½ Σ σzσz + ½ Σ σx for "ising", and ¼ Σ (σxσx + σyσy) for "xy". The observables are on
    site n // 2.

    Examples:
        >>> ro.models.register(100, "ising").eq
        MasterEquation(sites=100, channels=300)
    """
    check_choice(coupling, "coupling", tuple(_COUPLINGS))
    return _on_sites(n, _COUPLINGS[coupling], phase_covariant_rates(kappa), qubit_ket(math.pi / 8))


def ising_grid(rows: int = 3, columns: int = 3, kappa: Scalar = 2.0) -> Model:
    """An open grid, numbered row by row, with H = ¼ Σ σzσz + ¼ Σ σx, and the channels and the start of `register`.

    The observables are on the site in row `rows // 2` and column `columns // 2`.

    Examples:
        >>> ro.models.ising_grid(8, 8).eq
        MasterEquation(sites=64, channels=192)
    """
    grid = np.arange(as_count(rows, "rows") * as_count(columns, "columns")).reshape(int(rows), -1)
    pairs = [pair for lines in (grid, grid.T) for line in lines.tolist() for pair in itertools.pairwise(line)]
    terms, middle = (np.kron(SIGMA_Z, SIGMA_Z) / 4, SIGMA_X / 4), int(grid[len(grid) // 2, grid.shape[1] // 2])
    return _on_sites(grid.size, terms, phase_covariant_rates(kappa), qubit_ket(math.pi / 8), pairs, middle)


def noisy_ising(n: int = 4) -> Model:
    """The chain of `register(n, "ising")` with positive rates: σ₊ and σ₋ at 1/4, and σz at 1/8.

    Examples:
        >>> ro.models.noisy_ising(1).eq.rates(0.0).tolist()
        [0.25, 0.25, 0.125]
    """
    return _on_sites(n, _COUPLINGS["ising"], [0.25, 0.25, 0.125], qubit_ket(math.pi / 8))


def crosstalk(n: int = 4, pulses: bool = False) -> Model:
    """A row of n idle qubits with crosstalk and noise, after Shen and Lidar (arXiv:2502.18929). Time is in ns.

    H = 2π·10⁻⁴ Σ σzσz. Each site has σ₋ at the rate 10⁻⁵ and σz at 2·10⁻⁵, and starts along x. The observable is the
    fidelity with the start. `pulses` adds our variant of their decoupling: in every 200 ns, a π pulse of 10 ns on the
    even sites from 90 ns, and one on the odd sites from 190 ns.

    Examples:
        >>> ro.models.crosstalk(10).eq
        MasterEquation(sites=10, channels=20)
    """
    sites = Sites([2] * as_count(n, "n", 2))
    each = range(len(sites))
    H: list[OperatorLike] = [sites.op(2e-4 * math.pi * np.kron(SIGMA_Z, SIGMA_Z), (j, j + 1)) for j in each[:-1]]
    for parity in range(2 * bool(pulses)):
        starts = 90.0 + 100 * parity + 200 * np.arange(50)
        train = Piecewise(np.add.outer(starts, [0, 10]).ravel(), 1.0 - np.arange(99) % 2)
        H += [(sites.op(math.pi / 20 * SIGMA_X, j), train) for j in each[parity::2]]
    channels = [(sites.op(L, j), rate) for j in each for L, rate in ((DOWN, 1e-5), (SIGMA_Z, 2e-5))]
    fidelity = sites.string(dict.fromkeys(each, np.full((2, 2), 0.5)))
    start = sites.product([qubit_ket(math.pi / 4)] * len(sites))
    return Model(MasterEquation(H, channels), start, np.linspace(0, 1e4, 51), {"fidelity": fidelity})


def _weakly_damped(sites: Sites, H: Sequence[OperatorLike], rate: Scalar) -> MasterEquation:
    return MasterEquation(H, [(sites.op(L, j), rate) for j in range(len(sites)) for L in (DOWN, SIGMA_Z)])


def xxz(n: int = 12, rate: Scalar = 0.01) -> Model:
    """An open chain with H = ¼ Σ (σxσx + σyσy + ½σzσz), and σ₋ and σz at `rate` on each site.

    The sites start excited and in the ground state by turns. The observable is σz of site n // 2.

    Examples:
        >>> ro.models.xxz(12).eq
        MasterEquation(sites=12, channels=24)
    """
    sites = Sites([2] * as_count(n, "n", 2))
    H = [sites.op(xxz_bond(0.5), (j, j + 1)) for j in range(len(sites) - 1)]
    start = sites.product([(EXCITED, GROUND)[j % 2] for j in range(len(sites))])
    observables = {"z": sites.op(SIGMA_Z, len(sites) // 2)}
    return Model(_weakly_damped(sites, H, rate), start, np.linspace(0, 20, 21), observables)


def _ringing_rate(t: Scalar) -> Array:
    return 0.02 + 0.06 * jnp.sin(2 * t) * jnp.exp(-t / 20)


def ringing(n: int = 16, free: bool = False) -> Model:
    """An open chain that entangles under weak noise, whose dephasing rate rings about zero.

    Each bond has ¼(σxσx + σyσy) + 0.2 σzσz + 0.15(σx ⊗ 1 + 1 ⊗ σx). Each site has σ₋ at 0.01, and σz at
    0.02 + 0.06 sin(2t) e^(−t/20). With `free`, only the hopping and the dephasing are left, which free fermions solve.
    The sites start excited and in the ground state by turns. The observable is σz of site n // 2.

    Examples:
        >>> ro.models.ringing(16).eq
        MasterEquation(sites=16, channels=32)
    """
    sites = Sites([2] * as_count(n, "n", 2))
    each = range(len(sites))
    H = [sites.op(xxz_bond(0.0 if free else 0.8), (j, j + 1)) for j in each[:-1]]
    H += [] if free else [sites.op(0.15 * SIGMA_X, j + end) for j in each[:-1] for end in (0, 1)]
    noise = [(SIGMA_Z, _ringing_rate)] if free else [(DOWN, 0.01), (SIGMA_Z, _ringing_rate)]
    eq = MasterEquation(H, [(sites.op(L, j), rate) for j in each for L, rate in noise])
    start = sites.product([(EXCITED, GROUND)[j % 2] for j in each])
    return Model(eq, start, np.linspace(0, 12, 7), {"z": sites.op(SIGMA_Z, len(sites) // 2)})


def rydberg(rows: int = 4, columns: int = 4, rate: Scalar = 0.01) -> Model:
    """A square array of atoms with H = Σ (σx/2 − n) + Σ 2 n n′/r⁶ over all pairs.

    Here n projects on the excited state, and r is in lattice spacings. Each atom has σ₋ and σz at `rate`, and starts
    in the ground state. The observable is the share of excited atoms.

    Examples:
        >>> ro.models.rydberg(2, 3).eq
        MasterEquation(sites=6, channels=12)
    """
    places = list(itertools.product(range(as_count(rows, "rows")), range(as_count(columns, "columns"))))
    sites = Sites([2] * len(places))
    each = range(len(sites))
    excited = UP @ DOWN
    H = [sites.op(SIGMA_X / 2 - excited, j) for j in each]
    for i, j in itertools.combinations(each, 2):
        H.append(sites.op(2 * np.kron(excited, excited) / math.dist(places[i], places[j]) ** 6, (i, j)))
    observables = {"n": sum(sites.op(excited / len(sites), j) for j in each)}
    start = sites.product([GROUND] * len(sites))
    return Model(_weakly_damped(sites, H, rate), start, np.linspace(0, 10, 21), observables)
