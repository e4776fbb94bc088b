"""States of a register that are given site by site."""

import abc
import functools
import itertools
import math

import numpy as np
from jaxtyping import Complex

from .._checks import check_bytes, check_concrete
from .._numerics import xp
from .._numerics.transforms.tracing import known
from .._numerics.types import AnyArray
from ..equation.reading.site_inputs import SiteStateInput
from ..operators.tensor import Dims

_NEGLIGIBLE = 1e-6
"""A Schmidt value below this carries a weight of rounding."""


class SiteStart(SiteStateInput):
    @property
    def shape(self) -> tuple[int]:
        return (math.prod(self.dims),)

    def to_ket(self) -> Complex[AnyArray, " d"]:
        """The ket on the whole space.

        Examples:
            >>> ro.Sites([2, 2]).product([[0, 1], [1, 0]]).to_ket().real.tolist()
            [0.0, 0.0, 1.0, 0.0]
        """
        check_bytes(32 * self.shape[0], f"the ket of {len(self.dims)} sites", "Use `bond=` in `ro.unravel`.")
        return self._ket()

    @abc.abstractmethod
    def _ket(self) -> Complex[AnyArray, " d"]: ...

    @abc.abstractmethod
    def isometries(self, block: int, bond: int) -> list[Complex[AnyArray, "left p right"]]:
        """As a matrix product state of right isometries, in which each run of `block` sites counts as one."""


class ProductState(SiteStart):
    """One unit ket for each site. `Sites.product` makes one."""

    kets: tuple[Complex[AnyArray, " p"], ...]

    @property
    def dims(self) -> Dims:
        return tuple(map(len, self.kets))

    def _ket(self) -> AnyArray:
        return functools.reduce(xp.kron, self.kets)

    def isometries(self, block: int, bond: int) -> list[AnyArray]:
        runs = (self.kets[first : first + block] for first in range(0, len(self.kets), block))
        return [functools.reduce(xp.kron, run)[None, :, None] for run in runs]

    def __repr__(self) -> str:
        return f"ProductState(sites={len(self.kets)})"


def _joined(left: AnyArray, right: AnyArray) -> AnyArray:
    return xp.einsum("apb,bqc->apqc", left, right).reshape(len(left), -1, right.shape[2])


class MatrixProductState(SiteStart):
    """`Sites.mps` makes one. It counts as normalised."""

    tensors: tuple[Complex[AnyArray, "left p right"], ...]

    def __check_init__(self) -> None:
        for site, (left, right) in enumerate(itertools.pairwise(self.tensors)):
            if left.shape[2] != len(right):
                raise ValueError(
                    f"`tensors[{site}]` has a right bond of {left.shape[2]}, and the next a left one of {len(right)}"
                )
        if len(self.tensors[0]) != 1 or self.tensors[-1].shape[2] != 1:
            raise ValueError("the first of `tensors` must have a left bond of 1, and the last a right bond of 1")

    @property
    def dims(self) -> Dims:
        return tuple(tensor.shape[1] for tensor in self.tensors)

    def _ket(self) -> AnyArray:
        # From both ends, so that nothing is larger than the ket.
        half = len(self.tensors) // 2
        parts = [functools.reduce(_joined, part) for part in (self.tensors[:half], self.tensors[half:]) if part]
        return _normalised(functools.reduce(_joined, parts).ravel())

    def isometries(self, block: int, bond: int) -> list[AnyArray]:
        check_concrete(self, "with `bond`, a traced `state` must be a product state from `sites.product`")
        runs = (self.tensors[first : first + block] for first in range(0, len(self.tensors), block))
        lefts = []
        rest = np.ones((1, 1))
        for tensor in (np.asarray(functools.reduce(_joined, run)) for run in runs):
            centre = _normalised(np.tensordot(rest, tensor, 1))
            isometry, rest = np.linalg.qr(centre.reshape(-1, centre.shape[2]))
            lefts.append(isometry.reshape(*centre.shape[:2], -1))
        rights = []
        for left in reversed(lefts):
            rest, isometry = split_off(np.tensordot(left, rest, 1), bond)
            rights.append(isometry)
        return rights[::-1]

    def __repr__(self) -> str:
        return f"MatrixProductState(sites={len(self.tensors)}, bond={max(map(len, self.tensors))})"


def _normalised(array: AnyArray) -> AnyArray:
    norm = xp.norm(array)
    if (size := known(norm)) is not None and not 0 < size < np.inf:
        raise ValueError(f"the matrix product state has the norm {size:g}")
    return array / norm


def split_off(centre: Complex[np.ndarray, "left p right"], bond: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix times a right isometry, by singular values."""
    left, values, right = np.linalg.svd(centre.reshape(len(centre), -1), full_matrices=False)
    rank = int((values > _NEGLIGIBLE).sum())
    if rank > bond:
        raise ValueError(f"`state` is too entangled for bond = {bond}: it needs at least {rank}")
    return left[:, :rank] * values[:rank], right[:rank].reshape(rank, *centre.shape[1:])
