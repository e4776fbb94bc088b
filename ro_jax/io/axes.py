"""The grid of a sweep: its axes, its points, and the names of their files."""

import cmath
import collections
import dataclasses
import functools
import hashlib
import itertools
import math
import urllib.parse
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple, TypeAlias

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
    """With 12 digits, and the same for 1 and 1.0."""
    return f"{value + 0:.12g}" if isinstance(value, float | complex) else str(value)


def _all_digits(value: object) -> str:
    return (
        str(value) if isinstance(value, str | None) else f"{tidied(value) if isinstance(value, float) else value:.16e}"
    )


def recorded(value: Any) -> Any:
    """As JSON can hold it."""
    return text_of(value) if isinstance(value, complex) else tidied(value) if isinstance(value, float) else value


Row: TypeAlias = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Axis:
    """Each row has a value for each of the names, which move together, and a text: its part of a file's name.

    The values of a `rounded` axis were read from text, and so have only 12 digits.
    """

    names: tuple[str, ...]
    rows: list[Row]
    texts: list[str]
    rounded: bool = False

    @staticmethod
    def of(names: tuple[str, ...], rows: Sequence[Any]) -> "Axis":
        """From a user's values, which are checked."""
        title = ", ".join(names)
        if any(not isinstance(row, Sized) or isinstance(row, str) or len(row) != len(names) for row in rows):
            raise ValueError(f"{title} move together, so each of their values must be {len(names)} in a tuple")
        rows = [tuple(map(unwrapped, row)) for row in rows]  # pyright: ignore[reportArgumentType]
        for value in itertools.chain(*rows):
            if not is_plain(value) or value != value:
                raise TypeError(f"the values of {title} must be numbers or strings, got {value!r}")
        axis = Axis.named(names, rows)
        if axis.shares_a_file or any(axis._matches(row)[1:] for row in rows):
            raise ValueError(f"the sweep repeats a value of {title}")
        return axis

    @staticmethod
    def named(names: tuple[str, ...], rows: Sequence[Row]) -> "Axis":
        """A text has 12 digits, or all of them if an earlier row has taken that. So further rows rename no file."""
        taken, texts = set(), []
        for row in rows:
            short = _text(names, row, text_of)
            texts.append(_text(names, row, _all_digits) if short in taken else short)
            taken.add(short)
        return Axis(names, list(rows), texts)

    @functools.cached_property
    def _by_12_digits(self) -> dict[str, list[int]]:
        groups = collections.defaultdict(list)
        for position, row in enumerate(self.rows):
            groups[_text(self.names, row, text_of)].append(position)
        return dict(groups)

    @functools.cached_property
    def _roundings(self) -> list[float]:
        """`linspace` rounds each value by as much as the largest."""
        columns = ([x for x in column if isinstance(x, float | complex)] for column in zip(*self.rows, strict=True))
        return [4 * math.ulp(max(map(abs, filter(cmath.isfinite, column)), default=0)) for column in columns]

    def _matches(self, row: Row) -> list[int]:
        def is_close(own: Any, given: Any, rounding: float) -> bool:
            return self.rounded or str in (type(own), type(given)) or own == given or abs(own - given) <= rounding

        alike = self._by_12_digits.get(_text(self.names, row, text_of), [])
        return [position for position in alike if all(map(is_close, self.rows[position], row, self._roundings))]

    def find(self, row: Row) -> int | None:
        """The position of the row that differs from this one by rounding at most."""
        return min(self._matches(row), key=lambda position: self.rows[position] != row, default=None)

    def only(self, row: Row) -> "Axis":
        """With that row alone. Its text is empty if the axis lacks it."""
        position = self.find(row)
        return Axis(self.names, [row], ["" if position is None else self.texts[position]])

    @property
    def shares_a_file(self) -> bool:
        """Whether two rows have one file name, where the file system does not tell capitals from small letters."""
        return len({text.casefold() for text in self.texts}) < len(self.rows)

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(row[0], int | float) for row in self.rows)

    def including(self, other: "Axis") -> "Axis":
        """With the rows of the other that it lacks at its end, and with the digits that it lacks."""
        rows, both = list(self.rows), dataclasses.replace(self, rows=self.rows + other.rows)
        for row in other.rows:
            if (position := both._matches(row)[0]) >= len(self.rows):
                rows.append(row)
            elif self.rounded:
                rows[position] = row
        return Axis.named(self.names, rows)

    def subset(self, rows: Mapping[int, Row]) -> "Axis":
        """The rows at these positions, under their own texts."""
        return Axis(self.names, list(rows.values()), [self.texts[position] for position in rows], self.rounded)

    def in_order(self) -> "Axis":
        return self.subset(dict(sorted(enumerate(self.rows), key=lambda item: item[1][0]))) if self.is_numeric else self

    def coordinates(self, reserved: Sequence[str]) -> tuple[str, dict[str, Variable]]:
        """Its dimension, which is named after its first parameter if that tells the rows apart; and its values."""
        names = [f"{name}_parameter" if name in reserved else name for name in self.names]
        dim = names[0] if len({row[0] for row in self.rows}) == len(self.rows) else "_".join(names)
        columns = (
            values if all(isinstance(value, int | float) for value in values) else list(map(text_of, values))
            for values in zip(*self.rows, strict=True)
        )
        return dim, {name: Variable((dim,), np.array(values)) for name, values in zip(names, columns, strict=True)}


def _text(names: Sequence[str], row: Row, spelled: Callable[[object], str]) -> str:
    return ",".join(f"{name}={urllib.parse.quote(spelled(x), '+')}" for name, x in zip(names, row, strict=True))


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
    return next(places_of([axis.only(tuple(values[name] for name in axis.names)) for axis in axes]))
