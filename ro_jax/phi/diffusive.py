"""The unravelings of homodyne and heterodyne detection."""

from collections.abc import Mapping, Sequence
from typing import Literal, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._checks import as_count
from .._numerics import xp
from .._numerics.primitives import no_derivative
from .._numerics.tracing import assembled, is_traced, known
from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation, channel_count, has_rate_matrix, parts_of
from ..equation.reading.arrays import as_array
from .base import Detectors, Packed
from .orthogonal import Orthogonal

_EDGE = 0.02
"""Within this of an efficiency of 1, too few jumps are left to show what more of them would do. Near 0 the derivative
of its square root drowns in noise.
"""
_AT_EDGE = (
    f"there is no derivative by an `efficiency` below {_EDGE} or above {1 - _EDGE}. Differentiate further inside, or "
    "hold it with `jax.lax.stop_gradient`."
)


class _Diffusive(Orthogonal):
    """One entry for each detector. The channels that are left jump as by default."""

    channels: tuple[int, ...] = eqx.field(static=True)
    phases: Float[AnyArray, " detectors"]
    efficiency: Float[AnyArray, " detectors"]
    _by_site: bool = eqx.field(static=True)

    def _set(self, channels: Sequence[object], phases: Sequence[Scalar], efficiency: object, each: int) -> None:
        """With `each` detectors on every channel."""
        numbers = [as_count(channel, "channels", 0) for channel in channels]
        if not numbers or len(set(numbers)) < len(numbers):
            raise ValueError(f"`channels` must name at least one channel, and none twice, got {numbers}")
        self.channels = tuple(number for number in numbers for _ in range(each))
        self.phases = as_array(phases, "the phases")
        if self.phases.shape != (len(self.channels),) or self.phases.dtype.kind == "c":
            raise ValueError("the phase of each channel must be one real number")
        self.efficiency = xp.repeat(_efficiencies(efficiency, len(numbers)), each)
        self._by_site = False

    def detectors(self) -> Detectors:
        return Detectors(self.channels, self.phases, self.efficiency / self.channels.count(self.channels[0]))

    def jumps_by(self) -> Literal["spectrum", "site"]:
        return "site" if self._by_site else "spectrum"

    def adapted(self, *, by_site: bool) -> Self:
        efficiency = self.efficiency
        if is_traced(efficiency):
            at_edge = xp.any(abs(efficiency - 0.5) > 0.5 - _EDGE)
            efficiency = efficiency + no_derivative((), efficiency.sum(), _AT_EDGE, at_edge)
        return self._of(self.channels, self.phases, efficiency, by_site=by_site)

    @classmethod
    def _of(cls, channels: tuple[int, ...], phases: AnyArray, efficiency: AnyArray, *, by_site: bool) -> Self:
        return assembled(cls, channels=channels, phases=phases, efficiency=efficiency, _by_site=by_site)

    def check_equation(self, eq: MasterEquation) -> None:
        name = type(self).__name__
        if has_rate_matrix(eq):
            raise ValueError(f"`{name}` needs a list of channels, and the equation has a rate matrix. Diagonalise it.")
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
        return cls._of(tuple(header["channels"]), arrays["phases"], arrays["efficiency"], by_site=False)


def _efficiencies(efficiency: object, count: int) -> Float[AnyArray, " count"]:
    values = as_array(efficiency, "efficiency")
    if values.shape not in ((), (count,)) or values.dtype.kind == "c":
        raise ValueError(f"`efficiency` must be a real number, or one for each of the {count} measured channels")
    if (numbers := known(values)) is not None and (numbers.min() < 0 or numbers.max() > 1):
        raise ValueError(f"`efficiency` must be between 0 and 1, got {numbers.tolist()}")
    return values * np.ones(count)


class Homodyne(_Diffusive):
    r"""Homodyne detection of some channels. They diffuse, and the others jump, with rates of either sign.

    $$I = \sqrt{\eta\gamma}\, \langle e^{-i\varphi} L + e^{i\varphi} L^\dagger \rangle + \xi(t)$$

    ξ is white noise of unit strength. With `save_currents`, `run.currents` holds I. A trajectory stays a ket, so it
    is also conditioned on the jumps, and on what the detector misses.

    Args:
        channels: the phase φ for each measured channel, by its position in the equation's list.
        efficiency: the share η of a channel that is detected: one number, or one for each.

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


class Heterodyne(_Diffusive):
    """Heterodyne detection: two detectors of `Homodyne` on each channel, with half of it each, at φ = 0 and π/2.

    Args:
        channels: their positions in the equation's list.
        efficiency: as for `Homodyne`.

    Examples:
        >>> ro.phi.Heterodyne([2, 0]).channels
        (2, 2, 0, 0)
    """

    def __init__(self, channels: Sequence[int], efficiency: Scalar | Sequence[float] = 1.0) -> None:
        if np.ndim(np.asarray(channels, object)) != 1:
            raise TypeError(f"`channels` must be a list of positions, such as [0], got {channels!r}")
        self._set(list(channels), [0.0, np.pi / 2] * len(channels), efficiency, 2)
