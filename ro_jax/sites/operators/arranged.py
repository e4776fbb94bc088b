"""Kets of many sites, arranged so that what acts on a few of them is one real matrix product."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, matmul
from ..._numerics.types import AnyArray
from ...operators.tensor import Dims, Support, size_on

_PART = -2
"""The axis of the real and the imaginary part."""
_LANE = -1


@dataclasses.dataclass(frozen=True)
class Arranged:
    """`axes` names the axes of `numbers` in their present order, and `sizes[name]` is the length of one.

    Each product moves the axes that it needs, and leaves them there. So it costs one copy, and not two.
    """

    numbers: Array
    axes: tuple[int, ...]
    sizes: tuple[int, ...]

    @staticmethod
    def of(psi: ReIm, dims: Dims) -> "Arranged":
        return Arranged(jnp.stack([*psi]), (_PART, *range(len(dims)), _LANE), (*dims, 2, psi.shape[-1]))

    @staticmethod
    def of_rows(rows: Float[Array, "n 2d"], dims: Dims) -> "Arranged":
        return Arranged(rows, (_LANE, *range(len(dims)), _PART), (*dims, 2, len(rows)))

    def rows(self) -> Float[Array, "n 2d"]:
        """A row for each ket."""
        return self._in_order((_LANE, *range(len(self.dims)), _PART)).numbers.reshape(self.sizes[_LANE], -1)

    @property
    def dims(self) -> Dims:
        return self.sizes[:_PART]

    def kets(self) -> ReIm:
        ordered = self._in_order((_PART, *range(len(self.dims)), _LANE))
        return ReIm(*ordered.numbers.reshape(2, -1, self.sizes[_LANE]))

    def _in_order(self, axes: Sequence[int]) -> "Arranged":
        # Axes that stay together count as one, since the time of a transposition grows with their number.
        runs: list[list[int]] = []
        for place in map(self.axes.index, axes):
            if runs and runs[-1][-1] == place - 1:
                runs[-1].append(place)
            else:
                runs.append([place])
        present = sorted(runs)
        shape = [math.prod(self.sizes[self.axes[place]] for place in run) for run in present]
        return Arranged(self.numbers.reshape(shape).transpose(*map(present.index, runs)), tuple(axes), self.sizes)

    def _without(self, *axes: int) -> list[int]:
        return [axis for axis in self.axes if axis not in axes]

    def times(self, matrix: Inexact[AnyArray, "p p"], support: Support) -> "Arranged":
        """The same matrix on every ket."""
        moved = self._in_order((*self._without(*support, _PART), *support, _PART))
        product = matmul(moved.numbers.reshape(-1, 2 * len(matrix)), _real_form(matrix))
        return dataclasses.replace(moved, numbers=product)

    def ending(self, support: Support) -> "Arranged":
        """For `state_with` and `each_times`, which then concern this support."""
        moved = self._in_order((_LANE, *self._without(*support, _PART, _LANE), *support, _PART))
        shape = self.sizes[_LANE], -1, 2 * size_on(self.sizes, support)
        return dataclasses.replace(moved, numbers=moved.numbers.reshape(shape))

    def state_with(self, bras: "Arranged") -> Complex[Array, "n p p"]:
        """|ψ⟩⟨χ|, traced over the other sites."""
        n, _, width = self.numbers.shape
        parts = einsum("nra,nrb->nab", self.numbers, bras.numbers).reshape(n, width // 2, 2, width // 2, 2)
        return parts[:, :, 0, :, 0] + parts[:, :, 1, :, 1] + 1j * (parts[:, :, 1, :, 0] - parts[:, :, 0, :, 1])

    def each_times(self, matrices: Complex[Array, "n p p"]) -> "Arranged":
        return dataclasses.replace(self, numbers=matmul(self.numbers, _real_form(matrices)))

    def rotated(self, count: int) -> "Arranged":
        """For numbers that were `facing` no site, and whose first `count` sites have since been moved to the end."""
        return dataclasses.replace(self, axes=(*self.axes[:2], *self.axes[2 + count :], *self.axes[2 : 2 + count]))

    def facing(self, support: Support) -> "Arranged":
        """With `numbers` as the functions below take them: for each trajectory, a matrix with the support as rows."""
        others = sorted(self._without(*support, _PART, _LANE))
        moved = self._in_order((_LANE, _PART, *support, *others))
        shape = self.sizes[_LANE], 2 * size_on(self.sizes, support), -1
        return dataclasses.replace(moved, numbers=moved.numbers.reshape(shape))


def _real_form(matrix: Inexact[AnyArray, "... p p"]) -> Float[Array, "... 2p 2p"]:
    """It acts from the right, on rows in which real and imaginary parts alternate."""
    re, im = jnp.real(matrix).mT, jnp.imag(matrix).mT
    parts = jnp.stack([jnp.stack([re, im], -1), jnp.stack([-im, re], -1)], -3)
    return parts.reshape(*re.shape[:-2], 2 * re.shape[-1], -1)


def state_of_rows(numbers: Float[Array, "n 2p rest"]) -> ReIm:
    """The reduced state, of shape (p, p, n). It is not normalised."""
    n, rows, _ = numbers.shape
    products = einsum("npr,nqr->npq", numbers, numbers).transpose(1, 2, 0).reshape(2, rows // 2, 2, rows // 2, n)
    return ReIm(products[0, :, 0] + products[1, :, 1], products[1, :, 0] - products[0, :, 1])


def times_each(matrices: ReIm, numbers: Float[Array, "n 2p rest"]) -> Float[Array, "n 2p rest"]:
    """A matrix of its own on each ket. `matrices` has the shape (p, p, n)."""
    re, im = matrices.map(lambda part: part.transpose(2, 0, 1))
    return matmul(jnp.block([[re, -im], [im, re]]), numbers)
