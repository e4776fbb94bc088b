"""Users' functions in a form that compiled code cannot get wrong.

`jit` knows a Python function by its identity, so it would reuse stale code after a global or a captured value has
changed. A function is therefore traced afresh in every call of a solver. What is left is a program, which is known
by what it computes, and the arrays that it captured, which become arguments.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from ..transforms.tracing import is_traced
from ..types import AnyArray

Value = TypeVar("Value")

_evaluate = jax.core.eval_jaxpr  # pyright: ignore[reportAttributeAccessIssue]
_LIBRARIES = tuple(f" at {folder}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[2]))


_depth = ContextVar("depth", default=0)


def _contents(array: object) -> Hashable:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    numbers = np.asarray(jax.random.key_data(array) if is_key else array)  # pyright: ignore[reportArgumentType]
    return numbers.dtype.str, numbers.shape, hashlib.sha256(numbers.tobytes()).digest()


def _described(part: Any) -> Hashable:
    """Return a hashable description of any part of a jaxpr. An opaque part, such as a callback, equals only itself."""
    if is_traced(part):
        return object()
    if isinstance(part, tuple | list):
        return tuple(map(_described, part))
    if isinstance(part, np.ndarray | jax.Array):
        return _contents(part)
    if hasattr(part, "eqns"):
        # An inner `jit` keeps the arrays that it captured to itself.
        return _instructions(getattr(part, "jaxpr", part)), _described(getattr(part, "consts", ()))
    # A rule for a derivative is wrapped anew in each trace. Those of JAX and of this package capture nothing.
    source = getattr(getattr(part, "debug_info", None), "func_src_info", "")
    if any(library in source for library in _LIBRARIES):
        return source
    try:
        hash(part)
    except TypeError:
        return object()
    return part


def _rule_of(jaxpr: Jaxpr, step: JaxprEqn) -> Hashable:
    """Return a description of a step's custom derivative rule from `defjvps`, or None if it has none.

    `defjvps` wraps a user's rules in a function of JAX's that hides them, so they are traced. A rule calls its own
    function again, and following that for two levels covers the second derivative too.
    """
    source = getattr(getattr(step.params.get("jvp_jaxpr_fun"), "debug_info", None), "func_src_info", "")
    if "custom_derivatives.py" not in source or _depth.get() == 2:
        return None

    def derivative(*arguments: Array) -> object:
        # What the function captures comes first, and has no derivative.
        fixed, moving = arguments[: step.params["num_consts"]], arguments[step.params["num_consts"] :]
        return eqx.filter_jvp(
            lambda *values: evaluated(jaxpr, step, (*fixed, *values)),
            moving,
            tuple(x if eqx.is_inexact_array(x) else None for x in moving),
        )

    token = _depth.set(_depth.get() + 1)
    try:
        examples = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in step.invars]  # pyright: ignore[reportAttributeAccessIssue]
        return _described(jax.make_jaxpr(derivative)(*examples))
    finally:
        _depth.reset(token)


def _instructions(jaxpr: Jaxpr) -> Hashable:
    """Return a hashable description of a jaxpr, with its variables numbered in order of appearance."""
    numbers: dict[object, int] = {}

    def named(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return _contents(variable.val), variable.aval
        return numbers.setdefault(variable, len(numbers)), variable.aval

    inputs = tuple(map(named, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            step.primitive,
            *map(named, [*step.invars, *step.outvars]),
            _described(sorted(step.params.items())),
            _rule_of(jaxpr, step),
        )
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(named, jaxpr.outvars))


class Program:
    """A jaxpr that equals any other with the same instructions."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _instructions(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Staged(eqx.Module):
    """A function of one argument that returns one array, as it stood when it was traced."""

    program: Program = eqx.field(static=True)
    captured: tuple[AnyArray, ...]

    @staticmethod
    def of(function: Callable[[Any], Array], example: object) -> "Staged":
        # JAX would reuse its first trace of a function that it has seen, so it gets a new lambda.
        closed = jax.make_jaxpr(lambda argument: function(argument))(example)
        # JAX keeps its single-precision copy of a NumPy array while that copy is alive, and would not see the
        # array change in place. So that copy is not kept.
        captured = tuple(np.array(array) if isinstance(array, np.ndarray) else array for array in closed.consts)
        jaxpr = closed.jaxpr
        return Staged(Program(_part_of(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)), captured)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]

    def inputs(self, argument: object) -> list[Any]:
        expected = self.program.jaxpr.invars[-1].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
        return [*self.captured, jnp.asarray(argument, expected) if jnp.issubdtype(expected, jnp.floating) else argument]

    def __call__(self, argument: object) -> Array:
        (value,) = _evaluate(self.program.jaxpr, (), *self.inputs(argument))
        return value


def _part_of(whole: Jaxpr, inputs: Sequence[Any], outputs: Sequence[Any], steps: Sequence[JaxprEqn]) -> Jaxpr:
    return Jaxpr((), inputs, outputs, steps, whole.effects, whole.debug_info.with_unknown_names())


def evaluated(whole: Jaxpr, step: JaxprEqn, arguments: Sequence[object]) -> list[Array]:
    """Evaluate one step of a program on the arguments, and return its results."""
    values = {
        variable: value for variable, value in zip(step.invars, arguments, strict=True) if isinstance(variable, Var)
    }
    return _evaluate(_part_of(whole, list(values), step.outvars, [step]), (), *values.values())


def inner_programs(step: JaxprEqn) -> list[Jaxpr]:
    parts = jax.tree.leaves(list(step.params.values()))
    return [getattr(part, "jaxpr", part) for part in parts if hasattr(part, "eqns")]


def inner_steps(step: JaxprEqn) -> list[JaxprEqn]:
    """Return the steps of the programs that are nested in this step, at any depth."""
    return [each for program in inner_programs(step) for inner in program.eqns for each in (inner, *inner_steps(inner))]


def interpreted(
    program: Jaxpr,
    inputs: Sequence[Value],
    run: Callable[[Jaxpr, JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any], Value],
) -> list[Value]:
    """Evaluate the program with `run` in place of each step, also inside `jit`, and return its outputs.

    `constant` converts an array to the kind of value that `run` takes.
    """
    known = dict(zip([*program.constvars, *program.invars], inputs, strict=True))

    def read(variable: Any) -> Value:
        return constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for step in program.eqns:
        arguments = list(map(read, step.invars))
        if step.primitive.name == "jit":
            arguments = [*map(constant, step.params["jaxpr"].consts), *arguments]
            results = interpreted(inner_programs(step)[0], arguments, run, constant)
        else:
            results = run(program, step, arguments)
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, program.outvars))


@dataclasses.dataclass(frozen=True)
class Stamp:
    """A static argument that forces recompilation when a function that is not staged computes something new."""

    program: Hashable = None
    captures_tracer: bool = False

    @staticmethod
    def of(function: Callable[..., object], *examples: object) -> "Stamp":
        """Trace the function and return its stamp. Arrays in its fields are left out, since they are arguments."""
        arrays, rest = eqx.partition(function, eqx.is_array)
        closed = jax.make_jaxpr(lambda arrays, *args: eqx.combine(arrays, rest)(*args))(arrays, *examples)
        return Stamp(_described(closed), is_traced(closed.consts))
