"""Complex arrays held as two real arrays, which XLA vectorises far better than its complex type."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..machine.platform import matmul, total
from ..machine.precision import complex_dtype
from ..types import AnyArray, Scalar
from .product import product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ReIm:
    """The array re + i·im, with n trajectories on the last axis: kets have the shape (d, n), and matrices (p, q, n).

    Arithmetic and indexing work as for an array. `A @ x` applies a plain matrix to the first axis of x, and `a @ b`
    is the product of two matrices in each trajectory. Unpacking gives the two parts: `re, im = z`.
    """

    re: Array
    im: Array

    # NumPy then leaves `array * z` and `array @ z` to this class.
    __array_ufunc__ = None

    @staticmethod
    def of(z: Scalar | complex) -> "ReIm":
        z = jnp.asarray(z, complex_dtype())
        return ReIm(z.real, z.imag)

    @staticmethod
    def concatenate(parts: Sequence["ReIm"]) -> "ReIm":
        return ReIm(jnp.concatenate([p.re for p in parts]), jnp.concatenate([p.im for p in parts]))

    @staticmethod
    def stack(parts: Sequence["ReIm"]) -> "ReIm":
        return ReIm(jnp.stack([p.re for p in parts]), jnp.stack([p.im for p in parts]))

    @staticmethod
    def added(terms: Iterable["ReIm"]) -> "ReIm":
        return functools.reduce(operator.add, terms)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.re.shape

    def __iter__(self) -> Iterator[Array]:
        return iter((self.re, self.im))

    def __getitem__(self, index: object) -> "ReIm":
        return ReIm(self.re[index], self.im[index])

    def __add__(self, other: "ReIm") -> "ReIm":
        return ReIm(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "ReIm") -> "ReIm":
        return ReIm(self.re - other.re, self.im - other.im)

    def __mul__(self, factor: "Scalar | complex | ReIm") -> "ReIm":
        if not isinstance(factor, ReIm):
            if not jnp.iscomplexobj(factor):
                return ReIm(self.re * factor, self.im * factor)
            factor = ReIm.of(factor)
        return ReIm(self.re * factor.re - self.im * factor.im, self.re * factor.im + self.im * factor.re)

    __rmul__ = __mul__

    def __matmul__(self, other: "ReIm") -> "ReIm":
        """Multiply the matrices in each trajectory. A factor whose last axis has length 1 is shared by all."""
        return ReIm(*product((self.re, self.im), (other.re, other.im)))

    def __rmatmul__(self, matrix: AnyArray) -> "ReIm":
        a = jnp.asarray(matrix)
        if not jnp.iscomplexobj(a):
            return self.map(lambda part: matmul(a, part))
        # One real product of twice the size is faster than four.
        both = matmul(jnp.block([[a.real, -a.imag], [a.imag, a.real]]), jnp.concatenate([*self]))
        return ReIm(*jnp.split(both, 2))

    def map(self, function: Callable[[Array], Array]) -> "ReIm":
        return ReIm(function(self.re), function(self.im))

    def reshape(self, *shape: int) -> "ReIm":
        return self.map(lambda part: part.reshape(shape))

    def swapaxes(self, first: int, second: int) -> "ReIm":
        return self.map(lambda part: part.swapaxes(first, second))

    def sum(self, axis: int) -> "ReIm":
        return self.map(lambda part: total(part, axis))

    def join(self) -> Array:
        return jax.lax.complex(self.re, self.im)

    def conj(self) -> "ReIm":
        return ReIm(self.re, -self.im)

    def dag(self) -> "ReIm":
        return self.swapaxes(0, 1).conj()

    def dot(self, other: "ReIm") -> "ReIm":
        """Return ⟨self|other⟩ for each trajectory."""
        return (self.conj() * other).sum(-2)

    def squared(self) -> Array:
        """Return |z|² for each entry."""
        return self.re**2 + self.im**2

    def squared_norm(self) -> Array:
        return total(self.squared(), -2)
