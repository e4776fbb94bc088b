"""Correlations and spectra from the density matrix."""

import math
from typing import cast

import numpy as np
from jaxtyping import Array

from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import frozen
from .._numerics.transforms.varying import leaving
from .._numerics.types import AnyArray
from ..density_matrix.solve import checked_solve, default_tolerance, solve_master
from ..equation.master import MasterEquation
from ..equation.states import Mixed
from ..equation.types import StateLike
from ..long_runs.linear import Liouvillian, brief_plan
from ..operators.base import Operator
from ..planning.entering import on_this_device
from ..planning.plan import make_plan
from ..planning.problem import prepare
from .factors import Factor, operator_of
from .question import Question


def _times(operator: Operator, matrix: AnyArray) -> AnyArray:
    return operator.apply(ReIm.of(matrix)).join()


def from_density(question: Question, taus: AnyArray) -> AnyArray:
    """The solver takes Hermitian matrices, so BρC is two of them."""
    eq, state, _, A, factors, t, *_ = question
    if t is math.inf:
        t, rho = 0.0, Liouvillian(brief_plan(eq, state)).steady
    else:
        rho = cast(AnyArray, solve_master(eq, state, xp.stack([0 * t, t]), save_rho=True).rho)[-1]
    problem = prepare(eq, state, xp.append(t, t + taus), None, [A], whole=True)
    problem.observables.check_linear("`correlation`")
    operators = [problem.stepper.converted_operator(operator_of(F), "B") for F in factors]
    X = _times(operators[0], _times(operators[-1], rho).conj().T)
    # The tolerance is absolute, and a weak signal should have it too.
    size = xp.sqrt((abs(frozen(X)) ** 2).sum())
    size = xp.where(size > 0, size, 1)
    parts = [(X + X.conj().T) / (2 * size), (X - X.conj().T) / (2j * size)]
    (problem, parts), axes = on_this_device((problem, parts))
    plan = make_plan(problem, parts)

    def evolved(part: AnyArray) -> AnyArray:
        start = Mixed(np.ones(1), np.zeros((eq.dim, 1)), cast(Array, part))
        saved = checked_solve(
            plan._replace(problem=plan.problem.replace(start=start)), default_tolerance(), save_rho=False
        )
        return problem.observables.layout.join(leaving(saved.rows, axes).T)[0, 1:]

    return size * (sum(1j**k * evolved(part) for k, part in enumerate(parts[: len(factors)])) + 0j)


def exact_spectrum(
    eq: MasterEquation, state: StateLike, omegas: np.ndarray, A: Factor, B: Factor, *, is_real: bool
) -> np.ndarray:
    """Negative delays give the conjugate of the same integral for B† and A†."""
    liouvillian = Liouvillian(brief_plan(eq, state))
    rho = liouvillian.steady
    a, b = (matrix - np.trace(matrix @ rho) * np.eye(eq.dim) for matrix in (operator_of(F).on_host() for F in (A, B)))
    later = liouvillian.responses(omegas, a, b @ rho)
    return 2 * np.real(later) if is_real else later + liouvillian.responses(omegas, b.conj().T, a.conj().T @ rho).conj()
