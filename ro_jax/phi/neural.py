"""A Φ given by a small neural network."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_times
from .._numerics.arrays.matrices import cayley, hermitian
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.platform import matmul
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.primitives import fused
from .._numerics.transforms.tracing import assembled
from .._numerics.types import AnyArray, Scalar
from ..equation.liouvillian import traceless_basis
from ..equation.master import MasterEquation, channel_count, generator
from ..equation.types import KeyLike, TimesLike
from ..kernel.transformation import QubitJumps, QubitPoint
from ..operators.bloch import Bloch
from .base import Packed, Phi, check_dimension
from .network import Network, as_family
from .shift import Shift
from .training import Effort, Training

FULL_BASIS_DIMENSION = 8
"""Up to this dimension, the d² − 1 inputs are at most twice the default width. Stored networks depend on it."""
_EFFORT_WITH_CUT = Effort(1000, 128, 7e-3, 4096)
"""The training effort with a cut, for up to four levels; see docs/learning.md."""


class Neural(Shift):
    """A learnable Φ whose rate operator is positive wherever the orthogonal one is.

    The network gives a vector χ(ψ, t), and the jump operators are shifted by
    c_α = ⟨L_α⟩ − ⟨χ|Q L_α|ψ⟩. Untrained, χ = 0 and it is `Orthogonal`. Up to d = 8 it reads all of
    |ψ⟩⟨ψ| and can give any χ. Above, it reads ⟨L_α⟩ and ⟨L_α†L_α⟩ and builds χ from the Q L_α ψ, so its
    size follows the number of channels and not d.

    Args:
        eq: the equation, or a list of equations whose `parameters` it is to be conditioned on.
        ts: the times of the run. Only their span matters.
        width: the size of the hidden layers.
        depth: their number.
        key: seeds the hidden weights.
        cut: above a qubit, also learn where jumps land: on the columns of √R⁺ U, for a unitary U that the network
            gives. The Φ that `learn` makes has this. Its network is evaluated once a step.

    Examples:
        >>> model = ro.models.qutrit()
        >>> ro.phi.Neural(model.eq, model.ts, width=16)
        Neural(dim=3, width=16, depth=2)
    """

    _network: Network
    dim: int = eqx.field(static=True)
    _scales: tuple[float, ...] = eqx.field(static=True)
    _cut: int = eqx.field(static=True)

    def __init__(
        self,
        eq: MasterEquation | Sequence[MasterEquation],
        ts: TimesLike,
        *,
        width: int = 32,
        depth: int = 2,
        key: KeyLike = 0,
        cut: bool = False,
    ) -> None:
        family = as_family(eq)
        self.dim = family[0].dim
        self._scales = () if self.dim <= FULL_BASIS_DIMENSION else _channel_scales(family[0], as_times(ts))
        self._cut = min(self.dim, channel_count(family[0])) if cut and self.dim > 2 else 0
        features, outputs = network_ends(self.dim, len(self._scales), self._cut)
        self._network = Network.create(family, ts, features, outputs, width, depth, key)

    def _outputs(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar) -> Float[Array, "c n"]:
        if self._scales:
            means = psi.dot(channels)
            scales = np.array(self._scales, psi.re.dtype)[:, None]
            features = jnp.concatenate([means.re / scales, means.im / scales, channels.squared_norm() / scales**2 - 1])
        else:
            # For Hermitian A and B, tr AB is the dot product of Re A + Im A with Re B + Im B.
            projector = (psi[:, None] * psi.conj()).reshape(self.dim**2, -1)
            features = matmul(self._coordinates(), projector.re + projector.im)
        return self._network(features, t, eq.parameters)

    def _coordinates(self) -> Float[np.ndarray, "k d*d"]:
        basis = 2**0.5 * traceless_basis(self.dim).toarray()
        return (basis.real + basis.imag).astype(real_dtype())

    def _controls(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar) -> Array | None:
        """Return the network's outputs if there is a cut, and otherwise None.

        They are held until a jump or the end of the step. That causes no bias, since the unraveling is exact for any Φ.
        """
        return self._outputs(eq, psi, channels, t) if self._cut else None

    def _unitary(self, controls: Array | None, size: int) -> ReIm | None:
        return cayley(hermitian(controls[-(size**2) :])) if controls is not None and size == self._cut else None

    def channel_shifts(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None) -> ReIm:
        outputs = self._outputs(eq, psi, channels, t) if controls is None else controls
        outputs = outputs[: len(outputs) - self._cut**2]
        if self._scales:
            factors = ReIm(*jnp.split(outputs, 2)) * (1 / np.array(self._scales, psi.re.dtype)[:, None])
            chi = (channels * factors[:, None]).sum(0)
        else:
            chi = (hermitian(matmul(self._coordinates().T, outputs)) * psi).sum(1)
        # The shifts are ⟨ψ − Qχ|L_α ψ⟩.
        return fused(psi - chi + psi * psi.dot(chi)).dot(channels)

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps:
        return self._steered_jumps(at, self._qubit_controls(eq, at.r, at.t))

    def _qubit_controls(self, eq: MasterEquation, r: Bloch, t: Scalar) -> Bloch:
        return fused(Bloch(*jnp.unstack(self._network(jnp.stack(r), t, eq.parameters))))

    def _steered_jumps(self, at: QubitPoint, controls: Bloch) -> QubitJumps:
        """Return the single jump for χ = u·σ ψ, with which R = w[|ψ⊥⟩⟨ψ⊥| + |u|²|ψ⟩⟨ψ| + u·σ] has rank one."""
        u = controls.across(at.r)
        size = u.dot(u)
        target = (at.r * (size - 1) + u * 2) * (1 / (1 + size))
        return QubitJumps((at.w * (1 + size),), fused((target,)), u * at.w)

    def training_defaults(self) -> Training:
        if not self._cut:
            return Training(layered=True)
        return Training(layered=True, gradient="score", effort=_EFFORT_WITH_CUT if self.dim <= 4 else None)

    def packed(self) -> Packed:
        network, arrays = self._network.packed()
        return Packed({"dim": self.dim, "scales": self._scales, "cut": self._cut, "network": network}, arrays)

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        header, arrays = stored
        dim = int(header["dim"])
        scales = tuple(map(float, header["scales"]))
        cut = int(header["cut"])
        network = Network.unpacked(Packed(header["network"], arrays), *network_ends(dim, len(scales), cut))
        return assembled(cls, _network=network, dim=dim, _scales=scales, _cut=cut)

    def check_equation(self, eq: MasterEquation) -> None:
        check_dimension(self, self.dim, eq)
        self._network.check(eq)
        m = channel_count(eq) if self._scales else 0
        if m != len(self._scales):
            raise ValueError(f"`phi` was built for {len(self._scales)} channels, but the equation has {m}")

    def __repr__(self) -> str:
        return f"Neural(dim={self.dim}, {self._network.layers}{', cut=True' * bool(self._cut)})"


def network_ends(dim: int, channels: int, cut: int) -> tuple[int, int]:
    """Return the network's numbers of features and of outputs. `channels` is 0 for the full basis."""
    return (3 * channels, 2 * channels + cut**2) if channels else (dim**2 - 1, dim**2 - 1 + cut**2)


def _channel_scales(eq: MasterEquation, ts: AnyArray) -> tuple[float, ...]:
    """Return the typical norm of each L_α ψ, which makes the features independent of how L_α is normalised."""
    probes = ReIm.of(np.exp(2j * np.pi * np.random.default_rng(0).random((eq.dim, 4))) / np.sqrt(eq.dim))
    sizes = [generator(eq, t).channels(probes).squared_norm().mean(1) for t in np.linspace(ts[0], ts[-1], 5)[1:4]]
    return tuple(float(np.sqrt(size)) or 1.0 for size in np.mean(sizes, 0))
