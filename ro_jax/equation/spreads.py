"""How far the mean of a matrix can move: over all states, and in one jump."""

import numpy as np
import scipy.sparse

from .._numerics import xp
from .._numerics.tracing import is_traced
from .._numerics.types import AnyArray
from ..operators.site_sum import SiteSum
from .types import Matrix

_DIAGONALISED = 64
"""Up to this dimension, eigenvalues take under a millisecond."""


def range_of(matrix: Matrix | SiteSum) -> AnyArray:
    """An upper bound, by Gershgorin's theorem."""
    if isinstance(matrix, SiteSum):
        return sum((range_of(term) for block in matrix.blocks for term in block.matrices), np.zeros(()))
    diagonal = matrix.diagonal()
    radii = (abs(matrix).sum(1) + abs(matrix).sum(0)) / 2 - abs(diagonal)
    spans = [(part + radii).max() - (part - radii).min() for part in (np.real(diagonal), np.imag(diagonal))]
    return xp.maximum(*spans)


def grain_of(matrix: Matrix | SiteSum) -> AnyArray:
    """The widest gap between its eigenvalues: one photon, or one flipped spin. A larger cutoff leaves it as it is."""
    if isinstance(matrix, SiteSum):
        gaps = [np.zeros(()), *(_widest_gap(block.matrices) for block in matrix.blocks)]
        return xp.stack(gaps).max()
    diagonal = matrix.diagonal()
    if len(diagonal) <= _DIAGONALISED:
        return _widest_gap(matrix.toarray() if isinstance(matrix, scipy.sparse.sparray) else matrix)
    gap = xp.diff(xp.sort(np.real(diagonal))).max()
    if is_traced(matrix):
        return gap
    # The weakest link between two levels stands for the gaps that the other entries open.
    entries = scipy.sparse.coo_array(matrix)
    links = abs(entries.data[(entries.row != entries.col) & (entries.data != 0)])
    return np.maximum(gap, 2 * links.min() if links.size else 0)


def _widest_gap(matrices: AnyArray) -> AnyArray:
    """Of the Hermitian and the anti-Hermitian part of any matrix in a stack."""
    A = xp.asarray(matrices)
    levels = xp.eigvalsh(xp.stack([A + A.conj().mT, 1j * (A.conj().mT - A)]) / 2)
    return xp.diff(levels).max(initial=0)
