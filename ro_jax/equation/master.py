"""The master equation, and the functions through which the solvers read it."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Complex, Float, Inexact

from .. import _wings
from .._checks import as_count
from .._numerics.machine.precision import complex_dtype, computing, real_dtype, unrounded
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import assembled, map_nodes, nodes_of
from .._numerics.types import AnyArray, Scalar
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.on_sites import LocalSum
from ..operators.sparse import Sparse
from ..operators.tensor import Dims
from . import liouvillian
from .bath_details import BathDetails, FermionParity
from .generator import Generator
from .in_time.derived import Derivation, Derived
from .in_time.functions import Constant, TimeFunction, UserFunction
from .in_time.tables import Piecewise, sorted_edges
from .reading import foreign
from .reading.arrays import as_array, check_hermitian, plain_dense
from .reading.channels import as_list, read_channels, read_hamiltonian
from .reading.reader import Reader, as_sum, stack_operators
from .reading.structure import Structure
from .sums import OperatorStack, OperatorSum, RateVector
from .types import OperatorLike, RateLike, TimesLike
from .weak import weak_part

BathLike: TypeAlias = Callable[..., object] | str | object
"""Here `object` stands for `ro.Bath` and for QuTiP's environments."""
ArgsLike: TypeAlias = Mapping[str, object] | None
ParametersLike: TypeAlias = Scalar | Sequence[float] | None


