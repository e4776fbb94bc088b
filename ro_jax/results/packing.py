"""A `Run` as the header and the arrays of a file."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._numerics.types import AnyArray, Json
from ..equation.observables import Layout
from ..errors import Status
from .identity import Identity
from .run import Ensemble, JumpRecords, Run, Trajectories
from .statistics import Divisor, Scatter

_ARRAYS = (
    *("ts", "_expect", "_stderr", "negative_mass", "negative_mass_stderr", "reverse_jumps", "direct_jumps", "ess"),
    *("dt", "step_error", "failure_time"),
)
_OPTIONAL = ("rho", "_window_bias", "_truncation")
_GROUPS = {"trajectories": Trajectories, "jump_records": JumpRecords, "ensemble": Ensemble}


def _key(group: str, field: dataclasses.Field[Any]) -> str:
    return f"{group}.{field.name.lstrip('_')}"


def pack_run(run: Run) -> tuple[Json, dict[str, AnyArray]]:
    names = run._layout.names
    if names is not None and not all(isinstance(name, str | int) for name in names):
        raise TypeError("to be saved, the keys of `observables` must be strings or integers")
    arrays = {name.lstrip("_"): getattr(run, name) for name in _ARRAYS}
    arrays["status"] = np.array(run.status, object).astype(str)
    arrays |= {name.lstrip("_"): getattr(run, name) for name in _OPTIONAL}
    if run._divisor is not None:
        arrays |= {f"divisor.{name}": part for name, part in run._divisor._asdict().items()}
    arrays |= {} if run._identity is None else run._identity.arrays()
    if run._scatter is not None:
        arrays |= {f"scatter.{name}": part for name, part in run._scatter._asdict().items()}
    for name, kind in _GROUPS.items():
        if (group := getattr(run, name)) is not None:
            arrays |= {_key(name, field): getattr(group, field.name) for field in dataclasses.fields(kind)}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    ntraj = None if run.ntraj == np.inf else run.ntraj
    return {"ntraj": ntraj, "names": names, "hermitian": run._layout.hermitian, "provenance": run.provenance}, arrays


def unpack_run(header: Json, arrays: dict[str, np.ndarray]) -> Run:
    fields: dict[str, Any] = {name: arrays[name.lstrip("_")][()] for name in _ARRAYS}
    fields |= {name: arrays.get(name.lstrip("_")) for name in _OPTIONAL}
    for name, kind in _GROUPS.items():
        keys = [_key(name, field) for field in dataclasses.fields(kind)]
        fields[name] = (
            kind(*(arrays[key] for key in keys if key in arrays or key != "jump_records.channels"))
            if keys[0] in arrays
            else None
        )
    if fields["_expect"].shape[-2:] != (len(header["hermitian"]), fields["ts"].shape[-1]):
        raise ValueError("the means do not match the observables and times")
    return Run(
        **fields,
        _divisor=Divisor(*(arrays[f"divisor.{name}"] for name in Divisor._fields))
        if "divisor.mean" in arrays
        else None,
        ntraj=np.inf if header["ntraj"] is None else header["ntraj"],
        _code=np.vectorize(lambda text: Status(text).code)(arrays["status"])[()],
        _scatter=_unpacked_scatter(arrays),
        _identity=Identity.from_arrays(arrays),
        _layout=Layout(None if header["names"] is None else tuple(header["names"]), tuple(header["hermitian"])),
        _provenance=json.dumps(header["provenance"]),
    )


def _unpacked_scatter(arrays: dict[str, np.ndarray]) -> Scatter | None:
    """Format 1 has none, and format 2 lacks the kinds of event."""
    parts = [arrays[f"scatter.{name}"] for name in Scatter._fields if f"scatter.{name}" in arrays]
    if not parts:
        return None
    return Scatter(*parts) if "scatter.grain" in arrays else Scatter.without_kinds(*parts)
