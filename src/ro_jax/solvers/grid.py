"""The steps of a run: even within each interval between save times and edges."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import frozen, is_traced, namespace
from ..equation.functions import TABLE_ROWS, named_functions
from ..equation.master import edges_of
from .problem import Problem, tabulate

MAX_STEPS = 10**9
MAX_ABSTRACT_STEPS = 2**14
_MAX_TABLE_ROWS = 2**22


def search(ordered: Any, value: Any, side: str = "left") -> Array:
    return jnp.searchsorted(ordered, value, side, method="compare_all" if len(ordered) <= 512 else "scan_unrolled")


class Grid(eqx.Module):
    """Interval j runs from `knots[j]`, in steps of `widths[j]`, numbered from `firsts[j]`.

    Save time s is reached after `saves[s]` steps.
    """

    knots: Any
    widths: Any
    firsts: Any
    saves: Any

    @property
    def steps(self) -> Any:
        return self.saves[-1]

    def locate(self, i: Any) -> tuple[Any, Any]:
        """The midpoint and length of step i."""
        traced = is_traced(self, i)
        j = (search(self.firsts, i, "right") if traced else np.searchsorted(self.firsts, i, "right")) - 1
        return self.knots[j] + (i - self.firsts[j] + 0.5) * self.widths[j], self.widths[j]

    def width_at(self, times: Any) -> Any:
        xp = namespace(self, times)
        return xp.asarray(self.widths)[xp.clip(xp.searchsorted(self.knots, times, "right") - 1, 0, None)]


def knots_of(ts: Any, edges: Any) -> Any:
    xp = namespace(ts, edges)
    return xp.sort(xp.concatenate([ts, xp.clip(edges, ts[0], ts[-1])]))


def concrete(value: Any) -> Any:
    """NumPy if the value is known, so that what follows from it is known too."""
    value = frozen(value)
    return value if is_traced(value) else np.asarray(value, float)


def make_grid(problem: Problem, dt: Any) -> Grid:
    ts, dt = problem.ts, concrete(dt)
    edges = edges_of(problem.eq)
    if is_traced(edges):
        edges = concrete(edges)
    knots = knots_of(ts, edges)
    xp = namespace(knots, dt)
    lengths = xp.diff(knots, append=knots[-1:])
    # The slack keeps rounding in `ts` from adding a step.
    counts = xp.where(lengths > 0, xp.maximum(xp.ceil(lengths / dt - 1e-3), 1), 0)
    if xp is np and not counts.sum() <= MAX_STEPS:
        raise ValueError(
            f"the run would need {counts.sum():.3g} steps of dt = {dt:.3g}, and the limit is {MAX_STEPS:.0e}. "
            "Use a larger `dt`, a shorter `ts`, or a rotating frame."
        )
    counts = xp.minimum(counts, MAX_STEPS / (1 if xp is np else len(knots))).astype(np.int32)
    firsts = (xp.cumsum(counts) - counts).astype(np.int32)
    return Grid(knots, lengths / xp.maximum(counts, 1), firsts, firsts[xp.searchsorted(knots, ts)])


def on_grid(problem: Problem, grid: Grid) -> Problem:
    """The problem with its coefficients tabulated at the midpoints of the steps."""
    if is_traced(grid) or grid.steps > _MAX_TABLE_ROWS:
        return tabulate(problem, None)
    steps = max(int(grid.steps), 1)
    rows = 1 << (steps - 1).bit_length()
    largest = max([1, *(int(np.prod(f.shape)) for f in named_functions(problem.eq))])
    return tabulate(problem, grid.locate(np.arange(steps))[0], max(rows, TABLE_ROWS if largest <= 64 else 1))