class MasterEquation(eqx.Module):
    r"""A master equation whose rates may have either sign.

    $$\frac{d\rho}{dt} = -i[H, \rho] + \sum_\alpha \gamma_\alpha \left(L_\alpha \rho L_\alpha^\dagger
    - \tfrac12 \{L_\alpha^\dagger L_\alpha, \rho\}\right)$$

    An operator is a matrix (NumPy, JAX, SciPy sparse, nested lists, `Qobj`, `QArray`), a function
    of t, a list of terms `[A0, (A1, f), ...]`, a `QobjEvo` or a dynamiqs time-dependent operator.
    A rate is a real number or a function of t. Functions may be Equinox modules with parameters.

    Args:
        H: the Hamiltonian, of shape (d, d), or None.
        channels: pairs (L, γ), like QuTiP's `ops_and_rates`.
        edges: times for the steps to land on. Only a feature shorter than 1e-4 of the run needs them, and a jump
            whose time is differentiated.
        args: QuTiP's `args`, for functions written as f(t, args), f(t, w, ...) or f(t, **kwargs).
        parameters: real numbers that describe this equation to a conditioned `phi.Neural`.

    Attributes:
        dim: the dimension d.

    Examples:
        >>> eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], lambda t: 1 - t)])
        >>> eq.dim, eq.rates(3.0).tolist()
        (2, [-2.0])
    """

    dim: int = eqx.field(static=True)
    parameters: AnyArray
    _hamiltonian: OperatorSum | None
    _jumps: OperatorSum | OperatorStack | None
    _rates: TimeFunction | RateVector | OperatorSum | None
    _superoperator: OperatorSum | None
    _edges: AnyArray
    _structure: Structure = eqx.field(static=True)
    _weak: AnyArray | None
    _baths: BathDetails | None

    @computing()
    def __init__(
        self,
        H: OperatorLike | None,
        channels: Iterable[Sequence[OperatorLike | RateLike]] | None = (),
        *,
        edges: TimesLike | None = None,
        args: ArgsLike = None,
        parameters: ParametersLike = None,
    ) -> None:
        reader = Reader(args, edges)
        self._hamiltonian = read_hamiltonian(reader, H)
        self._jumps, self._rates = read_channels(reader, channels)
        if reader.dim is None:
            raise ValueError("`H` is None and `channels` is empty, so the dimension is unknown. Pass a zero matrix.")
        self.dim = reader.dim
        self.parameters = as_array(() if parameters is None else parameters, "parameters").reshape(-1)
        if self.parameters.dtype.kind == "c":
            raise ValueError("`parameters` must be real")
        self._superoperator = None
        self._weak = None
        self._baths = None
        self._edges = sorted_edges(reader.edges)
        self._structure = reader.structure

    @classmethod
    @computing()
    def from_rate_matrix(
        cls,
        H: OperatorLike | None,
        operators: Iterable[OperatorLike],
        B: OperatorLike,
        *,
        edges: TimesLike | None = None,
        args: ArgsLike = None,
        parameters: ParametersLike = None,
    ) -> Self:
        r"""An equation with a rate matrix.

        $$\frac{d\rho}{dt} = -i[H, \rho] + \sum_{ij} B_{ij} \left(F_i \rho F_j^\dagger
        - \tfrac12 \{F_j^\dagger F_i, \rho\}\right)$$

        Args:
            H: the Hamiltonian, or None.
            operators: the m operators F.
            B: a Hermitian matrix of shape (m, m). It need not be positive, and may depend on time as an operator does.

        Examples:
            >>> down, z = [[0, 0], [1, 0]], [[1, 0], [0, -1]]
            >>> ro.MasterEquation.from_rate_matrix(None, [down, z], [[1, 0.5], [0.5, 0]]).rates(0.0).shape
            (2, 2)
        """
        reader = Reader(args, edges)
        hamiltonian = read_hamiltonian(reader, H)
        parts = [reader.operator(F, f"operators[{i}]") for i, F in enumerate(as_list(operators, "operators"))]
        if not parts or reader.dim is None:
            raise ValueError("`operators` must hold at least one operator")
        rate_reader = Reader(args, edges, dim=len(parts))
        matrix = rate_reader.operator(B, "B")
        if not isinstance(matrix, OperatorSum):
            check_hermitian(matrix, "B")
        return _with_fields(
            cls(np.zeros((1, 1)), parameters=parameters),
            dim=reader.dim,
            _hamiltonian=hamiltonian,
            _jumps=stack_operators(parts),
            _rates=as_sum(matrix),
            _edges=sorted_edges(reader.edges + rate_reader.edges),
            _structure=reader.structure,
        )

    @classmethod
    @computing()
    def from_liouvillian(
        cls,
        superoperator: OperatorLike,
        *,
        edges: TimesLike | None = None,
        args: ArgsLike = None,
        parameters: ParametersLike = None,
    ) -> Self:
        """The equation d vec(ρ)/dt = 𝓛 vec(ρ), with vec stacking columns as in QuTiP and dynamiqs.

        Args:
            superoperator: 𝓛, of shape (d², d²). It may depend on time as an operator does, and must preserve
                the trace and Hermiticity.

        Examples:
            >>> ro.MasterEquation.from_liouvillian(np.diag([0, -1, -1, 0]))
            MasterEquation(dim=2, channels=1)
        """
        if foreign.is_tensor_with_basis(superoperator):
            raise TypeError(
                "`superoperator` is the pair that `bloch_redfield_tensor` returns, whose tensor is in the "
                "eigenbasis of H. Call it with `fock_basis=True`, or pass the tensor and transform the states."
            )
        reader = Reader(args, edges)
        reader.takes_superoperators = True
        matrix = reader.operator(superoperator, "superoperator")
        d = math.isqrt(reader.dim or 0)
        if d < 2 or d * d != reader.dim:
            raise ValueError(f"`superoperator` must have shape (d², d²) with d ≥ 2, got {(reader.dim, reader.dim)}")
        as_count(d, "dimension of superoperator", 2, liouvillian.MAX_LIOUVILLIAN_DIMENSION)
        if not isinstance(matrix, OperatorSum):
            matrix = plain_dense(matrix)
            liouvillian.check_generator(matrix)
        if isinstance(matrix, np.ndarray):
            H, jumps, rates = liouvillian.diagonal_form(matrix)
            eq = cls(H, list(zip(jumps, rates, strict=True)), edges=edges, parameters=parameters)
            return _with_fields(eq, _structure=reader.structure)
        return _with_fields(
            cls(np.zeros((d, d)), parameters=parameters),
            _hamiltonian=None,
            _jumps=as_sum(scipy.sparse.csr_array(liouvillian.traceless_basis(d).reshape(-1, d))),
            _superoperator=as_sum(matrix),
            _edges=sorted_edges(reader.edges),
            _structure=reader.structure,
        )

    @classmethod
    @computing()
    def from_baths(
        cls,
        H: OperatorLike,
        couplings: Iterable[Sequence[OperatorLike | BathLike]],
        *,
        transient: bool = False,
        lamb_shift: bool = True,
        reach: int | None = None,
        sec_cutoff: float = -1,
        channels: Iterable[Sequence[OperatorLike | RateLike]] | None = (),
        args: ArgsLike = None,
        parameters: ParametersLike = None,
    ) -> Self:
        r"""The Redfield or TCL2 equation of a system in independent baths. By default, each bath is two channels.

        $$\frac{d\rho}{dt} = -i[H, \rho] + \sum \left([\Lambda\rho, A] + [A, \rho\Lambda^\dagger]\right),
        \qquad \Lambda = \int_0^t C(s)\, e^{-iHs} A e^{iHs}\, ds$$

        Args:
            H: the system's Hamiltonian. If it or an A depends on time, Λ is that of each instant, as in `brmesolve`;
                or with `transient`, it is time-ordered.
            couplings: pairs (A, bath), like the `a_ops` of `brmesolve`. A is Hermitian. A bath is a `ro.Bath`,
                a bosonic environment of QuTiP's, or a power spectrum in any spelling that `brmesolve` takes.
                With a fermionic environment of QuTiP's, A is the operator that removes a particle.
            transient: keep the upper limit t, which is TCL2 for a coupling that begins at t = 0.
                False takes it to infinity, which is Redfield.
            lamb_shift: False drops the imaginary part of ∫ C(s) exp(iωs) ds, as `brmesolve` does.
            reach: for a register, find Λ from the terms of H within so many bonds of A, its *window*. The equation
                is then on `Sites` too. None is exact and dense.
            sec_cutoff: keep only the terms that turn more slowly than this times the smallest gap between levels.
                `brmesolve` has 0.1 by default. A negative number keeps all.
            channels: further pairs (L, γ).
            args: QuTiP's `args`, for H, the couplings, the spectra and the channels.
            parameters: as for `MasterEquation`.

        Examples:
            >>> bath = ro.Bath.drude_lorentz(0.1, 1, 1)
            >>> eq = ro.MasterEquation.from_baths([[1, 1], [1, -1]], [(np.diag([1, -1]), bath)])
            >>> eq.rates(0.0).tolist()
            [1.0, -1.0]
        """
        return _wings.redfield_equation(
            cls,
            H,
            couplings,
            channels,
            transient=transient,
            lamb_shift=lamb_shift,
            reach=reach,
            sec_cutoff=sec_cutoff,
            args=args,
            parameters=parameters,
        )

    @property
    def energy_currents(self) -> list[OperatorLike]:
        """For each bath of `from_baths`, an observable: the rate at which the energy ⟨H⟩ goes into that bath.

        Examples:
            >>> ro.models.transport(20).eq.energy_currents
            [SiteOperator(sites=20, terms=1), SiteOperator(sites=20, terms=1)]
        """
        return [] if self._baths is None else list(self._baths.currents)

    def window_error(self, t: Scalar = 0.0) -> AnyArray:
        """With `reach`: the largest change of any Λ at the next reach, relative to its size. Otherwise 0.

        Examples:
            >>> round(float(ro.models.transport(20, reach=2).eq.window_error()), 2)
            0.02
        """
        return np.zeros(())[()] if self._baths is None else self._baths.window_error(t)

    def hamiltonian(self, t: Scalar) -> Complex[Array, "d d"]:
        """H(t), as a dense matrix.

        Examples:
            >>> ro.models.driven_decay().eq.hamiltonian(0.0).real.tolist()
            [[0.0, 1.0], [1.0, 0.0]]
        """

        def matrix() -> Array:
            H = generator(self, t).hamiltonian
            return jnp.asarray(jnp.zeros((self.dim, self.dim)) if H is None else H.dense(), complex_dtype())

        return unrounded(matrix)

    def operators(self, t: Scalar) -> Complex[Array, "m d d"]:
        """The jump operators at t, as dense matrices.

        Examples:
            >>> ro.models.eternal().eq.operators(0.0).shape
            (3, 2, 2)
        """
        count = 0 if self._jumps is None else None
        return unrounded(lambda: generator(self, t).dense_jumps().astype(complex_dtype())[:count])

    def rates(self, t: Scalar) -> Inexact[Array, " m"] | Inexact[Array, "m m"]:
        """The rates at t: a vector, or the matrix B if the equation is held as a rate matrix.

        Examples:
            >>> ro.models.driven_decay().eq.rates(0.0).tolist()
            [1.0, 0.25]
        """
        return unrounded(lambda: generator(self, t).rates[: 0 if self._jumps is None else None])

    def __repr__(self) -> str:
        size = f"dim={self.dim}" if (dims := site_dims(self)) is None else f"sites={len(dims)}"
        return f"MasterEquation({size}, channels={0 if self._jumps is None else channel_count(self)})"


