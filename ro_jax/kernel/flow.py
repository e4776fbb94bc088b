"""What the step needs from a representation of states.

A batch of states is a pytree of real arrays with the trajectories along the last axis. A flow is
the equation frozen over one step, with every rate already multiplied by the step.
"""

from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Float, Int, PyTree

from .._numerics.types import Scalar

State = TypeVar("State")


class RateSizes(NamedTuple):
    """Measures of the size of the rates λ_i of R, for each trajectory."""

    total: Float[Array, " n"]
    """The sum Σ|λ_i|."""
    negative: Float[Array, " n"]
    """The trace of the negative part, tr R⁻."""
    lowest: Float[Array, " n"]
    """The lowest λ_i or zero, whichever is less."""
    chance_examined: Float[Array, " n"] | None = None
    """With thinning, the probability that the spectrum was computed. Where it was not, tr R⁻ is given as 0."""


class Jump(NamedTuple):
    rate: Float[Array, " n"]
    target: PyTree
    branch: Int[Array, " n"] | None = None
    """The index of the channel, if jumps go by channel."""


class Attempt(NamedTuple):
    """The result of one attempt to jump. `rate` is 0 without a jump, and `sizes` describe R before the attempt."""

    rate: Float[Array, " n"]
    state: PyTree
    branch: Int[Array, " n"] | None
    sizes: RateSizes


def jump_odds(total: Array) -> Array:
    """Return the odds of a jump, exp(total) − 1, to fourth order. That costs a fraction of an exponential."""
    return total * (1 + total * (1 / 2 + total * (1 / 6 + total / 24)))


class BatchRateOperator(Protocol[State]):
    """The rate operator R = Σ λ_i |φ_i⟩⟨φ_i| at each state of a batch, and the drift that goes with it."""

    @property
    def drift(self) -> State:
        """The velocity between jumps, without the Hamiltonian."""
        ...

    def sizes(self) -> RateSizes: ...

    def choose(self, u: Float[Array, " n"], limit: Float[Array, " n"]) -> Array:
        """Draw an index i with probability proportional to |λ_i|, from a number u that is uniform below `limit`."""
        ...

    def jump(self, branch: Array) -> Jump:
        """Return the λ_i and φ_i at these indices."""
        ...

    def branches(self) -> tuple[Float[Array, "k n"], State]:
        """Return every λ_i and φ_i, along a new first axis."""
        ...

    def attempt_jumps(
        self, flow: "Flow[State]", u: Float[Array, " n"], v: Float[Array, " n"]
    ) -> tuple[Attempt, Attempt]:
        """Return two attempts, as `step.attempt_two_jumps` does. The second matters only where the first jumped."""
        ...


class Flow(Protocol[State]):
    def hamiltonian_half_step(self, x: State) -> State:
        """Return the states after half a step under the Hamiltonian."""
        ...

    def with_controls_at(self, x: State) -> "Flow[State]":
        """Return the same flow, with the controls of Φ held at their values at x."""
        ...

    def rate_operator(self, x: State) -> BatchRateOperator[State]: ...
    def move(self, x: State, velocity: State, fraction: Scalar) -> State:
        """Return x + fraction · velocity, normalised."""
        ...

    def speed(self, velocity: State) -> Float[Array, " n"]:
        """Return the angle by which a ket rotates at this velocity."""
        ...

    def toward(self, x: State, targets: State, amounts: Float[Array, "k n"]) -> State:
        """Return the velocity of x that matches the change Σ_i amounts_i |target_i⟩⟨target_i| of its projector."""
        ...


class HoldingFlow(Flow[State], Protocol[State]):
    """A flow that holds the controls of Φ, and recomputes them where a trajectory has jumped."""

    def after(self, attempt: Attempt) -> Flow[State]:
        """Return the flow at the targets of the jumps. It has to be right only for the trajectories that jumped."""
        ...
