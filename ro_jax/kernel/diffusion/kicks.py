"""The kicks of the channels in one step.

With g = γh and X = −½g L†L, a number x takes the ket to (T₀ + z x T₁ + z²(x² − 1) T₂) ψ, where

    T₀ = 1 + X + ½X²,   T₁ = L + ½(XL + LX),   T₂ = ½L².

The bra gets the same with z̃, and z z̃* = g. Over normal x, the mean of |ψ⟩⟨χ| is then the channel's evolution to
second order in h, for either sign of g. x is drawn with the mean and the variance that Born's rule gives it.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact, PyTree, UInt32

from ..._numerics.arrays.guarded import divide, root
from ..._numerics.arrays.matrices import identity
from ..._numerics.arrays.random import normals
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, matmul, total
from ..._numerics.machine.precision import complex_dtype
from ..._numerics.transforms.primitives import computed_once, fused
from ..._numerics.types import AnyArray, Scalar
from ..backend import Backend
from ..step import Outcome

Side = TypeVar("Side")
TermsOf: TypeAlias = Callable[[PyTree, ReIm], ReIm]
"""From what is known of a channel and states of shape (p, anything, n), the three T on them."""

_ROUNDING = 1e-7
"""A γh‖L‖² below this is nothing beside the error of a step."""
_PACE = 1.5
"""A kick leaves the step error of a jump with this many times its γh⟨L†L⟩."""
_MOMENTS = np.array([np.diag([1, 1, 2]), [[0, 1, 0], [1, 0, 2], [0, 2, 0]], [[0, 0, 2], [0, 2, 0], [2, 0, 8]]])
"""E[e_i e_j e_k] over normal x, for e = (1, x, x² − 1)."""


class Sides(NamedTuple, Generic[Side]):
    """Of |ψ⟩⟨χ|. Where no rate is negative χ = ψ, and `bra` is None."""

    ket: Side
    bra: Side | None

    def map(self, function: Callable[[Side], Any]) -> "Sides[Any]":
        return Sides(function(self.ket), None if self.bra is None else function(self.bra))

    @property
    def left(self) -> Side:
        return self.ket if self.bra is None else self.bra


class Noise(NamedTuple):
    """A trajectory's random bits in one step, and the sign of its place in a pair."""

    bits: UInt32[Array, " n"]
    signs: Float[Array, " n"]

    def normals(self, count: int) -> Float[Array, "count n"]:
        return fused(jnp.concatenate(normals(self.bits, -(-count // 2)))[:count] * self.signs)


class Turns(NamedTuple):
    """The channels in the order of their kicks: all for half the step and then backward, which is second order."""

    channel: np.ndarray
    g: Float[Array, " turns"]
    z: Sides[Complex[Array, " turns"]]
    size: Float[Array, " turns"]
    """About ‖L‖."""

    @staticmethod
    def of(backend: Backend[PyTree], rates: Array, h: Scalar, sizes: Array, phases: Array) -> "Turns":
        """`phases` make the operators as Hermitian as they can be."""
        last = len(rates) - 1
        order = np.r_[:last, last:-1:-1]
        h = h * np.where(order == last, 1, 0.5)
        g, size = rates[order] * h, stop_gradient(sizes)[order]
        # √γ is imaginary for a negative rate, which makes up for the i that turns a Hermitian kick into a unitary one.
        phase = jnp.exp(1j * phases[order]) * jnp.where(g < 0, 1, 1j)
        if not backend.method.bra:
            return Turns(order, g, Sides(phase * root(g), None), size)
        # √γ has no derivative at zero. Below the least noise the bra's amplitude stays, and the ket's is linear in γ.
        least = backend.unraveling.least_noise
        amplitude = root(jnp.maximum(abs(g), 0 if least is None else divide(least * h + _ROUNDING, size**2)))
        return Turns(order, g, Sides(phase * divide(g, amplitude), phase * amplitude), size)


class Felt(NamedTuple):
    """What the kicks of one group of channels did to each trajectory."""

    log_ratio: Float[Array, "... n"]
    """Of the normal density of the x to the density that they were drawn from."""
    strength: Float[Array, "... n"]
    """Σ |γ|h ⟨L†L⟩."""
    negative: Float[Array, "... n"]
    """The part of that with negative rates."""
    lowest: Float[Array, "... n"]


def hermitian_phase(mean: Array, square: Array, norm: Array) -> Array:
    """The θ with which e^(iθ)L is most Hermitian, from averages of L, L² and L†L. Where it hardly matters, zero."""
    mean, square, norm = stop_gradient((mean, square, norm))
    spread = square - mean**2
    return jnp.where(abs(spread) > 0.25 * (norm - abs(mean) ** 2), -jnp.angle(spread) / 2, 0)


def terms(L: Callable[[Any], Any], L_dag: Callable[[Any], Any], g: Scalar, x: Any) -> list[Any]:
    """T₀x, T₁x and T₂x."""
    once = L(x)
    twice = L(once)
    X_x = L_dag(once) * (-g / 2)
    L_X_x = L(X_x)
    return [x + X_x + L_dag(L_X_x) * (-g / 4), once + L_X_x * 0.5 + L_dag(twice) * (-g / 4), twice * 0.5]


def in_turn(
    turns: Turns, channels: PyTree, terms_of: TermsOf, sides: Sides[ReIm], rho: ReIm | None, noise: Noise
) -> tuple[Sides[ReIm], Felt]:
    """All the kicks. The `sides` are kets of shape (d, 1, n); or matrices on some sites, whose state is `rho`."""
    shape = sides.ket.shape

    def kick(sides: Sides[ReIm], at: tuple[Turns, PyTree, Array]) -> tuple[Sides[ReIm], Felt]:
        turn, channel, normal = at

        def expanded(x: ReIm, z: Array) -> ReIm:
            return fused(terms_of(channel, x) * jnp.stack([1, z, z**2])[:, None, None, None])

        ket = expanded(sides.ket, turn.z.ket)
        parts = Sides(ket, None if sides.bra is None else expanded(sides.bra, turn.z.left))
        weighed = ket if rho is None else (ket.reshape(-1, *shape[1:]) @ rho)
        overlaps = parts.left.reshape(3, 1, -1, shape[-1]).dot(weighed.reshape(1, 3, -1, shape[-1]))
        x, felt = _drawn(fused(overlaps), turn, normal)
        return parts.map(lambda T: fused(T[0] + T[1] * x + T[2] * (x**2 - 1))), felt

    sides, each = jax.lax.scan(kick, sides, (turns, channels, noise.normals(len(turns.g))))
    return sides, Felt(*(total(part, 0) for part in each))._replace(lowest=each.lowest.min(0))


def _drawn(overlaps: ReIm, turn: Turns, normal: Array) -> tuple[Array, Felt]:
    """x, from the overlaps of the bra's three terms with the ket's."""
    trace, first, second = (
        ReIm.added(overlaps[j, k] * float(factor[j, k]) for j, k in np.argwhere(factor)) for factor in _MOMENTS
    )
    inverse = trace.conj() * divide(1, trace.squared())
    # With a bra these are weak values, which have no bound of their own.
    bound = stop_gradient(abs(turn.z.ket) + abs(turn.z.left)) * turn.size
    mean = jnp.clip((first * inverse).re, -bound, bound)
    excess = jnp.clip((second * inverse).re - mean**2, -jnp.minimum(bound**2, 0.5), jnp.minimum(bound**2, 1))
    x = mean + jnp.sqrt(1 + excess) * normal
    most = abs(turn.g) * turn.size**2
    strength = jnp.minimum(abs((overlaps[1, 1] * inverse).re), most)
    lowest = jnp.where((turn.g < 0) & (most > _ROUNDING), -most, 0) + 0 * x
    return fused((x, Felt((normal**2 - x**2 + jnp.log1p(excess)) / 2, strength, strength * (turn.g < 0), lowest)))


def by_matrices(
    backend: Backend[PyTree], L: Inexact[AnyArray, "k p p"], rates: Array, h: Scalar, offsets: Array
) -> tuple[Turns, Complex[Array, "turns 3p p"], TermsOf]:
    """The first arguments of `in_turn`, for operators that are small enough to multiply."""
    L, p = jnp.asarray(L, complex_dtype()), L.shape[-1]
    averages = einsum("aii->a", L), einsum("aij,aji->a", L, L), (abs(L) ** 2).sum((1, 2))
    sizes = jnp.maximum(abs(L).sum(1), abs(L).sum(2)).max(1)
    turns = Turns.of(backend, rates, h, sizes, hermitian_phase(*(part / p for part in averages)) + offsets)
    L, g, one = L[turns.channel], turns.g[:, None, None], jnp.eye(p, dtype=L.dtype)
    T = jnp.stack(terms(lambda x: matmul(L, x), lambda x: matmul(L.conj().mT, x), g, one), axis=1)
    # The trace is kept to third order only, and that error would add up over the sites. So it is divided out.
    trace = einsum("ak,akji,akjl->ail", jnp.stack([g**0, g, 2 * g**2], 1)[..., 0, 0], T.conj(), T)
    T = computed_once(matmul(T.reshape(len(L), 3 * p, p), (3 * one - trace) / 2))
    return turns, T, lambda T, x: (T @ x.reshape(p, -1)).reshape(3, *x.shape)


def on_sites(
    backend: Backend[PyTree], channels: tuple[AnyArray, Array, AnyArray], h: Scalar, rho: ReIm, noise: Noise
) -> tuple[Sides[ReIm], Felt]:
    """The matrices that kick some sites, from their operators, rates and positions, and their part of |ψ⟩⟨χ|."""
    L, rates, positions = channels
    one = identity(rho.shape[0]).map(lambda part: jnp.broadcast_to(part, rho.shape))
    arguments = by_matrices(backend, L, rates, h, backend.unraveling.phase_offsets(backend.eq)[positions])
    return in_turn(*arguments, Sides(one, one if backend.method.bra else None), rho, noise)


def outcome_of(felt: Felt, trace: Float[Array, " n"] | None, backend: Backend[PyTree]) -> Outcome:
    """For groups along a first axis. `trace` is Re⟨χ|ψ⟩ after the kicks, which the weight takes over.

    With None the weight stays. That is second order if there is no bra, and each kick has seen all those before it.
    """
    mass, strength, lowest = total(felt.negative, 0), stop_gradient(felt.strength), felt.lowest.min(0)
    zeros = jnp.zeros_like(mass)
    growth, flips = (
        (zeros, zeros) if trace is None else (total(felt.log_ratio, 0) + jnp.log(abs(trace)), zeros + (trace < 0))
    )
    return Outcome(
        mass=mass,
        activity=zeros,
        jumps=flips,
        reverse_jumps=flips,
        rates=zeros[None],
        channels=None,
        log_probability=zeros,
        lowest=stop_gradient(lowest),
        # A mean that favours the busiest group, as in `sweep.summed`.
        pace=_PACE * divide(total(strength**2, 0), total(strength, 0)) + 0 * stop_gradient(growth),
        excess=jnp.where((lowest < 0) & (not backend.method.bra), np.nan, growth - 2 * mass),
        impurity=zeros if backend.by_site else None,
        diffusion=total(strength, 0),
    )
