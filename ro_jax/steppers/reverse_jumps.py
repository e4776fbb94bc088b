"""The stepper of the paper's reverse jumps, in which the members of an ensemble return to the states they came from."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Batch, StepInfo, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.observables import Observables
from ..equation.states import definite
from ..kernel.starts import Chunk, Streams
from ..kernel.step import Outcome
from ..results.failure import Failure
from .ensemble import Members, Rules, advance_members, first_members
from .jumps import JumpStepper


class ReverseJumpStepper(JumpStepper):
    """Each lane of a batch is a replica: a whole ensemble of `sizes` members, independent of the other replicas.

    What a batch counts and measures is the mean over a replica's members. No member has a weight, so
    `Batch.weights` does not apply. With `reuses_slots`, the slot of a state that has emptied may take a new one.
    """

    sizes: AnyArray
    rules: Rules = eqx.field(static=True)
    reuses_slots: AnyArray | bool = False

    @staticmethod
    def like(
        jumps: Stepper, sizes: AnyArray, rules: Rules, reuses_slots: AnyArray | bool = False
    ) -> "ReverseJumpStepper":
        """The stepper with the equation, the Φ and the settings of one that makes weighted `jumps`."""
        return ReverseJumpStepper(jumps.eq, cast(JumpStepper, jumps).phi, sizes, rules, reuses_slots, **jumps.settings)

    def first_states(self, start: Any, chunk: Chunk) -> tuple[Members, Array]:
        key = _keys(chunk.streams)[0]
        members = first_members(self.backend, definite(start, "reverse jumps"), self.sizes, key, self.rules)
        return members, jnp.zeros(len(self.sizes), real_dtype())

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        moment = batch.moment(t, dt)
        flow, cache = self.backend.flow(moment, batch.cache)
        key = jax.random.fold_in(_keys(batch.streams)[1], moment.number)
        members, tallies, pace = advance_members(
            self.backend, flow, batch.state, key, moment, self.rules, self.reuses_slots
        )
        mass, reverse_jumps, direct_jumps = tallies / self.sizes
        jumps = direct_jumps + reverse_jumps
        outcome = Outcome.of_jumps(jumps, jumps)._replace(
            mass=mass, reverse_jumps=reverse_jumps, pace=pace + 0 * stop_gradient(mass)
        )
        return batch._replace(cache=cache).with_outcome(members, outcome), StepInfo.of(outcome, dt, 0)

    def decode(self, states: Members) -> ReIm:
        """The distinct states, of shape (d, slots)."""
        return self.backend.decode(states.state)

    def measure_states(self, states: Members, observables: Observables, save: TimePoint) -> Float[Array, "rows slots"]:
        """The observables in each distinct state, or zero where no member is in it."""
        return jnp.where((states.counts != 0).any(1), observables.measure(self.decode(states), save), 0)

    def measure(self, states: Members, observables: Observables, save: TimePoint) -> Float[Array, "rows replicas"]:
        return matmul(self.measure_states(states, observables, save), states.counts / self.sizes)

    def failure(self, batch: Batch) -> Failure:
        return batch.state.failure


def _keys(streams: Streams) -> Array:
    """The key of the start and that of the steps. The replicas draw their numbers together."""
    return jax.random.split(jax.random.wrap_key_data(jnp.asarray(streams.key), impl="threefry2x32"))
