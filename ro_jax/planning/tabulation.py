"""The conversion of a scanned problem into one that compiled code can take.

Functions of time become arrays wherever that is possible and small, so that a new function needs no
new compilation, and a NumPy function no call back to the host.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._numerics import xp
from .._numerics.transforms.tracing import map_nodes, nodes_of, padded, power_of_two
from .._numerics.types import AnyArray
from ..equation.in_time.functions import BLOCK, Host, Table, TimeFunction, Traceable, UserFunction
from ..equation.master import without_labels
from ..execution.grid import Grid
from .problem import Problem
from .scanning.scanned import Averaged, Scanned

_MAX_TABLE_STEPS = 2**22
"""Beyond this many steps, making a table would take longer than averaging within the steps."""
_TRACED_TABLE_ENTRIES = 2**21
"""The limit is 32 MB, since a function that JAX can trace may just as well be evaluated in the step."""
_HOST_TABLE_ENTRIES = 2**25
"""The limit is half a gigabyte, since a function on the host cannot be compiled into the step."""


def for_compiled_code(problem: Problem, convert: Callable[[Scanned], TimeFunction]) -> Problem:
    """Return the problem with each scanned function converted, and any that remain code traced as they now stand."""
    eq = map_nodes(convert, without_labels(problem.eq), Scanned)
    eq, observables = map_nodes(Traceable.staged, (eq, problem.observables), Traceable)
    return problem.with_settings(eq=eq).replace(observables=observables)


def fits_in_table(f: Scanned, rows: int) -> bool:
    limit = _HOST_TABLE_ENTRIES if isinstance(f.function, Host) else _TRACED_TABLE_ENTRIES
    return rows * f.function.size <= (limit // 4 if f.traced else limit)


def source_of(f: Scanned, problem: Problem) -> UserFunction | None:
    """Return the user's function if Φ may evaluate the equation at arbitrary times, and otherwise None."""
    return f.function if problem.stepper.calls_user_code else None


def at_times(problem: Problem, times: AnyArray) -> Problem:
    """Return the problem with each function tabulated at `times`, unless its table would be too large."""

    def convert(f: Scanned) -> TimeFunction:
        return Table(f.sample(times)) if fits_in_table(f, len(times)) else f.in_compiled_code()

    return for_compiled_code(problem, convert)


def over_steps(problem: Problem, runs: Sequence[np.ndarray] | None, rows: int = 1) -> Problem:
    """Return the problem with each function replaced by its average over each step.

    Each of the `runs` is an array of step boundaries, and gets `rows` rows of the table. With `runs=None`, and for a
    function too large to tabulate, each step computes its own average.
    """

    def convert(f: Scanned) -> TimeFunction:
        if runs is None or not fits_in_table(f, rows * len(runs)):
            return Averaged(f.in_compiled_code(), source_of(f, problem), f.shape, f.squared)
        # One length for all short tables saves compilations.
        length = max(rows, BLOCK) if len(runs) == 1 and f.function.size <= 64 else rows
        tables = [padded(f.averages(boundaries), length) for boundaries in runs]
        return Table(xp.concatenate(tables), source_of(f, problem))

    problem = for_compiled_code(problem, convert)
    return problem.replace(stepper=problem.stepper.suited_to_rates())


def on_grid(problem: Problem, grid: Grid) -> Problem:
    """Return the problem with each function averaged over the steps of the grid."""
    if grid.is_abstract or grid.steps > _MAX_TABLE_STEPS:
        return over_steps(problem, None)
    if not nodes_of(problem.eq, Scanned):
        return over_steps(problem, [])
    boundaries = grid.boundaries()
    return over_steps(problem, [boundaries], power_of_two(len(boundaries) - 1))
