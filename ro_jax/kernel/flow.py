"""What the step needs from a representation of states.

A batch of states is a pytree of real arrays with the trajectories along the last axis. A flow is
the equation frozen over one step, with every rate already multiplied by the step.
"""

from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Float, Int, PyTree

from .._numerics.types import Scalar

State = TypeVar("State")


class RateSizes(NamedTuple):
    total: Float[Array, " n"]
    """Σ|λ_i|."""
    negative: Float[Array, " n"]
    """tr R⁻."""
    lowest: Float[Array, " n"]
    """The lowest λ_i or zero, whichever is less."""
    watched: Float[Array, " n"] | None = None
    """With thinning, the chance with which the spectrum was looked at. Where it was not, tr R⁻ is given as 0."""


class Jump(NamedTuple):
    rate: Float[Array, " n"]
    target: PyTree
    branch: Int[Array, " n"] | None = None
    """Which channel, if jumps go by channel."""


class Leap(NamedTuple):
    """What came of one chance to jump. The `rate` of no jump is 0, and `sizes` are those of R before it."""

    rate: Float[Array, " n"]
    state: PyTree
    branch: Int[Array, " n"] | None
    sizes: RateSizes


def jump_odds(total: Array) -> Array:
    """exp(total) − 1 to fourth order: the odds of a jump. It costs a fraction of an exponential."""
    return total * (1 + total * (1 / 2 + total * (1 / 6 + total / 24)))


class RateOperator(Protocol[State]):
    """R = Σ λ_i |φ_i⟩⟨φ_i| at each state of a batch, and the drift that goes with it."""

    @property
    def drift(self) -> State:
        """The velocity between jumps, without the Hamiltonian."""
        ...

    def sizes(self) -> RateSizes: ...

    def choose(self, u: Float[Array, " n"], limit: Float[Array, " n"]) -> Array:
        """An index i, in proportion to |λ_i|, by a number that is uniform below `limit`."""
        ...

    def jump(self, branch: Array) -> Jump:
        """The λ_i and φ_i at these indices."""
        ...

    def branches(self) -> tuple[Float[Array, "k n"], State]:
        """Every λ_i and φ_i, along a new first axis."""
        ...

    def leaps(self, flow: "Flow[State]", u: Float[Array, " n"], v: Float[Array, " n"]) -> tuple[Leap, Leap]:
        """`step.both_leaps`. The second has to be right only for the trajectories that jumped in the first."""
        ...


class Flow(Protocol[State]):
    def turn(self, x: State) -> State:
        """Half a step of the Hamiltonian."""
        ...

    def holding(self, x: State) -> "Flow[State]":
        """The same flow, with the controls that Φ has at x kept for other states."""
        ...

    def rate_operator(self, x: State) -> RateOperator[State]: ...

    def move(self, x: State, velocity: State, fraction: Scalar) -> State:
        """x + fraction · velocity, normalised."""
        ...

    def speed(self, velocity: State) -> Float[Array, " n"]:
        """The angle that a ket turns through at this velocity."""
        ...

    def toward(self, x: State, targets: State, amounts: Float[Array, "k n"]) -> State:
        """The velocity of x that matches the change Σ_i amounts_i |target_i⟩⟨target_i| of its projector."""
        ...
