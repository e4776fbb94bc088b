"""Users' numbers and matrices, converted once at the door.

Concrete input becomes NumPy or SciPy in double precision, so that it can be checked and combined
without compiling anything. Traced input stays with JAX.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._checks import as_count
from .._tracing import is_traced, known, namespace
from . import foreign

MAX_DIMENSION = 2**24
HERMITIAN_TOLERANCE = 1e-6


def plain(value: Any) -> Any:
    """A NumPy, JAX or SciPy array for any spelling of one, with no checks."""
    value = foreign.unwrap(value)
    if scipy.sparse.issparse(value):
        return value
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def plain_dense(value: Any) -> Any:
    value = plain(value)
    return value.toarray() if scipy.sparse.issparse(value) else value


def as_array(value: Any, name: str, keep_sparse: bool = False) -> Any:
    """Finite floating-point numbers, real if no imaginary part is present."""
    try:
        array = plain(value) if keep_sparse else plain_dense(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a regular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"`{name}` must hold numbers, got {type(value).__name__}")
    sparse = scipy.sparse.issparse(array)
    if sparse:
        array = scipy.sparse.csr_array(array, copy=True)
        array.eliminate_zeros()
    entries = array.data if sparse else known(array)
    if entries is not None and not np.isfinite(entries).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or infinity")
    if is_traced(array):
        return array.astype(jnp.result_type(array, float))
    return array.astype(np.complex128) if np.imag(entries).any() else array.real.astype(np.float64)  # pyright: ignore


def as_matrix(value: Any, name: str, dim: int | None = None) -> Any:
    """A square matrix. Sparse input stays sparse."""
    matrix = as_array(value, name, keep_sparse=True)
    check_square(matrix.shape, name, dim)
    return matrix


def check_square(shape: tuple[int, ...], name: str, dim: int | None = None) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = " Use `jax.vmap` for a batch." if len(shape) > 2 else ""
        raise ValueError(f"`{name}` must be a square matrix, got shape {shape}.{hint}")
    if dim is not None and shape[0] != dim:
        raise ValueError(f"`{name}` must have shape {(dim, dim)} to match the equation, got {shape}")
    as_count(shape[0], f"dimension of {name}", 1, MAX_DIMENSION)


def non_hermiticity(matrix: Any) -> float | None:
    """max|A − A†| relative to max|A|, or None for an abstract matrix."""
    if not scipy.sparse.issparse(matrix):
        matrix = known(matrix)
    if matrix is None:
        return None
    size = abs(matrix).max()
    return float(abs(matrix - matrix.conj().T).max() / size) if size > 0 else 0.0


def check_hermitian(matrix: Any, name: str) -> None:
    defect = non_hermiticity(matrix)
    if defect is not None and defect > HERMITIAN_TOLERANCE:
        raise ValueError(
            f"`{name}` must be Hermitian, but differs from its adjoint by {defect:.2g} of its largest entry"
        )


def stack_matrices(matrices: list[Any]) -> Any:
    """One tall matrix, sparse if any is; None if sparse and traced matrices are mixed."""
    if not any(map(scipy.sparse.issparse, matrices)):
        return namespace(matrices).concatenate(matrices)
    return None if is_traced(matrices) else scipy.sparse.vstack(list(map(scipy.sparse.csr_array, matrices)))


def local(operator: Any, sites: Any, dims: Any) -> scipy.sparse.csr_array:
    """An operator on a few sites of a tensor product, as a SciPy sparse array on the whole space.

    Args:
        operator: a matrix on the product of the chosen sites, in the order of `sites`.
        sites: a site number, counted from 0, or several. They need not be adjacent or sorted.
        dims: the dimension of every site. Site 0 is the leftmost Kronecker factor.
    """
    if is_traced(operator):
        raise TypeError("`operator` must be concrete. Put a traced factor beside it, as in H = [(local(...), g)].")
    dims = [as_count(d, "dims") for d in np.atleast_1d(dims)]
    size = as_count(math.prod(dims), "product of dims", 1, MAX_DIMENSION)
    sites = [as_count(site, "sites", 0, len(dims) - 1) for site in np.atleast_1d(sites)]
    if len(set(sites)) != len(sites):
        raise ValueError(f"`sites` must be distinct, got {sites}")
    small = math.prod(dims[site] for site in sites)
    matrix = as_matrix(operator, "operator")
    if matrix.shape[0] != small:
        raise ValueError(f"`operator` must have shape {(small, small)} for sites {sites}, got {matrix.shape}")
    entries: Any = scipy.sparse.coo_array(matrix)
    index = np.moveaxis(np.arange(size).reshape(dims), sites, range(len(sites))).reshape(small, -1)
    where = index[entries.row].ravel(), index[entries.col].ravel()
    return scipy.sparse.csr_array((np.repeat(entries.data, index.shape[1]), where), shape=(size, size))
