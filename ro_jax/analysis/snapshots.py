"""An equation as dense NumPy matrices at many times, for the analyses that run on the host."""

import numpy as np

from .._checks import as_count
from .._numerics.transforms.tracing import nodes_of, padded
from ..equation.master import MasterEquation, check_equation
from ..equation.types import StateLike, TimesLike
from ..errors import not_finite
from ..planning.plan import Plan, make_plan, source_of_nan
from ..planning.problem import prepare
from ..planning.scanning.scanned import Scanned
from ..planning.tabulation import at_times
from ..planning.views import Matrices

MAX_ANALYSIS_DIMENSION = 64
"""The analyses work with d² × d² matrices on the host."""
_BLOCK = 64
"""Times are taken in blocks of one length, so that one compilation serves all."""


def analysis_plan(eq: MasterEquation, state: StateLike | None, ts: TimesLike, name: str) -> Plan:
    check_equation(eq)
    as_count(eq.dim, f"the dimension, for {name},", 2, MAX_ANALYSIS_DIMENSION)
    plan = make_plan(prepare(eq, np.eye(eq.dim)[0] if state is None else state, ts, whole=True))
    plan.check_concrete(name)
    return plan


def channels_at(plan: Plan, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Jump operators (times, m, d, d) and rate matrices (times, m, m)."""
    blocks = []
    for first in range(0, len(times), _BLOCK):
        block = padded(times[first : first + _BLOCK], _BLOCK)
        blocks.append(Matrices.of(at_times(plan.problem, block), block, 1.0)[1:3])
    jumps, rates = (np.concatenate(parts)[: len(times)] for parts in zip(*blocks, strict=True))
    rates = rates if rates.ndim == 3 else np.real(rates)[:, :, None] * np.eye(rates.shape[1])
    if not (finite := np.isfinite(rates).all((1, 2)) & np.isfinite(jumps).all((1, 2, 3))).all():
        when = float(times[np.argmin(finite)])
        raise not_finite(source_of_nan(plan.problem.eq, when), when)
    return jumps, rates


def feature_times(plan: Plan, most: int) -> np.ndarray:
    """The edges, a time between each two, and up to `most` where a scan has found a function to change quickly."""
    edges = np.clip(plan.edges, plan.ts[0], plan.ts[-1])
    found = np.sort(np.concatenate([[], *(f.features.probes for f in nodes_of(plan.problem.eq, Scanned))]))
    return np.concatenate([edges, (edges[1:] + edges[:-1]) / 2, found[:: max(-(-len(found) // most), 1)]])
