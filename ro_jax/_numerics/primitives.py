"""The package's two JAX primitives, and its only use of `jax.interpreters`. Check them on each JAX upgrade.

Public JAX can express neither. As a `custom_jvp`, `derivative_only` has an unbatched value with a
batched tangent under `vmap`, which JAX 0.12 cannot transpose; as x − stop_gradient(x) it computes
x where no derivative is taken. `fused` must treat tangents and cotangents as it treats values, and
lower differently on a CPU, which takes a transpose rule and a lowering rule.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .types import AnyArray, Tree

_derivative_only = Primitive("ro_jax_derivative_only")
_derivative_only.def_impl(jnp.zeros_like)
_derivative_only.def_abstract_eval(lambda shape: shape)
ad.primitive_jvps[_derivative_only] = lambda primals, tangents: (_derivative_only.bind(*primals), tangents[0])
batching.defvectorized(_derivative_only)
mlir.register_lowering(_derivative_only, mlir.lower_fun(jnp.zeros_like, multiple_results=False))


def derivative_only(x: AnyArray) -> Array:
    """Zero, with the derivative of `x`. It costs nothing where no derivative is taken."""
    return _derivative_only.bind(x)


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
    """The same pytree, with its arrays of the highest rank computed in one loop and stored.

    On a CPU, XLA gives every result a loop of its own and repeats in each the arithmetic that they
    share, which makes a qubit step several times slower. The one operation that it compiles into a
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


def stored(x: AnyArray) -> Array:
    """The same small array, computed once. On a CPU, XLA would look it up again inside every loop over
    trajectories that uses it, and then fail to vectorise that loop.
    """
    first, second = fused((x / 2, x / 2))
    return jnp.add(first, second)
