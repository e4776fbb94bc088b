"""Φ = C(t)ψ."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Complex

from ..equation.master import MasterEquation
from ..equation.reader import Reader, as_sum
from ..equation.split import Split
from ..equation.sums import OperatorSum


class Linear(eqx.Module):
    """Φ = C(t)ψ, for an operator `C` in any spelling that `MasterEquation` takes.

    `learn` trains the complex entries of a constant C, and keeps a sparse one sparse.
    """

    _operator: OperatorSum
    dim: int = eqx.field(static=True)

    def __init__(self, C: Any) -> None:
        reader = Reader()
        operator = reader.operator(C, "C")
        self._operator = as_sum(operator if isinstance(operator, OperatorSum) else operator * (1 + 0j))
        self.dim = reader.dim or 0

    def matrix(self, t: Any = 0.0) -> Array:
        """C(t), as a dense matrix."""
        return self._operator(t).dense()

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Any) -> Complex[Array, " d"]:
        return self._operator(t).apply(Split.of(psi).map(lambda part: part[:, None])).join()[:, 0]
