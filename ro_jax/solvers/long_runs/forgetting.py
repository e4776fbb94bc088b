"""How much an observable still depends on the state that it had some time before.

That share is 1 at first. It is the range of the mean over all earlier states, divided by the observable's own range.
A conserved quantity or a slow mode keeps it from falling.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.linalg
from jaxtyping import Complex

from ...equation.master import is_constant, site_dims
from ...equation.sites import Sites
from ...equation.types import StateLike
from ...errors import AccuracyWarning
from ...planning.problem import Problem
from ...planning.tabulation import at_times
from ...planning.views import Matrices
from ...results.run import Run, curves_of

EXACT_DIMENSION = 64

Rerun: TypeAlias = Callable[[StateLike, np.ndarray], Run]
"""A short weighted run of the same problem, from another state and over other times."""


def _ranges(operators: Complex[np.ndarray, "rows d d"]) -> np.ndarray:
    return np.ptp(np.linalg.eigvalsh(operators), axis=1)


def _hermitian_rows(problem: Problem) -> Complex[np.ndarray, "rows d d"]:
    stack = problem.observables.at(problem.save(len(problem.ts) - 1))
    assert stack is not None
    A = np.asarray(stack.dense(), complex).reshape(-1, problem.eq.dim, problem.eq.dim)
    parts = [(A + A.conj().mT) / 2, (A - A.conj().mT) / 2j]
    return np.concatenate(parts[: 1 if problem.observables.layout.real else 2])


def heisenberg(problem: Problem, times: Iterable[float], step: float) -> Iterator[np.ndarray]:
    """The share of each real row after each step, as the observables go backward through `times`. For a small d."""
    A = _hermitian_rows(problem)
    first = _ranges(A)
    varies = not is_constant(problem.eq)
    prepared = None
    for t in times:
        if prepared is None or varies:
            moment = np.array([t])
            H, L, rates, _ = Matrices.of(at_times(problem, moment), moment, 1.0).at(0)
            adjoints = np.einsum("ij,jab->iba", rates if rates.ndim == 2 else np.diag(rates), L.conj())
            prepared = scipy.linalg.expm(-0.5j * step * H), L, adjoints, (adjoints @ L).sum(0) / 2
        U, L, adjoints, loss = prepared
        A = term = U.conj().T @ A @ U
        for order in (1, 2, 3):
            term = ((adjoints[:, None] @ term @ L[:, None]).sum(0) - loss @ term - term @ loss) * (step / order)
            A = A + term
        A = U.conj().T @ A @ U
        yield _ranges(A) / np.where(first > 0, first, np.inf)


def _starts(problem: Problem) -> list[StateLike]:
    """States that differ as much as is simple to arrange: the lowest and highest levels, and superpositions."""
    if problem.by_site:
        sites = Sites(site_dims(problem.eq) or ())
        makers = (lambda p: np.eye(p)[0], lambda p: np.eye(p)[-1], lambda p: np.ones(p) / p**0.5)
        return [sites.product([make(levels) for levels in sites.dims]) for make in makers]
    d = problem.eq.dim
    return [np.eye(1, d)[0], np.eye(1, d, d - 1)[0], np.ones(d) / d**0.5, (np.arange(d) == d // 3) * 1.0]


def sampled(problem: Problem, rerun: Rerun, start: float, length: float) -> tuple[np.ndarray, np.ndarray]:
    """The shares after half of `length` and after all of it, of shape (2, rows), and their errors.

    They come from trajectories out of a few states, so a quantity on which those all agree escapes them.
    """
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        runs = [curves_of(rerun(state, start + length * np.array([0, 0.5, 1]))) for state in _starts(problem)]
    separate = problem.observables.layout.separate
    means = np.array([separate(np.array([curve.mean for curve in curves])) for curves in runs])
    errors = np.array([separate(np.array([curve.error for curve in curves])) for curves in runs])
    ranges = np.asarray(problem.observables.ranges)[:, -1:]
    ranges = np.where(ranges > 0, ranges, np.inf)
    noise = 2**0.5 * np.sqrt((errors**2).mean(0))
    return (np.ptp(means, axis=0) / ranges).T[1:], (noise / ranges).T[1:]
