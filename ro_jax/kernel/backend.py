"""A representation of states: all that the solvers know about one."""

import abc
from typing import Generic, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float

from .._numerics.reim import ReIm
from ..equation.functions import Moment
from ..equation.master import MasterEquation
from ..phi.base import Phi
from .flow import Flow, State


class Cache(NamedTuple):
    """The propagator of a constant H over half of `step`. It is rebuilt only when the step changes."""

    step: Float[Array, ""]
    matrix: Complex[Array, "d d"]


class Tuning(NamedTuple):
    """What suits a representation, in sampling and in learning."""

    numbers: int
    """The size of the largest array that a step holds for one trajectory."""
    least_lanes: int
    """Fewer trajectories than this are padded, where idle ones cost less than another compilation."""
    pilot: int
    """Trajectories in the pilot run."""
    training_pace: float
    """The largest rate × step in training."""
    resolved_activity: float
    """Training is penalised for more expected jumps than this in a step."""
    rough: bool
    """Whether eigenvalues cross, so that training has to steady its gradient."""
    stored_numbers: float
    """What training stores of a trajectory's step, or infinity if recomputing the step is always faster."""


class Backend(eqx.Module, Generic[State]):
    """An equation and a Φ on one representation.

    `differentiable` trades the shortcuts that reverse mode cannot follow for ones that it can.
    """

    eq: MasterEquation
    phi: Phi
    differentiable: bool = eqx.field(static=True)

    @abc.abstractmethod
    def encode(self, psi: ReIm) -> State:
        """From kets of shape (d, n)."""

    @abc.abstractmethod
    def decode(self, x: State) -> ReIm: ...

    @abc.abstractmethod
    def infidelity(self, a: State, b: State) -> Array:
        """1 − |⟨a|b⟩|² for batches that broadcast, free of cancellation where it is small."""

    @abc.abstractmethod
    def flow(self, moment: Moment, cache: Cache | None = None) -> tuple[Flow[State], Cache | None]:
        """The equation frozen over one step."""

    @abc.abstractmethod
    def tuning(self, rows: int) -> Tuning:
        """For a run that measures `rows` numbers."""

    def empty_cache(self) -> Cache | None:
        return None
