"""Observables of a register that are not sums of small terms."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from .._numerics.types import AnyArray, Scalar
from ..equation.reading.arrays import as_array
from ..equation.reading.site_inputs import SiteObservableInput
from ..operators.on_sites import OnSites
from ..operators.tensor import Dims

if TYPE_CHECKING:
    from .register import SiteOperator


class SiteObservable(SiteObservableInput):
    """From `Sites.string` or `Sites.entropy`. They add to each other and to site operators, and scale by numbers.

    Examples:
        >>> sites = ro.Sites([2] * 40)
        >>> up, down = (sites.string(dict.fromkeys(range(40), np.diag(p))) for p in ([1, 0], [0, 1]))
        >>> (up + down) / 2
        SiteObservable(sites=40, terms=2)
    """

    dims: Dims = eqx.field(static=True)
    _terms: tuple[tuple["OnSites | SiteOperator", AnyArray], ...]

    __array_ufunc__ = None

    def _weighted_terms(self) -> tuple[tuple["OnSites | SiteOperator", AnyArray], ...]:
        return self._terms

    def __add__(self, other: "SiteObservable | SiteOperator | Scalar") -> "SiteObservable":
        if isinstance(other, int) and other == 0:  # The start of `sum`.
            return self
        if getattr(other, "dims", None) != self.dims:
            raise ValueError("a `sites.string` or `sites.entropy` adds to observables of the same `Sites` only")
        terms = other._terms if isinstance(other, SiteObservable) else ((other, np.ones(())),)
        return SiteObservable(self.dims, self._terms + terms)  # pyright: ignore[reportArgumentType]

    def __mul__(self, factor: Scalar | complex) -> "SiteObservable":
        if isinstance(factor, eqx.Module) or np.shape(factor):
            raise TypeError("a `sites.string` or `sites.entropy` is multiplied by numbers only")
        number = as_array(factor, "the factor of an observable")
        return SiteObservable(self.dims, tuple((term, own * number) for term, own in self._terms))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "SiteObservable":
        return self * -1

    def __sub__(self, other: "SiteObservable | SiteOperator") -> "SiteObservable":
        return self + -other

    def __truediv__(self, other: Scalar | complex) -> "SiteObservable":
        return self * (1 / other)

    def __repr__(self) -> str:
        return f"SiteObservable(sites={len(self.dims)}, terms={len(self._terms)})"
