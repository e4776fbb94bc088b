"""Checks of a user's Φ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._tracing import complex_dtype, fingerprint, real_dtype
from ..equation.master import MasterEquation
from ._fixed_basis import FixedBasis, NeuralSplit
from ._linear import Linear
from ._neural import Neural
from ._shifted import Orthogonal, Zero


def is_shifted(phi: Any) -> bool:
    """By exact type: a subclass may override the call that the fast paths bypass."""
    return type(phi) in (Zero, Orthogonal, Neural)


def runs_user_code(phi: Any) -> bool:
    if type(phi) is FixedBasis:
        return phi.split is not None and type(phi.split) is not NeuralSplit
    return not is_shifted(phi)


def _abstract_time() -> Any:
    return jax.ShapeDtypeStruct((), real_dtype())


def as_phi(phi: Any, eq: MasterEquation) -> Any:
    if phi is None:
        return Orthogonal()
    if isinstance(phi, type):
        raise TypeError(f"`phi` is the class {phi.__name__}. Pass an instance, such as {phi.__name__}(...).")
    if not callable(phi):
        raise TypeError(f"`phi` must be a module or a function of (eq, psi, t), got {type(phi).__name__}")
    if isinstance(phi, Neural | Linear | FixedBasis) and phi.dim != eq.dim:
        raise ValueError(f"`phi` is a {type(phi).__name__} for dimension {phi.dim}, but the equation has {eq.dim}")
    if isinstance(phi, Neural):
        phi._check(eq)
    if isinstance(phi, FixedBasis) and isinstance(phi.split, NeuralSplit):
        phi.split.network.check(eq)
    if runs_user_code(phi):
        if isinstance(phi, FixedBasis):
            split = _result(phi.split, eq, "split")
            if getattr(split, "shape", None) != () or split.dtype.kind == "c":
                raise ValueError(f"`split` must return one real number, got {split}")
        shape = getattr(_result(phi, eq, "phi"), "shape", None)
        if shape != (eq.dim,):
            raise ValueError(f"`phi` must return a vector of shape ({eq.dim},), got shape {shape}")
    return phi


def _result(function: Any, eq: MasterEquation, name: str) -> Any:
    ket = jax.ShapeDtypeStruct((eq.dim,), complex_dtype())
    try:
        return jax.eval_shape(lambda psi, t: jnp.asarray(function(eq, psi, t)), ket, _abstract_time())
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"`{name}` runs in compiled code, so it cannot use NumPy, `math` or `if` on psi or t. "
            "Write it with `jax.numpy` (`jnp`), and `jnp.where` for branches."
        ) from error
    except TypeError as error:
        raise TypeError(f"`{name}` failed when called as {name}(eq, psi, t): {error}") from error


def phi_fingerprint(phi: Any, eq: MasterEquation) -> str | None:
    """See `fingerprint`. Arrays that are fields of Φ or of the equation do not enter it."""
    if not runs_user_code(phi):
        return ""
    arrays, rest = eqx.partition((phi, eq), eqx.is_array)

    def call(arrays: Any, psi: Any, t: Any) -> Any:
        phi, eq = eqx.combine(arrays, rest)
        return phi(eq, psi, t)

    return fingerprint(call, arrays, jax.ShapeDtypeStruct((eq.dim,), complex_dtype()), _abstract_time())
