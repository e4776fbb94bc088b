"""The steady state and the resolvent of a constant equation, by SciPy's linear solvers, on the host."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Complex

from .._checks import check_bytes
from .._numerics.arrays.irregular import irregular
from .._numerics.machine.precision import DOUBLE_EPSILON
from ..equation.master import MasterEquation, channel_count
from ..equation.states import definite
from ..equation.types import ObservablesLike, StateLike
from ..errors import IntegrationError, Status
from ..planning.plan import Plan, make_plan
from ..planning.problem import prepare
from .heisenberg import Adjoint
from .results import warn_if_not_unique
from .stability import has_growing_mode

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]

_SMALL = 16
"""Up to this dimension, a factorisation for each frequency takes a few milliseconds."""
_SHIFTS = np.logspace(-5, -13, 5)
"""Of inverse iteration, relative to ‖𝓛‖. Each removes the modes that are faster than it, and lets rounding move a
conserved quantity by the machine epsilon over the shift.
"""
_ITERATIONS = 8
_REFINEMENTS = 3
_ROUNDINGS = 100
"""A residual of so many roundings of 𝓛's largest terms is as good as zero."""
_RESIDUAL = 1e-11
"""What an iterative solve aims at. With narrow lines, rounding may leave 10⁴ times as much."""
_RESTART = 60


