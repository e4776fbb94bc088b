"""A Φ given by a small neural network."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._checks import as_times
from .._numerics.primitives import fused
from .._numerics.reim import ReIm
from .._numerics.tracing import add
from .._numerics.types import AnyArray, Scalar
from ..equation.liouvillian import traceless_basis
from ..equation.master import MasterEquation, channel_count, generator
from ..equation.types import KeyLike, TimesLike
from ..operators.bloch import Bloch
from ..operators.dense import Dense
from .base import Packed, Phi, QubitJumps, QubitPoint, Training, check_dimension
from .network import Network, as_family
from .shift import Shift

FULL_BASIS_DIMENSION = 8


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

    Examples:
        >>> model = ro.models.qutrit()
        >>> ro.phi.Neural(model.eq, model.ts, width=16)
        Neural(dim=3, width=16, depth=2)
    """

    _network: Network
    dim: int = eqx.field(static=True)
    _scales: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        eq: MasterEquation | Sequence[MasterEquation],
        ts: TimesLike,
        *,
        width: int = 32,
        depth: int = 2,
        key: KeyLike = 0,
    ) -> None:
        family = as_family(eq)
        self.dim = family[0].dim
        self._scales = () if self.dim <= FULL_BASIS_DIMENSION else _channel_scales(family[0], as_times(ts))
        features, outputs = network_ends(self.dim, len(self._scales))
        self._network = Network.create(family, ts, features, outputs, width, depth, key)

    def _shifts(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar) -> ReIm:
        means = psi.dot(channels)
        across = channels.minus(psi.times(means.map(lambda part: part[:, None])))
        if self._scales:
            scales = np.array(self._scales, psi.re.dtype)[:, None]
            features = jnp.concatenate([means.re / scales, means.im / scales, channels.squared_norm() / scales**2 - 1])
            z = ReIm(*jnp.split(self._network(features, t, eq.parameters), 2))
            chi = across.times(z.map(lambda part: (part / scales)[:, None])).sum(0)
        else:
            basis = Dense(2**0.5 * traceless_basis(self.dim).toarray().reshape(-1, self.dim))
            images = basis.apply(psi).map(lambda part: part.reshape(-1, *psi.re.shape))
            chi = images.times(self._network(psi.dot(images).re, t, eq.parameters)[:, None]).sum(0)
        return means.minus(chi.dot(across))

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint) -> QubitJumps:
        """With χ = u·σ ψ, R = w[|ψ⊥⟩⟨ψ⊥| + |u|²|ψ⟩⟨ψ| + u·σ] has rank one."""
        u = fused(Bloch(*jnp.unstack(self._network(jnp.stack(at.r), at.t, eq.parameters)))).across(at.r)
        size = u.dot(u)
        target = add(at.r.times(size - 1), u, 2).times(1 / (1 + size))
        return QubitJumps((at.w * (1 + size),), fused((target,)), u.times(at.w))

    def training_defaults(self) -> Training:
        return Training(layered=True)

    def hidden_width(self) -> int:
        return len(self._network.weights[0])

    def packed(self) -> Packed:
        network, arrays = self._network.packed()
        return Packed({"dim": self.dim, "scales": self._scales, "network": network}, arrays)

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        header, arrays = stored
        dim = int(header["dim"])
        scales = tuple(map(float, header["scales"]))
        network = Network.unpacked(Packed(header["network"], arrays), *network_ends(dim, len(scales)))
        phi = object.__new__(cls)
        for name, value in (("_network", network), ("dim", dim), ("_scales", scales)):
            object.__setattr__(phi, name, value)
        return phi

    def check_equation(self, eq: MasterEquation) -> None:
        check_dimension(self, self.dim, eq)
        self._network.check(eq)
        m = channel_count(eq) if self._scales else 0
        if m != len(self._scales):
            raise ValueError(f"`phi` was built for {len(self._scales)} channels, but the equation has {m}")

    def __repr__(self) -> str:
        weights = self._network.weights
        return f"Neural(dim={self.dim}, width={len(weights[0])}, depth={len(weights) - 1})"


def network_ends(dim: int, channels: int) -> tuple[int, int]:
    """The numbers of features and of outputs. `channels` is 0 for the full basis."""
    return (3 * channels, 2 * channels) if channels else (dim**2 - 1, dim**2 - 1)


def _channel_scales(eq: MasterEquation, ts: AnyArray) -> tuple[float, ...]:
    """The typical size of L_α ψ, which makes the features independent of how L_α is normalised."""
    probes = ReIm.of(np.exp(2j * np.pi * np.random.default_rng(0).random((eq.dim, 4))) / np.sqrt(eq.dim))
    sizes = [generator(eq, t).channels(probes).squared_norm().mean(1) for t in np.linspace(ts[0], ts[-1], 5)[1:4]]
    return tuple(float(np.sqrt(size)) or 1.0 for size in np.mean(sizes, 0))
