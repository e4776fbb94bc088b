"""The loop around one of Diffrax's solvers, for a solution without derivatives.

`diffeqsolve` checks its arguments by calls back to the host, and JAX keeps no such program between processes. It also
has the number of save times compiled in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.precision import epsilon
from .._numerics.tracing import select, with_row
from .._numerics.types import Index, Scalar, Tree


class Integrator(NamedTuple):
    """Diffrax's objects, the first step, and the most steps."""

    term: Any
    solver: Any
    controller: Any
    first_step: float
    most: int


class _State(NamedTuple):
    """The next step is to go from `start` to `end`. The last accepted one went from `left` to `reached`."""

    y: PyTree
    start: Array
    end: Array
    left: Array
    reached: Array
    dense: dict[str, PyTree]
    of_solver: PyTree
    of_controller: PyTree
    made_jump: Array
    steps: Array
    is_fine: Array


def solve(
    integrator: Integrator, y: PyTree, times: Array, count: Index, save: Callable[[Scalar, PyTree], Tree]
) -> tuple[Tree, Array, Array]:
    """`save(t, y)` at the first `count` of the times, the time that was reached, and whether that is the last."""
    import diffrax

    term, solver, controller, first_step, most = integrator
    first = times[0]
    last = times[-1]
    order = solver.error_order(term)

    def step(now: _State) -> _State:
        y, error, dense, of_solver, _ = solver.step(term, now.start, now.end, now.y, None, now.of_solver, now.made_jump)
        # A step that overflows is to be tried again, shorter.
        error = jax.tree.map(lambda part: jnp.where(jnp.isnan(part), jnp.inf, part), error)
        is_kept, start, end, made_jump, of_controller, result = controller.adapt_step_size(
            now.start, now.end, now.y, y, None, error, order, now.of_controller
        )
        # No sliver is left for a last step, which would be refused as too short.
        end = jnp.where(is_kept & (end > last - 100 * epsilon()), last, jnp.minimum(end, last))
        new = y, now.start, now.end, of_solver, made_jump
        y, left, reached, of_solver, made_jump = select(
            is_kept, new, (now.y, now.left, now.reached, now.of_solver, now.made_jump)
        )
        is_fine = (result == diffrax.RESULTS.successful) & (now.steps < most)
        return _State(y, start, end, left, reached, dense, of_solver, of_controller, made_jump, now.steps + 1, is_fine)

    def to_save(s: Array, carry: tuple[_State, Tree]) -> tuple[_State, Tree]:
        t = times[s]
        now = jax.lax.while_loop(lambda now: (now.reached < t) & (now.start < last) & now.is_fine, step, carry[0])
        between = solver.interpolation_cls(t0=now.left, t1=now.reached, **now.dense).evaluate(t)
        row = save(t, select(t < now.reached, between, now.y))
        return now, jax.tree.map(lambda rows, row: with_row(rows, row, s), carry[1], row)

    end, of_controller = controller.init(
        term, first, last, y, jnp.asarray(first_step, first.dtype), None, solver.func, order
    )
    end = jnp.minimum(end, last)
    of_solver = solver.init(term, first, end, y, None)
    stages = jax.tree.map(lambda part: jnp.zeros((solver.tableau.num_stages, *part.shape), part.dtype), y)
    dense = {"y0": y, "y1": y, "k": stages}
    start = _State(
        y, first, end, first, first, dense, of_solver, of_controller, jnp.array(False), jnp.int32(0), jnp.array(True)
    )
    table = jax.tree.map(lambda row: jnp.zeros((len(times), *row.shape), row.dtype), jax.eval_shape(save, first, y))
    final, table = jax.lax.fori_loop(0, count, to_save, (start, table))
    return table, final.reached, (final.start >= last) | (final.reached >= last)
