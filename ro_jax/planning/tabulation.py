"""Turns a scanned problem into one that compiled code can take.

Functions of time become arrays wherever that is possible and small, so that a new function needs no
new compilation, and a NumPy function no call back to the host.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._numerics import xp
from .._numerics.transforms.tracing import map_nodes, nodes_of, padded, power_of_two
from .._numerics.types import AnyArray
from .._numerics.user_code.programs import Stamp
from ..equation.in_time.functions import BLOCK, Host, Table, TimeFunction, Traceable, UserFunction
from ..equation.master import without_labels
from ..phi.unraveling import Unraveling
from ..phi.zero import Zero
from .bras import with_bra
from .grid import Grid
from .problem import Problem
from .scanning.scanned import Averaged, Scanned

_MAX_TABLE_STEPS = 2**22
"""Beyond this, making a table would take longer than averaging within the steps."""
_TRACED_TABLE_ENTRIES = 2**21
"""32 MB. A function that JAX can trace is as well evaluated in the step."""
_HOST_TABLE_ENTRIES = 2**25
"""Half a gigabyte. A function on the host has no such way out."""


def for_compiled_code(problem: Problem, convert: Callable[[Scanned], TimeFunction]) -> Problem:
    """With each scanned function converted, and those that are left as code traced as they now stand."""
    eq = map_nodes(convert, without_labels(problem.eq), Scanned)
    eq, observables = map_nodes(Traceable.staged, (eq, problem.observables), Traceable)
    return problem.replace(eq=eq, observables=observables)


def fits_in_table(f: Scanned, rows: int) -> bool:
    limit = _HOST_TABLE_ENTRIES if isinstance(f.function, Host) else _TRACED_TABLE_ENTRIES
    return rows * f.function.size <= (limit // 4 if f.traced else limit)


def source_of(f: Scanned, problem: Problem) -> UserFunction | None:
    """The function itself, for a Φ that may ask the equation about any time."""
    return f.function if problem.unraveling.runs_user_code else None


def at_times(problem: Problem, times: AnyArray) -> Problem:
    """With a row of values for each of `times`."""

    def convert(f: Scanned) -> TimeFunction:
        return Table(f.sample(times)) if fits_in_table(f, len(times)) else f.in_compiled_code()

    return for_compiled_code(problem.replace(unraveling=Unraveling(Zero()), stamp=Stamp()), convert)


def over_steps(problem: Problem, runs: Sequence[np.ndarray] | None, rows: int = 1) -> Problem:
    """With each function averaged over each step. A run is the boundaries of its steps, and gets `rows` rows.

    With `runs=None`, and for a function too large to tabulate, the steps do the averaging as they go.
    """

    def convert(f: Scanned) -> TimeFunction:
        if runs is None or not fits_in_table(f, rows * len(runs)):
            return Averaged(f.in_compiled_code(), source_of(f, problem), f.shape, f.squared)
        # One length for all short tables saves compilations.
        length = max(rows, BLOCK) if len(runs) == 1 and f.function.size <= 64 else rows
        tables = [padded(f.averages(boundaries), length) for boundaries in runs]
        return Table(xp.concatenate(tables), source_of(f, problem))

    problem = for_compiled_code(problem, convert)
    unraveling, method = with_bra(problem.eq, problem.unraveling, problem.method)
    return problem.replace(unraveling=unraveling, method=method)


def on_grid(problem: Problem, grid: Grid) -> Problem:
    if grid.is_abstract or grid.steps > _MAX_TABLE_STEPS:
        return over_steps(problem, None)
    if not nodes_of(problem.eq, Scanned):
        return over_steps(problem, [])
    boundaries = grid.boundaries()
    return over_steps(problem, [boundaries], power_of_two(len(boundaries) - 1))
