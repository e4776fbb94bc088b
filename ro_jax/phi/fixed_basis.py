"""A qubit Φ whose jumps all end in one basis."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PyTree

from .._numerics import xp
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import einsum
from .._numerics.machine.precision import complex_dtype
from .._numerics.transforms.tracing import known
from .._numerics.types import AnyArray, KeyWords, Scalar
from ..equation.master import MasterEquation, generator
from ..equation.reading.arrays import as_array, plain_dense
from ..equation.types import MatrixLike
from ..kernel.transformation import QubitJumps, QubitPoint, for_each_ket
from ..operators.bloch import PAULI, Bloch, bloch_vector
from .base import Packed, Phi, check_dimension
from .custom import trial_call
from .network import Network
from .training import Training

SplitLike: TypeAlias = Callable[[MasterEquation, Array, Any], Any]


class FixedBasis(Phi):
    r"""For a qubit, the Φ whose jumps end in one basis, so that three states make the whole ensemble.

    $$R = \lambda_0 |0\rangle\langle 0| + \lambda_1 |1\rangle\langle 1|$$

    The equation fixes λ₀|ψ₁|² + λ₁|ψ₀|² = tr W and leaves the split λ₀ − λ₁ free.

    Args:
        basis: a unitary matrix whose columns are |0⟩ and |1⟩, as an array or as nested lists of numbers; or a
            list of the two kets, as arrays or `Qobj`s. The default is the eigenbasis of σz.
        split: λ₀ − λ₁, as a real function or module `split(eq, psi, t)`. The default is 0;
            `learn` then supplies a network.

    Examples:
        >>> model = ro.models.driven_pauli()
        >>> run = ro.unravel(model.eq, model.state, model.ts, ro.phi.FixedBasis(), negative_rates="reverse")
        >>> len(run.ensemble.states)
        3
    """

    basis: Inexact[AnyArray, "2 2"]
    split: SplitLike | None

    def __init__(self, basis: MatrixLike | Sequence[MatrixLike] | None = None, split: SplitLike | None = None) -> None:
        if isinstance(basis, list | tuple) and any(
            hasattr(ket, "shape") or plain_dense(ket).ndim == 2 for ket in basis
        ):
            kets = [as_array(ket, "basis").ravel() for ket in basis]
            basis = xp.stack(kets, axis=1)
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

    def _axis(self) -> Float[Array, " 3"]:
        """Return the Bloch vector of the basis state |0⟩."""
        axis = bloch_vector(self.basis[:, 0])
        return axis / jnp.linalg.norm(axis)

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]:
        now = generator(eq, t)
        psi = jnp.asarray(psi, complex_dtype())
        channels = now.channels(ReIm.of(psi[:, None]))
        J = einsum("ai,aj->ij", now.weigh(channels).join()[..., 0], channels.conj().join()[..., 0])
        w = (jnp.trace(J) - einsum("i,ij,j", psi.conj(), J, psi)).real
        split = 0.0 if self.split is None else self.split(eq, psi, t)
        axis = self._axis()
        middle = w + split * (axis * bloch_vector(psi)).sum() / 2
        R = middle * jnp.eye(2) + split / 2 * einsum("k,kij", axis, PAULI.copy())
        image = einsum("ij,j", R - J, psi)
        return 2 * image - (psi.conj() * image).sum() * psi

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps:
        if self.split is None:
            split = jnp.zeros_like(at.w)
        elif isinstance(self.split, NeuralSplit):
            split = at.h * self.split.on_bloch_vectors(eq, jnp.stack(at.r), at.t)
        else:
            split = at.h * for_each_ket(self.split, eq, at.r.ket(), at.t)
        axis = Bloch(*self._axis())
        middle = at.w + split * axis.dot(at.r) / 2
        return QubitJumps((middle + split / 2, middle - split / 2), (axis, axis * -1), axis * (split / 2))

    def _calls_user_code(self) -> bool:
        return not isinstance(self.split, NeuralSplit | None)

    def check_equation(self, eq: MasterEquation) -> None:
        check_dimension(self, 2, eq)
        if isinstance(self.split, NeuralSplit):
            self.split.network.check(eq)
        elif self.split is not None:
            result = trial_call(self.split, eq, "split")
            if result.shape != () or result.dtype.kind == "c":
                raise ValueError(f"`split` must return one real number, got {result}")

    def training_defaults(self) -> Training:
        return Training(negative_rates="reverse", targets=2)

    def trainable_mask(self) -> PyTree[bool]:
        return eqx.tree_at(lambda mask: mask.basis, super().trainable_mask(), False)

    def with_network(self, family: Sequence[MasterEquation], ts: AnyArray, rate: float, key: KeyWords) -> Phi:
        """Return this Φ with a new network as its split, for equations whose typical rate is `rate`."""
        split = NeuralSplit(Network.create(family, ts, 3, 1, 32, 2, key), rate)
        return eqx.tree_at(lambda phi: phi.split, self, split, is_leaf=lambda node: node is None)

    def packed(self) -> Packed | None:
        if not isinstance(self.split, NeuralSplit):
            return Packed({}, {"basis": self.basis}) if self.split is None else None
        network, arrays = self.split.network.packed()
        return Packed({"rate": self.split.rate, "network": network}, arrays | {"basis": self.basis})

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        header, arrays = stored
        if "network" not in header:
            return cls(arrays["basis"])
        network = Network.unpacked(Packed(header["network"], arrays), 3, 1)
        return cls(arrays["basis"], NeuralSplit(network, float(header["rate"])))


class NeuralSplit(eqx.Module):
    """The split that `learn` gives a `FixedBasis`: a network's output, times a rate."""

    network: Network
    rate: float = eqx.field(static=True)
    _unit: ClassVar[str] = "rate"

    def on_bloch_vectors(self, eq: MasterEquation, vectors: Float[Array, "3 n"], t: Scalar) -> Float[Array, " n"]:
        return self.rate * self.network(vectors, t, eq.parameters)[0]

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Float[Array, ""]:
        return self.on_bloch_vectors(eq, bloch_vector(psi)[:, None], t)[0]

    def __repr__(self) -> str:
        return "NeuralSplit()"
