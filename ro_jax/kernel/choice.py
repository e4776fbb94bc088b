"""The one place where a representation is chosen."""

from jaxtyping import PyTree

from ..equation.master import MasterEquation
from ..phi.base import Phi
from .backend import Backend
from .qubit import QubitBackend
from .state_vector import StateVectorBackend


def backend_for(eq: MasterEquation, phi: Phi, *, differentiable: bool = False) -> Backend[PyTree]:
    kind = QubitBackend if eq.dim == 2 else StateVectorBackend
    return kind(eq, phi, differentiable)
