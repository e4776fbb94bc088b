"""Costly functions of time that the package makes from the user's, such as the channels of a driven bath."""

import abc
from typing import cast

import equinox as eqx
import numpy as np

from ..._numerics.machine.precision import DOUBLE_EPSILON
from ..._numerics.transforms.tracing import nodes_of
from .functions import Host, Identified, PanelsOf, Transparent, UserFunction


class Derivation(Transparent):
    """A function that depends on time only through its sources, and the levels that they move."""

    @property
    def rounding(self) -> float:
        """It is evaluated in double precision, but a source may return single."""
        return max([DOUBLE_EPSILON, *(source.own_rounding for source in nodes_of(self, UserFunction))])

    @abc.abstractmethod
    def telling_times(self, ts: np.ndarray, panels_of: PanelsOf) -> np.ndarray | None:
        """Times that show all its short features over `ts`. None if it has no sources."""


class Derived(Host):
    """One that is evaluated on the host. `Identified` hides the arrays of its derivation from `jit`."""

    derivation: Identified = eqx.field(kw_only=True)

    def telling_times(self, ts: np.ndarray, panels_of: PanelsOf) -> np.ndarray | None:
        return cast(Derivation, self.derivation.value).telling_times(ts, panels_of)
