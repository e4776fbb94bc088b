"""The interfaces of operators, observables and states that users give site by site. `ro_jax.sites` implements them.

The classes that implement them are public, so the methods that only the reader calls begin with an underscore.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Complex

from ..._numerics.types import AnyArray, Scalar
from ...operators.on_sites import LocalSum
from ...operators.tensor import Dims


class SiteOperatorInput(eqx.Module):
    """A user's sum of terms that act on a few sites each. Its leaves are the matrices of the terms."""

    dims: eqx.AbstractVar[Dims]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def __add__(self, other: Any) -> "SiteOperatorInput": ...

    @abc.abstractmethod
    def _as_operator(self) -> LocalSum:
        """Return it in the form that the solvers use."""

    @abc.abstractmethod
    def _entries_of(self, function: Callable[..., object], name: str) -> Callable[[Scalar], AnyArray]:
        """For a function of t that returns operators like this one, return the function that gives their entries.

        The entries are those of the leaves of `_as_operator()`, in one vector.
        """


class SiteObservableInput(eqx.Module):
    """A user's observable that may have terms on any number of sites."""

    @abc.abstractmethod
    def _weighted_terms(self) -> Sequence[tuple[object, AnyArray]]:
        """Return pairs of a term and its factor. A term is an `OnSites` or a `SiteOperatorInput`."""


class SiteStateInput(eqx.Module):
    """A user's pure state that is given site by site."""

    @property
    @abc.abstractmethod
    def dims(self) -> Dims: ...

    @abc.abstractmethod
    def to_ket(self) -> Complex[AnyArray, " d"]:
        """Return the ket on the whole space."""
