"""A qubit Φ whose jumps all end in one basis."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._tracing import known
from ..equation.arrays import as_array
from ..equation.master import MasterEquation, generator
from ..equation.split import Split, einsum
from ._network import Network

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class FixedBasis(eqx.Module):
    """For a qubit, the Φ with R = λ₀|0⟩⟨0| + λ₁|1⟩⟨1|, so that three states make the whole ensemble.

    The equation fixes λ₀|ψ₁|² + λ₁|ψ₀|² = tr W and leaves the split λ₀ − λ₁ free.

    Args:
        basis: a unitary matrix whose columns are |0⟩ and |1⟩, or a list of the two kets.
            The default is the eigenbasis of σz.
        split: λ₀ − λ₁, as a real function or module `split(eq, psi, t)`. The default is 0;
            `learn` then supplies a network.
    """

    basis: Any
    split: Callable[..., Any] | None

    def __init__(self, basis: Any = None, split: Callable[..., Any] | None = None) -> None:
        if isinstance(basis, list | tuple):
            basis = np.stack([as_array(ket, "basis").ravel() for ket in basis], axis=1)
        self.basis = np.eye(2) if basis is None else as_array(basis, "basis")
        if self.basis.shape != (2, 2):
            raise ValueError(f"`basis` must be two kets of a qubit, got shape {self.basis.shape}")
        matrix = known(self.basis)
        if matrix is not None and np.abs(matrix.conj().T @ matrix - np.eye(2)).max() > 1e-2:
            raise ValueError("`basis` must be orthonormal")
        if split is not None and not callable(split):
            raise TypeError(f"`split` must be a function of (eq, psi, t), got {type(split).__name__}")
        self.split = split

    @property
    def dim(self) -> int:
        return 2

    def _axis(self) -> Array:
        """The Bloch vector of |0⟩."""
        axis = bloch_vector(self.basis[:, 0])
        return axis / jnp.linalg.norm(axis)

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Any) -> Complex[Array, " d"]:
        now, ket = generator(eq, t), Split.of(psi)
        channels, psi = now.channels(ket.map(lambda part: part[:, None])), ket.join()
        J = einsum("ai,aj->ij", now.weigh(channels).join()[..., 0], channels.conj().join()[..., 0])
        w = (jnp.trace(J) - einsum("i,ij,j", psi.conj(), J, psi)).real
        split, axis = 0.0 if self.split is None else self.split(eq, psi, t), self._axis()
        R = (w + split * (axis * bloch_vector(psi)).sum() / 2) * jnp.eye(2) + split / 2 * einsum(
            "k,kij", axis, PAULI.copy()
        )
        image = einsum("ij,j", R - J, psi)
        return 2 * image - (psi.conj() * image).sum() * psi


class NeuralSplit(eqx.Module):
    """The split that `learn` gives a `FixedBasis`: a network's output, times a rate."""

    network: Network
    rate: float = eqx.field(static=True)

    def on_bloch_vectors(self, eq: MasterEquation, vectors: Array, t: Any) -> Array:
        return self.rate * self.network(vectors, t, eq.parameters)[0]

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Any) -> Array:
        return self.on_bloch_vectors(eq, bloch_vector(psi)[:, None], t)[0]

    def __repr__(self) -> str:
        return "NeuralSplit()"


def bloch_vector(psi: Any) -> Array:
    return einsum("i,kij,j->k", jnp.conj(psi), PAULI.copy(), psi).real
