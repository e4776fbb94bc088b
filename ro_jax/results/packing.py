"""A `Run` or a `Steady` as the header and the arrays of a file."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._numerics.types import AnyArray, Json
from ..equation.observables import Layout
from ..errors import Status
from .failure import Failure
from .identity import Identity
from .run import Ensemble, JumpRecords, Run, Trajectories
from .statistics import CoMoments, Divisor, Scatter
from .steady import Averages, Averaging, Others, Sample, Steady, exact_steady, sample_of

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
    arrays |= named("divisor", run._divisor) | named("scatter", run._scatter)
    arrays |= {} if run._identity is None else run._identity.arrays()
    for name, kind in _GROUPS.items():
        if (group := getattr(run, name)) is not None:
            arrays |= {_key(name, field): getattr(group, field.name) for field in dataclasses.fields(kind)}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    ntraj = None if run.ntraj == np.inf else run.ntraj
    return _packed_layout(run._layout) | {"ntraj": ntraj, "provenance": run.provenance}, arrays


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
        _divisor=unnamed("divisor", Divisor, arrays),
        ntraj=np.inf if header["ntraj"] is None else header["ntraj"],
        _code=np.vectorize(lambda text: Status(text).code)(arrays["status"])[()],
        _scatter=unnamed("scatter", Scatter, arrays),
        _identity=Identity.from_arrays(arrays),
        _layout=_unpacked_layout(header),
        _provenance=json.dumps(header["provenance"]),
    )


def named(prefix: str, record: CoMoments | Others | Averaging | Divisor | Scatter | None) -> dict[str, Any]:
    return {} if record is None else {f"{prefix}.{name}": part for name, part in record._asdict().items()}


def unnamed(prefix: str, kind: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `named`."""
    names = [f"{prefix}.{name}" for name in kind._fields]
    return kind(*(arrays[name] for name in names)) if names[0] in arrays else None


def _packed_layout(layout: Layout) -> Json:
    if not all(isinstance(name, str | int) for name in layout.names or ()):
        raise TypeError("to be saved, the keys of `observables` must be strings or integers")
    return {"names": layout.names, "hermitian": layout.hermitian}


def _unpacked_layout(header: Json) -> Layout:
    return Layout(None if header["names"] is None else tuple(header["names"]), tuple(header["hermitian"]))


def pack_steady(steady: Steady) -> tuple[Json, dict[str, AnyArray]]:
    reported = {name: steady._layout.as_array(getattr(steady, name)) for name in ("expect", "stderr", "bias")}
    if steady.ntraj == np.inf:
        return _packed_layout(steady._layout) | {"provenance": None}, {**reported}
    sums, averaging, layout, identity, record = sample_of(steady)
    arrays = named("pairs", sums.pairs) | named("others", sums.others) | named("averaging", averaging)
    return _packed_layout(layout) | {"provenance": record}, reported | arrays | identity.arrays()


def unpack_steady(header: Json, arrays: dict[str, np.ndarray]) -> Steady:
    layout = _unpacked_layout(header)
    if header["provenance"] is None:
        return exact_steady(arrays["expect"], layout)
    identity = Identity.from_arrays(arrays) or Identity({})
    sums = Averages(unnamed("pairs", CoMoments, arrays), unnamed("others", Others, arrays), None, Failure())
    steady = Sample(sums, unnamed("averaging", Averaging, arrays), layout, identity, header["provenance"]).result()
    return dataclasses.replace(steady, **{name: layout.arrange(arrays[name]) for name in ("expect", "stderr", "bias")})


def with_parameters(result: Any, parameters: Json) -> Any:
    """A run, a steady state or a fit. A run keeps them as text, since it is a pytree."""
    if isinstance(result, Run):
        return dataclasses.replace(result, _provenance=json.dumps(result.provenance | {"parameters": parameters}))
    return dataclasses.replace(result, parameters=parameters)
