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
from .flow import Attempt, BatchRateOperator, Flow, HoldingFlow, RateSizes, State, jump_odds

GRADIENTS = ("score", "straight_through")
_COUNTER_KEY = np.array([0x6A09E667, 0xF3BCC908], np.uint32)
"""This key, made of digits of √2, scrambles the random bits of a step into those of its photon counters."""


class SplitOff(NamedTuple):
    """A part of H that acts before and after the rest of a step, as feedback does."""

    angle: Float[Array, " n"]
    """The angle by which this part of H rotates the ket each time that it acts."""
    missed: Float[Array, " n"]
    """The size of the last term of its series."""

    def bias(self, rest: Array) -> Array:
        """Return the splitting error, given that the rest of the step moves the state by `rest`."""
        return self.angle * rest * (2 * self.angle + rest) / 6 + self.missed


class Outcome(NamedTuple):
    """What happened to each trajectory in one step. Rates are per step."""

    mass: Float[Array, " n"]
    """The negative-rate mass ∫ tr R⁻ dt."""
    expected_jumps: Float[Array, " n"]
    """∫ Σ|λ| dt, the expected number of jumps."""
    jumps: Float[Array, " n"]
    reverse_jumps: Float[Array, " n"]
    """The number of jumps at a negative rate."""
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
    """The impurity of a site, averaged over the sites of a register."""
    charges: Float[Array, "detectors n"] | None = None
    """The integrated current ∫ I dt of each detector."""
    diffusion: Float[Array, " n"] | None = None
    """The detectors' back-action, which counts as the expected jumps do."""
    missed: Bool[Array, "slots n"] | None = None
    """The jumps that a counter has not seen."""
    split_off: SplitOff | None = None

    @staticmethod
    def of_jumps(jumps: Float[Array, " n"], expected_jumps: Float[Array, " n"]) -> "Outcome":
        """Return the outcome of a step that has no negative rates and reports only how many jumps it made."""
        zeros = jnp.zeros_like(expected_jumps)
        return Outcome(zeros, expected_jumps, zeros + jumps, zeros, zeros[None], None, zeros, zeros, zeros)

    @property
    def clicks(self) -> Float[Array, "slots n"]:
        """The `rates` of the jumps that were detected, with zero for those that were missed."""
        return self.rates if self.missed is None else jnp.where(self.missed, 0, self.rates)

    def counted(self, efficiency: Float[Array, " m"], bits: UInt32[Array, " n"]) -> "Outcome":
        """Return the outcome after each jump is detected or missed, according to the efficiency of its channel."""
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
    """Return the states after one step, and the step's `Outcome`.

    The step is half a step of H, a full step of drift and jumps by the midpoint rule, and the other half of H.
    """
    x = flow.hamiltonian_half_step(x)
    u, v = fused((uniform(bits), rescrambled(bits)))

    # The rate operator, at the midpoint of the drift.
    held = flow.with_controls_at(x)
    midpoint = fused(flow.move(x, held.rate_operator(x).drift, 0.5))
    R = held.rate_operator(midpoint)

    # The drift, for a trajectory that does not jump.
    drifted = flow.move(x, R.drift, 1.0)

    # The jump, with probability 1 − exp(−Σ|λ|), and the rest of the step at its target.
    # For a qubit that is `attempt_two_jumps` below. Otherwise `screening.py` does the same for the few that may jump.
    first, second = R.attempt_jumps(held, u, v)
    x = select(first.rate != 0, second.state, drifted)

    if straight_through:
        odds = jump_odds(first.sizes.total)
        x = _with_straight_through(flow, R, x, drifted, divide(odds / (1 + odds), first.sizes.total))
    return flow.hamiltonian_half_step(fused(x)), _outcome(first, second, flow.speed(stop_gradient(R.drift)))


class Draw(NamedTuple):
    """Whether each trajectory jumps, and along which branch of R. A record could take its place."""

    jumps: Bool[Array, " n"]
    branch: Array


