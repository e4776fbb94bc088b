"""Complex arrays held as two real arrays, which XLA vectorises far better than its complex type."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing import complex_dtype


def einsum(spec: str, *operands: Any) -> Array:
    """`jnp.einsum` at full precision: by default a GPU rounds the factors to ten bits."""
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(a: Any, b: Any) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


class Split(NamedTuple):
    """re + i·im. A batch of kets has shape (d, n), with the trajectories last."""

    re: Array
    im: Array

    @staticmethod
    def of(z: Any) -> "Split":
        z = jnp.asarray(z, complex_dtype())
        return Split(z.real, z.imag)

    @staticmethod
    def concatenate(parts: Sequence["Split"]) -> "Split":
        return Split(jnp.concatenate([p.re for p in parts]), jnp.concatenate([p.im for p in parts]))

    def join(self) -> Array:
        return jax.lax.complex(self.re, self.im)

    def map(self, function: Callable[[Array], Array]) -> "Split":
        return Split(function(self.re), function(self.im))

    def plus(self, other: "Split") -> "Split":
        return Split(self.re + other.re, self.im + other.im)

    def minus(self, other: "Split") -> "Split":
        return Split(self.re - other.re, self.im - other.im)

    def times(self, factor: Any) -> "Split":
        if not isinstance(factor, Split):
            if not jnp.iscomplexobj(factor):
                return Split(self.re * factor, self.im * factor)
            factor = Split.of(factor)
        return Split(self.re * factor.re - self.im * factor.im, self.re * factor.im + self.im * factor.re)

    def conj(self) -> "Split":
        return Split(self.re, -self.im)

    def sum(self, axis: int) -> "Split":
        return self.map(lambda part: total(part, axis))

    def dot(self, other: "Split") -> "Split":
        """⟨self|other⟩ for each trajectory."""
        return self.conj().times(other).sum(-2)

    def squared_norm(self) -> Array:
        return total(self.re**2 + self.im**2, -2)


def total(x: Array, axis: int) -> Array:
    """A sum over any axis but the last. XLA's own is slow on a CPU, so short ones are written out
    and long ones are products with a row of ones.
    """
    axis %= x.ndim
    if x.shape[axis] <= 4:
        first, *rest = jnp.unstack(x, axis=axis)
        return sum(rest, first)
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    if after == (1,):
        return matmul(x[..., 0], jnp.ones(x.shape[axis], x.dtype))[..., None]
    ones = jnp.ones((*before, 1, x.shape[axis]), x.dtype)
    return matmul(ones, x.reshape(*before, x.shape[axis], -1)).reshape(*before, *after)
