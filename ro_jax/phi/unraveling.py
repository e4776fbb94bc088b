"""What users pass as `phi`, taken apart: the vector field Φ, how R is cut into jumps, and which detectors watch."""

from typing import Literal, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays.matrices import orthonormalised
from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import nodes_of
from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation, channel_count
from ..operators.bloch import Bloch
from ..sites.local_neural import LocalNeural, SitePoint, Steering
from .base import Phi, PhiLike, QubitJumps, QubitPoint, for_each_ket
from .counting import Counting
from .custom import trial_call, wrapped
from .detectors import Detectors, Watched
from .diffusive import Diffusive
from .fixed_basis import FixedBasis, NeuralSplit
from .local import Local
from .network import Network
from .neural import Neural
from .shift import Shift

OPTIONAL = "cut", "channel_shifts", "qubit_jumps"
"""The methods by which the step may reach a Φ besides `__call__`."""


def _is_unchanged(phi: Phi, *kinds: type[Phi]) -> bool:
    """Whether it is of such a class, and still has that class's vector field."""
    return any(isinstance(phi, kind) and type(phi).__call__ is kind.__call__ for kind in kinds)


class Unraveling(eqx.Module):
    """`cut_by` says whether the whole R is cut into jumps, or each channel's term is a jump, or each site's share
    is cut. By site, each run of `block` neighbours counts as one. With diffusion and traced rates, `least_noise` is
    the rate at which even a silent channel kicks the bra.
    """

    phi: Phi
    cut_by: Literal["spectrum", "channel", "site"] = eqx.field(static=True, default="spectrum")
    block: int = eqx.field(static=True, default=1)
    least_noise: Scalar | None = None

    @staticmethod
    def of(given: PhiLike, *, by_site: bool = False) -> "Unraveling":
        """Beside detectors, the other channels jump as by default, which is `by_site` on a register."""
        phi = wrapped(given)
        if _is_unchanged(phi, Counting):
            return Unraveling(phi, "channel")
        if _is_unchanged(phi, Local, LocalNeural) or (by_site and _is_unchanged(phi, Watched, Diffusive)):
            return Unraveling(phi, "site", phi._block if isinstance(phi, LocalNeural) else 1)
        return Unraveling(phi)

    def check(self, eq: MasterEquation) -> None:
        self.phi.check_equation(eq)
        if self.runs_user_code and (shape := trial_call(self.phi, eq, "phi").shape) != (eq.dim,):
            raise ValueError(f"`phi` must return a vector of shape ({eq.dim},), got shape {shape}")

    def offers(self, method: str) -> bool:
        """Whether Φ has one of the `OPTIONAL` methods, and no subclass has since changed `__call__`."""
        nearest = next(kind for kind in type(self.phi).__mro__ if {method, "__call__"} & vars(kind).keys())
        return method in vars(nearest)

    @property
    def detectors(self) -> Detectors | None:
        return self.phi.detectors() if isinstance(self.phi, Watched) else None

    def efficiency(self, eq: MasterEquation) -> Float[AnyArray, " m"] | None:
        """Of the counter on each channel, if one was given."""
        given = self.phi.efficiency if isinstance(self.phi, Counting) and self.cut_by == "channel" else None
        return None if given is None else given * np.ones(channel_count(eq))

    @property
    def diffuses(self) -> bool:
        """Whether every channel does, so that there is no jump."""
        return _is_unchanged(self.phi, Diffusive)

    def phase_offsets(self, eq: MasterEquation) -> Float[Array, " m"]:
        phases = self.phi.phases if isinstance(self.phi, Diffusive) else None
        return jnp.resize(jnp.zeros(1) if phases is None else phases, (channel_count(eq),))

    @property
    def runs_user_code(self) -> bool:
        """Whether Φ calls a Python function that could change, or ask the equation about other times."""
        if isinstance(self.phi, FixedBasis) and _is_unchanged(self.phi, FixedBasis):
            return not isinstance(self.phi.split, NeuralSplit | None)
        return self.offers("cut") or not _is_unchanged(self.phi, Shift)

    @property
    def width(self) -> int:
        """Of the widest layer that Φ computes for one trajectory, which sizes the chunks."""
        return max((len(network.weights[0]) for network in nodes_of(self.phi, Network)), default=0)

    def controls(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar) -> Float[Array, "c n"] | None:
        """Costly numbers that the step holds, and hands to `shifts` and `unitary`."""
        is_network = isinstance(self.phi, Neural) and _is_unchanged(self.phi, Neural)
        return self.phi.controls(eq, psi, channels, t) if is_network else None  # pyright: ignore[reportAttributeAccessIssue]

    def shifts(self, eq: MasterEquation, psi: ReIm, channels: ReIm, t: Scalar, controls: Array | None) -> ReIm | None:
        return self.phi.channel_shifts(eq, psi, channels, t, controls) if self.offers("channel_shifts") else None

    def qubit_controls(self, eq: MasterEquation, r: Bloch, t: Scalar) -> Bloch | None:
        """As `controls`, for `qubit_jumps`."""
        is_network = self.offers("qubit_jumps") and type(self.phi).qubit_jumps is Neural.qubit_jumps
        return cast(Neural, self.phi).qubit_controls(eq, r, t) if is_network else None

    def qubit_jumps(self, eq: MasterEquation, at: QubitPoint, controls: Bloch | None) -> QubitJumps | None:
        if controls is not None:
            return cast(Neural, self.phi).steered_jumps(at, controls)
        return self.phi.qubit_jumps(eq, at) if self.offers("qubit_jumps") else None

    def unitary(self, eq: MasterEquation, psi: ReIm, t: Scalar, controls: Array | None, size: int) -> ReIm | None:
        """The U of the cut, of shape (size, size, n). Without one, or where it is zero, jumps go to eigenvectors."""
        if not self.offers("cut"):
            return self.phi.unitary(controls, size) if isinstance(self.phi, Neural) else None
        matrices = for_each_ket(lambda eq, ket, t: jnp.asarray(self.phi.cut(eq, ket, t, size)), eq, psi, t)
        if matrices.shape[:-1] != (size, size):
            raise ValueError(f"`cut` must return a matrix of shape ({size}, {size}), got {matrices.shape[:-1]}")
        return orthonormalised(ReIm.of(matrices))

    def steering(self, at: SitePoint) -> Steering:
        """What to do on one group of channels. Without a network, that is the group's own W."""
        return self.phi.steering(at) if isinstance(self.phi, LocalNeural) else Steering()
