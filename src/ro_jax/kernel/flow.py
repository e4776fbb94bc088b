"""What the step needs from a representation of states. `bloch` and `kets` each provide it.

A batch of states is a pytree of real arrays with the trajectories along the last axis. A flow is
the equation frozen at the midpoint of one step, with every rate already multiplied by the step.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing import divide

DEGENERATE = 0.02


class RateOperator(Protocol):
    """R = Σ λ_i |φ_i⟩⟨φ_i| at each state of a batch, and the drift that goes with it."""

    @property
    def drift(self) -> Any:
        """The velocity between jumps, without the Hamiltonian."""
        ...

    def sizes(self, picking: bool = False) -> tuple[Array, Array, Array]:
        """Σ|λ_i|, tr R⁻, and the lowest λ_i or zero, whichever is less. `picking` says that `pick` follows."""
        ...

    def pick(self, u: Array, limit: Array) -> tuple[Array, Any]:
        """The λ_i and φ_i chosen in proportion to |λ_i| by a number that is uniform below `limit`."""
        ...

    def branches(self) -> tuple[Array, Any]:
        """Every λ_i and φ_i, along a new first axis."""
        ...


class Flow(Protocol):
    def turn(self, x: Any) -> Any:
        """Half a step of the Hamiltonian."""
        ...

    def rate_operator(self, x: Any) -> RateOperator: ...

    def move(self, x: Any, velocity: Any, fraction: Any) -> Any:
        """x + fraction · velocity, normalised."""
        ...

    def speed(self, velocity: Any) -> Array:
        """The angle that a ket turns through at this velocity."""
        ...

    def toward(self, x: Any, targets: Any, amounts: Array) -> Any:
        """The velocity of x that matches the change Σ_i amounts_i |target_i⟩⟨target_i| of its projector."""
        ...

    def on_jumps(self, jumped: Array, function: Callable[..., Any], R: RateOperator, *args: Array) -> Any:
        """`function(R, *args)`, which has to be right only for the trajectories that jumped."""
        ...


def select(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def add(a: Any, b: Any, factor: Any = 1.0) -> Any:
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def coupling(own: Array, other: Array) -> Array:
    """How far a perturbation of R turns the eigenvector of `own` toward that of `other`.

    Perturbation theory gives 1/(own − other), which diverges at a degeneracy. Close to one, the
    value used instead is finite and still has own·c + other·c′ = 1, so Σ λ|φ⟩⟨φ| keeps the
    derivative of R and every mean keeps its own.
    """
    size = jnp.abs(own) + jnp.abs(other)
    return jnp.where(jnp.abs(own - other) < DEGENERATE * size, divide(jnp.sign(own), size), divide(1, own - other))
