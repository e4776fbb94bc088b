"""The conversion of a `Run` to and from the header and the arrays of a file."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._numerics.types import AnyArray, Json
from ..equation.observables import Layout
from ..errors import Status
from .identity import Identity
from .run import Ensemble, JumpRecords, Run, Trajectories
from .sums import Sums

_ARRAYS = (
    *("ts", "_expect", "_stderr", "negative_mass", "negative_mass_stderr", "reverse_jumps", "direct_jumps", "ess"),
    *("dt", "step_error", "failure_time"),
)
_OPTIONAL = ("rho", "_window_bias", "_truncation", "currents")
_GROUPS = {"trajectories": Trajectories, "jump_records": JumpRecords, "ensemble": Ensemble}


def _key(group: str, field: dataclasses.Field[Any]) -> str:
    return f"{group}.{field.name.lstrip('_')}"


def pack_run(run: Run) -> tuple[Json, dict[str, AnyArray]]:
    arrays = {name.lstrip("_"): getattr(run, name) for name in _ARRAYS}
    arrays["status"] = np.array(run.status, object).astype(str)
    arrays |= {name.lstrip("_"): getattr(run, name) for name in _OPTIONAL}
    arrays |= {} if run._sums is None else run._sums.named_arrays()
    arrays |= {} if run._identity is None else run._identity.arrays()
    for name, kind in _GROUPS.items():
        if (group := getattr(run, name)) is not None:
            arrays |= {_key(name, field): getattr(group, field.name) for field in dataclasses.fields(kind)}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    ntraj = None if run.ntraj == np.inf else run.ntraj
    return pack_layout(run._layout) | {"ntraj": ntraj, "provenance": run.provenance}, arrays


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
    members = 2 if header["provenance"].get("pairs") else 1
    return Run(
        **fields,
        ntraj=np.inf if header["ntraj"] is None else header["ntraj"],
        _code=np.vectorize(lambda text: Status(text).code)(arrays["status"])[()],
        _sums=Sums.from_arrays(arrays, members) if "sums.count" in arrays else None,
        _identity=Identity.from_arrays(arrays),
        _layout=unpack_layout(header),
        _provenance=json.dumps(header["provenance"]),
    )


def pack_layout(layout: Layout) -> Json:
    if not all(isinstance(name, str | int) for name in layout.names or ()):
        raise TypeError("to be saved, the keys of `observables` must be strings or integers")
    return {"names": layout.names, "hermitian": layout.hermitian}


def unpack_layout(header: Json) -> Layout:
    return Layout(None if header["names"] is None else tuple(header["names"]), tuple(header["hermitian"]))


def with_parameters(result: Any, parameters: Json) -> Any:
    """Return a run, a steady state or a fit with the `parameters` of its point in a sweep.

    A run keeps them as text, since it is a pytree.
    """
    if isinstance(result, Run):
        return dataclasses.replace(result, _provenance=json.dumps(result.provenance | {"parameters": parameters}))
    return dataclasses.replace(result, parameters=parameters)
