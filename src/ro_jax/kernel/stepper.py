"""Chooses the representation for an equation, and builds its flow for each step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing import complex_dtype, real_dtype
from ..equation.functions import pin
from ..equation.master import MasterEquation, generator, has_constant_hamiltonian
from ..equation.split import Split
from .bloch import Bloch, BlochFlow
from .flow import Flow
from .kets import KetFlow
from .propagator import half_step_matrix, uses_matrix


class Stepper(NamedTuple):
    """`differentiable` trades the shortcuts that reverse mode cannot follow for ones it can."""

    eq: MasterEquation
    phi: Any
    differentiable: bool

    def encode(self, psi: Split) -> Any:
        return Bloch.of(psi) if self.eq.dim == 2 else psi

    def decode(self, x: Any) -> Split:
        return x.ket() if self.eq.dim == 2 else x

    def infidelity(self, a: Any, b: Any) -> Array:
        """1 − |⟨a|b⟩|² for batches that broadcast, free of cancellation where it is small."""
        if self.eq.dim == 2:
            return sum((p - q) ** 2 for p, q in zip(a, b, strict=True)) / 4  # pyright: ignore[reportReturnType]
        return b.minus(a.times(a.dot(b).map(lambda part: part[..., None, :]))).squared_norm()

    def empty_cache(self) -> Any:
        """Room for the propagator of a constant H, which is rebuilt only when the step changes."""
        d = self.eq.dim
        if d == 2 or not has_constant_hamiltonian(self.eq):
            return None
        assert self.eq._hamiltonian is not None
        if not uses_matrix(self.eq._hamiltonian(0.0), True):
            return None
        return jnp.zeros((), real_dtype()), jnp.eye(d, dtype=complex_dtype())

    def flow(self, row: Any, t: Any, h: Any, cache: Any = None) -> tuple[Flow, Any]:
        """For the step of length h around t. `row` indexes coefficients that were tabulated."""
        eq = pin(self.eq, row, t)
        now = generator(eq, t)
        if eq.dim == 2:
            return BlochFlow(eq, self.phi, now, t, h), None
        H, matrix = now.hamiltonian, None
        if H is not None and cache is not None:
            same = jnp.abs(cache[0] - h) <= 1e-11 * h
            cache = jax.lax.cond(same, lambda: cache, lambda: (h, half_step_matrix(H, h, self.differentiable)))
            matrix = cache[1]
        elif H is not None and uses_matrix(H, False):
            matrix = half_step_matrix(H, h, self.differentiable)
        return KetFlow(eq, self.phi, now, t, h, matrix, self.differentiable), cache
