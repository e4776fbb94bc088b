"""Any callable as a Φ, and the checks of a user's code."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._numerics.machine.precision import complex_dtype, is_double, real_dtype, users_switch
from .._numerics.transforms.tracing import map_nodes
from .._numerics.types import Scalar, Tree
from ..equation.master import MasterEquation
from .base import Phi, PhiLike
from .network import Network


class Custom(Phi):
    """A wrapper that makes a `Phi` of a function, or of a module that is not one."""

    function: PhiLike

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]:
        return jnp.asarray(self.function(eq, psi, t))


def wrapped(phi: PhiLike) -> Phi:
    if isinstance(phi, type):
        raise TypeError(f"`phi` is the class {phi.__name__}. Pass an instance, such as {phi.__name__}(...).")
    if not callable(phi):
        raise TypeError(f"`phi` must be a module or a function of (eq, psi, t), got {type(phi).__name__}")
    return phi if isinstance(phi, Phi) else Custom(phi)


def as_given(phi: Phi) -> PhiLike:
    """Return the object that the user passed, without any `Custom` wrapper."""
    return phi.function if isinstance(phi, Custom) else phi


def _in_precision(phi: Tree, *, double: bool) -> Tree:
    """Return Φ with its JAX arrays in the chosen precision, and its networks as NumPy arrays."""

    def converted(node: Any) -> object:
        if isinstance(node, Network):
            return jax.tree.map(np.asarray, node)
        if not (isinstance(node, jax.Array) and eqx.is_inexact_array(node)):
            return node
        return jnp.asarray(np.asarray(node, np.result_type(node.dtype, float)))

    with jax.enable_x64(double):
        return jax.tree.map(converted, phi, is_leaf=lambda node: isinstance(node, Network))


def for_call(phi: Tree) -> Tree:
    """Return Φ with its arrays in the precision of the call, since some operations reject mixed precisions."""
    return phi if users_switch() == is_double() else _in_precision(phi, double=is_double())


def for_user(phi: Phi) -> PhiLike:
    """Return a trained Φ unwrapped, and in the precision of the user's own code."""
    return _in_precision(as_given(phi), double=users_switch())


def name_of(phi: Phi) -> str:
    given = as_given(phi)
    return getattr(given, "__name__", type(given).__name__)


def phi_label(phi: Phi) -> str:
    """Return the name of Φ, followed by a digest of its arrays."""
    digest = hashlib.sha256()
    # Files hold the digest of a network in the precision of their run.
    for leaf in jax.tree.leaves(map_nodes(lambda network: jax.tree.map(jnp.asarray, network), phi, Network)):
        if eqx.is_inexact_array(leaf):
            digest.update(np.asarray(leaf).tobytes())
    return f"{name_of(phi)} {digest.hexdigest()[:12]}"


def example_arguments(eq: MasterEquation) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    return jax.ShapeDtypeStruct((eq.dim,), complex_dtype()), jax.ShapeDtypeStruct((), real_dtype())


def trial_call(function: PhiLike, eq: MasterEquation, name: str) -> jax.ShapeDtypeStruct:
    """Return the shape and type of the result of a function of (eq, psi, t), or explain why it cannot be traced."""
    try:
        return jax.eval_shape(lambda psi, t: jnp.asarray(function(eq, psi, t)), *example_arguments(eq))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"`{name}` runs in compiled code, so it cannot use NumPy, `math` or `if` on psi or t. "
            "Write it with `jax.numpy` (`jnp`), and `jnp.where` for branches."
        ) from error
    except TypeError as error:
        raise TypeError(f"`{name}` failed when called as {name}(eq, psi, t): {error}") from error
