"""The types of the arguments that users may pass."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import PRNGKeyArray

from .._numerics.types import AnyArray, Scalar


class PeerObject(Protocol):
    """A `Qobj` or `QobjEvo` of QuTiP, or a `QArray` or `TimeQArray` of dynamiqs."""

    @property
    def shape(self) -> tuple[int, ...]: ...


SparseMatrix: TypeAlias = scipy.sparse.csr_array
Matrix: TypeAlias = AnyArray | SparseMatrix
"""A matrix after conversion, which is a NumPy, JAX or SciPy sparse array."""

MatrixLike: TypeAlias = (
    AnyArray | Sequence[Sequence[complex]] | scipy.sparse.sparray | scipy.sparse.spmatrix | PeerObject
)
"""A constant matrix: NumPy, JAX, SciPy sparse, nested lists, a `Qobj` or a `QArray`."""

RateLike: TypeAlias = complex | np.number | AnyArray | str | Callable[..., object]
"""A number, a function of t, or a QuTiP coefficient or string."""

OperatorLike: TypeAlias = MatrixLike | Callable[..., object] | Sequence["OperatorLike | RateLike"]
"""A matrix, a function of t that returns one, or a list of terms `[A0, (A1, f), ...]`."""

StateLike: TypeAlias = (
    MatrixLike | Sequence[complex] | Sequence[tuple["StateLike", Scalar]] | Callable[[PRNGKeyArray], object]
)
"""A ket, a density matrix, a list of pairs (state, probability), or a function from a JAX key to a ket."""

ObservablesLike: TypeAlias = OperatorLike | Sequence[OperatorLike] | Mapping[Any, OperatorLike] | None
"""One operator or function f(t, state), or a list or dict of them."""

TimesLike: TypeAlias = Scalar | Sequence[float]
"""Increasing times."""

KeyLike: TypeAlias = int | np.integer | AnyArray
"""An int or a JAX key."""

PathLike: TypeAlias = str | os.PathLike[str]
