"""Homodyne detection within a step: each detector for half of it, then H and the jumps, then the detectors backward.

With K = √(γh) e^(−iφ) L, a reading y takes the ket to exp(X/2) (1 + yK + ½(y² − 1)K²) exp(X/2) ψ, with X = −½K†K.
Over normal y, that is the channel's evolution to second order in h. Born's rule shifts and widens their distribution,
and what else it changes is of third order.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact, Int, UInt32

from .._numerics.arrays.guarded import root
from .._numerics.arrays.matrices import shared
from .._numerics.arrays.random import normals
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import total
from .._numerics.transforms.primitives import computed_once, fused
from .._numerics.types import AnyArray, Scalar
from ..equation.generator import Generator
from .step import Outcome
from .transformation import Detectors

Action: TypeAlias = Callable[[ReIm], ReIm]
Dot: TypeAlias = Callable[[ReIm, ReIm], ReIm]
Mixer: TypeAlias = Callable[[Complex[Array, " m"]], tuple[Action, Action]]
"""It takes the coefficients of the channels, and returns the actions of their sum K and of K†."""


def of_matrices(L: Inexact[AnyArray, "m p p"]) -> Mixer:
    """Return the mixer for jump operators given as matrices, which acts on states of shape (p, anything, n)."""

    def actions(amounts: Array) -> tuple[Action, Action]:
        K = shared((amounts[:, None, None] * L).sum(0)).map(computed_once)
        return K.__matmul__, K.dag().__matmul__

    return actions


def of_generator(now: Generator) -> Mixer:
    """Return the mixer for the channels of a generator, which acts on kets of shape (d, n)."""

    def actions(amounts: Array) -> tuple[Action, Action]:
        factors = ReIm.of(amounts[:, None, None]).map(computed_once)
        return (
            lambda x: (now.channels(x) * factors).sum(0),
            lambda x: now.jumps.adjoint().apply((x[None] * factors.conj()).reshape(-1, x.shape[-1])),
        )

    return actions


class Reading(NamedTuple):
    """The result of one detector over half a step."""

    value: Float[Array, " n"]
    """The integrated current ∫ I dt, divided by the square root of the duration."""
    variance: Float[Array, " n"]
    """The variance of K, which measures the back-action as the expected number of jumps does for a counter."""
    speed: Float[Array, " n"]
    """The angle by which the drift rotates the ket."""


class Detection:
    """The action of one detector on a batch of kets, for half a step.

    K is shifted by its mean c, and X compensates for that. The error then scales with K's variance, and not its size.
    """

    def __init__(self, K: Action, K_dag: Action, dot: Dot, psi: ReIm) -> None:
        self.K, self.K_dag, self.dot = K, K_dag, dot
        K_psi = fused(K(psi))
        self.c = fused(dot(psi, K_psi))
        self.X_psi = self._X(psi, K_psi)
        self.start = fused(psi + self.X_psi * 0.5)
        self.once = fused(K(self.start) - self.start * self.c)
        self.twice = fused(K(self.once) - self.once * self.c)
        self.variance = dot(self.once, self.once).re

    def _X(self, x: ReIm, K_x: ReIm) -> ReIm:
        return fused(K_x * self.c.conj() - self.K_dag(K_x) * 0.5 - x * (self.c.squared() / 2))

    def draw(self, noise: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return a reading minus 2 Re c, drawn by Born's rule from a standard normal number.

        A measured record could take its place.
        """
        mean = 2 * self.dot(self.start, self.once).re + self.dot(self.once, self.twice).re
        return mean + (1 + self.variance + self.dot(self.start, self.twice).re) * noise

    def after(self, y: Float[Array, " n"]) -> tuple[ReIm, Reading]:
        """Return the normalised kets conditioned on the drawn value y, and the detector's reading."""
        y, square = fused((y, (y**2 - 1) / 2))
        kicked = fused(self.start + self.once * y + self.twice * square)
        # The second half of X supplies the term in X² for both halves.
        first = self._X(kicked, fused(self.K(kicked)))
        end = fused(kicked + first * 0.5 + self._X(first, fused(self.K(first))) * 0.25)
        speed = root(self.dot(self.X_psi, self.X_psi).re - self.variance**2 / 4)
        reading = Reading(y + 2 * self.c.re, *stop_gradient((self.variance, speed)))
        return fused(end * jax.lax.rsqrt(self.dot(end, end).re)), reading


class Apparatus(NamedTuple):
    """The detectors on some channels, over one step. A slot holds one detector, or none."""

    amounts: Complex[Array, "slots m"]
    """The coefficient of each channel in K, for half the step."""
    outlets: Float[Array, "slots detectors"]
    """The matrix that converts the readings of the slots to the charges of the detectors."""
    left: Float[Array, " m"]
    """The fraction of each rate that is left for jumps. A negative rate cannot be measured, so all of it is left."""

    @staticmethod
    def of(
        detectors: Detectors, slots: Int[AnyArray, " slots"], channels: Int[AnyArray, " m"], rates: Array, h: Scalar
    ) -> "Apparatus":
        """Return the apparatus for a step of length h.

        `slots` number the detectors from 1, so that a padding of 0 means none. `channels` are positions in the
        equation.
        """
        held = jnp.asarray(slots)[:, None] == 1 + np.arange(len(detectors.channels))
        feeds = held[:, :, None] & (np.array(detectors.channels)[:, None] == channels) & (rates > 0)
        shares = (feeds * detectors.shares[:, None]).sum(1)
        phases = (held * detectors.phases).sum(1, keepdims=True)
        amounts = root(shares * rates * h / 2) * jnp.exp(-1j * phases)
        return Apparatus(amounts, held * jnp.sqrt(h / 2), 1 - shares.sum(0))

    def around(
        self, jumps: Callable[[ReIm], tuple[ReIm, Outcome]], mixer: Mixer, dot: Dot, x: ReIm, bits: UInt32[Array, " n"]
    ) -> tuple[ReIm, Outcome]:
        """Take a whole step, with `jumps` between two half steps of detection. Return the states and the outcome."""

        def detect(x: ReIm, slot: tuple[Array, Array]) -> tuple[ReIm, Reading]:
            detection = Detection(*mixer(slot[0]), dot, x)
            return detection.after(detection.draw(slot[1]))

        in_turn = functools.partial(jax.lax.scan, detect)
        earlier_noise, later_noise = fused(normals(bits, len(self.amounts)))
        x, earlier = in_turn(x, (self.amounts, earlier_noise))
        x, outcome = jumps(x)
        x, later = in_turn(x, (self.amounts, later_noise), reverse=True)
        values, variances, speeds = map(jnp.add, earlier, later)
        return x, outcome._replace(
            diffusion=total(variances, 0),
            pace=outcome.pace + total(variances + speeds, 0),
            charges=total(self.outlets[:, :, None] * values[:, None], 0),
        )
