"""Estimates how far the mean of a matrix can move: over all states, and in one jump."""

import numpy as np
import scipy.sparse

from .._numerics import xp
from .._numerics.transforms.tracing import is_traced
from .._numerics.types import AnyArray
from ..operators.on_sites import OnSites
from ..operators.spreads import gershgorin_range, widest_gap
from .types import Matrix

_MAX_DIAGONALISED_DIMENSION = 64
"""Up to this dimension, finding the eigenvalues takes under a millisecond."""


def range_of(matrix: Matrix | OnSites) -> AnyArray:
    """Return an upper bound on the difference between the matrix's means in any two states."""
    return matrix.spread() if isinstance(matrix, OnSites) else gershgorin_range(matrix)


def grain_of(matrix: Matrix | OnSites) -> AnyArray:
    """Return the widest gap between neighbouring eigenvalues, which estimates how far one jump moves the mean.

    It corresponds to one photon or one flipped spin, and does not grow with the cutoff of a Fock space.
    """
    if isinstance(matrix, OnSites):
        return matrix.grain()
    diagonal = matrix.diagonal()
    if len(diagonal) <= _MAX_DIAGONALISED_DIMENSION:
        return widest_gap(matrix.toarray() if isinstance(matrix, scipy.sparse.sparray) else matrix)
    gap = xp.diff(xp.sort(np.real(diagonal))).max()
    if is_traced(matrix):
        return gap
    # The weakest link between two levels stands for the gaps that the other entries open.
    entries = scipy.sparse.coo_array(matrix)
    links = abs(entries.data[(entries.row != entries.col) & (entries.data != 0)])
    return np.maximum(gap, 2 * links.min() if links.size else 0)
