"""The constant operators of a correlation, and the little algebra that it needs of them."""

from typing import TypeAlias, cast

import jax
import numpy as np
import scipy.sparse

from .._numerics import xp
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import frozen, is_traced
from .._numerics.types import Scalar
from ..equation.master import MasterEquation, is_constant, site_dims, structure_of_equation
from ..equation.reading.arrays import is_sparse, shape_of
from ..equation.reading.reader import Reader, as_operator, constant_site_sum
from ..equation.spreads import grain_of
from ..equation.states import structure_with_state
from ..equation.sums import OperatorSum
from ..equation.types import Matrix, OperatorLike, StateLike
from ..operators.base import Operator
from ..sites.observables import SiteObservable
from ..sites.operators.site_sum import SiteSum, Term

Factor: TypeAlias = Matrix | SiteSum
"""Either can be an observable too."""

_DENSE_PROBE = 256
"""Beyond this dimension a dense observable costs more than the steps, and a diagonal one is used."""


def as_factor(value: OperatorLike, name: str, eq: MasterEquation, state: StateLike) -> Factor:
    if isinstance(value, SiteObservable):
        raise TypeError(f"`{name}` cannot be a `sites.string` or `sites.entropy` here. Multiply site operators with @.")
    reader = Reader(dim=eq.dim, structure=structure_with_state(structure_of_equation(eq), state))
    reader.site_dims = site_dims(eq)
    converted = reader.operator(value, name)
    if not isinstance(converted, OperatorSum):
        return converted
    if not is_constant(converted):
        raise TypeError(f"`{name}` must not depend on time. Pass its value.")
    return cast(SiteSum | None, constant_site_sum(converted)) or converted(0.0).dense()


def operator_of(A: Factor) -> Operator:
    return A if isinstance(A, SiteSum) else as_operator(A)


def adjoint(A: Factor) -> Factor:
    return jax.tree.map(lambda matrices: matrices.conj().swapaxes(1, 2), A) if isinstance(A, SiteSum) else A.conj().T


def identity(like: Factor) -> Factor:
    if isinstance(like, SiteSum):
        return SiteSum.of(like.dims, [(Term((0,)), np.eye(like.dims[0]))])
    return scipy.sparse.csr_array(scipy.sparse.eye_array(shape_of(like)[0]))


def shifted(A: Factor, number: complex) -> Factor:
    """A − number."""
    return _added(A, identity(A), -number)


def _scaled(A: Factor, factor: complex) -> Factor:
    return jax.tree.map(lambda matrices: matrices * factor, A)


def _added(A: Factor, B: Factor, factor: complex) -> Factor:
    """A + factor · B, for two that are both on sites or both matrices."""
    scaled = _scaled(B, factor)
    return SiteSum.added([A, cast(SiteSum, scaled)]) if isinstance(A, SiteSum) else A + cast(Matrix, scaled)


def size_of(A: Factor) -> Scalar:
    """A bound on its norm, from the largest sums of a row and of a column."""
    A = frozen(A)
    if not isinstance(A, SiteSum):
        return (abs(A).sum(0).max() * abs(A).sum(1).max()) ** 0.5
    return sum(xp.sqrt(abs(b.matrices).sum(1).max(1) * abs(b.matrices).sum(2).max(1)).sum() for b in A.blocks)


def stride_of(A: Factor) -> Scalar:
    """How far one jump may change the length of Aψ: by the grains of its two Hermitian parts."""
    A = frozen(A)
    real = _scaled(_added(A, adjoint(A), 1), 0.5)
    imaginary = _scaled(_added(A, adjoint(A), -1), -0.5j)
    return grain_of(real) + grain_of(imaginary)


def are_equal(A: Factor, B: Factor) -> bool:
    """False where it cannot be told."""
    if is_traced(A, B) or isinstance(A, SiteSum) != isinstance(B, SiteSum):
        return False
    ours, theirs = jax.tree.map(lambda leaf: leaf if is_sparse(leaf) else np.asarray(leaf), (A, B))
    gap = _added(ours, theirs, -1)
    return bool(abs(gap.generic_means() if isinstance(gap, SiteSum) else gap).max() <= 16 * epsilon() * size_of(A))


def generic(eq: MasterEquation, *, as_chain: bool) -> Factor:
    """An observable that depends on nearly everything, so that it shows any slow mode."""
    rng = np.random.RandomState(5)

    def hermitian(size: int) -> np.ndarray:
        matrix = rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))
        return matrix + matrix.conj().T

    dims = site_dims(eq) or structure_of_equation(eq).dims
    if site_dims(eq) or (len(dims) > 1 and (as_chain or eq.dim > _DENSE_PROBE)):
        return SiteSum.of(dims, [(Term((site,)), hermitian(levels)) for site, levels in enumerate(dims)])
    if eq.dim <= _DENSE_PROBE:
        return hermitian(eq.dim)
    return scipy.sparse.csr_array(scipy.sparse.diags_array(rng.rand(eq.dim)))
