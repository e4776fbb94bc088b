"""A finer search of a function that may hide a pulse between the times of its scan.

Each gap between two of those times is searched for the time at which the function is furthest from the chord across the
gap. Only that time is added to the scan, whose cost therefore stays as it was.
"""

import contextlib
import dataclasses
import math
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float, PyTree

from ..._numerics import xp
from ..._numerics.machine.compiling import Compiled
from ..._numerics.transforms.tracing import concrete, frozen, is_traced, known, nodes_of
from ..._numerics.types import AnyArray, Scalar
from ..._numerics.user_code.programs import evaluated, inner_steps, interpreted
from ...equation.in_time.derived import Derivation, Derived
from ...equation.in_time.functions import Traceable, TracedParts, Transparent, UserFunction
from .panels import Sketch

_PASSES = 85
"""The number of times that are tried in each gap. With `SCAN_POINTS` gaps, they are under 1e-6 of the run apart."""
_ORDER = (1 + np.arange(_PASSES) * 52 % _PASSES) / (_PASSES + 1)
"""The position in the gap for each pass. The stride is near the golden section, so a partial search is even too."""
_MOST_ENTRIES = 2**28
"""The most matrix entries that are evaluated over all passes. Up to d = 16, this allows every pass."""
_MOST_CALLS = 5e6, 5e7
"""The Python calls that one search may make: about a second's worth for a function that is seen to vary, and ten
seconds' for one that seems constant. Unlike a limit on time, this gives the same result on a busy machine.
"""
_COMPARISONS = ("lt", "le", "gt", "ge", "sign")
_UFUNCS = (np.less, np.less_equal, np.greater, np.greater_equal, np.sign, np.heaviside)


class Look(NamedTuple):
    """The times that the finer search adds to a scan."""

    times: AnyArray
    unseen: Scalar = 0.0
    """The longest pulse that may have been missed, as a fraction of the run, or 0 if no warning is needed."""


def is_opaque(function: UserFunction) -> bool:
    """Return whether the function runs a user's code, and not just a table or a bath's algebra."""
    inner = function.function
    return not (isinstance(function, Derived) or isinstance(inner, Transparent) or nodes_of(inner, Derivation))


class _Compared(Exception):
    pass


