"""The records inside a result of ours, of QuTiP's or of dynamiqs'. Each is known by its type."""

from typing import Any

import numpy as np

from .._numerics import xp
from .._numerics.transforms.tracing import frozen, known
from .._numerics.types import AnyArray
from ..equation.reading.foreign import is_a, library_of
from ..results.identity import same_times
from ..results.run import JumpRecords, Run
from .arrays import refusing

_FULL = "has more clicks than there was room for"


def clicks_in(record: Any, ts: AnyArray) -> Any:
    """As a tuple (times, channels), or as times by channel. Anything but a result comes back as it is."""
    if isinstance(record, Run):
        _check_span(record.ts[0], record.ts[-1], ts)
        record = record.jump_records
    if record is None or (isinstance(record, JumpRecords) and record.channels is None):
        raise ValueError("`record` holds no clicks. Make it with `ro.phi.Counting` and `save_jumps`.")
    if isinstance(record, JumpRecords):
        overflow = (record._count > record.times.shape[-1])[:, None]
        return refusing(frozen(record.times), overflow, _FULL, "Use a larger `save_jumps`."), record.channels
    if is_a(record, "dynamiqs.result", "JumpSolveResult"):
        return _clicks_of_dynamiqs(record, ts)
    return _clicks_of_qutip(record, ts) if library_of(record) == "qutip" else record


def _clicks_of_qutip(result: Any, ts: AnyArray) -> tuple[list[list[float]], list[list[int]]]:
    if is_a(result, "qutip", "NmmcResult"):
        raise TypeError("the jumps of `nm_mcsolve` are those of shifted rates, and not the clicks of a detector")
    if is_a(result, "qutip", "McResult"):
        if result.deterministic_trajectories:
            raise _biased("improved_sampling")
        collapses = result.collapse
    elif is_a(result, "qutip", "Result") and hasattr(result, "collapse"):
        collapses = [result.collapse]
    else:
        raise TypeError(f"`record` is a {type(result).__name__}, which holds no clicks. Those come from `mcsolve`.")
    _check_span(result.times[0], result.times[-1], ts)
    return [[time for time, _ in row] for row in collapses], [[channel for _, channel in row] for row in collapses]


def _clicks_of_dynamiqs(result: Any, ts: AnyArray) -> AnyArray:
    if getattr(result.method, "smart_sampling", False):
        raise _biased("smart_sampling")
    _check_span(result.tsave[0] if result.options.t0 is None else result.options.t0, result.tsave[-1], ts)
    times = result.clicktimes
    # `Event` ends a trajectory when all its channels together have filled one row.
    is_shared = is_a(result.method, "dynamiqs.method", "Event")
    counts = (~xp.isnan(times)).sum((-2, -1) if is_shared else -1, keepdims=True)
    return refusing(times, counts >= times.shape[-1], f"{_FULL}, or just as many", "Use a larger `nmaxclick`.")


def _biased(option: str) -> ValueError:
    return ValueError(
        f"`record` was made with `{option}`, so each of its records was made to have a click, and a fit to them "
        "would be biased. Simulate without that option."
    )


def _check_span(start: Any, end: Any, ts: AnyArray) -> None:
    """Outside its own times a record says nothing, which is not the same as no click."""
    if (own := known(xp.stack([start, end]))) is None or (given := known(ts)) is None:
        return
    if not same_times(own, np.array([given[0], max(given[-1], own[1])])):
        raise ValueError(
            f"`record` runs from t = {own[0]:g} to {own[1]:g}, and `ts` from {given[0]:g} to {given[-1]:g}. "
            "`ts` must start with the record, and end no later."
        )


def currents_in(record: Any, ts: AnyArray) -> Any:
    """With an axis of records first. Anything but a result comes back as it is."""
    if isinstance(record, Run):
        currents, times, option = record.currents, record.ts, "save_currents=True"
    elif is_a(record, "dynamiqs.result", "DiffusiveSolveResult"):
        currents, times, option = record.measurements, record.tsave, ""
    elif is_a(record, "qutip.solver.stochastic", "StochasticResult"):
        currents, times, option = record.measurement, record.times, "store_measurement"
    elif is_a(record, "qutip.solver.stochastic", "StochasticTrajResult"):
        currents, times, option = record.measurement, record.times, "store_measurement"
        currents = None if currents is None else currents[None]
    elif library_of(record) is not None:
        raise TypeError(f"`record` is a {type(record).__name__}, which holds no currents")
    else:
        return record
    # Without that option, a result of QuTiP's that has kept its trajectories gives None for each.
    if currents is None or getattr(currents, "dtype", None) == np.dtype(object):
        raise ValueError(f"`record` holds no currents. Make it with `{option}`.")
    if (
        (own := known(xp.asarray(times))) is not None
        and (given := known(ts)) is not None
        and not same_times(own, given)
    ):
        raise ValueError(
            f"`record` has {len(own)} times from {own[0]:g} to {own[-1]:g}, which are not those of `ts`. "
            "They are the edges of its bins, so pass them as `ts`."
        )
    return currents
