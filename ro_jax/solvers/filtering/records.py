"""Records as people hold them, as padded arrays with a row for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._numerics import xp
from ..._numerics.machine.precision import SINGLE_EPSILON
from ..._numerics.transforms.tracing import frozen, is_traced, known
from ..._numerics.types import AnyArray
from ...results.run import JumpRecords, Run

_ROOM = 16
"""Rows are padded to a multiple of this, so that similar records share their compiled code."""


class Clicks(NamedTuple):
    """Padded with the last save time, and −1."""

    times: Float[AnyArray, "records room"]
    channels: Int[AnyArray, "records room"]


def _refusing(values: AnyArray, wrong: AnyArray, fault: str, remedy: str = "") -> AnyArray:
    """`wrong` has a row for each record. `fault` may quote the value as {}."""
    if (where := known(wrong)) is None or (numbers := known(values)) is None:
        return eqx.error_if(values, xp.any(wrong), f"ro_jax: a record {fault.format('…')}. {remedy}")
    if where.any():
        place = tuple(np.argwhere(where)[0])
        raise ValueError(f"record {place[0]} {fault.format(f'{numbers[place]:g}')}. {remedy}".strip())
    return values


def _rectangular(nested: Any, name: str) -> AnyArray:
    """Short rows are padded with NaN."""
    if hasattr(nested, "dtype") and nested.dtype.kind in "biuf":
        return (nested if is_traced(nested) else np.ma.filled(np.ma.asarray(nested, float), np.nan)) * 1.0
    if isinstance(nested, int | float):
        return np.asarray(nested, float)
    if isinstance(nested, str) or not isinstance(nested, Sequence | np.ndarray) or getattr(nested, "dtype", "O") != "O":
        raise TypeError(
            f"{name} of `record` must be real numbers, got {getattr(nested, 'dtype', type(nested).__name__)}"
        )
    if all(isinstance(item, int | float) for item in nested):
        return np.array(nested, float)
    rows = [_rectangular(row, name) for row in nested]
    if len({row.ndim for row in rows}) > 1:
        raise ValueError(f"{name} of `record` must be nested alike in every record")
    shape = np.max([row.shape for row in rows], axis=0)
    return xp.stack(
        [
            xp.pad(row, [(0, gap) for gap in shape - row.shape], constant_values=np.nan) if row.ndim else row
            for row in rows
        ]
    )


def _is_pair(record: Any) -> bool:
    """A list of two may also be two records of times. Those would hardly be whole numbers."""
    if not isinstance(record, tuple | list) or len(record) != 2 or not hasattr(record[0], "__len__"):
        return False
    times, second = (_rectangular(part, "the clicks") for part in record)
    numbers = known(second)
    is_whole = numbers is None or (numbers.size and (np.nan_to_num(numbers) % 1 == 0).all())
    return isinstance(record, tuple) or bool(times.shape == second.shape and is_whole)


def as_clicks(record: Any, ts: AnyArray, efficiency: Float[AnyArray, " m"]) -> Clicks:
    record = record.jump_records if isinstance(record, Run) else getattr(record, "clicktimes", record)
    record = (record.col_times, record.col_which) if hasattr(record, "col_times") else record
    if record is None or (isinstance(record, JumpRecords) and record.channels is None):
        raise ValueError("`record` holds no clicks. Make it with `ro.phi.Counting` and `save_jumps`.")
    if isinstance(record, JumpRecords):
        overflow = (record._count > record.times.shape[-1])[:, None]
        lost = "has more clicks than there was room for", "Use a larger `save_jumps`."
        record = _refusing(frozen(record.times), overflow, *lost), record.channels
    m = len(efficiency)
    if _is_pair(record):
        times, channels = (xp.atleast_2d(_rectangular(part, "the clicks")) for part in record)
        if times.shape != channels.shape or times.ndim != 2:
            raise ValueError(
                "`record` is a tuple, so it must be (times, channels), both of the shape (records, clicks). "
                f"Got the shapes {times.shape} and {channels.shape}."
            )
    elif (times := xp.atleast_2d(_rectangular(record, "the times"))).ndim == 3 and times.shape[1] == m:
        times, channels = times.reshape(len(times), -1), np.arange(m).repeat(times.shape[2]) + np.zeros((len(times), 1))
    elif times.ndim == 2 and (m == 1 or (shares := known(efficiency)) is not None and np.count_nonzero(shares) == 1):
        channels = np.zeros(times.shape) + xp.argmax(efficiency)
    else:
        raise ValueError(
            f"`record` must be a pair (times, channels), or times of the shape (records, {m} channels, clicks). Times "
            f"alone will do only if one channel is seen. Got the shape {times.shape}."
        )
    is_click = ~xp.isnan(times)
    is_unknown = ~((channels >= 0) & (channels < m) & (channels == xp.round(channels)))
    channels = _refusing(
        channels, is_click & is_unknown, f"has a click in channel {{}}, and the equation has {m}, from 0"
    )
    # A record may have been stored in single precision.
    slack = 2 * SINGLE_EPSILON * xp.minimum(abs(ts).max(), 100 * (ts[-1] - ts[0]))
    is_outside = (times < ts[0] - slack) | (times > ts[-1] + slack)
    times = _refusing(times, is_outside, "has a click at t = {}, outside `ts`", "Extend `ts`, or cut the record.")
    order = xp.argsort(~is_click, axis=1, stable=True)
    if (present := known(is_click)) is not None:
        order = order[:, : present.sum(1).max(initial=0)]
    parts = xp.where(is_click, xp.clip(frozen(times), ts[0], ts[-1]), ts[-1]), xp.where(is_click, channels, -1)
    times, channels = (xp.take_along_axis(part, order, axis=1) for part in parts)
    spare = (0, 0), (0, -times.shape[1] % _ROOM)
    return Clicks(
        xp.pad(times, spare, constant_values=ts[-1]), xp.pad(channels, spare, constant_values=-1).astype(np.int32)
    )


def as_currents(record: Any, bins: int, detectors: int) -> Float[AnyArray, "records detectors bins"]:
    for name in ("currents", "measurements", "measurement"):
        record = getattr(record, name, record)
    if record is None:
        raise ValueError("`record` holds no currents. Make it with `save_currents=True`.")
    currents = _rectangular(record, "the currents")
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
    return _refusing(currents, ~xp.isfinite(currents), "has a current of {}, or is shorter than the others")
