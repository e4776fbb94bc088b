"""A function with a fast loop for each mode of first derivative, and a slow one for higher derivatives.

JAX lets a function have its own rule for forward mode or for reverse mode, but not both. Here the forward rule
returns a primitive that stands for the derivative as a linear map, and that knows its own transpose.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .tracing import frozen

Arrays: TypeAlias = list[Array]
Map: TypeAlias = Callable[[Arrays, Sequence[Array | None]], Arrays]
"""It takes the arrays that the linear map depends on, and those in which it is linear. None stands for zero."""
Function: TypeAlias = Callable[[PyTree], tuple[PyTree, PyTree]]
"""It returns its differentiable values, and auxiliary results that have no derivative."""


class _Direction(NamedTuple):
    """A linear map or its transpose, in a fast form and in one that can be differentiated again."""

    quick: Map
    general: Map
    results: tuple[jax.ShapeDtypeStruct, ...]

    def batched(self, size: int, axes: Sequence[int | None]) -> "_Direction":
        quick, general = (jax.vmap(function, (list(axes), 0)) for function in self[:2])
        return _Direction(quick, general, tuple(jax.ShapeDtypeStruct((size, *r.shape), r.dtype) for r in self.results))


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """The derivative as a linear map, whose first `fixed` arguments are the arrays that it depends on.

    Of the other arguments only the `given` ones are not zero, and of the results only the `wanted` ones are returned.
    That saves a loop from carrying unused arrays.
    """

    fixed: int
    forward: _Direction
    backward: _Direction
    given: tuple[bool, ...]
    wanted: tuple[bool, ...]

    def __call__(self, *arrays: Array) -> Arrays:
        return _linear.bind(*arrays, linear=self)

    def by(self, way: Map, arrays: Sequence[Array]) -> Arrays:
        return list(compress(way(list(arrays[: self.fixed]), _spread(arrays[self.fixed :], self.given)), self.wanted))


def _spread(values: Sequence[Any], places: Sequence[bool]) -> list[Any]:
    """Return a list with the values at the `places` that are true, and None at the others."""
    remaining = iter(values)
    return [next(remaining) if place else None for place in places]


def _evaluate(*arrays: Array, linear: _Linear) -> Arrays:
    return linear.by(linear.forward.quick, arrays)


def _result_types(*_: object, linear: _Linear) -> list[Any]:
    return [jax.core.ShapedArray(r.shape, r.dtype) for r in compress(linear.forward.results, linear.wanted)]  # pyright: ignore[reportAttributeAccessIssue]


def _differentiate(primals: Arrays, tangents: Sequence[Any], linear: _Linear) -> tuple[Arrays, Arrays]:
    changes = [None if type(tangent) is ad.Zero else tangent for tangent in tangents]
    return _jvp(lambda arrays: linear.by(linear.forward.general, arrays), list(primals), changes)


def _transpose(cotangents: Sequence[Any], *arrays: Any, linear: _Linear) -> list[Array | None]:
    present = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    if not any(present):
        return [None] * len(arrays)
    given = tuple(map(bool, _spread(present, linear.wanted)))
    transposed = _Linear(linear.fixed, linear.backward, linear.forward, given, linear.given)
    results = transposed(*arrays[: linear.fixed], *compress(cotangents, present))
    pairs = zip(results, arrays[linear.fixed :], strict=True)
    return [None] * linear.fixed + [result if ad.is_undefined_primal(x) else None for result, x in pairs]


def _batch(arrays: Arrays, axes: Sequence[int | None], linear: _Linear) -> tuple[Arrays, list[int]]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    count = linear.fixed
    pairs = zip(arrays[count:], axes[count:], strict=True)
    stacks = [jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    forward, backward = (direction.batched(size, axes[:count]) for direction in (linear.forward, linear.backward))
    results = dataclasses.replace(linear, forward=forward, backward=backward)(*arrays[:count], *stacks)
    return results, [0] * len(results)


_linear = Primitive("ro_jax_linear")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_result_types)
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate))


def _split(tree: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Return two pytrees: the leaves that have a tangent, and the rest."""
    return eqx.partition(tree, jax.tree.map(lambda _, tangent: tangent is not None, tree, tangents))


