"""Ragged records as padded arrays, and the refusal of one of them by its number."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._numerics import xp
from .._numerics.transforms.tracing import is_traced, known
from .._numerics.types import AnyArray


def refusing(values: AnyArray, wrong: AnyArray, fault: str, remedy: str = "") -> AnyArray:
    """`wrong` has a row for each record. `fault` may quote the value as {}."""
    if (where := known(wrong)) is None or (numbers := known(values)) is None:
        return eqx.error_if(values, xp.any(wrong), f"ro_jax: a record {fault.format('…')}. {remedy}")
    if where.any():
        place = tuple(np.argwhere(where)[0])
        raise ValueError(f"record {place[0]} {fault.format(f'{numbers[place]:g}')}. {remedy}".strip())
    return values


def rectangular(nested: Any, name: str) -> AnyArray:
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
    rows = [rectangular(row, name) for row in nested]
    if len({row.ndim for row in rows}) > 1:
        raise ValueError(f"{name} of `record` must be nested alike in every record")
    shape = np.max([row.shape for row in rows], axis=0)
    return xp.stack(
        [
            xp.pad(row, [(0, gap) for gap in shape - row.shape], constant_values=np.nan) if row.ndim else row
            for row in rows
        ]
    )
