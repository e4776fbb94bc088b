"""Registers of many sites, their operators and their product states."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from .._checks import as_count
from .._numerics import xp
from .._numerics.types import AnyArray, Scalar
from ..equation.reading import foreign
from ..equation.reading.arrays import as_array, as_support, unit_ket
from ..equation.reading.site_inputs import SiteOperatorInput
from ..equation.types import MatrixLike, PeerObject
from ..operators.tensor import Dims, Support, dims_on, embedded, size_on
from .observables import SiteObservable
from .operators.extended import Entropy, String
from .operators.site_sum import SiteSum, Term
from .starts import MatrixProductState, ProductState

_MAX_SITES = 10**5
"""Far beyond what can be run. It stops a slip before lists of that length are built."""
_MAX_TERM_SIZE = 4096
"""A term is a dense matrix, here of 256 MB."""


class SiteOperator(SiteOperatorInput):
    """A sum of terms that act on a few sites each. `Sites.op` makes one.

    They add, subtract, scale by numbers, and multiply with `@` or `*`. Adding a number adds that multiple
    of the identity.

    Attributes:
        dims: the dimensions of the sites.
        supports: the sites of each term.
        matrices: the matrix of each term.

    Examples:
        >>> sites = ro.Sites([2] * 50)
        >>> z = [sites.op(np.diag([1, -1]), j) for j in range(50)]
        >>> (z[0] @ z[49] + 0.5 * z[3]).supports
        ((0, 49), (3,))
    """

    dims: Dims = eqx.field(static=True)
    supports: tuple[Support, ...] = eqx.field(static=True)
    matrices: tuple[AnyArray, ...]

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dims), math.prod(self.dims)

    def _terms(self) -> list[tuple[Support, AnyArray]]:
        return list(zip(self.supports, self.matrices, strict=True))

    def _of(self, terms: Iterable[tuple[Support, AnyArray]]) -> "SiteOperator":
        merged: dict[Support, AnyArray] = {}
        for support, matrix in terms:
            merged[support] = merged[support] + matrix if support in merged else matrix
        return SiteOperator(self.dims, tuple(merged), tuple(merged.values()))

    def _as_operator(self) -> SiteSum:
        return as_site_sum(self)

    def _entries_of(self, function: Callable[..., object], name: str) -> "_Entries":
        return _Entries(function, self.supports, name)

    def _checked(self, other: "SiteOperator") -> "SiteOperator":
        if other.dims != self.dims:
            raise ValueError(f"the operators belong to different `Sites`: {list(self.dims)} and {list(other.dims)}")
        return other

    def __add__(self, other: "SiteOperator | Scalar | complex") -> "SiteOperator":
        if isinstance(other, SiteObservable):
            return NotImplemented
        if isinstance(other, SiteOperator):
            return self._of(self._terms() + self._checked(other)._terms())
        return self._of([*self._terms(), (self.supports[0], _factor(other) * np.eye(len(self.matrices[0])))])

    def __mul__(self, other: "SiteOperator | Scalar | complex") -> "SiteOperator":
        if isinstance(other, SiteOperator):
            return self @ other
        return self._of((support, matrix * _factor(other)) for support, matrix in self._terms())

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "SiteOperator":
        return self * -1

    def __sub__(self, other: "SiteOperator | Scalar | complex") -> "SiteOperator":
        return self + -other

    def __rsub__(self, other: Scalar | complex) -> "SiteOperator":
        return -self + other

    def __truediv__(self, other: Scalar | complex) -> "SiteOperator":
        return self * (1 / _factor(other))

    def __pow__(self, power: int) -> "SiteOperator":
        return functools.reduce(operator.matmul, [self] * as_count(power, "power"))

    def __matmul__(self, other: "SiteOperator") -> "SiteOperator":
        if not isinstance(other, SiteOperator):
            return NotImplemented

        def multiplied(*factors: tuple[Support, AnyArray]) -> tuple[Support, AnyArray]:
            union = tuple(sorted({site for support, _ in factors for site in support}))
            _check_size(self.dims, union)
            a, b = (embedded(m, tuple(map(union.index, own)), dims_on(self.dims, union)) for own, m in factors)
            return union, xp.matmul(a, b)

        return self._of(itertools.starmap(multiplied, itertools.product(self._terms(), self._checked(other)._terms())))

    def dag(self) -> "SiteOperator":
        """The adjoint.

        Examples:
            >>> ro.Sites([2, 2]).op([[0, 1], [0, 0]], 1).dag().matrices[0].tolist()
            [[0.0, 0.0], [1.0, 0.0]]
        """
        return self._of((support, matrix.conj().T) for support, matrix in self._terms())

    def to_sparse(self) -> scipy.sparse.csr_array:
        """The matrix on the whole space.

        Examples:
            >>> ro.Sites([2, 3]).op(np.diag([1, -1]), 0).to_sparse().diagonal().tolist()
            [1.0, 1.0, 1.0, -1.0, -1.0, -1.0]
        """
        return as_site_sum(self).sparse().to_scipy()

    def __repr__(self) -> str:
        return f"SiteOperator(sites={len(self.dims)}, terms={len(self.supports)})"


def as_site_sum(operator: SiteOperator) -> SiteSum:
    return SiteSum.of(operator.dims, zip(map(Term, operator.supports), operator.matrices, strict=True))


class _Entries(eqx.Module):
    """The entries of the site operator that a user's function returns, as one vector."""

    function: Callable[..., object]
    supports: tuple[Support, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __call__(self, t: Scalar) -> AnyArray:
        value = self.function(t)
        if not isinstance(value, SiteOperator) or value.supports != self.supports:
            raise TypeError(
                f"`{self.name}` must return terms on the same sites at all times. Multiply one by 0 to drop it."
            )
        leaves = jax.tree.leaves(as_site_sum(value))
        return xp.concatenate([leaf.ravel() for leaf in leaves])


def _factor(value: object) -> AnyArray:
    if callable(value) or np.shape(cast(AnyArray, value)):
        raise TypeError(
            f"a site operator combines with numbers and site operators, got {type(value).__name__}. "
            "For time dependence write the pair (operator, f), and for a matrix use `sites.op`."
        )
    return as_array(value, "the factor of a site operator")


def _check_size(dims: Dims, support: Support) -> None:
    if (size := size_on(dims, support)) > _MAX_TERM_SIZE:
        raise ValueError(f"a term on the sites {list(support)} has dimension {size}, and the limit is {_MAX_TERM_SIZE}")


@dataclasses.dataclass(frozen=True, init=False)
class Sites:
    """A register. Its operators go wherever a matrix does, and never build one on the whole space.

    Args:
        dims: the dimension of each site; or a `Qobj` or `QArray`, whose `dims` are taken. Site 0 is the
            leftmost Kronecker factor.

    Examples:
        >>> sites = ro.Sites([2] * 100)
        >>> down = [sites.op([[0, 0], [1, 0]], j) for j in range(100)]
        >>> hopping = sum(a.dag() @ b for a, b in zip(down, down[1:]))
        >>> ro.MasterEquation(hopping + hopping.dag(), [(a, 0.1) for a in down])
        MasterEquation(sites=100, channels=100)
    """

    dims: Dims

    def __init__(self, dims: Sequence[int] | PeerObject) -> None:
        listed = foreign.structure_of(dims) or dims
        if not isinstance(listed, Sequence | np.ndarray) or not len(listed):
            raise TypeError(f"`dims` must list the dimension of each site, such as [2] * 10, got {dims!r}")
        as_count(len(listed), "number of sites", 1, _MAX_SITES)
        object.__setattr__(self, "dims", tuple(as_count(dim, "dims", 2, _MAX_TERM_SIZE) for dim in listed))

    def __len__(self) -> int:
        return len(self.dims)

    def op(self, matrix: MatrixLike, sites: int | Sequence[int]) -> SiteOperator:
        """An operator on one site or a few.

        Args:
            matrix: it acts on the product of those sites, in their order. It may be traced.
            sites: a site number, counted from 0, or several. They need not be adjacent or sorted.

        Examples:
            >>> ro.Sites([2, 3, 2]).op(np.eye(6), (2, 1))
            SiteOperator(sites=3, terms=1)
        """
        chosen = as_support(sites, self.dims)
        _check_size(self.dims, chosen)
        array = as_array(matrix, "matrix")
        size = size_on(self.dims, chosen)
        if array.shape != (size, size):
            raise ValueError(f"`matrix` must have shape {(size, size)} for sites {list(chosen)}, got {array.shape}")
        support = tuple(sorted(chosen))
        ordered = embedded(array, tuple(map(support.index, chosen)), dims_on(self.dims, support))
        return SiteOperator(self.dims, (support,), (ordered,))

    def product(self, kets: Sequence[MatrixLike | Sequence[complex]]) -> ProductState:
        """A product state. For a mixture, pass a list of pairs (product state, probability) as the state.

        Args:
            kets: one unit ket for each site.

        Examples:
            >>> ro.Sites([2] * 100).product([[1, 0]] * 100)
            ProductState(sites=100)
        """
        if len(kets) != len(self):
            raise ValueError(f"`kets` must hold one ket for each of the {len(self)} sites, got {len(kets)}")
        arrays = [as_array(ket, f"kets[{site}]") for site, ket in enumerate(kets)]
        for site, (array, dim) in enumerate(zip(arrays, self.dims, strict=True)):
            if array.shape not in ((dim,), (dim, 1)):
                raise ValueError(f"`kets[{site}]` must be a ket of shape ({dim},), got shape {array.shape}")
        return ProductState(tuple(unit_ket(array.reshape(-1), f"kets[{site}]") for site, array in enumerate(arrays)))

    def mps(self, tensors: Sequence[AnyArray]) -> MatrixProductState:
        """A matrix product state, as a start with or without `bond`. It is normalised for you.

        Args:
            tensors: one array of shape (left, level, right) for each site. The two outer bonds are 1.

        Examples:
            >>> copy = np.einsum("ap,pb->apb", np.eye(2), np.eye(2))
            >>> ro.Sites([2] * 50).mps([np.eye(2)[None], *[copy] * 48, np.eye(2)[..., None]])  # a GHZ state
            MatrixProductState(sites=50, bond=2)
        """
        if len(tensors) != len(self):
            raise ValueError(f"`tensors` must hold one array for each of the {len(self)} sites, got {len(tensors)}")
        arrays = [as_array(tensor, f"tensors[{site}]") + 0j for site, tensor in enumerate(tensors)]
        for site, (array, dim) in enumerate(zip(arrays, self.dims, strict=True)):
            if array.ndim != 3 or array.shape[1] != dim:
                raise ValueError(f"`tensors[{site}]` must have the shape (left, {dim}, right), got {array.shape}")
        return MatrixProductState(tuple(arrays))

    def string(self, factors: Mapping[int, MatrixLike]) -> SiteObservable:
        """An observable: the product of one matrix on each of any number of sites, such as a parity or a fidelity.

        Args:
            factors: the matrix of each site. The other sites have the identity.

        Examples:
            >>> ro.Sites([2] * 50).string({j: [[0, 1], [1, 0]] for j in range(50)})
            SiteObservable(sites=50, terms=1)
        """
        if not isinstance(factors, Mapping) or not factors:
            raise TypeError(f"`factors` must map sites to matrices, as {{0: sz, 7: sx}} does, got {factors!r}")
        as_support(list(factors), self.dims)
        parts = sorted((self.op(matrix, site) for site, matrix in factors.items()), key=lambda part: part.supports)
        size = max(len(part.matrices[0]) for part in parts)
        matrices = xp.stack([xp.pad(part.matrices[0], (0, size - len(part.matrices[0]))) for part in parts])
        string = String.of(self.dims, tuple(part.supports[0][0] for part in parts), matrices)
        return SiteObservable(self.dims, ((string, np.ones(())),))

    def entropy(self, cut: int) -> SiteObservable:
        """An observable: each trajectory's entanglement entropy −tr(ρ ln ρ), where ρ is its state of the first sites.

        It is a property of the unraveling, and changes with Φ. Like any mean it is E[w·S], with the signed weights w.

        Args:
            cut: how many sites lie on the left.

        Examples:
            >>> ro.Sites([2] * 50).entropy(25)
            SiteObservable(sites=50, terms=1)
        """
        return SiteObservable(self.dims, ((Entropy(self.dims, as_count(cut, "cut", 1, len(self) - 1)), np.ones(())),))