Equation = TypeVar("Equation", bound=MasterEquation)


def _with_fields(eq: Equation, **fields: object) -> Equation:
    """Return a copy of the equation with some fields replaced, without running its constructor."""
    return assembled(type(eq), **{field.name: getattr(eq, field.name) for field in dataclasses.fields(eq)} | fields)


def raw_generator(eq: MasterEquation, t: Scalar) -> Generator:
    """Return the equation at time t. The rates keep any imaginary part, so that it can be checked."""
    H = None if eq._hamiltonian is None else eq._hamiltonian(t)
    if eq._jumps is None and (on_sites := nodes_of(eq, LocalSum)):
        return Generator(H, on_sites[0].zero(), jnp.zeros(1, real_dtype()))
    if eq._jumps is None:
        return Generator(H, Sparse.of(scipy.sparse.csr_array((eq.dim, eq.dim))), jnp.zeros(1, real_dtype()))
    if eq._superoperator is not None:
        H, rates = liouvillian.canonical_form(eq._superoperator(t).dense())
        return Generator(Dense(H), eq._jumps(t), jnp.asarray(rates))
    assert eq._rates is not None
    rates = eq._rates(t).dense() if isinstance(eq._rates, OperatorSum) else eq._rates(t)
    return Generator(H, eq._jumps(t), rates)