class _Watched(np.lib.mixins.NDArrayOperatorsMixin, float):  # pyright: ignore[reportIncompatibleMethodOverride]
    """A time that raises `_Compared` when it, or a result of arithmetic on it, is compared with something."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: object, **options: object) -> object:
        if ufunc in _UFUNCS:
            raise _Compared
        result = ufunc(*(float(x) if isinstance(x, float) else x for x in operands))
        return _Watched(result) if isinstance(result, float) else result


def _compares_time(function: UserFunction, t: Scalar) -> bool:
    if isinstance(function, Traceable):
        steps = function.as_program().program.jaxpr.eqns
        return any(inner.primitive.name in _COMPARISONS for step in steps for inner in (step, *inner_steps(step)))
    try:
        function.function(_Watched(t))
    except Exception as error:  # Any other fault shows again in the scan, or is that of the stand-in.
        return isinstance(error, _Compared)
    return False


def _has_factor_zero(function: UserFunction) -> bool:
    """Return whether time enters only through products with zero, as in a pulse at the start of its optimisation."""
    if not isinstance(function, Traceable):
        return False

    def run(program: Jaxpr, step: JaxprEqn, values: list[np.ndarray | None]) -> list[np.ndarray | None]:
        """Evaluate one step where its result is known. None stands for a value that may depend on time."""
        if all(value is not None for value in values):
            with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
                return list(map(np.asarray, evaluated(program, step, values)))
        factors = {"mul": values, "dot_general": values, "div": values[:1]}.get(step.primitive.name, [])
        is_zero = any(value is not None and not value.any() for value in factors)
        return [np.zeros(out.aval.shape, out.aval.dtype) if is_zero else None for out in step.outvars]  # pyright: ignore[reportAttributeAccessIssue]

    def number(array: Any) -> np.ndarray | None:
        return known(array) if jnp.issubdtype(jnp.result_type(array), np.number) else None

    staged = function.as_program()
    return interpreted(staged.program.jaxpr, [*map(number, staged.captured), None], run, number)[0] is not None


def _looks_pulsed(values: Float[AnyArray, "times c"]) -> AnyArray:
    """Return whether the values are flat for a tenth of the run, or have a feature that the scan hardly resolves."""
    rests = (xp.diff(values, axis=0) == 0).all(1).mean() > 0.1
    return rests | (abs(xp.diff(values, 2, axis=0)).max() > 0.01 * xp.ptp(values, axis=0).max())


def _calls_per_value(function: UserFunction, times: AnyArray) -> float:
    """Return the number of Python calls that one value of the function takes, as a measure of its cost."""
    times = times[:: max(len(times) // min(function.block, 512), 1)]
    calls, debugger = [], sys.gettrace()
    sys.settrace(lambda *_: calls.append(None))
    try:
        function.sample(times)
    finally:
        sys.settrace(debugger)
    return len(calls) / len(times)


def _one_pass(sketch: Sketch, bounds: AnyArray, values: AnyArray, x: Scalar, best: PyTree) -> PyTree:
    """Try the position x in each gap. Return the times furthest from the chords so far, and their distances."""
    times = bounds[:-1] + x * xp.diff(bounds)
    away = xp.nan_to_num(abs(sketch(times) - values[:-1] - x * xp.diff(values, axis=0)).max(1), posinf=0)
    return xp.where(away > best[1], times, best[0]), xp.maximum(away, best[1])


@Compiled
def _in_compiled_code(sketch: Sketch, bounds: AnyArray, values: AnyArray, passes: AnyArray) -> tuple[Array, Array]:
    def one(i: Array, best: PyTree) -> PyTree:
        return _one_pass(sketch, bounds, values, jnp.asarray(_ORDER)[i], best)

    return jax.lax.fori_loop(0, passes, one, ((bounds[1:] + bounds[:-1]) / 2, 0 * bounds[1:]))


def closer_look(function: UserFunction, ts: AnyArray, even: AnyArray, values: Float[AnyArray, "times c"]) -> Look:
    """Search the gaps between the `even` times for pulses, and return the times to add to the scan.

    `values` are those of the function's sketch at the `even` times, and must be finite.
    """
    is_wanted = _looks_pulsed(values) | _compares_time(function, even[len(even) // 3])
    if not is_traced(is_wanted) and not is_wanted:
        return Look(np.zeros(0))
    bounds = xp.concatenate([ts[:1], even, ts[-1:]])
    is_constant = (values == values[0]).all()
    if not is_traced(is_constant) and is_constant and _has_factor_zero(function):
        return Look(np.zeros(0))
    values = xp.concatenate([values[:1], values, values[-1:]])
    passes = min(_PASSES, _MOST_ENTRIES // (function.size * len(even)))
    if isinstance(function, Traceable):
        sketch = Sketch(frozen(dataclasses.replace(function.staged(), traced=TracedParts())))
        with contextlib.nullcontext() if is_traced(sketch, bounds) else jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            times, away = concrete(_in_compiled_code(sketch, bounds, values, xp.asarray(passes * is_wanted, np.int32)))
    else:
        times, away = bounds[1:], 0 * bounds[1:]
        affordable = _MOST_CALLS[int(is_constant)] / (_calls_per_value(function, even) * len(even))
        passes = min(passes, math.ceil(affordable))
        for x in _ORDER[:passes]:
            times, away = _one_pass(Sketch(function), bounds, values, x, (times, away))
    is_blank = is_constant & ~away.any() & (~values.any() | (passes < _PASSES))
    # If some passes were left out, the gaps between the others are up to twice their mean.
    unseen = (1 if passes == _PASSES else 2) / ((passes + 1) * len(even))
    return Look(times if is_traced(times) else times[away > 0], xp.where(is_blank, unseen, 0))
