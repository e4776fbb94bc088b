"""A backend holds the states of the whole system in one form: as Bloch vectors, or as kets."""

import abc
from typing import Generic

import equinox as eqx
from jaxtyping import Array

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from ..equation.in_time.functions import TimePoint
from ..equation.master import MasterEquation
from ..execution.base import Execution
from ..execution.chunks import Tuning
from .flow import Flow, State
from .propagator import Cache
from .screening import Screening
from .transformation import Transformation


class Backend(eqx.Module, Generic[State]):
    """An equation and a Φ on one form of the states, with one rate operator for the whole system."""

    eq: MasterEquation
    phi: Transformation
    execution: Execution = eqx.field(static=True)
    screening: Screening = eqx.field(static=True)

    @abc.abstractmethod
    def encode(self, psi: ReIm) -> State:
        """The states of kets of shape (d, n)."""

    @abc.abstractmethod
    def decode(self, x: State) -> ReIm:
        """The kets of shape (d, n), each up to a phase."""

    @abc.abstractmethod
    def infidelity(self, a: State, b: State) -> Array:
        """1 − |⟨a|b⟩|² for batches that broadcast, free of cancellation where it is small."""

    @abc.abstractmethod
    def flow(
        self, moment: TimePoint, cache: Cache | None = None, left: Scalar = 1.0
    ) -> tuple[Flow[State], Cache | None]:
        """The equation frozen over one step, and the new cache. `left` is the share of each rate that jumps."""

    @abc.abstractmethod
    def tuning(self, rows: int) -> Tuning:
        """The sizes that suit a run which measures `rows` real numbers."""

    def first_cache(self, *, for_any_step: bool = False) -> Cache | None:
        """What is kept of the propagator from step to step. A cache `for_any_step` is complete, and never changes."""
        return None
