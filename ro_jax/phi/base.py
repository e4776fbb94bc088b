"""What a Φ must provide, and what it may say about itself."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, PyTree

from .._numerics.reim import ReIm
from .._numerics.tracing import nodes_of
from .._numerics.types import AnyArray, Json, KeyWords, Scalar
from ..equation.master import MasterEquation
from ..equation.tables import Piecewise, Tabulated
from ..operators.bloch import Bloch

_SHORTCUTS = ("channel_shifts", "qubit_jumps", "runs_user_code", "controls", "cut", "jumps_by")


class Effort(NamedTuple):
    """The updates, the trajectories in each, the peak learning rate, the trajectories of a validation, and how
    many random starts are tried.
    """

    steps: int
    ntraj: int
    learning_rate: float
    validation: int
    starts: int = 1


class Training(NamedTuple):
    """How `learn` treats a Φ by default.

    Attributes:
        layered: whether its matrices are the layers of a network. It is then trained with Muon, not Adam,
            and above a qubit with a small cost on jumps.
        negative_rates: "weights", or "reverse" for a Φ that is made for reverse jumps.
        targets: with reverse jumps, the most distinct states that its jumps may add.
        gradient: the estimator.
        effort: how long and how hard to train. None goes by the dimension.
        jump_cost: the weight of that cost, on the logarithm of the number of jumps, in units of the first objective.

    Examples:
        >>> ro.phi.FixedBasis().training_defaults().negative_rates
        'reverse'
    """

    layered: bool = False
    negative_rates: str = "weights"
    targets: int = 15
    gradient: str = "straight_through"
    effort: Effort | None = None
    jump_cost: float = 0.12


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


class SitePoint(NamedTuple):
    """One group of channels in a batch of trajectories."""

    rho: ReIm
    """The reduced state of its sites, of shape (p, p, n)."""
    neighbours: Float[Array, "p*p n"] | None
    """For a single site, the sum of the `coordinates` of those that it is coupled to. None for several sites."""
    rates: Float[Array, " k"]
    t: Scalar
    parameters: AnyArray


class Steering(NamedTuple):
    """For one group: the operator A that shifts its channels, and the unitary of its cut. None is 0 and no cut."""

    shift: ReIm | None = None
    unitary: ReIm | None = None


class Detectors(NamedTuple):
    """Each takes a share of one channel, and measures its quadrature at a phase."""

    channels: tuple[int, ...]
    phases: Float[AnyArray, " detectors"]
    shares: Float[AnyArray, " detectors"]


class Packed(NamedTuple):
    """A Φ as a file holds it."""

    header: Json
    arrays: dict[str, AnyArray]


class Phi(eqx.Module):
    r"""The base class of the transformations. A subclass must define `__call__`; the other methods have defaults.

    $$R = J + \tfrac12\left(|\psi\rangle\langle\Phi| + |\Phi\rangle\langle\psi|\right)$$

    Every Φ gives the right means. `learn` trains the fields that are floating-point arrays.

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

    def __init_subclass__(cls, **options: object) -> None:
        """A class with a `__call__` of its own loses the shortcuts that it would inherit, since they bypass it."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        for name in _SHORTCUTS:
            if depth("__call__") < depth(name):
                setattr(cls, name, vars(Phi)[name])

    @abc.abstractmethod
    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]:
        """Φ(ψ, t), written with `jax.numpy`. `psi` has norm 1 and an arbitrary phase."""

    def check_equation(self, eq: MasterEquation) -> None:
        """Raise a `ValueError` if this Φ does not fit the equation. By default it fits all."""

    def jumps_by(self) -> Literal["spectrum", "channel", "site"]:
        """Whether the whole R is cut into jumps, or each channel's term is a jump, or each site's share is cut."""
        return "spectrum"

    def detectors(self) -> Detectors | None:
        """What they take of the channels diffuses, and the rest jumps."""
        return None

    def adapted(self, *, by_site: bool) -> "Phi":
        """The Φ to run on an equation that would by default be stepped site by site, or not. By default, this one."""
        return self

    def controls(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar) -> Float[Array, "c n"] | None:
        """Numbers that are costly to compute, such as a network's output. They are held until a jump or the end of
        the step, and handed to `channel_shifts` and `cut`. Any Φ is exact, so holding them adds no bias.
        """
        return None

    def cut(self, controls: Array | None, size: int) -> ReIm | None:
        """A unitary U of shape (size, size, n), so that jumps go to the columns of √R⁺ U and not to eigenvectors.

        `size` is the smaller of d and the number of channels. Where U is zero, jumps go to the eigenvectors.
        """
        return None

    def block(self) -> int:
        """With jumps by site: how many neighbouring sites count as one."""
        return 1

    def steering(self, at: SitePoint) -> Steering:
        """With jumps by site: what to do on one group of channels. By default, that group's own W."""
        return Steering()

    def channel_shifts(
        self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None
    ) -> ReIm | None:
        """The c_α, if R = Σ γ_α (L_α − c_α)|ψ⟩⟨ψ|(L_α − c_α)†, and otherwise None.

        Such an R is positive while the rates are, so that only trajectories that jump need its spectrum.
        The arguments have the fields `re` and `im`: n kets of shape (d, n), and L_α ψ of shape (m, d, n).
        The result has shape (m, n).
        """
        return None

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps | None:
        """The rates and jump targets of a qubit, if this Φ names them. With None, they come from the spectrum of R."""
        return None

    def training_defaults(self) -> Training:
        """How `learn` treats it. By default it is layered if its only matrices are those of layered Φs in it."""
        inner = self._inner()
        layers = [leaf for phi in inner if phi.training_defaults().layered for leaf in _matrices(phi)]
        return Training(layered=0 < len(layers) == len(_matrices(self)))

    def trainable_mask(self) -> PyTree[bool]:
        """Which leaves `learn` changes: floating-point arrays, except the times of tables."""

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

    def for_learning(self, family: Sequence[MasterEquation], ts: AnyArray, rate: float, key: KeyWords) -> "Phi":
        """The Φ that `learn` starts from, for equations whose typical rate is `rate`. By default, this one."""
        return self

    def runs_user_code(self) -> bool:
        """Whether it calls a Python function that could change, or ask the equation about other times."""
        return True

    def hidden_width(self) -> int:
        """The widest layer that it computes for one trajectory, which sizes the chunks."""
        return max((phi.hidden_width() for phi in self._inner()), default=0)

    def as_given(self) -> "PhiLike":
        """The object that the user passed."""
        return self

    def _inner(self) -> list["Phi"]:
        return nodes_of(eqx.tree_flatten_one_level(self)[0], Phi)


PhiLike: TypeAlias = Phi | Callable[[MasterEquation, Array, Any], Any]
"""A `Phi`, or any module or function that is called as one."""


class Storable(Protocol):
    """A built-in Φ, which a file holds with its architecture."""

    def packed(self) -> Packed | None: ...

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi: ...


def check_dimension(phi: Phi, dim: int, eq: MasterEquation) -> None:
    if dim != eq.dim:
        raise ValueError(f"`phi` is a {type(phi).__name__} for dimension {dim}, but the equation has {eq.dim}")


def for_each_ket(function: PhiLike, eq: MasterEquation, psi: ReIm, t: Scalar) -> Inexact[Array, "... n"]:
    return jax.vmap(lambda ket: jnp.asarray(function(eq, ket, t)), in_axes=1, out_axes=-1)(psi.join())


def _matrices(tree: object) -> list[AnyArray]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf) and leaf.ndim == 2]
