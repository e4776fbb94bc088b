"""Chains of qubits."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_count, check_choice
from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation
from ..equation.reading.arrays import local
from ..equation.sites import Sites
from ..equation.types import RateLike
from .base import DOWN, EXCITED, SIGMA_X, SIGMA_Y, SIGMA_Z, UP, Model, phase_covariant_rates, qubit_ket, save_times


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


def _on_sites(n: int, terms: tuple[np.ndarray, np.ndarray | None], rates: Sequence[RateLike], ket: AnyArray) -> Model:
    """An open chain with σ₊, σ₋ and σz on every site, and the Bloch vector of a middle site as its observables."""
    coupling, field = terms
    sites = Sites([2] * as_count(n, "n"))
    each = range(len(sites))
    H = [sites.op(coupling, (j, j + 1)) for j in each[:-1]] + [sites.op(field, j) for j in each if field is not None]
    channels = [(sites.op(L, j), rate) for j in each for L, rate in zip((UP, DOWN, SIGMA_Z), rates, strict=True)]
    observables = {
        name: sites.op(A, len(sites) // 2) for name, A in zip("xyz", (SIGMA_X, SIGMA_Y, SIGMA_Z), strict=True)
    }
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


def noisy_ising(n: int = 4) -> Model:
    """The chain of `register(n, "ising")` with positive rates: σ₊ and σ₋ at 1/4, and σz at 1/8.

    Examples:
        >>> ro.models.noisy_ising(1).eq.rates(0.0).tolist()
        [0.25, 0.25, 0.125]
    """
    return _on_sites(n, _COUPLINGS["ising"], [0.25, 0.25, 0.125], qubit_ket(math.pi / 8))
