"""The master equation at one instant, in the form that the solvers use."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .operators import Dense, Operator, Sparse
from .split import Split


class Generator(NamedTuple):
    """−i[H, ρ] + Σ B_ij (L_i ρ L_j† − ½{L_j†L_i, ρ}).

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

    def scaled(self, h: Any) -> "Generator":
        """With rates counted per step of length h, which frees the kernel of the user's units."""
        return self._replace(rates=self.rates * h)

    def channels(self, psi: Split) -> Split:
        """L_α ψ, of shape (m, d, n)."""
        return self.jumps.apply(psi).map(lambda part: part.reshape(-1, *psi.re.shape))

    def weigh(self, x: Split) -> Split:
        """Σ_i B_ij x_i along the first axis."""
        if self.rates.ndim == 1:
            return x.times(self.rates.reshape(-1, *[1] * (x.re.ndim - 1)))
        return Dense(self.rates.T).apply(x.map(lambda p: p.reshape(len(p), -1))).map(lambda p: p.reshape(x.re.shape))

    def damping(self, psi: Split) -> Split:
        """Γψ, with Γ = Σ B_ij L_j†L_i."""
        jumps, d = self.jumps, self.dim
        if isinstance(jumps, Sparse) and jumps.one_entry_a_row and self.rates.ndim == 1:
            weights = self.rates[jumps.rows // d] * jnp.real(jumps.values * jnp.conj(jumps.values))
            return psi.times(jax.ops.segment_sum(weights, jumps.columns, d)[:, None])
        weighted = self.weigh(self.channels(psi))
        return jumps.adjoint().apply(weighted.map(lambda part: part.reshape(jumps.shape[0], -1)))

    def dense_jumps(self) -> Array:
        return self.jumps.dense().reshape(-1, self.dim, self.dim)

    def dissipate(self, rho: Array) -> Array:
        """The dissipator applied to a Hermitian matrix."""
        columns = Split.of(rho)
        adjoints = self.weigh(self.channels(columns)).conj().map(lambda part: part.swapaxes(1, 2))
        gain = self.jumps.blockwise(adjoints).join()
        loss = self.damping(columns).join()
        return gain - 0.5 * (loss + loss.conj().T)

    def derivative(self, rho: Array) -> Array:
        """dρ/dt for a Hermitian ρ."""
        change = self.dissipate(rho)
        if self.hamiltonian is None:
            return change
        turned = -1j * self.hamiltonian.apply(Split.of(rho)).join()
        return change + turned + turned.conj().T
