"""Initial states: a ket, a density matrix, or a distribution of kets."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from .._numerics import xp
from .._numerics.machine.precision import complex_dtype
from .._numerics.transforms.tracing import is_traced, known
from .._numerics.types import AnyArray
from .._numerics.user_code.programs import Staged
from .reading.arrays import STATE_TOLERANCE, as_array, as_numbers, check_hermitian, plain_dense, shape_of, unit_ket
from .reading.reader import is_function
from .reading.site_inputs import SiteStateInput
from .reading.structure import Structure
from .types import Matrix, StateLike

_NEGATIVE_TOLERANCE = 1e-3
"""A ρ from another solver, or one typed with three digits, may have an eigenvalue this far below zero."""


class Pure(eqx.Module):
    """A start in one unit ket."""

    ket: Complex[AnyArray, " d"]

    @property
    def probabilities(self) -> Float[AnyArray, " 1"]:
        return np.ones(1)

    @property
    def kets(self) -> Complex[AnyArray, "d 1"]:
        return self.ket[:, None]

    def density(self) -> Complex[AnyArray, "d d"]:
        return self.kets * self.ket.conj()


class Mixed(eqx.Module):
    """A start in Σ p_k |k⟩⟨k|, with one ket in each column. `rho` is kept only where derivatives may need it."""

    probabilities: Float[AnyArray, " k"]
    kets: Complex[AnyArray, "d k"]
    rho: Complex[Array, "d d"] | None

    def density(self) -> Complex[AnyArray, "d d"]:
        if self.rho is not None:
            return self.rho
        return xp.matmul(self.kets * self.probabilities, self.kets.conj().T)


class Drawn(eqx.Module):
    """A start in which each trajectory draws its ket, by a user's function of a JAX key."""

    draw: Staged

    @staticmethod
    def of(function: Callable[[PRNGKeyArray], object]) -> "Drawn":
        def draw(key: PRNGKeyArray) -> Complex[Array, " d"]:
            return jnp.asarray(plain_dense(function(key)), complex_dtype()).reshape(-1)

        return Drawn(Staged.of(draw, jax.random.key(0, impl="threefry2x32")))

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, " d"]:
        ket = self.draw(key)
        return ket / jnp.linalg.norm(ket)


class Factorised(eqx.Module):
    """A mixture of states that are held site by site, and are never written out as kets."""

    probabilities: eqx.AbstractVar[Float[AnyArray, " k"]]

    @abc.abstractmethod
    def log_overlaps(self) -> Float[np.ndarray, " n"]:
        """Return the mixture's mean of ln |⟨g|ψ⟩| for each generic state g. The overlaps themselves would underflow."""


Start: TypeAlias = Pure | Mixed | Drawn | Factorised


def definite(start: Start, user: str) -> Pure | Mixed:
    """Return the start if it is a ket or a density matrix. Otherwise raise an error that names `user`."""
    if isinstance(start, Drawn | Factorised):
        raise ValueError(f"{user} needs `state` to be a ket or a density matrix, not a function")
    return start


def haar(dim: int) -> Callable[[PRNGKeyArray], Complex[Array, " d"]]:
    """Haar-random kets, as a `state` for `unravel` and `learn`: each trajectory draws its own.

    Args:
        dim: the dimension d.

    Examples:
        >>> ro.haar(3)(jax.random.key(0)).shape
        (3,)
    """
    return _Haar(dim)


class _Haar(eqx.Module):
    dim: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, " d"]:
        ket = jax.random.normal(key, (self.dim,), complex_dtype())
        return ket / jnp.linalg.norm(ket)


def is_mixture(state: object) -> TypeGuard[Sequence[Sequence[object]]]:
    """Return whether a state is a list of pairs (state, probability), and not a matrix written as nested lists."""
    if not isinstance(state, list | tuple) or not state:
        return False
    pairs = all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in state)
    return pairs and (isinstance(state[0][0], list | tuple) or len(getattr(state[0][0], "shape", ())) > 0)


