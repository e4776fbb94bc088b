"""Records as people hold them, as padded arrays with a row for each."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Float, Int

from .._numerics import xp
from .._numerics.machine.precision import SINGLE_EPSILON
from .._numerics.transforms.tracing import frozen, is_traced, known, when_known
from .._numerics.types import AnyArray, Scalar
from ..errors import warn
from .arrays import rectangular, refusing
from .results import clicks_in, currents_in

_ROOM = 16
"""Rows are padded to a multiple of this, so that similar records share their compiled code."""
_FEWEST_DIFFERENCES = 16
"""Fewer say next to nothing of the noise."""
_BY_CHANCE = 1e-7
"""How often the noise of a true record may look too large, or too small."""
_NOISE_FACTOR = 1.3
"""A variance within this factor passes, since a fit tries equations that cannot explain the signal."""
_UNITS = (
    "In a bin of length h the noise must have the variance 1/h. Check the units of the current and of `ts`. QuTiP's "
    "heterodyne currents are √2 times ours, so pass its result or one of its trajectories, and not part of an array."
)


class Clicks(NamedTuple):
    """Padded with the last save time, and −1."""

    times: Float[AnyArray, "records room"]
    channels: Int[AnyArray, "records room"]


def _is_collapse(record: Any) -> bool:
    """Whether it holds tuples (time, channel), as QuTiP's `result.collapse` does."""
    if isinstance(record, tuple) and len(record) == 2 and isinstance(record[0], float):
        return isinstance(record[1], int | np.integer)
    is_nested = isinstance(record, list | tuple) and len(record) > 0 and isinstance(record[0], list | tuple)
    return is_nested and any(map(_is_collapse, record))


def _may_be_a_pair(record: Any, m: int) -> bool:
    """Whether it is a list of two, of which the second holds only integers that could number the channels."""
    if not isinstance(record, list) or len(record) != 2 or not hasattr(record[1], "__len__"):
        return False
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(record[1]) if not is_traced(leaf) and np.size(leaf)]
    return bool(leaves) and all(leaf.dtype.kind in "iu" and -1 <= leaf.min() <= leaf.max() < m for leaf in leaves)


def _times_and_channels(record: Any, seen: Float[AnyArray, " m"]) -> tuple[AnyArray, AnyArray]:
    m = len(seen)
    if _is_collapse(record):
        raise TypeError(
            "`record` holds tuples (time, channel), as QuTiP's `result.collapse` does. Pass the result itself, or the "
            "tuple (result.col_times, result.col_which)."
        )
    if _may_be_a_pair(record, m):
        raise ValueError(
            "`record` is a list that may be [times, channels], or two records of times. Write the first as a tuple, "
            "and the second with floats."
        )
    if isinstance(record, tuple) and len(record) == 2 and hasattr(record[0], "__len__"):
        times, channels = (xp.atleast_2d(rectangular(part, "the clicks")) for part in record)
        if times.shape != channels.shape or times.ndim != 2:
            raise ValueError(
                "`record` is a tuple, so it must be (times, channels), both of the shape (records, clicks). "
                f"Got the shapes {times.shape} and {channels.shape}."
            )
        return times, channels
    given = rectangular(record, "the times")
    detected = np.arange(m) if (shares := known(seen)) is None or not shares.any() else np.flatnonzero(shares)
    # With two axes, the one that is left out is that of a single detector, or else that of a single record.
    times = xp.atleast_2d(given)
    times = times if times.ndim > 2 else times[:, None] if len(detected) == 1 else times[None]
    if times.ndim != 3 or times.shape[1] not in (m, len(detected)):
        raise ValueError(
            f"`record` must be a tuple (times, channels), or times of the shape (records, {len(detected)} channels, "
            f"clicks). Times alone will do only if one channel is seen. Got the shape {given.shape}."
        )
    channels = (np.arange(m) if times.shape[1] == m else detected).repeat(times.shape[2])
    return times.reshape(len(times), -1), channels + np.zeros((len(times), 1))


