"""Two devices that let XLA's CPU compiler turn a qubit step into a few vectorised loops."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def _as_reduction(*arrays: Array) -> Any:
    if len(arrays) == 1 or any(array.shape != arrays[0].shape for array in arrays):
        return arrays
    zeros, padding = [np.zeros((), array.dtype) for array in arrays], [(1, 0, 0)] + [(0, 0, 0)] * arrays[0].ndim
    padded = [jax.lax.pad(array[None], zero, padding) for array, zero in zip(arrays, zeros, strict=True)]
    return jax.lax.reduce(padded, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (0,))


def _on_nonzero(values: Any) -> list[Any]:
    present = [value for value in values if type(value) is not ad.Zero]
    results = iter(_together.bind(*present) if present else ())
    return [value if type(value) is ad.Zero else next(results) for value in values]


# The identity, as a primitive of its own so that tangents and cotangents get the same treatment.
_together = Primitive("ro_jax_together")
_together.multiple_results = True
_together.def_impl(lambda *arrays: list(arrays))
_together.def_abstract_eval(lambda *shapes: list(shapes))
ad.primitive_jvps[_together] = lambda primals, tangents: (_together.bind(*primals), _on_nonzero(tangents))
ad.primitive_transposes[_together] = lambda cotangents, *inputs: [
    cotangent if ad.is_undefined_primal(x) else None
    for cotangent, x in zip(_on_nonzero(cotangents), inputs, strict=True)
]
batching.primitive_batchers[_together] = lambda arrays, axes: (_together.bind(*arrays), axes)
mlir.register_lowering(_together, lambda context, *arrays: arrays)
mlir.register_lowering(_together, mlir.lower_fun(_as_reduction), platform="cpu")


def together(tree: Any) -> Any:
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
    for i, leaf in zip(chosen, _together.bind(*(leaves[i] for i in chosen)), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(structure, leaves)


@jax.custom_jvp
def inverse_root(x: Array) -> Array:
    """1/√x to rounding, for x > 0. On a CPU it is Newton's method from a guess read off the exponent bits,
    because XLA keeps square roots and divisions out of the loops that `together` makes.
    """
    if jax.default_backend() != "cpu":
        return jax.lax.rsqrt(x)
    guess, rounds = (np.int64(0x5FE6EB50C7B537A9), 4) if x.dtype == np.float64 else (np.int32(0x5F375A86), 3)
    bits = jax.lax.shift_right_logical(jax.lax.bitcast_convert_type(x, guess.dtype), guess.dtype.type(1))
    y, half = jax.lax.bitcast_convert_type(guess - bits, x.dtype), x / 2
    for _ in range(rounds):
        y = y * (1.5 - half * y * y)
    return y


inverse_root.defjvps(lambda tangent, y, x: -0.5 * y**3 * tangent)
