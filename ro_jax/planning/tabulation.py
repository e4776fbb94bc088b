"""Turns a scanned problem into one that compiled code can take.

Functions of time become arrays wherever that is possible and small, so that a new function needs no
new compilation, and a NumPy function no call back to the host.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.precision import real_dtype
from .._numerics.programs import Staged, Stamp
from .._numerics.tracing import (
    is_traced,
    map_nodes,
    namespace,
    nodes_of,
    padded,
    power_of_two,
    when_known,
)
from .._numerics.types import AnyArray
from ..equation.functions import BLOCK, Constant, Host, Table, TimeFunction, Traceable, UserFunction
from ..equation.master import map_rates, without_labels
from ..errors import warn
from ..phi.zero import Zero
from .grid import Grid
from .problem import Problem
from .scanning.scanned import Averaged, Scanned

_MAX_TABLE_STEPS = 2**22
_TRACED_TABLE_ENTRIES = 2**21
_HOST_TABLE_ENTRIES = 2**25


def _staged(f: Traceable) -> Traceable:
    return dataclasses.replace(f, function=Staged.of(f, jax.ShapeDtypeStruct((), real_dtype())))


def for_compiled_code(problem: Problem, convert: Callable[[Scanned], TimeFunction]) -> Problem:
    """With each scanned function converted, and those that are left as code traced as they now stand."""
    eq = map_nodes(convert, without_labels(problem.eq), Scanned)
    eq, observables = map_nodes(_staged, (eq, problem.observables), Traceable)
    return problem.replace(eq=eq, observables=observables)


def fits_in_table(f: Scanned, rows: int) -> bool:
    limit = _HOST_TABLE_ENTRIES if isinstance(f.function, Host) else _TRACED_TABLE_ENTRIES
    return rows * f.function.size <= (limit // 4 if f.traced else limit)


def source_of(f: Scanned, problem: Problem) -> UserFunction | None:
    """The function itself, for a Φ that may ask the equation about any time."""
    return f.function if problem.phi.runs_user_code() else None


def at_times(problem: Problem, times: AnyArray) -> Problem:
    """With a row of values for each of `times`."""

    def convert(f: Scanned) -> TimeFunction:
        return Table(f.sample(times)) if fits_in_table(f, len(times)) else f.in_compiled_code()

    return for_compiled_code(problem.replace(phi=Zero(), stamp=Stamp()), convert)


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
        return Table(namespace(tables).concatenate(tables), source_of(f, problem))

    return for_compiled_code(problem, convert)


def on_grid(problem: Problem, grid: Grid) -> Problem:
    if is_traced(grid) or grid.steps > _MAX_TABLE_STEPS:
        return over_steps(problem, None)
    if not nodes_of(problem.eq, Scanned):
        return over_steps(problem, [])
    boundaries = grid.boundaries()
    return over_steps(problem, [boundaries], power_of_two(len(boundaries) - 1))


def watch_zero_rates(problem: Problem) -> Problem:
    """Warn if a derivative is taken with respect to a rate that is zero throughout."""

    def check(zero: AnyArray) -> None:
        if np.any(zero):
            warn(
                "a derivative is taken with respect to a rate that is exactly zero. No trajectory makes that "
                "jump, so the derivative misses its part. Start from a small non-zero rate."
            )

    @jax.custom_jvp
    def watched(values: AnyArray) -> AnyArray:
        return values

    @watched.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        when_known(check, jnp.all(primals[0] == 0))
        return primals[0], tangents[0]

    def watch(f: TimeFunction) -> TimeFunction:
        if not is_traced(f) or not isinstance(f, Constant | Table):
            return f
        return Constant(watched(f.value)) if isinstance(f, Constant) else Table(watched(f.values), f.source)

    return problem.replace(eq=map_rates(watch, problem.eq))
