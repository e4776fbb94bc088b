"""An equation as dense NumPy matrices at many times, for the analyses that run on the host."""

from typing import Any

import numpy as np

from .._checks import as_count
from ..equation.master import MasterEquation, check_equation
from ..errors import not_finite
from ..solvers.plan import make_plan
from ..solvers.probes import Matrices
from ..solvers.problem import Problem, prepare, tabulate
from ..solvers.screening import source_of_nan

MAX_ANALYSIS_DIMENSION = 64
_BLOCK = 64


def checked_problem(eq: MasterEquation, state: Any, ts: Any, name: str) -> Problem:
    check_equation(eq)
    as_count(eq.dim, f"the dimension, for {name},", 2, MAX_ANALYSIS_DIMENSION)
    problem = prepare(eq, np.eye(eq.dim)[0] if state is None else state, ts, None, None)
    if make_plan(problem, True).traced:
        raise TypeError(f"`{name}` cannot go under `jit`, `vmap` or `grad`")
    return problem


def channels_at(problem: Problem, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Jump operators (times, m, d, d) and rate matrices (times, m, m)."""
    blocks = []
    for first in range(0, len(times), _BLOCK):
        block = times[np.minimum(np.arange(first, first + _BLOCK), len(times) - 1)]
        table = tabulate(problem, block)
        blocks.append(Matrices.of(table.eq, block, 1.0, table.stamp)[1:3])
    jumps, rates = (np.concatenate(parts)[: len(times)] for parts in zip(*blocks, strict=True))
    rates = rates if rates.ndim == 3 else np.real(rates)[:, :, None] * np.eye(rates.shape[1])
    if not (finite := np.isfinite(rates).all((1, 2)) & np.isfinite(jumps).all((1, 2, 3))).all():
        time = float(times[np.argmin(finite)])
        raise not_finite(source_of_nan(problem.eq, time), time)
    return jumps, rates
