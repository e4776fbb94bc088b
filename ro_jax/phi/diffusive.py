"""The unraveling in which every channel diffuses."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Stepper
from ..equation.master import MasterEquation, channel_count
from ..equation.reading.arrays import as_array
from ..kernel.transformation import shortcut
from ..steppers.diffusion import DiffusionStepper
from .base import Packed, Phi, Register, check_channels
from .orthogonal import Orthogonal
from .training import Effort, Training


class Diffusive(Orthogonal):
    r"""An unraveling with many small kicks instead of rare jumps. Trajectories come in pairs with opposite noise.

    $$d\psi = \Big(-iH - \tfrac12 \sum \gamma L^\dagger L\Big)\psi\,dt + \sum e^{i\theta}\sqrt{\gamma}\,L\psi\,dW$$

    Each phase θ makes its kick as nearly unitary as it can be. If a rate becomes negative, a trajectory is a ket ψ and
    a bra χ, which gets the conjugate of √γ, and ρ is the mean of |ψ⟩⟨χ|.

    Args:
        phases: what to add to the θ of each channel. A shorter list is repeated, so on a register whose channels are
            listed site by site, those of one site serve for all. `learn` tunes them, with `objective="variance"`.

    Examples:
        >>> eq = ro.MasterEquation(None, [(np.diag([1, -1]), lambda t: 0.1 * np.cos(t))])
        >>> run = ro.unravel(eq, np.ones(2) / 2**0.5, [0, 2], ro.phi.Diffusive(), [[0, 1], [1, 0]])
        >>> bool(abs(run.expect[0, 1] - np.exp(-0.2 * np.sin(2))) < 4 * run.stderr[0, 1])
        True
    """

    phases: Float[AnyArray, " k"] | None

    def __init__(self, phases: Sequence[Scalar] | AnyArray | None = None) -> None:
        self.phases = None if phases is None else as_array(phases, "phases")
        if self.phases is not None and (self.phases.ndim != 1 or self.phases.dtype.kind == "c" or not self.phases.size):
            raise ValueError("`phases` must be a list of real numbers")

    def stepper(self, eq: MasterEquation) -> Stepper:
        """Return the diffusion stepper, or the jump stepper for a subclass that defines its own vector Φ(ψ, t)."""
        return DiffusionStepper(eq, self) if shortcut(self, "_site_stepper") else super().stepper(eq)

    def _site_stepper(self, register: Register) -> Stepper:
        return register.diffusion(self)

    def check_equation(self, eq: MasterEquation) -> None:
        check_channels(self, eq)
        if self.phases is not None and channel_count(eq) % len(self.phases):
            raise ValueError(f"the {len(self.phases)} `phases` do not repeat to give {channel_count(eq)} channels")

    def training_defaults(self) -> Training:
        return Training(gradient="score", effort=Effort(100, 128, 0.1, 4096))

    def packed(self) -> Packed:
        return Packed({}, {} if self.phases is None else {"phases": np.asarray(self.phases)})

    @classmethod
    def unpacked(cls, stored: Packed) -> Phi:
        return cls(stored.arrays.get("phases"))
