"""The diffusive kicks that the channels give to a trajectory in one step.

With g = γh and X = −½g L†L, a number x takes the ket to (T₀ + z x T₁ + z²(x² − 1) T₂) ψ, where

    T₀ = 1 + X + ½X²,   T₁ = L + ½(XL + LX),   T₂ = ½L².

The bra gets the same with z̃, and z z̃* = g. Over normal x, the mean of |ψ⟩⟨χ| is then the channel's evolution to
second order in h, for either sign of g. x is drawn with the mean and the variance that Born's rule gives it.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact, PyTree, UInt32

from .._numerics.arrays.guarded import divide, root
from .._numerics.arrays.random import normals
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum, matmul, total
from .._numerics.machine.precision import complex_dtype, real_dtype
from .._numerics.transforms.primitives import computed_once, fused
from .._numerics.types import AnyArray, Scalar
from .starts import Streams
from .step import Outcome

Side = TypeVar("Side")
TermsOf: TypeAlias = Callable[[PyTree, ReIm], ReIm]
"""A function that takes the data of a channel and states of shape (p, anything, n), and applies T₀, T₁ and T₂."""

_ROUNDING = 1e-7
"""A γh‖L‖² below this is negligible compared with the error of a step."""
_PACE = 1.5
"""A kick leaves the step error of a jump with this many times its γh⟨L†L⟩."""
_MOMENTS = np.array([np.diag([1, 1, 2]), [[0, 1, 0], [1, 0, 2], [0, 2, 0]], [[0, 0, 2], [0, 2, 0], [2, 0, 8]]])
"""E[e_i e_j e_k] over normal x, for e = (1, x, x² − 1)."""


class Sides(NamedTuple, Generic[Side]):
    """The two sides of |ψ⟩⟨χ|. If no rate is negative, χ = ψ and `bra` is None."""

    ket: Side
    bra: Side | None

    def map(self, function: Callable[[Side], Any]) -> "Sides[Any]":
        return Sides(function(self.ket), None if self.bra is None else function(self.bra))

    @property
    def left(self) -> Side:
        return self.ket if self.bra is None else self.bra


class Draws(NamedTuple):
    """A trajectory's random bits in one step, and the sign of its place in a pair."""

    bits: UInt32[Array, " n"]
    signs: Float[Array, " n"]

    def normals(self, count: int) -> Float[Array, "count n"]:
        return fused(jnp.concatenate(normals(self.bits, -(-count // 2)))[:count] * self.signs)


class KetNoise(eqx.Module):
    """The noise of independent trajectories that are kets. It needs positive rates."""

    members: ClassVar[int] = 1
    """The number of trajectories that make one independent sample."""
    has_bra: ClassVar[bool] = False

    def shared(self, streams: Streams) -> tuple[Streams, Float[Array, " n"]]:
        """Return the streams from which the trajectories draw their kicks, and the sign that each one applies."""
        return streams, jnp.ones(len(streams.numbers), real_dtype())

    def amplitudes(self, g: Array, h: Scalar, size: Array) -> Sides[Array]:
        """Return |z| for the ket and for the bra, whose product is |g| = |γ|h. `size` is about ‖L‖."""
        return Sides(root(g), None)


class PairedKetNoise(KetNoise):
    """Trajectories 2i and 2i + 1 get opposite kicks, which cancels the noise of first order in their mean."""

    members: ClassVar[int] = 2

    def shared(self, streams: Streams) -> tuple[Streams, Float[Array, " n"]]:
        return Streams(streams.key, streams.numbers >> 1), 1 - 2 * (streams.numbers & 1).astype(real_dtype())


class KetAndBraNoise(PairedKetNoise):
    """The noise of pairs of trajectories |ψ⟩⟨χ|, for rates of either sign.

    √γ has no derivative at zero. So if the rates are traced, the bra is kicked at a rate of at least `least_rate`,
    and below that rate the ket's amplitude is linear in γ.
    """

    has_bra: ClassVar[bool] = True
    least_rate: Scalar | None = None

    def amplitudes(self, g: Array, h: Scalar, size: Array) -> Sides[Array]:
        least = 0 if self.least_rate is None else divide(self.least_rate * h + _ROUNDING, size**2)
        amplitude = root(jnp.maximum(abs(g), least))
        return Sides(divide(g, amplitude), amplitude)


class KickSequence(NamedTuple):
    """The channels in the order of their kicks: forward for half the step and then backward, for second order."""

    channel: np.ndarray
    g: Float[Array, " kicks"]
    z: Sides[Complex[Array, " kicks"]]
    size: Float[Array, " kicks"]
    """An estimate of ‖L‖."""

    @staticmethod
    def of(noise: KetNoise, rates: Array, h: Scalar, sizes: Array, phases: Array) -> "KickSequence":
        """Return the sequence for a step h, given the `phases` that make the operators as Hermitian as possible."""
        last = len(rates) - 1
        order = np.r_[:last, last:-1:-1]
        h = h * np.where(order == last, 1, 0.5)
        g, size = rates[order] * h, stop_gradient(sizes)[order]
        # √γ is imaginary for a negative rate, which makes up for the i that turns a Hermitian kick into a unitary one.
        phase = jnp.exp(1j * phases[order]) * jnp.where(g < 0, 1, 1j)
        return KickSequence(order, g, noise.amplitudes(g, h, size).map(lambda amplitude: phase * amplitude), size)


class KickTally(NamedTuple):
    """What the kicks of one group of channels did to each trajectory."""

    log_ratio: Float[Array, "... n"]
    """The log of the ratio of the normal density of the x to the density that they were drawn from."""
    strength: Float[Array, "... n"]
    """The total strength Σ |γ|h ⟨L†L⟩."""
    negative: Float[Array, "... n"]
    """The part of `strength` that comes from negative rates."""
    lowest: Float[Array, "... n"]


def hermitian_phase(mean: Array, square: Array, norm: Array) -> Array:
    """Return the θ that makes e^(iθ)L most Hermitian, or zero where θ hardly matters.

    The arguments are averages of L, L² and L†L.
    """
    mean, square, norm = stop_gradient((mean, square, norm))
    spread = square - mean**2
    return jnp.where(abs(spread) > 0.25 * (norm - abs(mean) ** 2), -jnp.angle(spread) / 2, 0)


def terms(L: Callable[[Any], Any], L_dag: Callable[[Any], Any], g: Scalar, x: Any) -> list[Any]:
    """Return T₀x, T₁x and T₂x."""
    once = L(x)
    twice = L(once)
    X_x = L_dag(once) * (-g / 2)
    L_X_x = L(X_x)
    return [x + X_x + L_dag(L_X_x) * (-g / 4), once + L_X_x * 0.5 + L_dag(twice) * (-g / 4), twice * 0.5]


def apply_kicks(
    sequence: KickSequence, channels: PyTree, terms_of: TermsOf, sides: Sides[ReIm], rho: ReIm | None, draws: Draws
) -> tuple[Sides[ReIm], KickTally]:
    """Apply all the kicks of one step, and return the new sides and their tally.

    The `sides` are either kets of shape (d, 1, n), or matrices that act on some sites whose state is `rho`.
    """
    shape = sides.ket.shape

    def apply_one(sides: Sides[ReIm], at: tuple[KickSequence, PyTree, Array]) -> tuple[Sides[ReIm], KickTally]:
        kick, channel, normal = at

        def expanded(x: ReIm, z: Array) -> ReIm:
            return fused(terms_of(channel, x) * jnp.stack([1, z, z**2])[:, None, None, None])

        ket = expanded(sides.ket, kick.z.ket)
        parts = Sides(ket, None if sides.bra is None else expanded(sides.bra, kick.z.left))
        weighed = ket if rho is None else (ket.reshape(-1, *shape[1:]) @ rho)
        overlaps = parts.left.reshape(3, 1, -1, shape[-1]).dot(weighed.reshape(1, 3, -1, shape[-1]))
        x, tally = _draw_kick(fused(overlaps), kick, normal)
        return parts.map(lambda T: fused(T[0] + T[1] * x + T[2] * (x**2 - 1))), tally

    sides, each = jax.lax.scan(apply_one, sides, (sequence, channels, draws.normals(len(sequence.g))))
    return sides, KickTally(*(total(part, 0) for part in each))._replace(lowest=each.lowest.min(0))


def _draw_kick(overlaps: ReIm, kick: KickSequence, normal: Array) -> tuple[Array, KickTally]:
    """Draw the x of one kick from the overlaps of the bra's three terms with the ket's. Return it with its tally."""
    trace, first, second = (
        ReIm.added(overlaps[j, k] * float(factor[j, k]) for j, k in np.argwhere(factor)) for factor in _MOMENTS
    )
    inverse = trace.conj() * divide(1, trace.squared())
    # With a bra these are weak values, which have no bound of their own.
    bound = stop_gradient(abs(kick.z.ket) + abs(kick.z.left)) * kick.size
    mean = jnp.clip((first * inverse).re, -bound, bound)
    excess = jnp.clip((second * inverse).re - mean**2, -jnp.minimum(bound**2, 0.5), jnp.minimum(bound**2, 1))
    x = mean + jnp.sqrt(1 + excess) * normal
    most = abs(kick.g) * kick.size**2
    strength = jnp.minimum(abs((overlaps[1, 1] * inverse).re), most)
    lowest = jnp.where((kick.g < 0) & (most > _ROUNDING), -most, 0) + 0 * x
    return fused((x, KickTally((normal**2 - x**2 + jnp.log1p(excess)) / 2, strength, strength * (kick.g < 0), lowest)))


def by_matrices(
    noise: KetNoise, L: Inexact[AnyArray, "k p p"], rates: Array, h: Scalar, offsets: Array
) -> tuple[KickSequence, Complex[Array, "kicks 3p p"], TermsOf]:
    """Return the first three arguments of `apply_kicks`, for operators that are small enough to use as matrices."""
    L, p = jnp.asarray(L, complex_dtype()), L.shape[-1]
    averages = einsum("aii->a", L), einsum("aij,aji->a", L, L), (abs(L) ** 2).sum((1, 2))
    sizes = jnp.maximum(abs(L).sum(1), abs(L).sum(2)).max(1)
    sequence = KickSequence.of(noise, rates, h, sizes, hermitian_phase(*(part / p for part in averages)) + offsets)
    L, g, one = L[sequence.channel], sequence.g[:, None, None], jnp.eye(p, dtype=L.dtype)
    T = jnp.stack(terms(lambda x: matmul(L, x), lambda x: matmul(L.conj().mT, x), g, one), axis=1)
    # The trace is kept to third order only, and that error would add up over the sites. So it is divided out.
    trace = einsum("ak,akji,akjl->ail", jnp.stack([g**0, g, 2 * g**2], 1)[..., 0, 0], T.conj(), T)
    T = computed_once(matmul(T.reshape(len(L), 3 * p, p), (3 * one - trace) / 2))
    return sequence, T, lambda T, x: (T @ x.reshape(p, -1)).reshape(3, *x.shape)


def outcome_of(tally: KickTally, trace: Float[Array, " n"] | None, noise: KetNoise) -> Outcome:
    """Return the `Outcome` of a step from the tallies of its groups, which lie along the first axis.

    `trace` is Re⟨χ|ψ⟩ after the kicks, which is absorbed into the weight. If it is None, the weight is unchanged. That
    is second order if there is no bra, and each kick has seen all those before it.
    """
    mass, strength, lowest = total(tally.negative, 0), stop_gradient(tally.strength), tally.lowest.min(0)
    zeros = jnp.zeros_like(mass)
    growth, flips = (
        (zeros, zeros) if trace is None else (total(tally.log_ratio, 0) + jnp.log(abs(trace)), zeros + (trace < 0))
    )
    return Outcome(
        mass=mass,
        expected_jumps=zeros,
        jumps=flips,
        reverse_jumps=flips,
        rates=zeros[None],
        channels=None,
        log_probability=zeros,
        lowest=stop_gradient(lowest),
        # This mean favours the busiest group, as in `sweep.summed`.
        pace=_PACE * divide(total(strength**2, 0), total(strength, 0)) + 0 * stop_gradient(growth),
        excess=jnp.where((lowest < 0) & (not noise.has_bra), np.nan, growth - 2 * mass),
        diffusion=total(strength, 0),
    )
