"""Converts and checks users' numbers and matrices.

Concrete input becomes NumPy or SciPy in double precision, so that it can be checked and combined
without compiling anything. Traced input stays with JAX.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from typing_extensions import TypeIs

from ..._checks import MAX_DIMENSION, as_count, check_bytes
from ..._numerics import xp
from ..._numerics.machine.precision import DOUBLE_EPSILON, SINGLE_EPSILON, rounding_of
from ..._numerics.transforms.tracing import is_traced, known
from ..._numerics.types import AnyArray
from ...operators.tensor import Support, rows_by_support
from ..types import Matrix, MatrixLike, SparseMatrix
from . import foreign

STATE_TOLERANCE = 1e-2
"""A norm or a trace this close to 1 is taken to come from few digits, such as 0.71, and the state is normalised."""
HERMITIAN_TOLERANCE = 1e-6
"""This tolerance accepts a Hermitian matrix that was computed in single precision."""


def is_sparse(value: object) -> TypeIs[SparseMatrix]:
    return scipy.sparse.issparse(value)


def plain(value: object) -> Matrix:
    """Return any kind of array or matrix as a NumPy, JAX or SciPy array, with no checks."""
    value = foreign.unwrap(value)
    if is_sparse(value):
        return value
    return xp.asarray(value)


def plain_dense(value: object) -> AnyArray:
    matrix = plain(value)
    return matrix.toarray() if is_sparse(matrix) else matrix


def as_numbers(value: object, name: str) -> Matrix:
    """Return an array of finite floating-point numbers, real if it has no imaginary part. Sparse input stays sparse."""
    try:
        array: Any = plain(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a regular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"`{name}` must hold numbers, got {type(value).__name__}")
    if is_sparse(array):
        array = scipy.sparse.csr_array(array, copy=True)
        array.eliminate_zeros()
    entries = array.data if is_sparse(array) else known(array)
    if entries is not None and not np.isfinite(entries).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or infinity")
    if entries is None or is_traced(array):
        return jnp.asarray(array, jnp.result_type(array.dtype, float))
    return cast(Matrix, array.astype(np.complex128) if np.imag(entries).any() else np.real(array).astype(np.float64))


def rounding_in(matrix: Matrix) -> float:
    """Return the machine epsilon of the precision in which a matrix was computed.

    A matrix may have been computed in single precision and then converted to double, as `Qobj` does. It is recognised
    by its entries: all fit in single precision, and several are fractions that use all of its digits.
    """
    entries = scipy.sparse.csr_array(matrix).data if is_sparse(matrix) else known(matrix)
    if entries is None or rounding_of(entries.dtype) > DOUBLE_EPSILON:
        return rounding_of(matrix.dtype)
    sizes = abs(np.append(np.real(entries), np.imag(entries)).astype(float))
    mantissas = np.frexp(sizes)[0]
    if (mantissas * 2**24 % 1).any():
        return DOUBLE_EPSILON
    is_full = (mantissas * 2**16 % 1 > 0) & (sizes % 1 > 0)
    return SINGLE_EPSILON if len(np.unique(sizes[is_full])) > 1 else DOUBLE_EPSILON


def as_array(value: object, name: str) -> AnyArray:
    """Return a dense array of finite floating-point numbers."""
    return plain_dense(as_numbers(value, name))


def as_matrix(value: object, name: str) -> Matrix:
    """Return a square matrix of finite floating-point numbers. Sparse input stays sparse."""
    matrix = as_numbers(value, name)
    check_square(shape_of(matrix), name)
    return matrix


def shape_of(matrix: Matrix) -> tuple[int, ...]:
    return tuple(matrix.shape or ())


def check_square(shape: tuple[int, ...], name: str, dim: int | None = None) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = " Use `jax.vmap` for a batch." if len(shape) > 2 else ""
        raise ValueError(f"`{name}` must be a square matrix, got shape {shape}.{hint}")
    if dim is not None and shape[0] != dim:
        raise ValueError(f"`{name}` must have shape {(dim, dim)} to match the equation, got {shape}")
    as_count(shape[0], f"dimension of {name}", 1, MAX_DIMENSION)


def non_hermiticity(value: Matrix) -> float | None:
    """Return max|A − A†| relative to max|A|, or None for an abstract matrix."""
    matrix = value if is_sparse(value) else known(value)
    if matrix is None:
        return None
    size = abs(matrix).max()
    return float(abs(matrix - matrix.conj().T).max() / size) if size > 0 else 0.0


def check_hermitian(matrix: Matrix, name: str) -> None:
    defect = non_hermiticity(matrix)
    if defect is not None and defect > HERMITIAN_TOLERANCE:
        raise ValueError(
            f"`{name}` must be Hermitian, but differs from its adjoint by {defect:.2g} of its largest entry"
        )


def stack_matrices(matrices: Sequence[Matrix]) -> Matrix | None:
    """Return the matrices one above the other, sparse if any is. Sparse and traced ones together give None."""
    if not any(map(scipy.sparse.issparse, matrices)):
        return xp.concatenate(matrices)
    if is_traced(matrices):
        return None
    return scipy.sparse.csr_array(scipy.sparse.vstack(list(map(scipy.sparse.csr_array, matrices))))


def unit_ket(ket: AnyArray, name: str) -> AnyArray:
    """Return the ket normalised, after checking that its norm is close to 1."""
    norm = xp.sqrt(xp.real(ket * ket.conj()).sum())
    if (value := known(norm)) is not None and abs(value - 1) > STATE_TOLERANCE:
        raise ValueError(f"`{name}` must be a ket of norm 1, got norm {value:.6g}")
    return ket / norm + 0j


def as_support(sites: int | Sequence[int], dims: Sequence[int]) -> Support:
    """Return one site or several as a tuple, after checking that they exist and are distinct."""
    support = tuple(as_count(site, "sites", 0, len(dims) - 1) for site in np.atleast_1d(sites))
    if not support or len(set(support)) != len(support):
        raise ValueError(f"`sites` must be distinct, got {list(support)}")
    return support


def local(operator: MatrixLike, sites: int | Sequence[int], dims: Sequence[int]) -> scipy.sparse.csr_array:
    """An operator on a few sites of a tensor product, as a SciPy sparse array on the whole space.

    Args:
        operator: a matrix on the product of the chosen sites, in the order of `sites`.
        sites: a site number, counted from 0, or several. They need not be adjacent or sorted.
        dims: the dimension of every site. Site 0 is the leftmost Kronecker factor.

    Examples:
        >>> ro.local([[1, 0], [0, -1]], 1, [2, 2]).diagonal().tolist()
        [1.0, -1.0, 1.0, -1.0]
    """
    if is_traced(operator):
        raise TypeError("`operator` must be concrete. Put a traced factor beside it, as in H = [(local(...), g)].")
    dims = [as_count(d, "dims") for d in np.atleast_1d(dims)]
    size = as_count(math.prod(dims), "product of dims", 1, MAX_DIMENSION)
    check_bytes(64 * size, f"a sparse matrix of dimension {size:,}", "Use `ro.Sites`.")
    sites = list(as_support(sites, dims))
    small = math.prod(dims[site] for site in sites)
    matrix = as_matrix(operator, "operator")
    if matrix.shape != (small, small):
        raise ValueError(f"`operator` must have shape {(small, small)} for sites {sites}, got {matrix.shape}")
    entries: Any = scipy.sparse.coo_array(matrix)
    index = rows_by_support(tuple(dims), tuple(sites))
    where = index[entries.row].ravel(), index[entries.col].ravel()
    return scipy.sparse.csr_array((np.repeat(entries.data, index.shape[1]), where), shape=(size, size))
