"""An operator held as a full matrix."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._numerics.arrays.reim import ReIm
from .._numerics.types import AnyArray
from .base import Operator


class Dense(Operator):
    matrix: Inexact[AnyArray, "rows columns"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def apply(self, x: ReIm) -> ReIm:
        return self.matrix @ x

    def adjoint(self) -> "Dense":
        return Dense(self.matrix.conj().T)

    def blockwise(self, x: ReIm) -> ReIm:
        m, d, n = x.shape
        wide = jnp.reshape(self.matrix, (m, d, d)).swapaxes(0, 1).reshape(d, m * d)
        return wide @ x.reshape(m * d, n)

    def dense(self) -> Array:
        return jnp.asarray(self.matrix)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def row_sums(self) -> Array:
        return jnp.abs(self.matrix).sum(1)
