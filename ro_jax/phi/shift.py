"""The Φs that shift each jump operator by a number: R = Σ γ_α (L_α − c_α)|ψ⟩⟨ψ|(L_α − c_α)†."""

import abc

from jaxtyping import Array, Complex

from .._numerics.arrays.reim import ReIm
from .._numerics.types import Scalar
from ..equation.master import MasterEquation, generator
from ..kernel.transformation import shortcut
from .base import Packed, Phi


class Shift(Phi):
    """A Φ that shifts the jump operators. Its R has at most one nonzero eigenvalue per channel, and is positive if the
    rates are.
    """

    @abc.abstractmethod
    def channel_shifts(
        self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None
    ) -> ReIm: ...

    def __call__(self, eq: MasterEquation, psi: Complex[Array, " d"], t: Scalar) -> Complex[Array, " d"]:
        now = generator(eq, t)
        ket = ReIm.of(psi)[:, None]
        channels = now.channels(ket)
        shift = self.channel_shifts(eq, ket, channels, t, None)
        pull = (now.weigh(channels) * shift.conj()[:, None]).sum(0)
        return (ket * shift.dot(now.weigh(shift)).re - pull * 2).join()[:, 0]

    def _calls_user_code(self) -> bool:
        return shortcut(self, "cut") is not None

    def packed(self) -> Packed | None:
        return Packed({}, {})

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        return cls()
