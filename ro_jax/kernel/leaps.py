"""The two chances to jump in a step: at its midpoint, and in the half step that is then left at the target.

Two jumps in a step have probability O(h²), so second order needs them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.tracing import select
from .._numerics.types import Scalar
from .flow import Flow, Leap, RateOperator, State, jump_odds


def leap(R: RateOperator[State], u: Float[Array, " n"], fraction: Scalar) -> Leap:
    """A jump with probability 1 − exp(−fraction · Σ|λ|), decided by the uniform number u."""
    sizes = R.sizes()
    odds = jump_odds(sizes.total * fraction)
    u = u * (1 + odds)
    jump = R.pick(u, odds)
    return Leap(jnp.where(u < odds, jump.rate, 0), jump.target, jump.branch, sizes)


def or_drifted(flow: Flow[State], R: RateOperator[State], x: State, chance: Leap) -> Leap:
    """A trajectory that has not jumped from x drifts for half a step."""
    return chance._replace(state=select(chance.rate != 0, chance.state, flow.move(x, R.drift, 0.5)))


def both_leaps(flow: Flow[State], R: RateOperator[State], u: Array, v: Array) -> tuple[Leap, Leap]:
    """For every trajectory, whether it needs them or not."""
    first = leap(R, u, 1.0)
    target = jax.tree.map(lambda part, like: jnp.broadcast_to(part, like.shape), first.state, R.drift)
    there = flow.rate_operator(target)
    return first, or_drifted(flow, there, target, leap(there, v, 0.5))