def structure_with_state(structure: Structure, state: StateLike) -> Structure:
    """Return `structure` with the subsystems that the state declares, after checking that the two agree."""
    for part in [pair[0] for pair in state] if is_mixture(state) else [state]:
        structure = structure.including(part, "state")
    return structure


def as_start(state: StateLike, dim: int) -> Start:
    """Return a user's state, converted and checked, for an equation of dimension `dim`."""
    if is_function(state):
        drawn = Drawn.of(state)
        shape = drawn.draw.shape
        if shape != (dim,):
            raise ValueError(f"`state` is a function, so it must map a key to a ket of shape ({dim},), got {shape}")
        return drawn
    return _from_pairs(state, dim) if is_mixture(state) else _ket_or_density(state, dim)


def _ket_or_density(state: object, dim: int) -> Pure | Mixed:
    array = as_numbers(state.to_ket() if isinstance(state, SiteStateInput) else state, "state")
    if array.shape in ((dim,), (dim, 1)):
        return Pure(unit_ket(plain_dense(array).reshape(dim), "state"))
    if array.shape != (dim, dim):
        raise ValueError(
            f"`state` must be a ket of shape ({dim},) or ({dim}, 1), or a density matrix of shape {(dim, dim)}, "
            f"got shape {array.shape}"
        )
    return _from_density_matrix(array)


def mixture_weights(pairs: Sequence[Sequence[object]]) -> Float[AnyArray, " k"]:
    """Return the probabilities in a list of pairs (state, probability), checked and normalised."""
    weights = as_array([pair[1] for pair in pairs], "the probabilities in state")
    if weights.shape != (len(pairs),) or weights.dtype.kind == "c":
        raise ValueError("`state` is a list of pairs, so each must be (state, probability), with a real probability")
    if (values := known(weights)) is not None and (values.min() < 0 or abs(values.sum() - 1) > STATE_TOLERANCE):
        raise ValueError(f"the probabilities in `state` must be non-negative and add up to 1, got {values.tolist()}")
    return weights / weights.sum()


def _from_pairs(pairs: Sequence[Sequence[object]], dim: int) -> Mixed:
    parts = [_ket_or_density(pair[0], dim) for pair in pairs]
    weights = mixture_weights(pairs)
    if any(isinstance(part, Mixed) and part.rho is not None for part in parts):
        return _from_density_matrix(
            jnp.stack([w * part.density() for w, part in zip(weights, parts, strict=True)]).sum(0)
        )
    probabilities = xp.concatenate([w * part.probabilities for w, part in zip(weights, parts, strict=True)])
    return Mixed(probabilities, xp.concatenate([part.kets for part in parts], axis=1), None)


def _from_density_matrix(rho: Matrix) -> Mixed:
    """Return a density matrix as the mixture of its eigenstates, after checking it."""
    check_hermitian(rho, "state")
    trace = rho.trace().real
    if (value := known(trace)) is not None and abs(value - 1) > STATE_TOLERANCE:
        raise ValueError(f"`state` must be a density matrix of trace 1, got trace {value:.6g}")
    rho = (rho + rho.conj().T) / (2 * trace)
    traced = jnp.asarray(rho, complex_dtype()) if is_traced(rho) else None
    probabilities, kets = _eigenstates(rho) if traced is None else jnp.linalg.eigh(stop_gradient(traced))
    if (values := known(probabilities)) is not None and values.min() < -_NEGATIVE_TOLERANCE:
        raise ValueError(f"`state` must be a positive density matrix, got the eigenvalue {values.min():.6g}")
    if traced is not None:
        probabilities = jnp.maximum(probabilities, 0)
        return Mixed(probabilities / probabilities.sum(), kets, traced)
    keep = probabilities > 1e-14
    return Mixed(probabilities[keep] / probabilities[keep].sum(), kets[:, keep] + 0j, None)


def _eigenstates(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of ρ on its non-zero rows, which is fast for a sparse state."""
    rho = scipy.sparse.csr_array(matrix)
    support = np.flatnonzero(np.diff(rho.indptr))
    values, vectors = np.linalg.eigh(rho[support][:, support].toarray())
    kets = np.zeros((shape_of(rho)[0], support.size), vectors.dtype)
    kets[support] = vectors
    return values, kets
