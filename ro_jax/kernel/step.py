"""One step of the stochastic Schrödinger equation: rate operator, drift, jump. It is second order in the weak sense."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.random import rescrambled, threefry, uniform
from .._numerics.transforms.primitives import derivative_only, fused
from .._numerics.transforms.tracing import add, select
from .._numerics.types import Scalar
from .flow import Flow, Leap, RateOperator, RateSizes, State, jump_odds

GRADIENTS = ("score", "straight_through")
_COUNTER_KEY = np.array([0x6A09E667, 0xF3BCC908], np.uint32)
"""Digits of √2. It scrambles the random bits of a step into those of its counters."""


class Outcome(NamedTuple):
    """What happened to each trajectory in one step. Rates are per step."""

    mass: Float[Array, " n"]
    """∫ tr R⁻ dt."""
    activity: Float[Array, " n"]
    """∫ Σ|λ| dt, the expected number of jumps."""
    jumps: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    """Those of the jumps whose rate is negative."""
    rates: Float[Array, "slots n"]
    """The rate λ of each jump that was made, or 0."""
    channels: Int[Array, "slots n"] | None
    log_probability: Float[Array, " n"]
    lowest: Float[Array, " n"]
    """The most negative rate met, or 0."""
    pace: Float[Array, " n"]
    """The expected jumps plus the angle of drift, which measures how coarse the step is."""
    excess: Float[Array, " n"] | None = None
    """With thinning, ln|w| grows by this much more than twice the mass."""
    impurity: Float[Array, " n"] | None = None
    """The mean over the sites of a register."""
    charges: Float[Array, "detectors n"] | None = None
    """∫ I dt."""
    diffusion: Float[Array, " n"] | None = None
    """The detectors' back-action, which counts as the expected jumps do."""
    missed: Bool[Array, "slots n"] | None = None
    """The jumps that a counter has not seen."""

    @property
    def clicks(self) -> Float[Array, "slots n"]:
        """The `rates` of the jumps that were seen."""
        return self.rates if self.missed is None else jnp.where(self.missed, 0, self.rates)

    def counted(self, efficiency: Float[Array, " m"], bits: UInt32[Array, " n"]) -> "Outcome":
        """Each jump is seen with the efficiency of its channel."""
        chances = efficiency[self.channels]
        missed = uniform(threefry(_COUNTER_KEY, bits[None], jnp.arange(len(chances))[:, None])[0]) > chances
        likelihoods = jnp.where(self.rates != 0, jnp.where(missed, 1 - chances, chances), 1)
        return self._replace(missed=missed, log_probability=self.log_probability + jnp.log(likelihoods).sum(0))

    def clicks_by_channel(self, count: int) -> Int[Array, "n m"]:
        assert self.channels is not None
        return ((self.clicks != 0)[..., None] & (self.channels[..., None] == np.arange(count))).sum(0, jnp.int32)


def advance(
    flow: Flow[State], x: State, bits: UInt32[Array, " n"], *, straight_through: bool = False
) -> tuple[State, Outcome]:
    """Half a step of H, a full step of drift and jumps by the midpoint rule, and the other half of H."""
    x = flow.turn(x)
    u, v = fused((uniform(bits), rescrambled(bits)))

    # The rate operator, at the midpoint of the drift.
    held = flow.holding(x)
    midpoint = fused(flow.move(x, held.rate_operator(x).drift, 0.5))
    R = held.rate_operator(midpoint)

    # The drift, for a trajectory that does not jump.
    drifted = flow.move(x, R.drift, 1.0)

    # The jump, with probability 1 − exp(−Σ|λ|), and the rest of the step at its target.
    first, second = R.leaps(flow, u, v)
    x = select(first.rate != 0, second.state, drifted)

    if straight_through:
        odds = jump_odds(first.sizes.total)
        x = _with_straight_through(flow, R, x, drifted, divide(odds / (1 + odds), first.sizes.total))
    return flow.turn(fused(x)), _outcome(first, second, flow.speed(stop_gradient(R.drift)))


class Draw(NamedTuple):
    """Whether each trajectory jumps, and along which branch of R. A record could take its place."""

    jumps: Bool[Array, " n"]
    branch: Array


