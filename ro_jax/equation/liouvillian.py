"""Converts a superoperator into a Hamiltonian and a rate matrix over a traceless basis."""

import functools
import math

import numpy as np
import scipy.sparse

from .._numerics import xp
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import known
from .._numerics.types import AnyArray

MAX_LIOUVILLIAN_DIMENSION = 64
"""The rate matrix has d⁴ entries and is diagonalised, which takes minutes beyond this dimension."""
_SINGLE_ROUNDING = 2e-6
"""A few dozen operations in single precision leave this relative error."""


@functools.lru_cache(maxsize=4)
def traceless_basis(d: int) -> scipy.sparse.csr_array:
    """Return the d² − 1 orthonormal generalized Gell-Mann matrices, each flattened into a row."""
    basis = scipy.sparse.lil_array((d * d - 1, d * d), dtype=complex)
    i, j = np.triu_indices(d, 1)
    row = 2 * np.arange(i.size)
    basis[row, i * d + j] = basis[row, j * d + i] = 0.5**0.5
    basis[row + 1, i * d + j] = -1j * 0.5**0.5
    basis[row + 1, j * d + i] = 1j * 0.5**0.5
    for k in range(1, d):
        basis[2 * i.size + k - 1, np.arange(k + 1) * (d + 1)] = np.append(np.ones(k), -k) / math.sqrt(k * (k + 1))
    return scipy.sparse.csr_array(basis)


def _process_matrix(superoperator: AnyArray) -> AnyArray:
    """Return the χ for which 𝓛ρ = Σ χ_(ac),(be) |a⟩⟨c| ρ |e⟩⟨b|. Column stacking puts ρ_ab at a + d·b."""
    d = math.isqrt(superoperator.shape[0])
    return superoperator.reshape(d, d, d, d).transpose(1, 3, 0, 2).reshape(d * d, d * d)


def canonical_form(superoperator: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return H and the rate matrix B over `traceless_basis`, after Gorini, Kossakowski and Sudarshan."""
    d = math.isqrt(superoperator.shape[0])
    process = _process_matrix(superoperator)
    basis = traceless_basis(d).toarray()
    rates = xp.matmul(xp.matmul(basis.conj(), process), basis.T)
    left = xp.matmul(process, np.eye(d).ravel()).reshape(d, d) / d
    return 0.5j * (left - left.conj().T), (rates + rates.conj().T) / 2


def _defects(superoperator: AnyArray) -> list[tuple[AnyArray, AnyArray]]:
    """Return the sums that vanish if 𝓛 preserves the trace and Hermiticity, each with the size of its terms."""
    process = _process_matrix(superoperator)
    diagonal = superoperator[:: math.isqrt(superoperator.shape[0]) + 1]
    return [(abs(diagonal.sum(0)), abs(diagonal).sum(0)), (abs(process - process.conj().T), abs(process))]


def defects(superoperator: AnyArray) -> tuple[AnyArray, ...]:
    """Return how far 𝓛 is from preserving the trace and Hermiticity, each relative to its largest entry."""
    size = xp.maximum(abs(superoperator).max(), 1e-30)
    return tuple(sums.max() / size for sums, _ in _defects(superoperator))


def check_generator(superoperator: AnyArray) -> None:
    """Raise an error unless 𝓛 preserves the trace and Hermiticity. An abstract matrix is not checked."""
    if (matrix := known(superoperator)) is None:
        return
    # A matrix made in single precision, as dynamiqs does by default, is only that accurate.
    single = np.array_equal(matrix, matrix.astype(np.complex64))
    rounding = (_SINGLE_ROUNDING if single else max(1e-9, 100 * epsilon())) * abs(matrix).max()
    for (sums, terms), defect, kept in zip(
        _defects(matrix), defects(matrix), ("the trace", "Hermiticity"), strict=True
    ):
        # Single entries may have passed through single precision too, as those of QuTiP's `piqs` do.
        if (sums > rounding + _SINGLE_ROUNDING * terms).any():
            raise ValueError(
                f"`superoperator` does not preserve {kept}: the defect is {defect:.2g} of its largest entry. "
                "It must act on column-stacked density matrices, as in QuTiP."
            )


def diagonal_form(superoperator: np.ndarray) -> tuple[AnyArray, np.ndarray, np.ndarray]:
    """Return H, the jump operators and their rates, without the channels whose rates vanish to rounding."""
    hamiltonian, matrix = canonical_form(superoperator)
    d = len(hamiltonian)
    rates, vectors = np.linalg.eigh(matrix)
    keep = np.abs(rates) > 4 * d * np.finfo(float).eps * np.abs(superoperator).max()
    return hamiltonian, (traceless_basis(d).T @ vectors[:, keep]).T.reshape(-1, d, d), rates[keep]
