"""The master equation at one instant, in the form that the solvers use."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.primitives import computed_once
from .._numerics.types import Scalar
from ..operators.base import Operator


class Generator(NamedTuple):
    """The right-hand side −i[H, ρ] + Σ B_ij (L_i ρ L_j† − ½{L_j†L_i, ρ}) at one instant.

    `jumps` stacks the m operators into shape (m·d, d). `rates` is B, or its diagonal.
    """

    hamiltonian: Operator | None
    jumps: Operator
    rates: Array

    @property
    def dim(self) -> int:
        return self.jumps.shape[1]

    @property
    def rate_matrix(self) -> Array:
        return self.rates if self.rates.ndim == 2 else jnp.diag(self.rates)

    def scaled(self, h: Scalar) -> "Generator":
        """Return the generator with its rates multiplied by the step h, so that the kernel needs no units."""
        return self._replace(rates=computed_once(self.rates * h))

    def channels(self, psi: ReIm) -> ReIm:
        """Return L_α ψ for every channel, of shape (m, d, n)."""
        return self.jumps.apply(psi).reshape(-1, *psi.shape)

    def weigh(self, x: ReIm) -> ReIm:
        """Return Σ_i B_ij x_i, where i runs along the first axis of x."""
        if self.rates.ndim == 1:
            return x * self.rates.reshape(-1, *[1] * (x.re.ndim - 1))
        return (self.rates.T @ x.map(lambda p: p.reshape(len(p), -1))).reshape(*x.shape)

    def damping(self, psi: ReIm) -> ReIm:
        """Return Γψ, with Γ = Σ B_ij L_j†L_i."""
        jumps = self.jumps
        if self.rates.ndim == 1 and (diagonal := jumps.diagonal_gram(self.rates)) is not None:
            return psi * diagonal[:, None]
        weighted = self.weigh(self.channels(psi))
        return jumps.adjoint().apply(weighted.reshape(jumps.shape[0], -1))

    def dense_jumps(self) -> Array:
        return self.jumps.dense().reshape(-1, self.dim, self.dim)

    def derivative(self, rho: Complex[Array, "d d"]) -> Complex[Array, "d d"]:
        """Return dρ/dt for a Hermitian ρ, computed as X + X†.

        The sum is Hermitian to the last bit. An anti-Hermitian part left by rounding would meet the gain
        term without the loss, and grow exponentially.
        """
        columns = ReIm.of(rho)
        adjoints = self.weigh(self.channels(columns)).conj().swapaxes(1, 2)
        half = (self.jumps.blockwise(adjoints).join() - self.damping(columns).join()) / 2
        if self.hamiltonian is not None:
            half -= 1j * self.hamiltonian.apply(columns).join()
        return half + half.conj().T
