"""What an equation keeps of the baths that it was derived from. `ro_jax.baths` implements these interfaces."""

import abc
from typing import Protocol

import equinox as eqx

from .._numerics.types import AnyArray, Scalar
from .types import OperatorLike


class FermionParity(Protocol):
    def is_even(self, A: object) -> bool:
        """Return whether the operator A is known to change the number of fermions by an even number."""
        ...


class BathDetails(eqx.Module):
    """What is known of an equation's baths, beyond the terms that they add to it.

    `currents` has the observable of each bath's energy current. `parity` is None unless a bath is fermionic.
    """

    currents: eqx.AbstractVar[tuple[OperatorLike, ...]]
    parity: eqx.AbstractVar[FermionParity | None]

    @property
    @abc.abstractmethod
    def has_windows(self) -> bool:
        """Whether each bath sees only the sites near its coupling."""

    @abc.abstractmethod
    def window_error(self, t: Scalar) -> AnyArray:
        """Return the largest relative error that a window causes at time t, or 0 if there are no windows."""

    @abc.abstractmethod
    def for_run(self, ts: AnyArray) -> "BathDetails | None":
        """Return the part that a run over the times `ts` needs, or None if it needs none."""
