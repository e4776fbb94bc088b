"""What a generator does to |ψ⟩⟨ψ|, as a signed sum of a few projectors. Each function is for one trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from ..._numerics.arrays.guarded import divide
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import matmul
from ..._numerics.machine.precision import complex_dtype
from ..._numerics.transforms.tracing import frozen
from ..._numerics.types import Scalar
from ...equation.generator import Generator


class Projectors(NamedTuple):
    """The operator Σ_k factors_k |kets_k⟩⟨kets_k|, with normalised kets."""

    kets: Complex[Array, "k d"]
    factors: Float[Array, " k"]

    @staticmethod
    def of(psi: Array, *terms: tuple[Array, Scalar]) -> "Projectors":
        """Build the sum from pairs of an unnormalised vector and a factor. ψ stands in for a vector that vanishes."""
        vectors = jnp.stack([vector for vector, _ in terms])
        norms = jnp.linalg.norm(vectors, axis=1)
        scales = divide(1, norms)[:, None]
        factors = jnp.stack([jnp.asarray(factor, norms.dtype) for _, factor in terms])
        return Projectors(jnp.where(scales > 0, vectors * scales, psi), factors * norms**2)


def _symmetrised(psi: Array, g: Array) -> list[tuple[Array, Scalar]]:
    """Return |g⟩⟨ψ| + |ψ⟩⟨g| as a difference of two projectors.

    The part of g that only changes the phase of ψ is removed, since it would only add noise.
    """
    g = g - 1j * (psi.conj() * g).sum().imag * psi
    size = jnp.linalg.norm(g)
    unit = g * divide(1, size)
    return [(psi + unit, size / 2), (psi - unit, -size / 2)]


def _without_jumps(now: Generator, psi: Array) -> Array:
    """Return (−iH − Γ/2)ψ, the evolution between jumps."""
    ket = ReIm.of(psi[:, None])
    turned = 0 if now.hamiltonian is None else now.hamiltonian.apply(ket).join()
    return (-1j * turned - now.damping(ket).join() / 2)[:, 0]


def _jumps(now: Generator, psi: Array) -> tuple[Array, Array]:
    """Return the rates and the L_α ψ, in the basis of channels that makes the rate matrix diagonal."""
    vectors = now.channels(ReIm.of(psi[:, None])).join()[..., 0]
    if now.rates.ndim == 1:
        return now.rates, vectors
    rates, mixtures = jnp.linalg.eigh(now.rates)
    return rates, matmul(mixtures.T, vectors)


def of_difference(first: Generator, second: Generator, psi: Array, u: Array, *, presence: Scalar = 1.0) -> Projectors:
    """Return the action on |ψ⟩⟨ψ| of `presence` times the first generator, minus the second.

    One channel, drawn with the uniform number u, stands for all the channels that differ.
    """
    rates, vectors = _jumps(first, psi)
    rates = presence * rates
    other_rates, others = _jumps(second, psi)
    sizes, other_sizes, gaps = (jnp.linalg.norm(rows, axis=1) for rows in (vectors, others, vectors - others))
    chances = abs(rates - other_rates) * sizes**2 + abs(other_rates) * gaps * (sizes + other_sizes)
    bounds = jnp.cumsum(chances)
    channel = (bounds[:-1] < u * bounds[-1]).sum()
    factor = divide(bounds[-1], chances[channel])
    g = _without_jumps(first, psi) * presence - _without_jumps(second, psi)
    jumps = (vectors[channel], factor * rates[channel]), (others[channel], -factor * other_rates[channel])
    return Projectors.of(psi, *jumps, *_symmetrised(psi, g))


def of_channel(now: Generator, mixture: Inexact[Array, " m"], psi: Array) -> Projectors:
    """Return the action on |ψ⟩⟨ψ| of the dissipator of Σ mixture_α L_α, at unit rate.

    With a vector of rates, the mixture must select a single channel.
    """
    rates = abs(mixture) ** 2 if now.rates.ndim == 1 else jnp.outer(mixture, mixture.conj())
    jumped = (mixture[:, None] * now.channels(ReIm.of(psi[:, None])).join()[..., 0]).sum(0)
    return Projectors.of(psi, (jumped, 1.0), *_symmetrised(psi, _without_jumps(Generator(None, now.jumps, rates), psi)))


def random_direction(P: Inexact[Array, "m m"], X: Inexact[Array, "m m"], key: PRNGKeyArray) -> tuple[Array, Array]:
    """Return a random unit vector c in the range of the projector P, and a number x such that x cc† has the mean PXP.

    On k dimensions, the mean of (c†Xc) cc† over all directions is (X + tr X)/(k(k + 1)).
    """
    k = jnp.trace(P).real
    c = matmul(P, jax.random.normal(key, (len(P),), complex_dtype()))
    c = frozen(c * divide(1, jnp.linalg.norm(c)))
    return c, k * ((k + 1) * matmul(c.conj(), matmul(X, c)) - (P.T * X).sum()).real
