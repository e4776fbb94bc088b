"""The one place where a representation is chosen."""

from jaxtyping import PyTree

from ..equation.master import MasterEquation, site_dims
from ..phi.base import Phi
from .backend import Backend, Method, WholeBackend
from .qubit import QubitBackend
from .sites.chain import ChainBackend
from .sites.register import RegisterBackend
from .state_vector import StateVectorBackend


def backend_for(
    eq: MasterEquation, phi: Phi, method: Method | None = None, *, differentiable: bool = False
) -> Backend[PyTree]:
    method = method or Method()
    if method.bond is not None:
        return ChainBackend(eq, phi, differentiable, method)
    if site_dims(eq) is not None and phi.jumps_by() != "spectrum":
        return RegisterBackend(eq, phi, differentiable, method)
    return whole_backend_for(eq, phi, method, differentiable=differentiable)


def whole_backend_for(eq: MasterEquation, phi: Phi, method: Method, *, differentiable: bool) -> WholeBackend[PyTree]:
    kind = QubitBackend if eq.dim == 2 and phi.jumps_by() == "spectrum" else StateVectorBackend
    return kind(eq, phi, differentiable, method)
