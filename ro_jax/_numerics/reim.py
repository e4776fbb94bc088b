"""Complex arrays held as two real arrays, which XLA vectorises far better than its complex type."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .platform import on_accelerator
from .precision import complex_dtype
from .types import AnyArray, Scalar

_TINY = 9


def einsum(spec: str, *operands: AnyArray) -> Array:
    """`jnp.einsum` at full precision: by default a GPU rounds the factors to ten bits."""
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """At full precision. On an accelerator a product is a kernel of its own, so a tiny one is written as a sum."""
    if on_accelerator() and a.ndim == b.ndim == 2 and max(a.shape) <= _TINY and a.shape[1] == len(b):
        return (jnp.asarray(a)[:, :, None] * b).sum(1)
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


class ReIm(NamedTuple):
    """re + i·im. A batch of kets has shape (d, n), with the trajectories last."""

    re: Array
    im: Array

    @staticmethod
    def of(z: Scalar) -> "ReIm":
        z = jnp.asarray(z, complex_dtype())
        return ReIm(z.real, z.imag)

    @staticmethod
    def concatenate(parts: Sequence["ReIm"]) -> "ReIm":
        return ReIm(jnp.concatenate([p.re for p in parts]), jnp.concatenate([p.im for p in parts]))

    @staticmethod
    def stack(parts: Sequence["ReIm"]) -> "ReIm":
        return ReIm(jnp.stack([p.re for p in parts]), jnp.stack([p.im for p in parts]))

    def pick(self, index: object) -> "ReIm":
        """What `array[index]` is for an array."""
        return ReIm(self.re[index], self.im[index])

    def reshape(self, *shape: int) -> "ReIm":
        return ReIm(self.re.reshape(shape), self.im.reshape(shape))

    def join(self) -> Array:
        return jax.lax.complex(self.re, self.im)

    def map(self, function: Callable[[Array], Array]) -> "ReIm":
        return ReIm(function(self.re), function(self.im))

    def plus(self, other: "ReIm") -> "ReIm":
        return ReIm(self.re + other.re, self.im + other.im)

    def minus(self, other: "ReIm") -> "ReIm":
        return ReIm(self.re - other.re, self.im - other.im)

    def times(self, factor: "Scalar | ReIm") -> "ReIm":
        if not isinstance(factor, ReIm):
            if not jnp.iscomplexobj(factor):
                return ReIm(self.re * factor, self.im * factor)
            factor = ReIm.of(factor)
        return ReIm(self.re * factor.re - self.im * factor.im, self.re * factor.im + self.im * factor.re)

    def conj(self) -> "ReIm":
        return ReIm(self.re, -self.im)

    def sum(self, axis: int) -> "ReIm":
        return self.map(lambda part: total(part, axis))

    def dot(self, other: "ReIm") -> "ReIm":
        """⟨self|other⟩ for each trajectory."""
        return self.conj().times(other).sum(-2)

    def squared_norm(self) -> Array:
        return total(self.re**2 + self.im**2, -2)


def total(x: Array, axis: int) -> Array:
    """A sum over any axis but the last. XLA's own is slow on a CPU, so short ones are written out
    and long ones are, there, products with a row of ones.
    """
    axis %= x.ndim
    if x.shape[axis] <= 4:
        first, *rest = jnp.unstack(x, axis=axis)
        return sum(rest, first)
    if on_accelerator():
        return x.sum(axis)
    before = x.shape[:axis]
    after = x.shape[axis + 1 :]
    if after == (1,):
        return matmul(x[..., 0], jnp.ones(x.shape[axis], x.dtype))[..., None]
    ones = jnp.ones((*before, 1, x.shape[axis]), x.dtype)
    return matmul(ones, x.reshape(*before, x.shape[axis], -1)).reshape(*before, *after)
