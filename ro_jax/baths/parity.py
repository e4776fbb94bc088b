"""Whether an operator changes the number of fermions by an even number.

The equation of a fermionic bath holds for even matrices alone. On an odd one, its jump terms would change sign.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy

from .._numerics.transforms.tracing import frozen, is_traced
from ..equation.in_time.functions import TimeFunction
from ..equation.reading.arrays import is_sparse
from ..equation.sums import OperatorSum, SiteFunction
from ..equation.types import SparseMatrix
from ..operators.base import Operator
from ..operators.sparse import Sparse
from ..sites.operators.site_sum import SiteSum

_LARGEST = 2**22
"""The test needs sparse matrices on the whole space."""


def _entries(term: object) -> SparseMatrix | None:
    """Of a term at t = 0. None if its values are abstract."""
    if isinstance(term, SiteFunction):
        term = term.filled(term.entries(0.0))
    term = frozen(term(0.0) if isinstance(term, TimeFunction) else term)
    if is_traced(term):
        return None
    term = term.sparse() if isinstance(term, SiteSum) else term
    matrix = term.to_scipy() if isinstance(term, Sparse) else term.on_host() if isinstance(term, Operator) else term
    return scipy.sparse.csr_array(matrix if is_sparse(matrix) else np.asarray(matrix))


def _links(matrices: Iterable[SparseMatrix], dim: int) -> SparseMatrix:
    """Between basis states, without those that are rounding."""
    links = (abs(matrix) > 1e-6 * abs(matrix).max() for matrix in matrices)
    return scipy.sparse.csr_array(sum(links, scipy.sparse.csr_array((dim, dim))))


class Parity:
    """H keeps the parity of a basis state, and the operator of a lead flips it."""

    def __init__(self, H: OperatorSum, leads: Sequence[OperatorSum]) -> None:
        self.H = H
        self.leads = leads

    def is_even(self, A: object) -> bool:
        """False also where it cannot be told."""
        dim = self.H.height
        if dim > _LARGEST or (matrix := _entries(A)) is None:
            return False
        H, leads = (
            [entries for total in totals for term in total.terms if (entries := _entries(term)) is not None]
            for totals in ([self.H], self.leads)
        )
        # Each state stands in the graph twice, once with either parity.
        keeps, flips = _links(H, dim), _links(leads, dim)
        graph = scipy.sparse.block_array([[keeps, flips], [flips, keeps]])
        labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        rows, columns = _links([matrix], dim).nonzero()
        # A fermion that neither H nor a lead moves still anticommutes with the others.
        anticommutes = any(abs(matrix @ c + c @ matrix).max() < 1e-6 * abs(matrix @ c).max() for c in leads)
        return bool(leads) and not anticommutes and not (labels[rows] == labels[dim + columns]).any()