def draw(R: RateOperator[State], u: Float[Array, " n"], fraction: Scalar) -> Draw:
    """A jump with probability 1 − exp(−fraction · Σ|λ|), decided by the uniform number u."""
    odds = jump_odds(R.sizes().total * fraction)
    u = u * (1 + odds)
    return Draw(u < odds, R.choose(u, odds))


def leap(R: RateOperator[State], drawn: Draw) -> Leap:
    jump = R.jump(drawn.branch)
    return Leap(jnp.where(drawn.jumps, jump.rate, 0), jump.target, jump.branch, R.sizes())


def or_drifted(flow: Flow[State], R: RateOperator[State], x: State, chance: Leap) -> Leap:
    """A trajectory that has not jumped from x drifts for half a step."""
    return chance._replace(state=select(chance.rate != 0, chance.state, flow.move(x, R.drift, 0.5)))


def both_leaps(flow: Flow[State], R: RateOperator[State], u: Array, v: Array) -> tuple[Leap, Leap]:
    """A chance to jump at the midpoint, and one in the half step that is then left at the target.

    Two jumps in a step have probability O(h²), so second order needs them.
    """
    first = leap(R, draw(R, u, 1.0))
    target = jax.tree.map(lambda part, like: jnp.broadcast_to(part, like.shape), first.state, R.drift)
    there = flow.rate_operator(target)
    return first, or_drifted(flow, there, target, leap(there, draw(there, v, 0.5)))


def _with_straight_through(flow: Flow[State], R: RateOperator[State], x: State, drifted: State, scale: Array) -> State:
    """The hard choice forward; backward, the derivative of the projectors' mixture. A jump's chance is |λ|·scale."""
    rates, targets = R.branches()
    chances = derivative_only(jnp.abs(rates) * scale)
    fixed, targets, drifted = stop_gradient((x, targets, jax.tree.map(lambda part: part[None], drifted)))
    shift = add(flow.toward(fixed, targets, chances), flow.toward(fixed, drifted, chances.sum(0)[None]), -1)
    return add(x, jax.tree.map(derivative_only, shift))


def log_chance(jumped: Array, rate: Array, total: Array, fraction: float) -> Array:
    """The log-probability of a jump at |rate|, or of none, in a fraction of the step."""
    odds = jump_odds(fraction * total)
    return jnp.log(jnp.where(jumped, odds * jnp.abs(rate) / jnp.where(jumped, total, 1), 1)) - jnp.log1p(odds)


def _thinned(sizes: RateSizes) -> tuple[Array, Array | None]:
    """The mass and the excess of a trajectory that did not jump.

    Its weight should grow by exp(2 tr R⁻). If that was computed only with probability p, the growth is
    1/p times as large when it was, which leaves every mean as it is.
    """
    if sizes.watched is None:
        return sizes.negative, None
    odds = jump_odds(sizes.total)
    inverse = divide(1, sizes.watched * (1 + odds) - odds)
    mass = sizes.negative * inverse
    return mass, jnp.log1p(jump_odds(2 * sizes.negative) * inverse) - 2 * mass


def _outcome(at_midpoint: Leap, at_target: Leap, speed: Array) -> Outcome:
    before = at_midpoint.sizes
    after = at_target.sizes
    first = at_midpoint.rate
    jumped = first != 0
    second = jnp.where(jumped, at_target.rate, 0)
    branches = [chance.branch for chance in (at_midpoint, at_target) if chance.branch is not None]
    later = jnp.where(jumped, log_chance(second != 0, second, after.total, 0.5), 0)
    mass, excess = _thinned(before)
    return Outcome(
        mass=jnp.where(jumped, (before.negative + after.negative) / 2, mass),
        excess=None if excess is None else jnp.where(jumped, 0, excess),
        activity=jnp.where(jumped, (before.total + after.total) / 2, before.total),
        jumps=(first != 0).astype(mass.dtype) + (second != 0),
        reverse_jumps=(first < 0).astype(mass.dtype) + (second < 0),
        rates=jnp.stack([first, second]),
        channels=jnp.stack(branches) if branches else None,
        log_probability=log_chance(jumped, first, before.total, 1.0) + later,
        lowest=jnp.where(jumped, jnp.minimum(before.lowest, after.lowest), before.lowest),
        pace=stop_gradient(jnp.where(jumped, jnp.maximum(before.total, after.total), before.total)) + speed,
    )
