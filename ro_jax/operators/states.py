"""The states in which an operator's means are taken."""

import dataclasses
from typing import Protocol

from .._numerics.arrays.reim import ReIm


class States(Protocol):
    """A batch of n states, one for each trajectory, in any representation."""

    def kets(self) -> ReIm:
        """Return the states as kets on the whole space, of shape (d, n)."""
        ...


@dataclasses.dataclass(frozen=True)
class StateVectors:
    """`States` that are held as kets on the whole space."""

    psi: ReIm

    def kets(self) -> ReIm:
        return self.psi
