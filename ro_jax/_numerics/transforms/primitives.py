"""The package's JAX primitives. This, `product.py` and `two_ways.py` use `jax.interpreters`: check them on an upgrade.

Public JAX can express none of them. As a `custom_jvp`, `derivative_only` has an unbatched value with a
batched tangent under `vmap`, which JAX 0.12 cannot transpose; as x − stop_gradient(x) it computes
x where no derivative is taken. The others each need a transpose rule of their own, and `fused` lowers
differently on a CPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..types import AnyArray, Scalar, Tree
from .refusals import DerivativeError, unless

_SECOND_DERIVATIVE = (
    "second derivatives cannot be taken through trajectories, nor by H in `from_baths`, nor under `jit` by the time "
    "in a function that is not written with `jax.numpy`. Use `ro.solve_master`, or finite differences of `jax.grad`."
)


def _elementwise(name: str, function: Callable[..., Array]) -> Primitive:
    """Return a new primitive that evaluates `function`, with a result shaped like its first argument."""
    primitive = Primitive(f"ro_jax_{name}")
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda shape, *_, **__: shape)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


def _first_derivative(primals: Sequence[Array], tangents: Sequence[Array], *, taken: bool) -> tuple[Array, Array]:
    if taken:
        raise DerivativeError(_SECOND_DERIVATIVE)
    return _derivative_only.bind(*primals, taken=True), tangents[0]


_derivative_only = _elementwise("derivative_only", lambda x, taken: jnp.zeros_like(x))
batching.defvectorized(_derivative_only)
ad.primitive_jvps[_derivative_only] = _first_derivative


def derivative_only(x: AnyArray) -> Array:
    """Return zero with the derivative of `x`. It costs nothing where no derivative is taken.

    It is used to attach first-order formulas, so taking its second derivative raises an error.
    """
    return _derivative_only.bind(x, taken=False)


def _poisoned(primals: Sequence[Array], tangents: Sequence[Array], message: str) -> tuple[Array, Array]:
    tangent = ad.instantiate_zeros(tangents[0])
    return _no_derivative.bind(*primals, message=message), _poison.bind(tangent, primals[1], message=message)


def _if_used(cotangent: Array, tangent: object, where: Array, message: str) -> list[Array | None]:
    """Transpose `_poison`, raising the error if a forbidden entry has a cotangent that is not zero."""
    if type(cotangent) is ad.Zero:
        return [None, None]
    return [unless((where & (cotangent != 0)).any(), message, jnp.zeros_like(cotangent)), None]


_no_derivative = _elementwise("no_derivative", lambda x, where, message: jnp.zeros_like(x))
_poison = _elementwise("poison", lambda x, where, message: jnp.where(where, jnp.nan, jnp.zeros_like(x)))
batching.defbroadcasting(_no_derivative)
batching.defbroadcasting(_poison)
ad.primitive_jvps[_no_derivative] = _poisoned
ad.primitive_jvps[_poison] = lambda primals, tangents, message: (_poison.bind(*primals, message=message),) * 2
ad.primitive_transposes[_poison] = _if_used


def no_derivative(shape: tuple[int, ...], by: Scalar, message: str, where: Scalar | bool = True) -> Array:
    """Return zeros whose derivative with respect to `by` is an error in reverse mode if used, and NaN in forward mode.

    Forward mode cannot raise an error, since it computes the tangent of an auxiliary output before discarding it.
    """
    return _no_derivative.bind(jnp.broadcast_to(by, shape), jnp.broadcast_to(where, shape), message=message)


def _with_axes(shape: Any, axes: frozenset[str]) -> Any:
    """Return the abstract value, typed as varying along `axes`. A constant has no mesh, and gets the current one."""
    if shape.sharding.mesh.empty:
        shape = shape.update(sharding=shape.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return shape.update(manual_axis_type=shape.manual_axis_type.update(varying=axes))


_retyped = Primitive("ro_jax_retyped")
_retyped.def_impl(lambda x, axes: x)
_retyped.def_abstract_eval(_with_axes)
ad.deflinear2(
    _retyped, lambda cotangent, x, axes: [retyped(ad.instantiate_zeros(cotangent), x.aval.manual_axis_type.varying)]
)
batching.defvectorized(_retyped)
mlir.register_lowering(_retyped, lambda context, x, axes: [x])


def retyped(x: AnyArray, axes: frozenset[str]) -> Array:
    """Return `x`, typed as varying along exactly these axes of a `shard_map`."""
    return _retyped.bind(x, axes=axes)


def _as_reduction(*arrays: Array) -> Sequence[Array]:
    if len(arrays) == 1 or any(array.shape != arrays[0].shape for array in arrays):
        return arrays
    zeros = [np.zeros((), array.dtype) for array in arrays]
    padding = [(1, 0, 0)] + [(0, 0, 0)] * arrays[0].ndim
    stacks = [jax.lax.pad(array[None], zero, padding) for array, zero in zip(arrays, zeros, strict=True)]
    return jax.lax.reduce(stacks, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (0,))


def _on_nonzero(values: Sequence[object]) -> list[object]:
    present = [value for value in values if type(value) is not ad.Zero]
    results = iter(_fused.bind(*present) if present else ())
    return [value if type(value) is ad.Zero else next(results) for value in values]


_fused = Primitive("ro_jax_fused")
_fused.multiple_results = True
_fused.def_impl(lambda *arrays: list(arrays))
_fused.def_abstract_eval(lambda *shapes: list(shapes))
ad.primitive_jvps[_fused] = lambda primals, tangents: (_fused.bind(*primals), _on_nonzero(tangents))
ad.primitive_transposes[_fused] = lambda cotangents, *inputs: [
    cotangent if ad.is_undefined_primal(x) else None
    for cotangent, x in zip(_on_nonzero(cotangents), inputs, strict=True)
]
batching.primitive_batchers[_fused] = lambda arrays, axes: (_fused.bind(*arrays), axes)
mlir.register_lowering(_fused, lambda context, *arrays: arrays)
mlir.register_lowering(_fused, mlir.lower_fun(_as_reduction), platform="cpu")


def fused(tree: Tree) -> Tree:
    """Return the same pytree, with its arrays of the highest rank computed in one loop and stored.

    On a CPU, XLA gives every result a loop of its own and repeats in each the arithmetic that they
    share, which makes a qubit step four times slower. The one operation that it compiles into a
    single loop with many results is a reduction, so this sums each array with a row of zeros.
    """
    leaves, structure = jax.tree.flatten(tree)
    largest = max(map(jnp.shape, leaves), key=len)
    chosen = [i for i, leaf in enumerate(leaves) if jnp.shape(leaf) == largest]
    if not largest:
        return tree
    for i, leaf in zip(chosen, _fused.bind(*(leaves[i] for i in chosen)), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(structure, leaves)


def computed_once(x: AnyArray) -> Array:
    """Return the same small array, and make XLA compute it only once.

    On a CPU, XLA would otherwise look it up again inside every loop over trajectories that uses it, and then fail to
    vectorise that loop, which doubles the time of some steps.
    """
    first, second = fused((x / 2, x / 2))
    return jnp.add(first, second)
