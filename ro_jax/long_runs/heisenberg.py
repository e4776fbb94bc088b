"""Observables carried backward in time, on the host. What an observable remembers of the start is then its range."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
import scipy.sparse
from jaxtyping import Complex

from ..equation.master import channel_count, is_constant
from ..planning.problem import Problem
from ..planning.tabulation import at_times
from ..planning.views import Matrices

STEPPED_DIMENSION = 64
"""Up to here, a step of the dense matrices takes milliseconds."""
SQUARED_DIMENSION = 16
"""Up to here, so does a product of superoperators."""
_DENSE_DIMENSION = 72
"""A dense superoperator then takes 0.4 GB."""
_MOST_ENTRIES = 2**23
"""128 MB of matrices on the host."""
_MOST_FLOPS = 7e10
"""Of a banded factorisation. With `_DENSE_DIMENSION`, this keeps each to a few seconds."""
STEPS_OF_ONE_LENGTH = 32
"""Before the step grows. A time is then known to a few percent."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_STEPS_A_LOOK = 4
"""The ranges take as long as a step."""

Rows: TypeAlias = Complex[np.ndarray, "rows d d"]
Carried: TypeAlias = Iterator[tuple[float, Rows]]
"""How far back, and the observables there."""


def ranges_of(operators: Rows) -> np.ndarray:
    return np.ptp(np.linalg.eigvalsh(operators), axis=-1)


def shares_of(operators: Rows, first: np.ndarray) -> np.ndarray:
    """`first` are the ranges that they began with."""
    return ranges_of(operators) / np.where(first > 0, first, np.inf)


def hermitian_rows(problem: Problem) -> Rows:
    stack = problem.observables.at(problem.save(len(problem.ts) - 1))
    assert stack is not None
    A = np.asarray(stack.on_host(), complex).reshape(-1, problem.eq.dim, problem.eq.dim)
    parts = [(A + A.conj().mT) / 2, (A - A.conj().mT) / 2j]
    return np.concatenate(parts[: 1 if problem.observables.layout.real else 2])


def fits_on_host(problem: Problem) -> bool:
    matrices = channel_count(problem.eq) + problem.observables.rows
    return problem.eq.dim <= STEPPED_DIMENSION or matrices * problem.eq.dim**2 <= _MOST_ENTRIES


