"""Converts observables that are written as QuTiP's f(t, state) into matrices."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex

from ..._numerics.transforms.tracing import is_traced
from ..._numerics.types import AnyArray, Scalar
from . import foreign
from .arguments import parameters_of, required_names
from .arrays import plain_dense
from .reader import is_function
from .structure import Structure

_MAX_ENTRIES = 2**24
"""A function's matrix is found from d² calls and stored at each time. This bounds both the calls and the memory."""
_TOLERANCE = 1e-5
"""This tolerance accepts a function that computes in single precision."""


def is_state_function(value: object) -> bool:
    """Return whether a value is a function that needs a second argument, other than QuTiP's `args`."""
    required = required_names(parameters_of(value)) if is_function(value) else []
    return len(required) == 2 and required[1] != "args"


@dataclasses.dataclass(frozen=True)
class StateFunction:
    """A user's f(t, state). The state is a `Qobj` or a `QArray` if the problem was written with those."""

    function: Callable[..., object]
    name: str
    dim: int
    structure: Structure

    def __call__(self, t: Scalar, state: AnyArray) -> AnyArray:
        given = foreign.as_peer_state(state, self.structure.library, self.structure.dims)
        try:
            value = plain_dense(self.function(t, given))
        except Exception as error:
            raise ValueError(f"`{self.name}` failed when called as f(t, state): {error!r}") from error
        if value.size != 1 or value.dtype.kind not in "biufc":
            raise ValueError(f"`{self.name}` must return one number, got {value.dtype} of shape {value.shape}")
        return value.reshape(())

    def as_matrices(self, ts: AnyArray) -> Complex[np.ndarray, "times d d"]:
        """Return the A(t) for which f(t, ψ) = ⟨ψ|A(t)|ψ⟩, at each time, or only once if it is constant.

        Only such a function has a mean that does not depend on the unraveling. It is called on kets, as by `mcsolve`,
        or else on their projectors.
        """
        if is_traced(ts) or self.dim**2 > _MAX_ENTRIES // 16:
            raise ValueError(f"`{self.name}` is a function of the state, which needs concrete `ts` and d ≤ 1024")
        faults = []
        for on_kets in (True, False):
            try:
                if (matrices := self._matrices(np.asarray(ts), on_kets=on_kets)) is not None:
                    return matrices
            except ValueError as fault:
                faults.append(fault)
        if len(faults) == 2:
            raise faults[0]
        raise ValueError(
            f"`{self.name}` is not linear in ρ, so its mean over trajectories would depend on Φ. Apply it to "
            "`run.rho` (`save_rho=True`) or to `run.trajectories.kets` (`save_trajectories=True`)."
        )

    def _matrices(self, ts: np.ndarray, *, on_kets: bool) -> np.ndarray | None:
        """Return the matrices from calls on kets or on projectors, or None if the function is not linear in ρ."""
        rng = np.random.default_rng(0)
        trials = rng.normal(size=(3, self.dim)) + 1j * rng.normal(size=(3, self.dim))
        trials /= np.linalg.norm(trials, axis=1, keepdims=True)
        matrices: list[np.ndarray] = []
        for t in ts.tolist():

            def f(ket: np.ndarray, t: float = t) -> complex:
                return complex(self(t, ket if on_kets else np.outer(ket, ket.conj())))

            values = np.array([f(ket) for ket in trials])
            if matrices and _has_means(matrices[-1], trials, values, 1e-12):
                matrices.append(matrices[-1])
                continue
            if matrices and (entries := len(ts) * self.dim**2) > _MAX_ENTRIES:
                raise ValueError(
                    f"`{self.name}` changes with time, so it would be called {entries:,} times, and the limit is "
                    f"{_MAX_ENTRIES:,}. Pass an operator."
                )
            matrices.append(_quadratic_form_matrix(f, self.dim))
            if not _has_means(matrices[-1], trials, values, _TOLERANCE) or self._is_nonlinear_in_rho(
                t, trials, matrices[-1]
            ):
                return None
        return np.stack(matrices[:1] if all(matrix is matrices[0] for matrix in matrices) else matrices)

    def _is_nonlinear_in_rho(self, t: float, kets: np.ndarray, matrix: np.ndarray) -> bool:
        """Return whether f agrees with `matrix` on projectors but not on their mixture, as the purity does."""
        projectors = np.einsum("ki,kj->kij", kets, kets.conj())
        try:
            values = np.array([complex(self(t, rho)) for rho in (*projectors, projectors.mean(0))])
        except ValueError:
            return False
        gap = abs(values[-1] - values[:-1].mean())
        return _has_means(matrix, kets, values[:-1], _TOLERANCE) and gap > _TOLERANCE * np.abs(matrix).max()


def _has_means(matrix: np.ndarray, kets: np.ndarray, values: np.ndarray, tolerance: float) -> bool:
    """Return whether the means of `matrix` in the kets equal `values`, within a relative tolerance."""
    means = np.einsum("ki,ij,kj->k", kets.conj(), matrix, kets)
    return bool((np.abs(means - values) <= tolerance * np.abs(matrix).max()).all())


def _quadratic_form_matrix(f: Callable[[np.ndarray], complex], dim: int) -> np.ndarray:
    """Return the matrix of a quadratic form, from its values on d² kets, by the polarisation identity."""
    basis = np.eye(dim, dtype=complex)
    matrix = np.diag([f(ket) for ket in basis])
    for i, j in itertools.combinations(range(dim), 2):
        middle = (matrix[i, i] + matrix[j, j]) / 2
        even = f((basis[i] + basis[j]) / 2**0.5) - middle
        odd = f((basis[i] + 1j * basis[j]) / 2**0.5) - middle
        matrix[i, j] = even - 1j * odd
        matrix[j, i] = even + 1j * odd
    return matrix
