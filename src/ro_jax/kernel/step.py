"""One step of the stochastic Schrödinger equation, second order in the weak sense."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._tracing import divide, variation
from .flow import Flow, RateOperator, add, select
from .fusion import together
from .random import rescrambled, uniform


class Outcome(NamedTuple):
    """What happened to each trajectory in one step. Rates are per step."""

    mass: Array
    """∫ tr R⁻ dt."""
    activity: Array
    """∫ Σ|λ| dt, the expected number of jumps."""
    first: Array
    """The rate λ of the jump that was made, or 0."""
    second: Array
    """The same for a second jump."""
    log_probability: Array
    lowest: Array
    """The most negative rate met, or 0."""
    pace: Array
    """The expected jumps plus the angle of drift, which measures how coarse the step is."""

    def counts(self, straight_through: bool) -> tuple[Array, Array]:
        """All jumps, and the reverse ones. Straight-through, each has the derivative of its expectation."""
        jumps = (self.first != 0).astype(self.mass.dtype) + (self.second != 0)
        reverse = (self.first < 0).astype(self.mass.dtype) + (self.second < 0)
        if straight_through:
            return jumps + variation(self.activity), reverse + variation(self.mass)
        return jumps, reverse

    @property
    def sign(self) -> Array:
        return jnp.where((self.first < 0) != (self.second < 0), -1.0, 1.0)


class _Landing(NamedTuple):
    state: Any
    first: Array
    second: Array
    total: Array
    negative: Array
    lowest: Array


def _odds(total: Array) -> Array:
    """exp(total) − 1 to fourth order: the odds of a jump. It costs a fraction of an exponential."""
    return total * (1 + total * (1 / 2 + total * (1 / 6 + total / 24)))


def _log_chance(jumped: Array, value: Array, total: Array, fraction: float) -> Array:
    """The log-probability of a jump at rate |value|, or of none, in a fraction of the step."""
    odds = _odds(fraction * total)
    return jnp.log(jnp.where(jumped, odds * jnp.abs(value) / jnp.where(jumped, total, 1), 1)) - jnp.log1p(odds)


def advance(flow: Flow, x: Any, bits: Array, straight_through: bool = False) -> tuple[Any, Outcome]:
    """Half a step of H, a full step of drift and jumps by the midpoint rule, and the other half of H.

    A jump happens at the midpoint. The rest of the step then drifts from its target, and may jump
    once more: two jumps in a step have probability O(h²), so second order needs them.
    """
    x = flow.turn(x)
    R = flow.rate_operator(together(flow.move(x, flow.rate_operator(x).drift, 0.5)))
    total, negative, lowest = R.sizes()
    stay = flow.move(x, R.drift, 1.0)

    def land(R: RateOperator, u: Array, odds: Array, v: Array) -> _Landing:
        first, target = R.pick(u, odds)
        target = jax.tree.map(lambda part, like: jnp.broadcast_to(part, like.shape), target, R.drift)
        there = flow.rate_operator(target)
        total, negative, lowest = there.sizes(picking=True)
        odds = _odds(total / 2)
        v = v * (1 + odds)
        second, onward = there.pick(v, odds)
        state = select(v < odds, onward, flow.move(target, there.drift, 0.5))
        return _Landing(state, first, jnp.where(v < odds, second, 0), total, negative, lowest)

    u, v = together((uniform(bits), rescrambled(bits)))
    odds = _odds(total)
    u = u * (1 + odds)
    jumped = u < odds
    landed = flow.on_jumps(jumped, land, R, u, odds, v)
    jumped &= landed.first != 0
    x = select(jumped, landed.state, stay)
    if straight_through:
        # The hard choice forward; backward, the derivative of the projectors' mixture.
        values, targets = R.branches()
        amounts = variation(jnp.abs(values) * divide(odds / (1 + odds), total))
        fixed, targets, stay = stop_gradient((x, targets, jax.tree.map(lambda part: part[None], stay)))
        shift = add(flow.toward(fixed, targets, amounts), flow.toward(fixed, stay, amounts.sum(0)[None]), -1)
        x = add(x, jax.tree.map(variation, shift))

    x = together(x)
    first, second = jnp.where(jumped, landed.first, 0), jnp.where(jumped, landed.second, 0)
    later = jnp.where(jumped, _log_chance(second != 0, second, landed.total, 0.5), 0)
    return flow.turn(x), Outcome(
        mass=jnp.where(jumped, (negative + landed.negative) / 2, negative),
        activity=jnp.where(jumped, (total + landed.total) / 2, total),
        first=first,
        second=second,
        log_probability=_log_chance(jumped, first, total, 1.0) + later,
        lowest=jnp.where(jumped, jnp.minimum(lowest, landed.lowest), lowest),
        pace=stop_gradient(jnp.where(jumped, jnp.maximum(total, landed.total), total))
        + flow.speed(stop_gradient(R.drift)),
    )
