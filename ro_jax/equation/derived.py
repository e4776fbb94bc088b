"""Costly functions of time that the package makes from the user's, such as the channels of a driven bath."""

import abc
from typing import cast

import equinox as eqx
import numpy as np

from .._numerics.precision import epsilon
from .functions import Host, Identified, UserFunction


class Derivation(eqx.Module):
    """A function that depends on time only through its sources."""

    @abc.abstractmethod
    def sources(self, ts: np.ndarray) -> list[UserFunction]:
        """For a run over these times."""


class Derived(Host):
    """One that is evaluated on the host. `Identified` hides the arrays of its derivation from `jit`."""

    derivation: Identified = eqx.field(kw_only=True)

    @property
    def rounding(self) -> float:
        """The value of any source passes through JAX, which may have single precision."""
        return epsilon()

    def sources(self, ts: np.ndarray) -> list[UserFunction]:
        return cast(Derivation, self.derivation.value).sources(ts)
