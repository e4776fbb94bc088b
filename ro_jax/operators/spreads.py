"""Estimates how far apart the eigenvalues of a matrix lie."""

import numpy as np
import scipy.sparse

from .._numerics import xp
from .._numerics.types import AnyArray


def gershgorin_range(matrix: AnyArray | scipy.sparse.csr_array) -> AnyArray:
    """Return an upper bound on the range of the eigenvalues of both the Hermitian and the anti-Hermitian part."""
    diagonal = matrix.diagonal()
    radii = (abs(matrix).sum(1) + abs(matrix).sum(0)) / 2 - abs(diagonal)
    spans = [(part + radii).max() - (part - radii).min() for part in (np.real(diagonal), np.imag(diagonal))]
    return xp.maximum(*spans)


def widest_gap(matrices: AnyArray) -> AnyArray:
    """Return the widest gap between neighbouring eigenvalues of any matrix's Hermitian or anti-Hermitian part."""
    A = xp.asarray(matrices)
    levels = xp.eigvalsh(xp.stack([A + A.conj().mT, 1j * (A.conj().mT - A)]) / 2)
    return xp.diff(levels).max(initial=0)
