"""The base class of Φ, with the method that it must provide and the optional ones that describe it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, Complex, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import nodes_of
from .._numerics.types import AnyArray, Json, Scalar
from ..core.stepper import Stepper
from ..equation.in_time.tables import Piecewise, Tabulated
from ..equation.master import MasterEquation, has_rate_matrix
from ..kernel.transformation import QubitJumps, QubitPoint, Transformation
from ..steppers.jumps import JumpStepper
from .training import Training


class Packed(NamedTuple):
    """A Φ in the form in which a file stores it."""

    header: Json
    arrays: dict[str, AnyArray]


class Phi(Transformation):
    r"""The base class of the transformations. A subclass must define `__call__`; the other methods have defaults.

    $$R = J + \tfrac12\left(|\psi\rangle\langle\Phi| + |\Phi\rangle\langle\psi|\right)$$

    Every Φ gives the right means. `learn` trains the fields that are floating-point arrays. A subclass with a
    `__call__` of its own does not inherit `cut`, `channel_shifts` or `qubit_jumps`, which were made for another Φ.

    Examples:
        >>> class Stay(ro.phi.Phi):
        ...     rate: jax.Array
        ...
        ...     def __call__(self, eq, psi, t):
        ...         return self.rate * psi
        >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)])
        >>> run = ro.unravel(decay, [0, 1], [0, 1], Stay(jnp.array(2.0)))
        >>> round(float(run.direct_jumps[-1]))
        2
    """

    @abc.abstractmethod
    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]:
        """Return Φ(ψ, t), computed with `jax.numpy`. `psi` has norm 1 and an arbitrary phase."""

    def check_equation(self, eq: MasterEquation) -> None:
        """Raise a `ValueError` if this Φ does not fit the equation. By default it fits every equation."""

    def cut(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar, size: int) -> Complex[Array, "k k"] | None:
        """Make jumps land on the columns of √R⁺ U instead of the eigenvectors of R. Any U gives the right means.

        Return an invertible matrix of shape (size, size), whose columns are then made orthonormal to give U. `size`
        is the largest rank that R can have. If that is d, the matrix is in the basis of the kets.
        """
        return None

    def channel_shifts(
        self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None
    ) -> ReIm | None:
        """Return the shifts c_α if R = Σ γ_α (L_α − c_α)|ψ⟩⟨ψ|(L_α − c_α)†, and otherwise None.

        Such an R is positive while the rates are, so that only trajectories that jump need its spectrum.
        The arguments have the fields `re` and `im`: n kets of shape (d, n), and L_α ψ of shape (m, d, n).
        The result has shape (m, n). `controls` is None, except in a built-in network.
        """
        return None

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps | None:
        """Return the rates and jump targets of a qubit, or None to take them from the spectrum of R."""
        return None

    def stepper(self, eq: MasterEquation) -> Stepper:
        """Return the `ro.Stepper` that runs this Φ. The default stepper drifts, and jumps at the rates of R.

        Return a stepper of your own to give the solvers another unraveling. If it has no use for a Φ, derive from
        `ro.phi.Zero`.
        """
        return JumpStepper(eq, self)

    def _with_refusals(self) -> Self:
        """Return the same Φ, made to raise an error for each derivative by its parameters that would be wrong."""
        return self

    def training_defaults(self) -> Training:
        """Return how `learn` treats this Φ. By default it is layered if all its matrices belong to layered Φs in it."""
        inner = nodes_of(eqx.tree_flatten_one_level(self)[0], Phi)
        layers = [leaf for phi in inner if phi.training_defaults().layered for leaf in _matrices(phi)]
        return Training(layered=0 < len(layers) == len(_matrices(self)))

    def trainable_mask(self) -> PyTree[bool]:
        """Return a mask of the leaves that `learn` trains: the floating-point arrays, except the times of tables."""

        def mask(node: object) -> PyTree[bool]:
            if isinstance(node, Phi):
                return node.trainable_mask()
            if isinstance(node, Tabulated | Piecewise):
                return jax.tree.map(lambda leaf: leaf is node.values, node)
            return (
                jax.tree.map(lambda _: False, node) if isinstance(node, MasterEquation) else eqx.is_inexact_array(node)
            )

        def is_leaf(node: object) -> bool:
            return node is not self and isinstance(node, Phi | Tabulated | Piecewise | MasterEquation)

        return jax.tree.map(mask, self, is_leaf=is_leaf)


PhiLike: TypeAlias = Phi | Callable[[MasterEquation, Array, Any], Any]
"""A `Phi`, or any module or function that is called as one."""


class Register(Protocol):
    """The steppers that go site by site, for one equation. A Φ that can use them has a method `_site_stepper`."""

    def jumps(self, phi: Phi) -> Stepper: ...

    def diffusion(self, phi: Phi) -> Stepper: ...


class Storable(Protocol):
    """A built-in Φ, which a file holds with its architecture."""

    def packed(self) -> Packed | None: ...

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi: ...


def check_dimension(phi: Phi, dim: int, eq: MasterEquation) -> None:
    if dim != eq.dim:
        raise ValueError(f"`phi` is a {type(phi).__name__} for dimension {dim}, but the equation has {eq.dim}")


def check_channels(phi: Phi, eq: MasterEquation) -> None:
    if has_rate_matrix(eq):
        raise ValueError(
            f"`{type(phi).__name__}` needs a list of channels, and the equation has a rate matrix. Diagonalise it."
        )


def _matrices(tree: object) -> list[AnyArray]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf) and leaf.ndim == 2]