class Liouvillian:
    """𝓛, on matrices whose columns are stacked. tr(Aρ) is then the plain product with A's stacked rows."""

    def __init__(self, plan: Plan) -> None:
        problem = plan.problem
        self.dim = d = problem.eq.dim
        needed = 16 * d**2 * (3 * channel_count(problem.eq) + 3 * _RESTART)
        check_bytes(needed, f"the density matrix at d = {d}", "Use trajectories, with a finite `ntraj`.")
        self.adjoint = adjoint = Adjoint.at(problem, 0.0)
        self.damping = float(plan.scales.damping.max())
        if self.damping == 0:
            raise ValueError("the equation has no damping, so it has no steady state")
        start = definite(problem.start, "ntraj=math.inf")
        self.start = np.ravel((start.kets * start.probabilities) @ start.kets.conj().T, "F")
        self.one = np.eye(d).ravel()
        self.size = 2 * np.abs(adjoint.H).sum(0).max() + 2 * self.damping
        # A single mode is a grid in two dimensions, which factorises far sooner than its band suggests.
        banded = adjoint.banded(most_flops=max(1e9, 16.0 * d**4))
        self.sparse = None if banded is None else scipy.sparse.csc_array(banded.T)
        if plan.scales.gain.any() and has_growing_mode(adjoint, self.damping, self.size, self):
            raise ValueError("the equation is unstable, so it has no steady state")

    @functools.cached_property
    def _terms(self) -> list[tuple[Any, Any]]:
        def held(matrix: np.ndarray) -> Any:
            return scipy.sparse.csr_array(matrix) if np.count_nonzero(matrix) < matrix.size / 16 else matrix

        return [(held(right), held(left)) for left, right in zip(*self.adjoint.factors(), strict=True)]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.sparse is not None:
            return self.sparse @ x
        rho = x.reshape(self.dim, -1).T
        return np.ravel(sum(left @ rho @ right for left, right in self._terms), "F")

    @functools.cached_property
    def _schur(self) -> tuple[Any, Any]:
        return scipy.linalg.schur(-1j * self.adjoint.H - self.adjoint.loss, "complex")[:2]

    def _between_jumps(self, z: complex, x: np.ndarray) -> np.ndarray:
        """(z − 𝓛)⁻¹x without the jump terms, which is a Sylvester equation. The offset keeps a dark state regular."""
        T, Q = self._schur
        shifted = T - (z + 1e-6 * self.damping) * np.eye(self.dim)
        solution, scale, _ = scipy.linalg.lapack.ztrsyl(  # pyright: ignore[reportAttributeAccessIssue]
            shifted, T, Q.conj().T @ x.reshape(self.dim, -1).T @ Q, tranb="C"
        )
        return np.ravel(Q @ solution @ Q.conj().T, "F") / -scale

    def resolvent(self, z: complex, enough: float = 0.0) -> Solve:
        """(z − 𝓛)⁻¹. Unless 𝓛 is factorised, it is for traceless matrices, and stops if its residual is `enough`."""
        if self.sparse is not None:
            return scipy.sparse.linalg.splu(z * scipy.sparse.eye_array(self.dim**2, format="csc") - self.sparse).solve

        def preconditioned(y: np.ndarray) -> np.ndarray:
            x = self._between_jumps(z, y)
            # The last term moves the eigenvalue of the steady state away from zero.
            return z * x - self(x) + self.damping * self.one * (self.one @ x) / self.dim

        def solve(b: np.ndarray) -> np.ndarray:
            operator = scipy.sparse.linalg.LinearOperator((self.dim**2,) * 2, preconditioned, dtype=complex)  # pyright: ignore[reportCallIssue]
            y, _ = scipy.sparse.linalg.gmres(operator, b, rtol=_RESIDUAL, atol=enough, restart=_RESTART, maxiter=30)
            if np.linalg.norm(preconditioned(y) - b) > max(1e4 * _RESIDUAL * np.linalg.norm(b), 4 * enough):
                raise self._does_not_converge()
            return self._between_jumps(z, y)

        return solve

    def _is_steady(self, x: np.ndarray) -> bool:
        return bool(np.linalg.norm(self(x)) <= _ROUNDINGS * DOUBLE_EPSILON * self.size * np.linalg.norm(x))

    def _refined(self, x: np.ndarray) -> np.ndarray:
        """A residual that is small beside H may be large beside the slowest rate, so it is taken down to rounding."""
        for _ in range(_REFINEMENTS):
            if self._is_steady(x):
                break
            x = x + self.resolvent(0, DOUBLE_EPSILON * self.size * np.linalg.norm(x) * _ROUNDINGS / 4)(self(x))
        return x

    def _relaxed(self, x: np.ndarray, shift: float) -> np.ndarray:
        """For one start in each column."""
        solve = self.resolvent(shift * self.size)
        for _ in range(_ITERATIONS):
            x = solve(x)
            x = x / (self.one @ x)
        return x

    def _one_of_many(self) -> np.ndarray:
        """The start's limit, from the largest shift beyond which only rounding moves it."""
        strengths = abs(self.adjoint.M @ self.adjoint.L).max((1, 2))
        if (slowest := strengths[strengths > 0].min()) < 100 * _SHIFTS[-1] * self.size:
            raise IntegrationError(
                f"a rate of {slowest:.2g} beside frequencies of {self.size:.2g} cannot be told from a conserved "
                "quantity in double precision. Use a rotating frame.",
                Status.ROUNDING,
            )
        x = limit = self._relaxed(self.start, _SHIFTS[0])
        for shift in _SHIFTS[1:]:
            x = self._relaxed(x, shift)
            if np.linalg.norm(x - limit) > _ITERATIONS * DOUBLE_EPSILON / shift or not self._is_steady(limit):
                limit = x
        return limit

    @functools.cached_property
    def steady(self) -> Complex[np.ndarray, "d d"]:
        """The limit of the start, averaged over any undamped oscillation."""
        ket = irregular(2, self.dim).T @ [1, 1j]
        starts = self.start, np.outer(ket, ket.conj()).ravel("F") / (ket @ ket.conj())
        if self.sparse is None:
            own, others = map(self._refined, starts)
        else:
            own, others = self._relaxed(np.transpose(starts), _SHIFTS[-1]).T
        if (kept := float(np.linalg.norm(own - others))) > 1e-3 / self.dim:
            if self.sparse is None:
                raise ValueError(
                    f"a quantity is conserved, so the steady state is not unique, and at d = {self.dim} the linear "
                    "solve cannot pick one. Use trajectories, with a finite `ntraj`, or a long, finite time."
                )
            own = self._one_of_many()
            warn_if_not_unique(min(kept, 1))
        if not self._is_steady(own):
            raise self._does_not_converge()
        rho = own.reshape(self.dim, -1).T
        return (rho + rho.conj().T) / 2

    def _does_not_converge(self) -> IntegrationError:
        return IntegrationError(
            f"the linear solve at d = {self.dim} does not converge: the equation has a very slow mode or a conserved "
            "quantity. Use a rotating frame, trajectories with a finite `ntraj`, or `correlation` at a finite `t`.",
            Status.TOO_MANY_STEPS,
        )

    def responses(self, omegas: np.ndarray, A: np.ndarray, X: np.ndarray) -> Complex[np.ndarray, " omegas"]:
        """∫ tr(A e^(𝓛τ) X) e^(−iωτ) dτ over τ > 0, for a traceless X.

        The solutions at nearby frequencies are nearly dependent, so most are combinations of those already found.
        """
        b = X.ravel("F")
        values = np.zeros(len(omegas), complex)
        basis = images = np.zeros((len(b), 0), complex)
        for i in np.argsort(irregular(len(omegas))):
            z = 1j * omegas[i] + 1e-15 * self.size
            amounts = np.linalg.lstsq(z * basis - images, b)[0]
            x = basis @ amounts
            if np.linalg.norm(z * x - images @ amounts - b) > 10 * _RESIDUAL * np.linalg.norm(b):
                x = self.resolvent(z)(b)
                if self.dim > _SMALL and basis.shape[1] < _RESTART:
                    new = np.linalg.qr(np.column_stack([basis, x]))[0][:, -1]
                    basis, images = np.column_stack([basis, new]), np.column_stack([images, self(new)])
            values[i] = A.ravel() @ x
        return values


def brief_plan(eq: MasterEquation, state: StateLike, observables: ObservablesLike = None) -> Plan:
    """Of a constant equation on the whole space, over a unit of time."""
    return make_plan(prepare(eq, state, [0, 1], None, observables, whole=True))
