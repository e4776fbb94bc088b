"""The unraveling of a photon counter."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Stepper
from ..equation.master import MasterEquation, channel_count
from .base import Packed, Register, check_channels
from .detectors import as_efficiency, refusing_at_edges
from .zero import Zero


class Counting(Zero):
    r"""Φ = 0 with one jump for each channel, as in QuTiP's `mcsolve`.

    $$\psi \to L_\alpha \psi \quad \text{at the rate} \quad \gamma_\alpha \|L_\alpha \psi\|^2$$

    With `save_jumps`, `run.jump_records.channels` holds each jump's position in the list of channels.
    A channel with a negative rate flips the sign of the weight.

    Args:
        efficiency: the fraction η of the jumps that is detected: one number, or one for each channel. Records then
            hold only those, and a channel with η > 0 must not have a negative rate. The means do not depend on η.

    Examples:
        >>> eq = ro.MasterEquation(None, [(np.diag([1, -1]), 0.0), ([[0, 0], [1, 0]], 1.0)])
        >>> run = ro.unravel(eq, [1, 0], [0, 30], ro.phi.Counting(), ntraj=2, save_jumps=2)
        >>> run.jump_records.channels.tolist()
        [[1, -1], [1, -1]]
    """

    efficiency: AnyArray | None = None
    _jumps_by_channel: ClassVar[bool] = True

    def __init__(self, efficiency: Scalar | Sequence[float] | None = None) -> None:
        self.efficiency = None if efficiency is None else as_efficiency(efficiency)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.efficiency is None else f'efficiency={self.efficiency}'})"

    @property
    def _counter_efficiency(self) -> AnyArray | None:
        return self.efficiency

    def _site_stepper(self, register: Register) -> Stepper:
        return register.jumps(self)

    def _with_refusals(self) -> Self:
        return refusing_at_edges(self)

    def trainable_mask(self) -> PyTree[bool]:
        return jax.tree.map(lambda leaf: leaf is not self.efficiency and eqx.is_inexact_array(leaf), self)

    def packed(self) -> Packed:
        return Packed({}, {} if self.efficiency is None else {"efficiency": self.efficiency})

    @classmethod
    def unpacked(cls, stored: Packed) -> Self:
        return cls(stored.arrays.get("efficiency"))

    def check_equation(self, eq: MasterEquation) -> None:
        check_channels(self, eq)
        if self.efficiency is not None and self.efficiency.shape not in ((), (count := channel_count(eq),)):
            raise ValueError(f"`efficiency` must be one number, or one for each of the {count} channels")
