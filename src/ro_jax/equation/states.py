"""Initial states: a ket, a density matrix, or a distribution of kets."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._tracing import complex_dtype, is_traced, known, namespace
from .arrays import as_array, check_hermitian, plain_dense
from .reader import is_function

STATE_TOLERANCE = 1e-2
_NEGATIVE_TOLERANCE = 1e-3


class Pure(eqx.Module):
    ket: Any

    def density(self) -> Array:
        return jnp.outer(self.ket, jnp.conj(self.ket))


class Mixed(eqx.Module):
    """Σ p_k |k⟩⟨k|, with one ket a column. `rho` is kept only where derivatives may need it."""

    probabilities: Any
    kets: Any
    rho: Any

    def density(self) -> Array:
        if self.rho is not None:
            return self.rho
        return jnp.matmul(self.kets * self.probabilities, jnp.conj(self.kets).T, precision="highest")


class Drawn(eqx.Module):
    """A user's function from a JAX key to a ket."""

    draw: Callable[[Array], Any]

    def __call__(self, key: Array) -> Array:
        ket = jnp.asarray(plain_dense(self.draw(key)), complex_dtype()).reshape(-1)
        return ket / jnp.linalg.norm(ket)


Start = Pure | Mixed | Drawn


def rank_of(start: Start) -> int:
    """The number of kets that a definite start mixes."""
    return len(start.probabilities) if isinstance(start, Mixed) else 1


def haar(dim: int) -> Callable[[Array], Array]:
    """Haar-random kets, as a `state` for `unravel` and `learn`: each trajectory draws its own."""
    return _Haar(dim)


class _Haar(eqx.Module):
    dim: int = eqx.field(static=True)

    def __call__(self, key: Array) -> Array:
        ket = jax.random.normal(key, (self.dim,), complex_dtype())
        return ket / jnp.linalg.norm(ket)


def as_start(state: Any, dim: int) -> Start:
    if is_function(state):
        shape = jax.eval_shape(Drawn(state).__call__, jax.random.key(0)).shape
        if shape != (dim,):
            raise ValueError(f"`state` is a function, so it must map a key to a ket of shape ({dim},), got {shape}")
        return Drawn(state)
    array = as_array(state, "state", keep_sparse=True)
    if array.shape in ((dim,), (dim, 1)):
        return _pure(plain_dense(array).reshape(dim))
    if array.shape != (dim, dim):
        raise ValueError(
            f"`state` must be a ket of shape ({dim},) or ({dim}, 1), or a density matrix of shape {(dim, dim)}, "
            f"got shape {array.shape}"
        )
    return _mixed(array)


def _pure(ket: Any) -> Pure:
    xp = namespace(ket)
    norm = xp.sqrt(xp.real(ket * ket.conj()).sum())
    if (value := known(norm)) is not None and abs(value - 1) > STATE_TOLERANCE:
        raise ValueError(f"`state` must be a ket of norm 1, got norm {value:.6g}")
    return Pure(ket / norm + 0j)


def _mixed(rho: Any) -> Mixed:
    check_hermitian(rho, "state")
    trace = rho.trace().real
    if (value := known(trace)) is not None and abs(value - 1) > STATE_TOLERANCE:
        raise ValueError(f"`state` must be a density matrix of trace 1, got trace {value:.6g}")
    rho = (rho + rho.conj().T) / (2 * trace)
    if is_traced(rho):
        probabilities, kets = jnp.linalg.eigh(jax.lax.stop_gradient(rho + 0j))
    else:
        probabilities, kets = _eigenstates(rho)
    if (values := known(probabilities)) is not None and values.min() < -_NEGATIVE_TOLERANCE:
        raise ValueError(f"`state` must be a positive density matrix, got the eigenvalue {values.min():.6g}")
    if is_traced(rho):
        probabilities = jnp.maximum(probabilities, 0)
        return Mixed(probabilities / probabilities.sum(), kets, rho + 0j)
    keep = probabilities > 1e-14
    return Mixed(probabilities[keep] / probabilities[keep].sum(), kets[:, keep] + 0j, None)


def _eigenstates(rho: Any) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors on the rows that are in use, which keeps a sparse state cheap."""
    rho = scipy.sparse.csr_array(rho)
    support = np.flatnonzero(np.diff(rho.indptr))
    values, vectors = np.linalg.eigh(rho[support][:, support].toarray())
    kets = np.zeros((rho.shape[0], support.size), vectors.dtype)  # pyright: ignore[reportOptionalSubscript]
    kets[support] = vectors
    return values, kets
