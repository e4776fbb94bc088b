"""The Φ that shift each jump operator by a number: R = Σ γ_α (L_α − c_α)|ψ⟩⟨ψ|(L_α − c_α)†."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..equation.master import MasterEquation, generator
from ..equation.split import Split


class Shifted(eqx.Module):
    """Such an R has no more eigenvalues than there are channels, and is positive if the rates are."""

    @abc.abstractmethod
    def _shift(self, eq: MasterEquation, psi: Split, channels: Split, t: Any) -> Split:
        """c_α, of shape (m, n), from kets (d, n) and L_α ψ (m, d, n)."""

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Any) -> Complex[Array, " d"]:
        now, ket = generator(eq, t), Split.of(psi).map(lambda part: part[:, None])
        channels = now.channels(ket)
        shift = self._shift(eq, ket, channels, t)
        pull = now.weigh(channels).times(shift.conj().map(lambda part: part[:, None])).sum(0)
        return ket.times(shift.dot(now.weigh(shift)).re).minus(pull.times(2)).join()[:, 0]


class Zero(Shifted):
    """Φ = 0. The rate operator is J itself, and the drift is that of the Monte Carlo wave function."""

    def _shift(self, eq: MasterEquation, psi: Split, channels: Split, t: Any) -> Split:
        return channels.map(lambda part: jnp.zeros_like(part[:, 0]))


class Orthogonal(Shifted):
    """The Φ for which every jump is orthogonal to ψ: R = W = QJQ, with Q = 1 − |ψ⟩⟨ψ|.

    No Φ has less negative rate at a given state, and W is positive if the dynamics is P-divisible.
    """

    def _shift(self, eq: MasterEquation, psi: Split, channels: Split, t: Any) -> Split:
        return psi.dot(channels)
