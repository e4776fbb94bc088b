"""The product of two complex matrices in each trajectory, each given as its real and imaginary parts.

A small product is a JAX primitive whose derivatives are products again. JAX's own reverse mode would store every row
and column separately and use a kernel for each, which makes the first `learn` on a qutrit a seventh slower.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..machine.platform import einsum
from ..transforms.primitives import fused

WRITTEN_OUT = 8
"""A sum of up to this many terms is written out, so that XLA fuses it into one loop."""

Parts = Sequence[Array]


def product(a: Parts, b: Parts) -> Parts:
    """Return the product of matrices of shapes (p, q, ...) and (q, r, ...). The further axes broadcast."""
    if a[0].shape[1] > WRITTEN_OUT:
        wide = jnp.concatenate([jnp.concatenate(row, axis=1) for row in ([a[0], -a[1]], [a[1], a[0]])])
        return jnp.split(einsum("ij...,jk...->ik...", wide, jnp.concatenate([*b])), 2)
    dtype = jnp.result_type(*a, *b)
    return _small.bind(*(part if part.dtype == dtype else jnp.asarray(part, dtype) for part in (*a, *b)))


def _written_out(a_re: Array, a_im: Array, b_re: Array, b_im: Array) -> list[Array]:
    terms = []
    for j in range(a_re.shape[1]):
        x, y, u, v = a_re[:, j, None], a_im[:, j, None], b_re[None, j], b_im[None, j]
        terms.append((x * u - y * v, x * v + y * u))
    return fused([reduce(add, parts) for parts in zip(*terms, strict=True)])


def _result_types(a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> list[Any]:
    further = np.broadcast_shapes(*(part.shape[2:] for part in (a_re, a_im, b_re, b_im)))
    return [a_re.update(shape=(a_re.shape[0], b_re.shape[1], *further), weak_type=False)] * 2


def _differentiate(primals: Parts, tangents: Sequence[Any]) -> tuple[Parts, Parts]:
    def changes(parts: Sequence[Any]) -> Parts | None:
        return None if all(type(part) is ad.Zero for part in parts) else list(map(ad.instantiate_zeros, parts))

    a, b = primals[:2], primals[2:]
    pairs = (changes(tangents[:2]), b), (a, changes(tangents[2:]))
    terms = [product(left, right) for left, right in pairs if left is not None and right is not None]
    return product(a, b), [reduce(add, parts) for parts in zip(*terms, strict=True)]


def _adjoint(a: Parts) -> Parts:
    return jnp.swapaxes(a[0], 0, 1), -jnp.swapaxes(a[1], 0, 1)


def _transpose(cotangents: Sequence[Any], *parts: Any) -> list[Array | None]:
    """Return the cotangents Ā = C̄B† or B̄ = A†C̄ of C = AB, summed over the axes along which the factor was shared."""
    pull = list(map(ad.instantiate_zeros, cotangents))
    a, b = parts[:2], parts[2:]
    by_first = any(map(ad.is_undefined_primal, a))
    pulled = product(pull, _adjoint(b)) if by_first else product(_adjoint(a), pull)

    def for_part(value: Array, part: Any) -> Array | None:
        if not ad.is_undefined_primal(part):
            return None
        shared = [axis for axis, size in enumerate(part.aval.shape) if size != value.shape[axis]]
        return value.sum(shared, keepdims=True) if shared else value

    return list(map(for_part, [*pulled, *pulled], parts))


def _batched(parts: Parts, axes: Sequence[int | None]) -> tuple[Parts, list[int]]:
    """Apply the product under `vmap`. The batch axis becomes the first axis after those of the matrix."""
    moved = [
        jnp.expand_dims(p, 2) if axis is None else jnp.moveaxis(p, axis, 2) for p, axis in zip(parts, axes, strict=True)
    ]
    return product(jnp.broadcast_arrays(*moved[:2]), jnp.broadcast_arrays(*moved[2:])), [2, 2]


_small = Primitive("ro_jax_product")
_small.multiple_results = True
_small.def_impl(_written_out)
_small.def_abstract_eval(_result_types)
ad.primitive_jvps[_small] = _differentiate
ad.primitive_transposes[_small] = _transpose
batching.primitive_batchers[_small] = _batched
mlir.register_lowering(_small, mlir.lower_fun(_written_out))
