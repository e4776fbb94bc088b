"""What the step asks of a transformation Φ(ψ, t), besides its value.

A Φ may have shortcuts, such as `channel_shifts` or `qubit_jumps`. They were written for one vector field, so a
subclass that replaces `__call__` does not inherit them. The functions here ask for a shortcut only where it holds.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from .._numerics.arrays.matrices import orthonormalised
from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import nodes_of
from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation
from ..operators.bloch import Bloch


class QubitPoint(NamedTuple):
    """A batch of qubit states within one step, as `Phi.qubit_jumps` gets it.

    Attributes:
        r: the Bloch vectors, with fields `x`, `y` and `z` of shape (n,).
        w: tr W at each, times the step.
        t: the midpoint of the step.
        h: its length.
    """

    r: Bloch
    w: Float[Array, " n"]
    t: Scalar
    h: Scalar


class QubitJumps(NamedTuple):
    """R = Σ λ_i (1 + n_i·σ)/2 for a qubit, as `Phi.qubit_jumps` gives it.

    Attributes:
        rates: one or two λ_i, times the step. With none, R is J.
        targets: the Bloch vectors n_i.
        vector: ½ Σ λ_i n_i, or just its part perpendicular to r. None stands for zero.
    """

    rates: tuple[Float[Array, " n"], ...]
    targets: tuple[Bloch, ...]
    vector: Bloch | None


class Detectors(NamedTuple):
    """Homodyne detectors. Each takes a share of one channel, and measures its quadrature at a phase."""

    channels: tuple[int, ...]
    phases: Float[AnyArray, " detectors"]
    shares: Float[AnyArray, " detectors"]


class Layered(eqx.Module):
    """A network inside a Φ."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The size of its widest layer, for which a chunk must leave room."""


class Transformation(eqx.Module):
    """The kernel's side of `ro.phi.Phi`."""

    @abc.abstractmethod
    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]: ...

    def _detectors(self) -> Detectors | None:
        """The homodyne detectors that watch some channels, if there are any."""
        return None


def shortcut(phi: Transformation, name: str, *replaced_by: str) -> Any:
    """The attribute `name` of Φ, or None if it has none or if a subclass has since replaced `__call__`.

    Replacing a method among `replaced_by` has the same effect.
    """
    nearest = next(kind for kind in type(phi).__mro__ if {name, "__call__", *replaced_by} & vars(kind).keys())
    return getattr(phi, name) if name in vars(nearest) else None


def _ask(phi: Transformation, name: str, *arguments: object) -> Any:
    method = shortcut(phi, name)
    return None if method is None else method(*arguments)


def for_each_ket(
    function: Callable[[MasterEquation, Array, Any], Any], eq: MasterEquation, psi: ReIm, t: Scalar
) -> Inexact[Array, "... n"]:
    """Call `function(eq, ket, t)` on each column of `psi`."""
    return jax.vmap(lambda ket: jnp.asarray(function(eq, ket, t)), in_axes=1, out_axes=-1)(psi.join())


def jumps_by_channel(phi: Transformation) -> bool:
    """Whether each channel's term of R is a jump of its own. Otherwise R is diagonalised."""
    return bool(shortcut(phi, "_jumps_by_channel"))


def calls_user_code(phi: Transformation) -> bool:
    """Whether Φ calls a Python function that could change, or that could ask the equation about other times."""
    return _ask(phi, "_calls_user_code") is not False


def widest_layer(phi: Transformation) -> int:
    return max((network.width for network in nodes_of(phi, Layered)), default=0)


def controls(phi: Transformation, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar) -> Array | None:
    """The outputs of Φ's network, which are costly. The step holds them, and hands them to `shifts` and `unitary`."""
    return _ask(phi, "_controls", eq, psi, channels, t)


def shifts(
    phi: Transformation, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None
) -> ReIm | None:
    """The numbers c_α, if Φ only shifts the jump operators to L_α − c_α."""
    return _ask(phi, "channel_shifts", eq, psi, channels, t, controls)


def unitary(
    phi: Transformation, eq: MasterEquation, psi: ReIm, t: Scalar, controls: Array | None, size: int
) -> ReIm | None:
    """The U of Φ's cut, of shape (size, size, n). Without one, or where it is zero, jumps go to eigenvectors of R."""
    if (cut := shortcut(phi, "cut")) is None:
        return _ask(phi, "_unitary", controls, size)
    matrices = for_each_ket(lambda eq, ket, t: cut(eq, ket, t, size), eq, psi, t)
    if matrices.shape[:-1] != (size, size):
        raise ValueError(f"`cut` must return a matrix of shape ({size}, {size}), got {matrices.shape[:-1]}")
    return orthonormalised(ReIm.of(matrices))


def qubit_controls(phi: Transformation, eq: MasterEquation, r: Bloch, t: Scalar) -> Bloch | None:
    """The outputs of Φ's network at the Bloch vectors r, for `qubit_jumps`."""
    method = shortcut(phi, "_qubit_controls", "qubit_jumps")
    return None if method is None else method(eq, r, t)


def qubit_jumps(phi: Transformation, eq: MasterEquation, at: QubitPoint, controls: Bloch | None) -> QubitJumps | None:
    """The rates and targets of a qubit's jumps, if Φ names them."""
    return _ask(phi, "qubit_jumps", eq, at) if controls is None else _ask(phi, "_steered_jumps", at, controls)
