"""Arrays of a standard size, so that one compiled program serves a problem after its times or observables change.

The loops still stop at the true numbers, which needs a branch. So this is for a CPU, and not for derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.machine.platform import matmul, total
from .._numerics.transforms.tracing import map_nodes, padded, power_of_two
from .._numerics.types import AnyArray, Tree
from ..equation.in_time.functions import Table, TimePoint
from ..equation.in_time.sampled import Sampled
from ..equation.master import is_constant
from ..equation.observables import FEW_ROWS, Layout, Observables
from ..execution.grid import Grid
from ..operators.states import States
from .problem import Problem

_TIMES = 512
"""A plot seldom has more save times than this, and the sums take only a microsecond for each."""
_DENSE_DIMENSION = 64
"""Up to this dimension, measuring with a dense matrix costs less than a fifth of a step."""
_TABLE_ENTRIES = 64
"""An array with more entries than this at each save time, such as ρ, is not worth padding."""


class DenseObservables(Observables):
    """Observables as a fixed number of real matrices, of which those from `count` on are zero.

    Row i is x·Mᵢx, where x is the real part of a ket stacked above its imaginary part.
    """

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

    def measure_on(self, states: States, save: TimePoint, count: int) -> Float[Array, "rows n"]:
        x = jnp.concatenate([*states.kets()])

        def measured(i: Array, rows: Array) -> Array:
            return rows.at[i].set(total(x * matmul(self.matrices[i], x), 0))

        return jax.lax.fori_loop(0, self.count, measured, jnp.zeros((self.rows, x.shape[1]), x.dtype))


def times_for(problem: Problem, entries: int) -> int:
    """Return the number of save times to pad to, if an array with this many `entries` is kept at each."""
    count = len(problem.ts)
    return count if entries > _TABLE_ENTRIES else max(power_of_two(count), _TIMES)


def padded_problem(problem: Problem, times: int) -> Problem:
    """Return the problem padded to `times` save times, with `DenseObservables` where the problem is small enough."""
    observables = problem.observables
    is_small = problem.eq.dim <= _DENSE_DIMENSION and problem.stepper.bond is None and observables.rows <= FEW_ROWS
    if is_small and is_constant(observables) and observables.are_linear:
        problem = problem.replace(observables=DenseObservables.of(observables, problem.eq.dim))
    return with_times(problem, times)


def with_times(problem: Problem, times: int) -> Problem:
    """Return the problem with its last save time repeated to make `times` of them, and with unlabelled observables."""

    def longer(table: Table) -> Table:
        return Table(padded(table.values, times)) if table.values[0].size <= _TABLE_ENTRIES else table

    observables = map_nodes(longer, problem.observables, Table)
    return problem.replace(ts=padded(problem.ts, times), observables=observables.without_labels())


def padded_grid(grid: Grid, by_interval: Tree, times: int) -> tuple[Grid, Tree]:
    """Return the grid and the arrays `by_interval` at standard sizes, with room for as many edges as save times."""
    intervals = max(power_of_two(len(grid.knots)), 2 * _TIMES)
    knots, widths, firsts, by_interval = jax.tree.map(
        lambda part: padded(part, intervals), (grid.knots, grid.widths, grid.firsts, by_interval)
    )
    used = np.asarray(len(grid.saves), np.int32)
    return Grid(knots, widths, firsts, padded(grid.saves, times), used=used), by_interval
