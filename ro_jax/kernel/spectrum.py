"""The spectrum of R = V G V† for a few vectors V, without a d×d matrix where d is large.

Eigenpairs are computed without derivatives. First-order perturbation theory then attaches them,
as terms of value zero, so that they are finite at degenerate and vanishing eigenvalues.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int

from .._numerics.guarded import divide, root
from .._numerics.precision import epsilon
from .._numerics.primitives import derivative_only
from .._numerics.reim import ReIm, einsum

DEGENERATE = 0.02


def coupling(own: Array, other: Array) -> Array:
    """How far a perturbation of R turns the eigenvector of `own` toward that of `other`.

    Perturbation theory gives 1/(own − other), which diverges at a degeneracy. Close to one, the
    value used instead is finite and still has own·c + other·c′ = 1, so Σ λ|φ⟩⟨φ| keeps the
    derivative of R and every mean keeps its own.
    """
    size = jnp.abs(own) + jnp.abs(other)
    return jnp.where(jnp.abs(own - other) < DEGENERATE * size, divide(jnp.sign(own), size), divide(1, own - other))


def _unit(kets: Array) -> Array:
    return kets * divide(1, root((kets.real**2 + kets.imag**2).sum(-1, keepdims=True)))


def _gram(vectors: ReIm) -> Complex[Array, "n k k"]:
    """⟨V_a|V_b⟩. Its real part is symmetric and its imaginary part antisymmetric, so their sum holds both."""
    re, im = vectors.map(lambda part: part.transpose(2, 0, 1))
    both = einsum("nad,nbd->nab", re, re + im) + einsum("nad,nbd->nab", im, im - re)
    return jax.lax.complex(both + both.mT, both - both.mT) / 2


def eigenvector_change(
    index: Int[Array, "n j"],
    values: Float[Array, "n k"],
    kets: Complex[Array, "n k d"],
    images: Complex[Array, "n j d"],
) -> Complex[Array, "n j d"]:
    """Zero, with the derivatives of the eigenvectors `index`, given their `images` under the matrix.

    `kets` may leave out the null space, as rows of zeros or altogether.
    """
    own = jnp.take_along_axis(values, index, axis=1)[..., None]
    images = derivative_only(images)
    inverse = divide(1, own)
    couplings = jnp.where(jnp.arange(values.shape[1]) == index[..., None], 0, coupling(own, values[:, None]))
    overlaps = einsum("nkd,njd->njk", kets.conj(), images)
    return derivative_only(images * inverse + einsum("njk,nkd->njd", (couplings - inverse) * overlaps, kets))


class Spectrum:
    """Of Σ_ab G_ab |V_a⟩⟨V_b| for each trajectory, with V of shape (k, d, n).

    Eigenvalues within rounding of zero, relative to `scale`, are exactly zero.
    """

    def __init__(self, vectors: ReIm, weights: Array, scale: Array) -> None:
        self.vectors = vectors.join().transpose(2, 0, 1)
        self.weights = weights
        k, d = self.vectors.shape[1:]
        V, G = stop_gradient((self.vectors, weights))
        if d <= k:
            matrix = einsum("nai,ab,nbj->nij", V, G, V.conj())
            self.lift = None
        else:
            # With V†V = C C†, R has the eigenvalues of C† G C, and eigenvectors V G C y.
            gram = _gram(stop_gradient(vectors))
            norms = root(jnp.diagonal(gram, axis1=1, axis2=2).real)
            inverse = divide(1, norms)
            cosines = gram * inverse[:, :, None] * inverse[:, None] + 8 * k * epsilon() * jnp.eye(k)
            factor = norms[:, :, None] * jnp.linalg.cholesky(cosines)
            self.lift = einsum("ab,nbc->nac", G, factor)
            matrix = einsum("nab,nac->nbc", factor.conj(), self.lift)
        # A slight congruence keeps every sign, and stops rounding from choosing among degenerate eigenvectors.
        tilt = 1 + max(1e-8, 100 * epsilon()) * np.linspace(-1, 1, min(d, k))
        values, self.rotation = jnp.linalg.eigh(matrix * np.outer(tilt, tilt).astype(scale.dtype))
        noise = (32 + 10 * k) * epsilon() * stop_gradient(scale)[:, None]
        self.fixed_values = jnp.where(jnp.abs(values) <= noise, 0, values)

    def _lifted(self, columns: Array) -> Array:
        if self.lift is None:
            return columns.swapaxes(1, 2)
        return _unit(einsum("nac,nad->ncd", einsum("nab,nbc->nac", self.lift, columns), stop_gradient(self.vectors)))

    @functools.cached_property
    def _kets(self) -> Complex[Array, "n k d"]:
        return jnp.where(self.fixed_values[..., None] == 0, 0, self._lifted(self.rotation))

    @functools.cached_property
    def values(self) -> Float[Array, "n k"]:
        overlaps = einsum("nid,nad->nia", self._kets.conj(), self.vectors)
        return self.fixed_values + derivative_only(
            einsum("nia,ab,nib->ni", overlaps, self.weights, overlaps.conj()).real
        )

    def kets(self, index: Int[Array, "n j"]) -> ReIm:
        """Some eigenvectors of each trajectory, of shape (j, d, n)."""
        kets = self._lifted(jnp.take_along_axis(self.rotation, index[:, None], axis=2))
        null = jnp.take_along_axis(self.fixed_values, index, axis=1) == 0
        # A trajectory with nothing to jump to still needs a unit ket, since Φ may be called on it.
        kets = jnp.where(null[..., None], jnp.arange(kets.shape[2]) == 0, kets)
        amplitudes = einsum("ab,njb->nja", self.weights, einsum("nbd,njd->njb", self.vectors.conj(), kets))
        images = einsum("nja,nad->njd", amplitudes, self.vectors)
        return ReIm.of((kets + eigenvector_change(index, self.fixed_values, self._kets, images)).transpose(1, 2, 0))
