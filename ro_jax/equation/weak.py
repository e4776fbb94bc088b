"""The part of a set of rates, or of populations, that is too small for trajectories to sample."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import frozen
from .._numerics.types import AnyArray


def weak_projector(matrix: Inexact[AnyArray, "m m"], limit: AnyArray) -> Inexact[Array, "m m"]:
    """Return the projector on the eigenvectors whose eigenvalues are within `limit`, or rounding, of zero.

    A negative limit selects none.
    """
    values, vectors = jnp.linalg.eigh(frozen(matrix))
    weak = (abs(values) <= jnp.maximum(limit, 64 * epsilon() * abs(values).max())) & (limit >= 0)
    return matmul(vectors * weak, vectors.conj().T)


def weak_part(values: AnyArray, limits: AnyArray) -> Array:
    """Return the part of a vector, or of a Hermitian matrix, whose entries or eigenvalues are within `limits` of zero.

    A vector has a limit for each entry, and a matrix has a single one.
    """
    if values.ndim == 1:
        return jnp.where(abs(frozen(values)) <= limits, values, 0)
    P = weak_projector(values, limits)
    return matmul(P, matmul(values, P))
