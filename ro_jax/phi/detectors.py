"""The unravelings of homodyne and heterodyne detection."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._checks import as_count
from .._numerics import xp
from .._numerics.transforms.primitives import no_derivative
from .._numerics.transforms.tracing import assembled, is_traced, known
from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Stepper
from ..equation.master import MasterEquation, channel_count, parts_of
from ..equation.reading.arrays import as_array
from ..kernel.transformation import Detectors
from .base import Packed, Register, check_channels
from .orthogonal import Orthogonal

_EDGE = 0.02
"""Derivatives by an efficiency are refused within this distance of 0 or 1.

Near 1, too few jumps are left to show what more of them would do. Near 0, the derivative of the square root of the
efficiency is lost in noise.
"""
_AT_EDGE = (
    f"there is no derivative by an `efficiency` below {_EDGE} or above {1 - _EDGE}. Differentiate further inside, or "
    "hold it with `jax.lax.stop_gradient`."
)


class Watched(Orthogonal):
    """A Φ with homodyne detectors. Each field has one entry per detector, and the other channels jump as by default."""

    channels: tuple[int, ...] = eqx.field(static=True)
    phases: Float[AnyArray, " detectors"]
    efficiency: Float[AnyArray, " detectors"]

    def _set(self, channels: Sequence[object], phases: Sequence[Scalar], efficiency: object, each: int) -> None:
        """Check the arguments and set the fields, with `each` detectors on every measured channel."""
        numbers = [as_count(channel, "channels", 0) for channel in channels]
        if not numbers or len(set(numbers)) < len(numbers):
            raise ValueError(f"`channels` must name at least one channel, and none twice, got {numbers}")
        self.channels = tuple(number for number in numbers for _ in range(each))
        self.phases = as_array(phases, "the phases")
        if self.phases.shape != (len(self.channels),) or self.phases.dtype.kind == "c":
            raise ValueError("the phase of each channel must be one real number")
        if (values := as_efficiency(efficiency)).shape not in ((), (len(numbers),)):
            raise ValueError(
                f"`efficiency` must be a real number, or one for each of the {len(numbers)} measured channels"
            )
        self.efficiency = xp.repeat(values * np.ones(len(numbers)), each)

    def _detectors(self) -> Detectors:
        return Detectors(self.channels, self.phases, self.efficiency / self.channels.count(self.channels[0]))

    def _site_stepper(self, register: Register) -> Stepper:
        return register.jumps(self)

    def _with_refusals(self) -> Self:
        return refusing_at_edges(self)

    def check_equation(self, eq: MasterEquation) -> None:
        name = type(self).__name__
        check_channels(self, eq)
        count = 0 if parts_of(eq)[1] is None else channel_count(eq)
        if max(self.channels) >= count:
            raise ValueError(f"`{name}` measures channel {max(self.channels)}, and the equation has {count}, from 0")

    def trainable_mask(self) -> PyTree[bool]:
        return jax.tree.map(lambda _: False, self)

    def packed(self) -> Packed:
        return Packed({"channels": self.channels}, {"phases": self.phases, "efficiency": self.efficiency})

    @classmethod
    def unpacked(cls, stored: Packed) -> Self:
        header, arrays = stored
        return assembled(
            cls, channels=tuple(header["channels"]), phases=arrays["phases"], efficiency=arrays["efficiency"]
        )


def as_efficiency(efficiency: object) -> AnyArray:
    values = as_array(efficiency, "efficiency")
    if values.dtype.kind == "c":
        raise ValueError("`efficiency` must be real")
    if (numbers := known(values)) is not None and ((numbers < 0) | (numbers > 1)).any():
        raise ValueError(f"`efficiency` must be between 0 and 1, got {numbers.tolist()}")
    return values


def refusing_at_edges(phi: Any) -> Any:
    """Return the Φ, made to raise an error for a derivative by an `efficiency` that is close to 0 or to 1."""
    if (efficiency := phi.efficiency) is None or not is_traced(efficiency):
        return phi
    refusal = no_derivative((), efficiency.sum(), _AT_EDGE, jnp.any(abs(efficiency - 0.5) > 0.5 - _EDGE))
    return eqx.tree_at(lambda phi: phi.efficiency, phi, efficiency + refusal)


class Homodyne(Watched):
    r"""Homodyne detection of some channels. They diffuse, and the others jump, with rates of either sign.

    $$I = \sqrt{\eta\gamma}\, \langle e^{-i\varphi} L + e^{i\varphi} L^\dagger \rangle + \xi(t)$$

    ξ is white noise of unit strength. With `save_currents`, `run.currents` holds I. A trajectory stays a ket, so it
    is also conditioned on the jumps, and on what the detector misses.

    Args:
        channels: the phase φ for each measured channel, by its position in the equation's list.
        efficiency: the fraction η of a channel that is detected: one number, or one for each.

    Examples:
        >>> eq = ro.MasterEquation(None, [(np.diag([1, -1]), 1.0)])
        >>> run = ro.unravel(eq, [1, 0], [0, 25], ro.phi.Homodyne({0: 0.0}), ntraj=1000, save_currents=True)
        >>> run.currents.shape, round(float(run.currents.mean()), 1)
        ((1000, 1, 1), 2.0)
    """

    def __init__(self, channels: Mapping[int, Scalar], efficiency: Scalar | Sequence[float] = 1.0) -> None:
        if not isinstance(channels, Mapping):
            raise TypeError(f"`channels` must map channels to phases, as {{0: 0.0}} does, got {channels!r}")
        self._set(list(channels), list(channels.values()), efficiency, 1)


class Heterodyne(Watched):
    """Heterodyne detection, in which each channel is split equally between `Homodyne` detectors at φ = 0 and π/2.

    Args:
        channels: the positions of the measured channels in the equation's list.
        efficiency: as for `Homodyne`.

    Examples:
        >>> ro.phi.Heterodyne([2, 0]).channels
        (2, 2, 0, 0)
    """

    def __init__(self, channels: Sequence[int], efficiency: Scalar | Sequence[float] = 1.0) -> None:
        if np.ndim(np.asarray(channels, object)) != 1:
            raise TypeError(f"`channels` must be a list of positions, such as [0], got {channels!r}")
        self._set(list(channels), [0.0, np.pi / 2] * len(channels), efficiency, 2)
