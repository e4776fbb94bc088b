"""Where a traced function of time switches from one formula to another, at a time that its arguments can move.

JAX gives a comparison no derivative, so it would miss what a moving jump adds to an integral.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Bool, Float

from ..arrays.irregular import irregular
from ..transforms.varying import as_invariant
from ..types import AnyArray, Scalar
from .programs import Staged, evaluated, inner_steps, interpreted

_BRANCH_OF = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "sign": lambda x: jnp.sign(x.real),
    "abs": lambda x: x.real > 0 if x.dtype.kind == "f" else 0,
    "rem": lambda a, b: jnp.trunc(a / b),
    "max": jnp.greater,
    "min": jnp.greater,
    "clamp": lambda low, x, high: 1.0 * (x > low) + (x > high),
    "atan2": lambda y, x: (y > 0) & (x < 0),
}
"""For each primitive with real values, a function that tells which branch of its formula applies.

Every step with integer or boolean results is a switch too.
"""
_CELLS = 4096
"""The run is searched in this many cells. Two switches within one cell are seen as one."""
_MOST_SWITCHES = 256
"""Compiled code needs a fixed number of switches. One undeclared switch among them is enough to raise the error."""
_HALVINGS = 48
"""This many bisections narrow a cell down to rounding error."""


def _is_discrete(step: JaxprEqn) -> bool:
    return any(not jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in step.outvars)  # pyright: ignore[reportAttributeAccessIssue]


def _hides_switch(step: JaxprEqn) -> bool:
    return any(_is_discrete(inner) or inner.primitive.name in _BRANCH_OF for inner in inner_steps(step))


def _signals(function: Staged, marked: Sequence[bool], t: Scalar) -> list[AnyArray]:
    """Return the branch taken at time t by each switch that depends on a marked array."""
    signals: list[Array] = []

    def run(program: Jaxpr, step: JaxprEqn, arguments: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        values = [value for value, _ in arguments]
        is_marked = any(mark for _, mark in arguments)
        results = evaluated(program, step, values)
        if is_marked and step.primitive.name in _BRANCH_OF:
            signals.append(_BRANCH_OF[step.primitive.name](*map(jnp.asarray, values)))
        elif is_marked and (_is_discrete(step) or _hides_switch(step)):
            signals.extend(results)
        return [(result, is_marked) for result in results]

    inputs = list(zip(function.inputs(t), [*marked, False], strict=True))
    interpreted(function.program.jaxpr, inputs, run, lambda array: (array, False))
    return [as_invariant(jnp.asarray(signal)) for signal in signals]


def has_switch(function: Staged, marked: Sequence[bool]) -> bool:
    """Return whether any switch depends on the captured arrays that are marked."""
    return bool(jax.eval_shape(lambda: _signals(function, marked, 0.0)))


def moving_switches(
    function: Staged, marked: Sequence[bool], first: Scalar, last: Scalar, margin: Scalar
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """Return candidate times, and a mask of those at which there is a switch that the marked arrays move.

    `margin` must exceed the rounding error of the times.
    """

    def change(function: Staged, early: Array, late: Array) -> Array:
        def mixed(t: Array) -> Array:
            flat = jnp.concatenate([1.0 * signal.ravel() for signal in _signals(function, marked, t)])
            return jnp.nan_to_num(flat) * (2 + irregular(len(flat)))

        def gap(pair: tuple[Array, Array]) -> Array:
            before, after = map(mixed, pair)
            # A switch inside a loop shows only in the loop's results, whose smooth change is far below this threshold.
            return jnp.where(abs(after - before) > 1e-3 * (abs(after) + abs(before)), abs(after - before), 0).sum()

        return jax.lax.map(gap, (early, late), batch_size=_MOST_SWITCHES)

    def halve(_: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        early, late = cell
        middle = (early + late) / 2
        is_earlier = change(function, early, middle) >= change(function, middle, late)
        return jnp.where(is_earlier, early, middle), jnp.where(is_earlier, middle, late)

    bounds = jnp.linspace(first + 2 * margin, last - 2 * margin, _CELLS + 1)
    cells = jax.lax.top_k(change(function, bounds[:-1], bounds[1:]), _MOST_SWITCHES)[1]
    times = jax.lax.fori_loop(0, _HALVINGS, halve, (bounds[cells], bounds[cells + 1]))[0]

    # A switch at a fixed time is still there however much the arrays change.
    def changed(array: AnyArray) -> AnyArray:
        generic = 0.5 + 0.2 * irregular(*array.shape)
        return (array + generic * (abs(array) + 1 + last - first)).astype(array.dtype)

    captured = tuple(changed(array) if mark else array for array, mark in zip(function.captured, marked, strict=True))
    here, there = (change(f, times - margin, times + margin) for f in (function, Staged(function.program, captured)))
    return times, (here > 0) & (there == 0)