def _jvp(function: Callable[[PyTree], PyTree], tree: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    moving, rest = _split(tree, tangents)
    return jax.jvp(
        lambda moving: function(eqx.combine(moving, rest)),
        (moving,),
        (jax.tree.structure(moving).unflatten(jax.tree.leaves(tangents)),),
    )


def _shapes(tree: PyTree) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree))


class _Derivative(NamedTuple):
    """The Jacobian-vector products (`push`) and vector-Jacobian products (`pull`) of a function.

    `unpack` returns the inputs that vary, the other inputs, and the derivative as reverse mode has recorded it.
    """

    unpack: Callable[[Arrays], tuple[PyTree, PyTree, Callable[[PyTree], PyTree]]]
    forward: Function
    general: Function

    def push(self, fixed: Arrays, changes: Sequence[Array | None], way: Function | None = None) -> Arrays:
        moving, rest, _ = self.unpack(fixed)
        tangents = jax.tree.structure(moving).unflatten(changes)
        return jax.tree.leaves(_jvp(lambda m: (way or self.general)(eqx.combine(m, rest))[0], moving, tangents)[1])

    def push_quickly(self, fixed: Arrays, changes: Sequence[Array | None]) -> Arrays:
        return self.push(fixed, changes, self.forward)

    def pull(self, fixed: Arrays, cotangents: Sequence[Array | None]) -> Arrays:
        moving, rest, _ = self.unpack(fixed)
        pull = jax.vjp(lambda m: _where_given(self.general(eqx.combine(m, rest))[0], cotangents), moving)[1]
        return jax.tree.leaves(pull(jax.tree.leaves(cotangents)))

    def pull_quickly(self, fixed: Arrays, cotangents: Sequence[Array | None]) -> Arrays:
        moving, _, taped = self.unpack(fixed)
        pull = jax.linear_transpose(lambda changes: _where_given(taped(changes), cotangents), moving)
        return jax.tree.leaves(pull(jax.tree.leaves(cotangents)))


def _where_given(values: PyTree, cotangents: Sequence[Array | None]) -> Arrays:
    return list(compress(jax.tree.leaves(values), (cotangent is not None for cotangent in cotangents)))


def two_ways(plain: Function, forward: Function, reverse: Function, general: Function) -> Function:
    """Return one function from four equal ones: for no derivative, for a first one in each mode, and for any order.

    Only those that are needed are traced, except that `reverse` gives the values for both modes.
    """

    @eqx.filter_custom_jvp
    def with_values(inputs: PyTree, values: PyTree) -> PyTree:
        return values

    @with_values.def_jvp
    def _(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return _jvp(lambda inputs: general(inputs)[0], primals[0], tangents[0])

    function = eqx.filter_custom_jvp(plain)

    @function.def_jvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        (inputs,), (changes,) = primals, tangents
        moving, rest = _split(inputs, changes)
        values, taped, other = jax.linearize(
            lambda m: reverse(eqx.combine(m, frozen(rest))), frozen(moving), has_aux=True
        )
        arrays, static = eqx.partition((moving, rest, taped), eqx.is_array)
        fixed, layout = jax.tree.flatten(arrays)
        derivative = _Derivative(lambda fixed: eqx.combine(layout.unflatten(fixed), static), forward, general)
        onward = _Direction(derivative.push_quickly, derivative.push, _shapes(values))
        back = _Direction(derivative.pull_quickly, derivative.pull, _shapes(changes))
        linear = _Linear(len(fixed), onward, back, (True,) * len(back.results), (True,) * len(onward.results))
        results = jax.tree.structure(values).unflatten(linear(*fixed, *jax.tree.leaves(changes)))
        return (with_values(inputs, values), other), (results, jax.tree.map(lambda _: None, other))

    return function
