"""Costly functions of time that the package makes from the user's, such as the channels of a driven bath."""

import abc
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from ..._numerics.machine.compiling import Compiled
from ..._numerics.machine.precision import DOUBLE_EPSILON
from ..._numerics.transforms.tracing import nodes_of, padded
from ..._numerics.types import AnyArray
from .functions import Host, Identified, PanelsOf, Traceable, Transparent, UserFunction

_SHORT_BLOCK = 64
"""A call of compiled code then takes as long as its values do."""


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


class Compact(Traceable):
    """One that JAX can trace, for the time of its scan. A scan asks for a few values many times, and a bath has
    hundreds of terms in each. So they are made in short blocks, by compiled code.
    """

    @staticmethod
    def of(function: Traceable) -> "Compact":
        return Compact(function.as_program(), function.name, function.shape, function.traced, function.own_rounding)

    def telling_times(self, ts: np.ndarray, panels_of: PanelsOf) -> np.ndarray:
        """It is an integral over the past, so it has no short pulse."""
        return np.zeros(0)

    def sample(self, times: AnyArray) -> AnyArray:
        size = min(self.block, _SHORT_BLOCK)
        blocks = padded(times, -(-len(times) // size) * size).reshape(-1, size)
        return np.concatenate([_values(self.function, block) for block in blocks])[: len(times)]


@Compiled
def _values(function: Callable[..., object], times: AnyArray) -> Any:
    return jax.vmap(function)(times)
