"""Arrays of a standard size, so that one compiled program serves a problem after its times or observables change.

The loops still stop at the true numbers, which needs a branch. So this is for a CPU, and not for derivatives.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.machine.platform import matmul, total
from .._numerics.transforms.tracing import map_nodes, padded, power_of_two
from .._numerics.types import AnyArray, Tree
from ..equation.in_time.functions import Moment, Table
from ..equation.in_time.sampled import Sampled
from ..equation.master import is_constant
from ..equation.observables import FEW_ROWS, Layout, Observables
from ..operators.states import States
from .grid import Grid
from .problem import Problem

_TIMES = 512
"""A plot seldom has more, and the sums of so many save times take a microsecond each."""
_DENSE_DIMENSION = 64
"""Up to here, measuring with a dense matrix costs less than a fifth of a step."""
_TABLE_ENTRIES = 64
"""A larger array for each save time, such as ρ, is not worth padding."""


class DenseObservables(Observables):
    """Row i is x·Mᵢx, where x is the real part of a ket above its imaginary part. Those from `count` on are zero."""

    matrices: Float[AnyArray, "rows 2d 2d"]
    count: Int[AnyArray, ""]

    @staticmethod
    def of(observables: Observables, dim: int) -> "DenseObservables":
        operators = observables.operators
        A = np.zeros((0, dim, dim)) if operators is None else Sampled(np.zeros(1)).matrices(operators)
        A = A.reshape(-1, dim, dim)
        # Im⟨A⟩ = Re⟨−iA⟩.
        A = A if observables.layout.real else np.concatenate([A, -1j * A])
        matrices = np.zeros((FEW_ROWS, 2 * dim, 2 * dim))
        re, im = np.real(A), np.imag(A)
        matrices[: len(A)] = np.block([[re, -im], [im, re]])
        rows = np.zeros((FEW_ROWS, 0))
        return DenseObservables(None, rows, rows, Layout(None, ()), matrices, np.asarray(len(A), np.int32))

    def measure_on(self, states: States, save: Moment, count: int) -> Float[Array, "rows n"]:
        x = jnp.concatenate([*states.kets()])

        def measured(i: Array, rows: Array) -> Array:
            return rows.at[i].set(total(x * matmul(self.matrices[i], x), 0))

        return jax.lax.fori_loop(0, self.count, measured, jnp.zeros((self.rows, x.shape[1]), x.dtype))


def times_for(problem: Problem, entries: int) -> int:
    """The number of save times to pad to, if an array of so many `entries` is kept at each."""
    count = len(problem.ts)
    return count if entries > _TABLE_ENTRIES else max(power_of_two(count), _TIMES)


def padded_problem(problem: Problem, times: int) -> Problem:
    """With the last save time repeated up to `times`."""
    observables = problem.observables
    is_small = problem.eq.dim <= _DENSE_DIMENSION and problem.method.bond is None and observables.rows <= FEW_ROWS
    if is_small and is_constant(observables) and observables.are_linear:
        problem = problem.replace(observables=DenseObservables.of(observables, problem.eq.dim))
    return with_times(problem, times)


def with_times(problem: Problem, times: int) -> Problem:
    """Compiled code needs no names, and of the ranges only their number."""

    def longer(table: Table) -> Table:
        return Table(padded(table.values, times)) if table.values[0].size <= _TABLE_ENTRIES else table

    observables = map_nodes(longer, problem.observables, Table)
    rows = np.zeros((observables.rows, 0))
    observables = dataclasses.replace(
        observables, ranges=rows, grains=rows, layout=Layout(None, observables.layout.hermitian)
    )
    return problem.replace(ts=padded(problem.ts, times), observables=observables)


def padded_grid(grid: Grid, by_interval: Tree, times: int) -> tuple[Grid, Tree]:
    """There is room for as many edges as save times."""
    intervals = max(power_of_two(len(grid.knots)), 2 * _TIMES)
    knots, widths, firsts, by_interval = jax.tree.map(
        lambda part: padded(part, intervals), (grid.knots, grid.widths, grid.firsts, by_interval)
    )
    used = np.asarray(len(grid.saves), np.int32)
    return Grid(knots, widths, firsts, padded(grid.saves, times), used=used), by_interval