def as_clicks(record: Any, ts: AnyArray, seen: Float[AnyArray, " m"]) -> Clicks:
    """`seen` is the efficiency of each channel."""
    times, channels = _times_and_channels(clicks_in(record, ts), seen)
    m = len(seen)
    is_click = ~xp.isnan(times)
    is_unknown = ~((channels >= 0) & (channels < m) & (channels == xp.round(channels)))
    channels = refusing(
        channels, is_click & is_unknown, f"has a click in channel {{}}, and the equation has {m}, from 0"
    )
    # A record may have been stored in single precision.
    slack = 2 * SINGLE_EPSILON * xp.minimum(abs(ts).max(), 100 * (ts[-1] - ts[0]))
    is_outside = (times < ts[0] - slack) | (times > ts[-1] + slack)
    times = refusing(times, is_outside, "has a click at t = {}, outside `ts`", "Extend `ts`, or cut the record.")
    order = xp.argsort(~is_click, axis=1, stable=True)
    if (present := known(is_click)) is not None:
        order = order[:, : present.sum(1).max(initial=0)]
    parts = xp.where(is_click, xp.clip(frozen(times), ts[0], ts[-1]), ts[-1]), xp.where(is_click, channels, -1)
    times, channels = (xp.take_along_axis(part, order, axis=1) for part in parts)
    spare = (0, 0), (0, -times.shape[1] % _ROOM)
    return Clicks(
        xp.pad(times, spare, constant_values=ts[-1]), xp.pad(channels, spare, constant_values=-1).astype(np.int32)
    )


def as_currents(record: Any, ts: AnyArray, detectors: int) -> Float[AnyArray, "records detectors bins"]:
    currents, bins = rectangular(currents_in(record, ts), "the currents"), len(ts) - 1
    given = currents.shape
    if currents.ndim == 4 and given[2] == 2:
        # QuTiP's heterodyne currents have an axis for the two quadratures, and twice our noise.
        currents = currents.reshape(len(currents), -1, given[3]) / 2**0.5
    elif currents.ndim in (1, 2):
        currents = currents.reshape(-1, 1, given[-1]) if detectors == 1 else xp.atleast_2d(currents)[None]
    if currents.shape[1:] != (detectors, bins) or not len(currents):
        raise ValueError(
            f"`record` must have the shape (records, {detectors}, {bins}): a mean current for each detector, between "
            f"each of `ts` and the next. Got {given}."
        )
    return refusing(currents, ~xp.isfinite(currents), "has a current of {}, or is shorter than the others")


def with_noise_checked(currents: AnyArray, ts: AnyArray, from_signal: Scalar) -> AnyArray:
    """Wrong units change the size of the noise, which shows in the differences between neighbouring bins.

    A signal that changes within a bin shows there too, and may change their variance by the share `from_signal`.
    """
    count = currents[..., 1:].size
    if count < _FEWEST_DIFFERENCES:
        return currents
    inverse = 1 / xp.diff(ts)
    ratio = (xp.diff(frozen(currents)) ** 2 / (inverse[1:] + inverse[:-1])).mean()
    # Neighbouring differences share a bin, so they count as two thirds as many.
    freedom = 2 * count / 3
    low, high = scipy.special.chdtri(freedom, [1 - _BY_CHANCE, _BY_CHANCE]) / freedom
    is_odd = (ratio < min(low, 1 / _NOISE_FACTOR)) | (ratio > max(high, _NOISE_FACTOR))
    if not is_traced(is_odd) and not is_odd:
        return currents
    is_wrong = is_odd & ((ratio < low * (1 - from_signal)) | (ratio > high * (1 + from_signal)))
    if is_traced(is_wrong):
        currents = eqx.error_if(currents, is_wrong, f"ro_jax: the noise of `record` has the wrong size. {_UNITS}")
    elif is_wrong:
        raise ValueError(f"the noise of `record` has {ratio:.3g} times the variance that its bins imply. {_UNITS}")
    when_known(_warn_of_noise, is_odd, ratio)
    return currents


def _warn_of_noise(is_odd: AnyArray, ratio: AnyArray) -> None:
    if np.any(is_odd):
        warn(
            f"`record` scatters with {np.max(ratio):.3g} times the variance that its bins imply. That is right only if "
            f"a strong signal changes within each bin. {_UNITS}"
        )