def generator(eq: MasterEquation, t: Scalar) -> Generator:
    """Return the equation at time t, as the solvers use it."""
    raw = raw_generator(eq, t)
    rates = raw.rates.real if raw.rates.ndim == 1 else raw.rates
    return raw._replace(rates=rates if eq._weak is None else rates - derivative_only(weak_part(rates, eq._weak)))


def with_baths(eq: Equation, baths: BathDetails, structure: Structure) -> Equation:
    """Return the equation with the details of its baths, and with the subsystems that their operators declared."""
    return _with_fields(eq, _baths=baths, _structure=structure)


def has_windows(eq: MasterEquation) -> bool:
    """Return whether the equation comes from `from_baths` with a `reach`."""
    return eq._baths is not None and eq._baths.has_windows


def for_run(eq: MasterEquation, ts: AnyArray) -> MasterEquation:
    """Return the equation with only those details of its baths that a run over the times `ts` needs."""
    return _with_fields(eq, _baths=None if eq._baths is None else eq._baths.for_run(ts))


def parity_of(eq: MasterEquation) -> FermionParity | None:
    """Return the test of an operator's fermion parity, or None if the equation has no fermionic bath."""
    return None if eq._baths is None else eq._baths.parity


def with_weak_rates_held(eq: MasterEquation, limits: AnyArray) -> MasterEquation:
    """Return the equation in which rates no larger than `limits` have no derivatives."""
    return _with_fields(eq, _weak=limits)


def with_rates_of(eq: MasterEquation, other: MasterEquation) -> MasterEquation:
    """Return the equation with the rates, or the superoperator, of another."""
    return _with_fields(eq, _rates=other._rates, _superoperator=other._superoperator)


