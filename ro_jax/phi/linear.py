"""The transformation Φ = C(t)ψ, which is linear in the state."""

import equinox as eqx
import scipy.sparse
from jaxtyping import Array, Complex, Inexact

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from ..equation.master import MasterEquation
from ..equation.reading.reader import Reader, as_sum
from ..equation.sums import OperatorSum
from ..equation.types import OperatorLike
from ..operators.sparse import Sparse
from .base import Packed, Phi, check_dimension


class Linear(Phi):
    """Φ = C(t)ψ. `learn` trains the complex entries of a constant C, and keeps a sparse one sparse.

    Args:
        C: an operator of shape (d, d), in any spelling that `MasterEquation` takes.

    Examples:
        >>> phi = ro.phi.Linear([[0, 2], [0, 0]])
        >>> phi(ro.models.eternal().eq, jnp.array([0.0, 1.0]), 0.0).real.tolist()
        [2.0, 0.0]
    """

    _operator: OperatorSum
    dim: int = eqx.field(static=True)

    def __init__(self, C: OperatorLike) -> None:
        reader = Reader()
        operator = reader.operator(C, "C")
        self._operator = as_sum(operator if isinstance(operator, OperatorSum) else operator * (1 + 0j))
        self.dim = reader.dim or 0

    def matrix(self, t: Scalar = 0.0) -> Inexact[Array, "d d"]:
        """Return C(t) as a dense matrix.

        Examples:
            >>> ro.phi.Linear(lambda t: t * jnp.eye(2)).matrix(3.0).tolist()
            [[3.0, 0.0], [0.0, 3.0]]
        """
        return self._operator(t).dense()

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]:
        return self._operator(t).apply(ReIm.of(psi)[:, None]).join()[:, 0]

    def check_equation(self, eq: MasterEquation) -> None:
        check_dimension(self, self.dim, eq)

    def packed(self) -> Packed | None:
        if not self._operator.is_constant:
            return None
        C = self._operator.terms[0]
        if isinstance(C, Sparse):
            return Packed({"dim": self.dim}, {"values": C.values, "rows": C.rows, "columns": C.columns})
        return Packed({"dim": self.dim}, {"matrix": self.matrix()})

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        header, arrays = stored
        if "matrix" in arrays:
            return cls(arrays["matrix"])
        entries = arrays["values"], (arrays["rows"], arrays["columns"])
        return cls(scipy.sparse.coo_array(entries, (header["dim"],) * 2))
