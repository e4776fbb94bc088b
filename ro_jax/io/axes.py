"""The grid of a sweep: its axes, its points, and the names of their files."""

import hashlib
import itertools
import math
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from .._checks import as_count
from .._numerics.types import Json
from ..results.labelled import Variable, tidied

MAX_POINTS = 10**6
"""Each is a file."""
_LONGEST_NAME = 180
"""File systems allow 255 bytes, and locks and temporary files add to a name."""


def is_plain(value: object) -> bool:
    return value is None or isinstance(value, int | float | complex | str)


def unwrapped(value: Any) -> Any:
    """A number of NumPy's or JAX's as one of Python's. One in single precision is taken as it prints."""
    if getattr(value, "shape", None) != ():
        return value
    number = np.asarray(value)[()]
    return float(str(number)) if isinstance(number, np.floating) else np.asarray(number).item()


def text_of(value: object) -> str:
    """Values with the same text are one point, as 1 and 1.0 are."""
    return f"{value + 0:.12g}" if isinstance(value, float | complex) else str(value)


def recorded(value: Any) -> Any:
    """As JSON can hold it."""
    return text_of(value) if isinstance(value, complex) else tidied(value) if isinstance(value, float) else value


class Axis(NamedTuple):
    """Each row has a value for each of the names, which move together."""

    names: tuple[str, ...]
    rows: list[tuple[Any, ...]]

    @staticmethod
    def of(names: tuple[str, ...], rows: Sequence[Any]) -> "Axis":
        title = ", ".join(names)
        if any(not isinstance(row, Sized) or isinstance(row, str) or len(row) != len(names) for row in rows):
            raise ValueError(f"{title} move together, so each of their values must be {len(names)} in a tuple")
        axis = Axis(names, [tuple(map(unwrapped, row)) for row in rows])  # pyright: ignore[reportArgumentType]
        for value in itertools.chain(*axis.rows):
            if not is_plain(value) or value != value:
                raise TypeError(f"the values of {title} must be numbers or strings, got {value!r}")
        # Some file systems do not tell capitals from small letters.
        if len({text.casefold() for text in axis.texts}) < len(rows):
            raise ValueError(f"the sweep repeats a value of {title}")
        return axis

    @property
    def texts(self) -> list[str]:
        """The part of a file's name for each row."""
        return [
            ",".join(
                f"{name}={urllib.parse.quote(text_of(value), '+')}" for name, value in zip(self.names, row, strict=True)
            )
            for row in self.rows
        ]

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(row[0], int | float) for row in self.rows)

    def including(self, other: "Axis") -> "Axis":
        known = set(self.texts)
        return Axis(
            self.names,
            self.rows + [row for row, text in zip(other.rows, other.texts, strict=True) if text not in known],
        )

    def in_order(self) -> "Axis":
        return Axis(self.names, sorted(self.rows, key=lambda row: row[0])) if self.is_numeric else self

    def coordinates(self, reserved: Sequence[str]) -> tuple[str, dict[str, Variable]]:
        """Its dimension, which is named after its first parameter if that tells the rows apart; and its values."""
        names = [f"{name}_parameter" if name in reserved else name for name in self.names]
        dim = names[0] if len({row[0] for row in self.rows}) == len(self.rows) else "_".join(names)
        columns = (
            values if all(isinstance(value, int | float) for value in values) else list(map(text_of, values))
            for values in zip(*self.rows, strict=True)
        )
        return dim, {name: Variable((dim,), np.array(values)) for name, values in zip(names, columns, strict=True)}


def check_size(lengths: Sequence[int]) -> None:
    as_count(math.prod(lengths), "the number of points", 1, MAX_POINTS)


def axes_of(over: Mapping[Any, Any]) -> list[Axis]:
    if not isinstance(over, Mapping) or not over:
        raise TypeError(f'`over` must map names to values, as {{"g": [0.1, 0.2]}} does, got {over!r}')
    for key, values in over.items():
        if not isinstance(values, Sized) or isinstance(values, str) or getattr(values, "shape", None) == ():
            raise TypeError(f"the values of {key} must be a list, got {values!r}")
    check_size(list(map(len, over.values())))
    names = [name for key in over for name in (key if isinstance(key, tuple) else [key])]
    if len(set(names)) < len(names) or not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise ValueError(f"a sweep is over names of arguments, each of them once, got {names}")
    return [
        Axis.of(key, list(values)) if isinstance(key, tuple) else Axis.of((key,), [(value,) for value in values])
        for key, values in over.items()
    ]


class Place(NamedTuple):
    """A point of the grid."""

    index: tuple[int, ...]  # pyright: ignore[reportIncompatibleMethodOverride]
    values: Json
    name: str


def places_of(axes: Sequence[Axis]) -> Iterator[Place]:
    """With the last axis changing fastest."""
    for parts in itertools.product(*(list(zip(itertools.count(), axis.rows, axis.texts)) for axis in axes)):
        values = {
            name: value
            for axis, part in zip(axes, parts, strict=True)
            for name, value in zip(axis.names, part[1], strict=True)
        }
        name = ",".join(part[2] for part in parts)
        if len(name.encode()) > _LONGEST_NAME:
            name = f"point={hashlib.sha256(name.encode()).hexdigest()[:24]}"
        yield Place(tuple(part[0] for part in parts), values, name)


def place_at(axes: Sequence[Axis], values: Json) -> Place:
    """Its `index` means nothing."""
    return next(places_of([Axis(axis.names, [tuple(values[name] for name in axis.names)]) for axis in axes]))