def generator_defect(eq: MasterEquation, t: Scalar) -> Float[Array, ""]:
    """Return how far the superoperator at t is from preserving the trace and Hermiticity, or 0 if there is none."""
    if eq._superoperator is None:
        return jnp.zeros(())
    matrix = eq._superoperator(t).dense()
    return jnp.maximum(*liouvillian.defects(matrix)) * jnp.abs(matrix).max()


def parts_of(
    eq: MasterEquation,
) -> tuple[
    OperatorSum | None,
    OperatorSum | OperatorStack | None,
    TimeFunction | RateVector | OperatorSum | None,
    OperatorSum | None,
]:
    """Return H, the jump operators, the rates and the superoperator. A superoperator overrides the other three."""
    return eq._hamiltonian, eq._jumps, eq._rates, eq._superoperator


def site_dims(eq: MasterEquation) -> Dims | None:
    """Return the dimensions of the sites, or None if no operator is held by site."""
    return next((local.dims for local in nodes_of(eq, LocalSum)), None)


def has_rate_matrix(eq: MasterEquation) -> bool:
    """Return whether the rates are held as a matrix B, and not as one for each channel."""
    return eq._superoperator is not None or isinstance(eq._rates, OperatorSum)


def is_constant(tree: object) -> bool:
    """Return whether an equation, or a part of one, is independent of time."""
    return not _depends_on_time(tree)


def map_operators(change: Callable[[OperatorSum, str], OperatorSum], eq: MasterEquation) -> MasterEquation:
    """Return the equation with `change(operator, name)` in place of H and of the jump operators."""
    hamiltonian = map_nodes(lambda part: change(part, "H"), eq._hamiltonian, OperatorSum)
    return _with_fields(
        eq, _hamiltonian=hamiltonian, _jumps=map_nodes(lambda part: change(part, "channels"), eq._jumps, OperatorSum)
    )


def channel_count(eq: MasterEquation) -> int:
    """Return the number of channels that the solvers see. An equation with none gets one of rate zero."""
    return 1 if eq._jumps is None else eq._jumps.height // eq.dim


def edges_of(eq: MasterEquation) -> AnyArray:
    """Return every time at which a coefficient is declared to be discontinuous, in increasing order."""
    return sorted_edges([eq._edges, *(piece.edges for piece in nodes_of(eq, Piecewise))])


def structure_of_equation(eq: MasterEquation) -> Structure:
    """Return the subsystems that the equation's operators declared."""
    return eq._structure


def without_labels(eq: MasterEquation) -> MasterEquation:
    """Return the equation without its declared subsystems and edges, so that compiled code does not depend on them."""
    return _with_fields(eq, _structure=Structure(), _edges=np.zeros(0))


def constant_hamiltonian(eq: MasterEquation) -> Operator | None:
    """Return H, or None if there is none or it depends on time."""
    return None if eq._hamiltonian is None or _depends_on_time(eq._hamiltonian) else eq._hamiltonian(0.0)


def has_constant_operators(eq: MasterEquation) -> bool:
    """Return whether nothing but the rates depends on time."""
    return not _depends_on_time((eq._hamiltonian, eq._jumps, eq._superoperator))


def _depends_on_time(tree: object) -> bool:
    return not all(isinstance(function, Constant) for function in nodes_of(tree, TimeFunction))


def map_jump_functions(change: Callable[[UserFunction], TimeFunction], eq: MasterEquation) -> MasterEquation:
    """Return the equation with `change` applied to the user's functions inside the jump operators."""
    return _with_fields(eq, _jumps=map_nodes(change, eq._jumps, UserFunction))


def check_equation(eq: object) -> None:
    if not isinstance(eq, MasterEquation):
        raise TypeError(f"`eq` must be a `ro.MasterEquation`, got {type(eq).__name__}")


def has_derived_terms(eq: MasterEquation) -> bool:
    """Return whether some term is computed from others at each time, as those of a driven bath are."""
    return bool(nodes_of(eq, Derived) or nodes_of(eq, Derivation))