class Adjoint(NamedTuple):
    """dA/dt = i[H, A] + Σ M_α A L_α − {loss, A}, with M_α = Σ B_αβ L_β† and loss = ½ Σ M_α L_α."""

    H: np.ndarray
    L: np.ndarray
    M: np.ndarray
    loss: np.ndarray

    @staticmethod
    def at(problem: Problem, t: float) -> "Adjoint":
        moment = np.array([t])
        H, L, rates, _ = Matrices.of(at_times(problem, moment), moment, 1.0).at(0)
        M = np.tensordot(rates, L.conj().mT, 1) if rates.ndim == 2 else rates[:, None, None] * L.conj().mT
        return Adjoint(H, L, M, (M @ L).sum(0) / 2)

    def dissipated(self, A: Rows) -> Rows:
        return (self.M[:, None] @ A @ self.L[:, None]).sum(0) - self.loss @ A - A @ self.loss

    def escape_rates(self) -> np.ndarray:
        """Roughly how fast each basis state is left, by H or by a jump."""
        apart = 1 - np.eye(len(self.H))
        return ((abs(self.H) + abs(self.M.mT * self.L).sum(0)) * apart).sum(0)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole of dA/dt as Σ left A right."""
        one = np.eye(len(self.H))
        K = -1j * self.H - self.loss
        return np.array([*self.M, K.conj().T, one]), np.array([*self.L, one, K])

    def dense(self) -> np.ndarray:
        """On observables whose rows are stacked."""
        left, right = self.factors()
        return np.tensordot(left, right, (0, 0)).transpose(0, 3, 1, 2).reshape(self.H.size, -1)

    def banded(self, most_flops: float = _MOST_FLOPS) -> scipy.sparse.csc_array | None:
        """The same as a sparse matrix, if it is cheap to factorise."""
        pairs = [tuple(map(scipy.sparse.csr_array, pair)) for pair in zip(*self.factors(), strict=True)]
        if sum(left.nnz * right.nnz for left, right in pairs) > _MOST_ENTRIES:
            return None
        matrix = scipy.sparse.csr_array(sum(scipy.sparse.kron(left, right.T) for left, right in pairs))
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix)
        rows, columns = matrix[order][:, order].nonzero()
        band = float(abs(rows - columns).max(initial=0))
        return scipy.sparse.csc_array(matrix) if self.H.size * band**2 <= most_flops else None

    def resolvents(self) -> Callable[[float], Callable[[np.ndarray], np.ndarray]] | None:
        """From a step h to the map (1 − h𝓛†)⁻¹, if that is affordable."""
        size = self.H.size
        if (sparse := self.banded()) is not None:
            return lambda h: scipy.sparse.linalg.splu(scipy.sparse.eye_array(size, format="csc") - h * sparse).solve
        if len(self.H) > _DENSE_DIMENSION:
            return None

        def resolvent(h: float) -> Callable[[np.ndarray], np.ndarray]:
            factors = scipy.linalg.lu_factor(np.eye(size) - h * self.dense(), overwrite_a=True)
            return lambda columns: scipy.linalg.lu_solve(factors, columns, check_finite=False)

        return resolvent


def stepped(problem: Problem, A: Rows, times: Iterable[float], step: float) -> Carried:
    """By even steps around `times`, which must resolve all that the equation does."""
    varies = not is_constant(problem.eq)
    prepared = None
    for count, t in enumerate(times, 1):
        if prepared is None or varies:
            adjoint = Adjoint.at(problem, t)
            prepared = adjoint, scipy.linalg.expm(-0.5j * step * adjoint.H)
        adjoint, U = prepared
        A = term = U.conj().T @ A @ U
        for order in (1, 2, 3):
            term = adjoint.dissipated(term) * (step / order)
            A = A + term
        A = U.conj().T @ A @ U
        yield count * step, A


def weakly_damped(adjoint: Adjoint, A: Rows, step: float) -> Carried:
    """By Euler steps that resolve the damping alone, in the eigenbasis of H. Their lengths vary, so that they
    average its phases and resonate with none. Only the ranges of what it gives have a meaning.
    """
    energies, V = np.linalg.eigh(adjoint.H)
    # Single precision is twice as fast, and the steps are coarser than its rounding.
    *parts, turned = ((V.conj().T @ part @ V).astype(np.complex64) for part in (*adjoint, A))
    adjoint = Adjoint(*parts)
    # The map is linear, so two Hermitian matrices go through it as one.
    turned = np.concatenate([turned, 0 * turned[: len(A) % 2]])
    pairs = turned[::2] + 1j * turned[1::2]
    t = 0.0
    for count in itertools.count(1):
        h = step * (0.5 + count * _GOLDEN_RATIO % 1)
        pairs = pairs * np.exp(1j * h * (energies[:, None] - energies)).astype(np.complex64)
        pairs = pairs + h * adjoint.dissipated(pairs)
        t += h
        if count % _STEPS_A_LOOK == 0:
            # The limit is a multiple of the identity, whose rounding would hide what is left.
            pairs -= pairs[:, :1, :1] * np.eye(len(V), dtype=np.float32)
            both = np.stack([pairs + pairs.conj().mT, -1j * (pairs - pairs.conj().mT)], axis=1) / 2
            yield t, both.reshape(-1, *A.shape[1:])[: len(A)]


def _ever_longer(maps: Iterable[tuple[float, Callable[[np.ndarray], np.ndarray]]], A: Rows, t: float) -> Carried:
    for step, advance in maps:
        for _ in range(STEPS_OF_ONE_LENGTH):
            A = advance(A.reshape(len(A), -1).T).T.reshape(A.shape)
            t += step
            yield t, A


def squared(adjoint: Adjoint, A: Rows, step: float) -> Carried:
    """Exactly, by a propagator that is squared again and again."""
    powers = itertools.accumulate(
        itertools.count(), lambda P, _: P @ P, initial=scipy.linalg.expm(step * adjoint.dense())
    )
    return _ever_longer(((step * 2**k, P.__matmul__) for k, P in enumerate(powers)), A, 0.0)


def implicit(adjoint: Adjoint, A: Rows, step: float, since: float = 0.0) -> Carried | None:
    """By backward Euler steps that grow, which reach any time. They keep every mode that decays slowly, and the
    limit, but lose those that also turn fast.
    """
    if (resolvent := adjoint.resolvents()) is None:
        return None
    steps = (step * 4**k for k in itertools.count())
    return _ever_longer(((h, resolvent(h)) for h in steps), A, since)
