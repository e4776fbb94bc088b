"""The interfaces of operators that are held site by site. `ro_jax.sites` implements them."""

import abc
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex

from .._checks import check_bytes
from .._numerics.arrays.reim import ReIm
from .._numerics.types import AnyArray, Scalar
from .base import Operator
from .generic import GenericStates
from .sparse import Sparse
from .tensor import Dims


class OnSites(Operator):
    """An operator that is held without a matrix on the whole space. It builds a sparse one when that is needed."""

    dims: eqx.AbstractVar[Dims]

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dims), math.prod(self.dims)

    @abc.abstractmethod
    def sparse(self) -> Sparse:
        """Return the operator as a sparse matrix on the whole space."""

    @abc.abstractmethod
    def generic_means(self) -> Complex[AnyArray, "count 3"]:
        """Return three numbers for each operator of the stack, which are real if that operator is Hermitian."""

    @abc.abstractmethod
    def spread(self) -> AnyArray:
        """Return an upper bound on the difference between its means in any two states."""

    @abc.abstractmethod
    def grain(self) -> AnyArray:
        """Return an estimate of how far one jump may move its mean."""

    def apply(self, x: ReIm) -> ReIm:
        return self.sparse().apply(x)

    def adjoint(self) -> Operator:
        return self.sparse().adjoint()

    def blockwise(self, x: ReIm) -> ReIm:
        return self.sparse().blockwise(x)

    def dense(self) -> Array:
        check_bytes(16 * math.prod(self.shape), "a dense matrix on all the sites", "Work with the terms themselves.")
        return self.sparse().dense()

    def on_host(self) -> np.ndarray:
        return self.sparse().on_host()

    def diagonal(self) -> Array:
        return self.sparse().diagonal()

    def row_sums(self) -> Array:
        return self.sparse().row_sums()


class LocalSum(OnSites):
    """A stack of operators that are sums of terms on a few sites each. Its leaves are the matrices of the terms."""

    @classmethod
    @abc.abstractmethod
    def added(cls, parts: Sequence[Self]) -> Self:
        """Return the sum of stacks that have the same height."""

    @classmethod
    @abc.abstractmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Return one stack that holds the operators of all the parts, in order."""

    @abc.abstractmethod
    def __mul__(self, factor: Scalar | complex) -> Self: ...

    @abc.abstractmethod
    def zero(self) -> Self:
        """Return a single zero operator on the same sites."""

    @abc.abstractmethod
    def entry_weights(self, states: GenericStates) -> list[Complex[np.ndarray, "terms p p k"]]:
        """Return, for each leaf, what each of its entries adds to the means in `states`."""

    def by_site(self) -> Self:
        return self