def draw(R: BatchRateOperator[State], u: Float[Array, " n"], fraction: Scalar) -> Draw:
    """Use the uniform number u to draw a jump with probability 1 − exp(−fraction · Σ|λ|), and its branch."""
    odds = jump_odds(R.sizes().total * fraction)
    u = u * (1 + odds)
    return Draw(u < odds, R.choose(u, odds))


def attempt_jump(R: BatchRateOperator[State], drawn: Draw) -> Attempt:
    jump = R.jump(drawn.branch)
    return Attempt(jnp.where(drawn.jumps, jump.rate, 0), jump.target, jump.branch, R.sizes())


def or_drifted(flow: Flow[State], R: BatchRateOperator[State], x: State, chance: Attempt) -> Attempt:
    """Return the attempt, in which each trajectory that did not jump has drifted from x for half a step."""
    return chance._replace(state=select(chance.rate != 0, chance.state, flow.move(x, R.drift, 0.5)))


def attempt_two_jumps(
    R: BatchRateOperator[State], flow: HoldingFlow[State], u: Array, v: Array
) -> tuple[Attempt, Attempt]:
    """Give each trajectory a chance to jump at the midpoint, and another in the half step that is left at the target.

    Two jumps in a step have probability O(h²), so second order needs them.
    """
    first = attempt_jump(R, draw(R, u, 1.0))
    target = jax.tree.map(lambda part, like: jnp.broadcast_to(part, like.shape), first.state, R.drift)
    there = flow.after(first).rate_operator(target)
    return first, or_drifted(flow, there, target, attempt_jump(there, draw(there, v, 0.5)))


def _with_straight_through(
    flow: Flow[State], R: BatchRateOperator[State], x: State, drifted: State, scale: Array
) -> State:
    """Return x with the straight-through derivative, which is that of the mixture of the possible projectors.

    The value remains the outcome that was drawn. The probability of a jump is |λ|·scale.
    """
    rates, targets = R.branches()
    chances = derivative_only(jnp.abs(rates) * scale)
    fixed, targets, drifted = stop_gradient((x, targets, jax.tree.map(lambda part: part[None], drifted)))
    shift = add(flow.toward(fixed, targets, chances), flow.toward(fixed, drifted, chances.sum(0)[None]), -1)
    return add(x, jax.tree.map(derivative_only, shift))


def log_chance(jumped: Array, rate: Array, total: Array, fraction: float) -> Array:
    """Return the log-probability of a jump at |rate|, or of no jump, in a `fraction` of the step."""
    odds = jump_odds(fraction * total)
    return jnp.log(jnp.where(jumped, odds * jnp.abs(rate) / jnp.where(jumped, total, 1), 1)) - jnp.log1p(odds)


def _thinned(sizes: RateSizes) -> tuple[Array, Array | None]:
    """Return the mass and the excess of a trajectory that did not jump, corrected for thinning.

    Its weight should grow by exp(2 tr R⁻). If tr R⁻ is computed only with probability p, the growth is made 1/p times
    as large whenever it is computed, which leaves every mean unchanged.
    """
    if sizes.chance_examined is None:
        return sizes.negative, None
    odds = jump_odds(sizes.total)
    inverse = divide(1, sizes.chance_examined * (1 + odds) - odds)
    mass = sizes.negative * inverse
    return mass, jnp.log1p(jump_odds(2 * sizes.negative) * inverse) - 2 * mass


def _outcome(at_midpoint: Attempt, at_target: Attempt, speed: Array) -> Outcome:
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
        expected_jumps=jnp.where(jumped, (before.total + after.total) / 2, before.total),
        jumps=(first != 0).astype(mass.dtype) + (second != 0),
        reverse_jumps=(first < 0).astype(mass.dtype) + (second < 0),
        rates=jnp.stack([first, second]),
        channels=jnp.stack(branches) if branches else None,
        log_probability=log_chance(jumped, first, before.total, 1.0) + later,
        lowest=jnp.where(jumped, jnp.minimum(before.lowest, after.lowest), before.lowest),
        pace=stop_gradient(jnp.where(jumped, jnp.maximum(before.total, after.total), before.total)) + speed,
    )
