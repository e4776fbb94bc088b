"""Running inside `jax.shard_map`, which tracks in each array's type the axes along which it varies.

A loop must keep those types, and a library's loop whose counter starts at zero does not. So a solver's inputs are
all made to vary, and are then typed as if none did. Nothing inside talks to another device, so nothing there needs
the types. The results get them back.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from ..types import AnyArray, Tree
from ..user_code.programs import Staged, evaluated, inner_programs, inner_steps, interpreted
from .primitives import retyped
from .refusals import not_differentiable
from .tracing import is_traced

_SHARED_IN_LOOP = (
    "inside `shard_map`, a loop in a function mixes values that devices share with values of their own. Before you "
    'use the shared ones, cast them with `jax.lax.pcast(value, axis, to="varying")`.'
)


def varying_axes(*trees: object) -> frozenset[str]:
    leaves = (leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def as_varying(x: AnyArray, axes: frozenset[str]) -> AnyArray:
    """Return the same array on each device, typed as varying along `axes`. Derivatives are not summed over devices."""
    return x if varying_axes(x) == axes else retyped(x, axes)


def as_invariant(x: AnyArray) -> AnyArray:
    return as_varying(x, frozenset())


def entering(x: AnyArray, axes: frozenset[str]) -> AnyArray:
    """Return an input, cast to vary along all `axes` and then typed as invariant.

    The derivative with respect to an input that devices share is the sum over the devices, which `pcast` ensures.
    """
    missing = tuple(sorted(axes - varying_axes(x)))
    return as_invariant(jax.lax.pcast(x, missing, to="varying") if missing else x)


def staged_entering(function: Staged, axes: frozenset[str]) -> Staged:
    """Return the staged function with `entering` applied to its captured arrays, and with its own casts removed.

    Each of those casts would wait for the other devices, inside a solver's loop.
    """

    def run(program: Jaxpr, step: JaxprEqn, arguments: list[Any]) -> list[Any]:
        if step.primitive.name == "pvary":
            return arguments
        if inner_programs(step):
            casts = any(inner.primitive.name == "pvary" for inner in inner_steps(step))
            arguments = [
                as_traced(value, variable.aval, casts) for value, variable in zip(arguments, step.invars, strict=True)
            ]
        return list(map(as_invariant, evaluated(program, step, arguments)))

    def as_traced(value: Any, kind: Any, casts: bool) -> AnyArray:
        own = kind.manual_axis_type.varying
        is_summed = casts and own != axes and jnp.issubdtype(kind.dtype, jnp.inexact)
        return as_varying(not_differentiable(value, _SHARED_IN_LOOP) if is_summed else value, own)

    captured: list[Any] = [entering(array, axes) if is_traced(array) else array for array in function.captured]
    program = function.program.jaxpr
    example: Any = program.invars[-1].aval
    return Staged.of(
        lambda argument: interpreted(program, [*captured, argument], run, lambda array: array)[0],
        jax.ShapeDtypeStruct(example.shape, example.dtype),
    )


def leaving(tree: Tree, axes: frozenset[str]) -> Tree:
    """Return a solver's results, typed as varying along `axes` again."""
    return jax.tree.map(lambda leaf: as_varying(leaf, axes) if is_traced(leaf) else leaf, tree) if axes else tree
