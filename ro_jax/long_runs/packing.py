"""A `Steady` as the header and the arrays of a file."""

import dataclasses
from typing import Any

import numpy as np

from .._numerics.types import Json
from ..results.identity import Identity
from ..results.packing import pack_layout, unpack_layout
from ..results.sums import Sums
from .results import Averaging, Sample, Steady, exact_steady, sample_of

_REPORTED = "expect", "stderr", "bias"


def pack_steady(steady: Steady) -> tuple[Json, dict[str, Any]]:
    reported = {name: steady._layout.as_array(getattr(steady, name)) for name in _REPORTED}
    if steady.ntraj == np.inf:
        return pack_layout(steady._layout) | {"provenance": None}, reported
    sums, averaging, layout, identity, provenance = sample_of(steady)
    arrays = sums.named_arrays() | {f"averaging.{name}": value for name, value in averaging._asdict().items()}
    return pack_layout(layout) | {"provenance": provenance}, reported | arrays | identity.arrays()


def unpack_steady(header: Json, arrays: dict[str, np.ndarray]) -> Steady:
    layout = unpack_layout(header)
    if header["provenance"] is None:
        return exact_steady(arrays["expect"], layout)
    settled: dict[str, Any] = {name: arrays[f"averaging.{name}"] for name in Averaging._fields}
    identity = Identity.from_arrays(arrays) or Identity({})
    steady = Sample(Sums.from_arrays(arrays), Averaging(**settled), layout, identity, header["provenance"]).result()
    return dataclasses.replace(steady, **{name: layout.arrange(arrays[name]) for name in _REPORTED})
