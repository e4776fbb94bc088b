"""A sweep, as it is read back."""

import collections
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._archive import header_of
from .._numerics.types import Json
from ..results.labelled import HasLabels, Labelled, Variable, stacked
from ..results.merging import merge_named
from .axes import Axis, place_at, places_of, unwrapped
from .folder import Folder

_STATUSES = "done", "running", "failed", "missing"
_MOST_LINES = 20
"""Of each kind, in the printed form."""


class Point(NamedTuple):
    """One point of a `Sweep`.

    Attributes:
        name: that of its files, such as "g=0.2,key=1".
        values: its value on each axis.
        status: "done", "running", "failed" or "missing".
        warnings: the texts of the `AccuracyWarning`s of its run.
        error: why it failed, or None.
        load: a function that reads its result, or None if there is none.
    """

    name: str
    values: Json
    status: str
    warnings: tuple[str, ...] = ()
    error: str | None = None
    load: Callable[[], Any] | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(HasLabels):
    """What `sweep` returns, and `load` makes of its folder. Printed, it says how far it is.

    Iterating gives the results that are done, and `to_xarray` gives all of them on their grid, with NaN for the others.
    Files are read when their results are asked for.

    Attributes:
        points: a `Point` for each combination of values.
        description: the `job`, the `problem` and its `source`, the `settings`, and the `versions`.

    Examples:
        >>> study = ro.sweep(ro.models.phase_covariant, {"kappa": [0.5, 1], "key": [1, 2]}, "keys", ntraj=1000)
        >>> study.result(kappa=1, key=2).ntraj, study.merged().result(kappa=1).ntraj
        (1000, 2000)
    """

    points: list[Point]
    description: Json
    _axes: list[Axis]

    @staticmethod
    def of(folder: Folder, read: Callable[[Path], Any]) -> "Sweep":
        running = folder.running()
        present = set(os.listdir(folder.path))
        axes = [axis.in_order() for axis in folder.axes]

        def point(name: str, values: Json) -> Point:
            error = folder.error(name) if f"{name}.failed" in present else None
            header = header_of(folder.file(name)) if f"{name}.npz" in present else None
            if header == {}:
                error = f"{name}.npz is damaged. Delete it, and run the sweep again."
            status = "running" if name in running else "failed" if error else "done" if header else "missing"
            if not header:
                return Point(name, values, status, error=error)
            warnings = tuple(header.get("point", {}).get("warnings", ()))
            return Point(name, values, status, warnings, error, functools.partial(read, folder.file(name)))

        return Sweep([point(place.name, place.values) for place in places_of(axes)], folder.description, axes)

    @property
    def names(self) -> list[str]:
        """Of all that is swept."""
        return [name for axis in self._axes for name in axis.names]

    @functools.cached_property
    def _by_name(self) -> dict[str, Point]:
        return {point.name: point for point in self.points}

    def result(self, /, **values: object) -> Any:
        """That of one point, given a value for each of `names`."""
        if set(values) != set(self.names):
            raise ValueError(f"a point of this sweep is given by {', '.join(self.names)}, got {', '.join(values)}")
        values = {name: unwrapped(value) for name, value in values.items()}
        typed = ",".join(f"{name}={values[name]}" for name in self.names)
        point = self._by_name.get(place_at(self._axes, values).name) or self._by_name.get(typed)
        if point is None or point.load is None:
            status = "not on its grid" if point is None else point.status
            raise ValueError(f"the sweep has no result for {typed}: that point is {status}")
        return point.load()

    def __iter__(self) -> Iterator[Any]:
        return (point.load() for point in self.points if point.load is not None)

    def merged(self) -> "Sweep":
        """Without its axis over `key`. Each point is the `merge` of those that are done, and `ntraj` tells how many."""
        axes = [axis for axis in self._axes if axis.names != ("key",)]
        if len(axes) == len(self._axes):
            raise ValueError(
                f"the sweep has no axis of its own over `key` to merge. It is over {', '.join(self.names)}."
            )
        groups = collections.defaultdict(list)
        for point in self.points:
            groups[place_at(axes, point.values).name].append(point)

        def joined(name: str, values: Json) -> Point:
            done = [point for point in groups[name] if point.load is not None]
            if not done:
                return groups[name][0]._replace(name=name, values=values)
            warnings = tuple(dict.fromkeys(text for point in done for text in point.warnings))
            return Point(name, values, "done", warnings, None, functools.partial(_merged, done))

        return Sweep([joined(place.name, place.values) for place in places_of(axes)], self.description, axes)

    def _labelled(self) -> Labelled:
        shape = [len(axis.rows) for axis in self._axes]
        points = dict(zip(np.ndindex(*shape), self.points, strict=True))
        parts = {index: point.load()._labelled() for index, point in points.items() if point.load is not None}
        taken = [dim for part in list(parts.values())[:1] for dims, _ in part.variables.values() for dim in dims]
        axes = [axis.coordinates([*taken, "expect", "stderr", "status", "warned"]) for axis in self._axes]
        dims = tuple(dim for dim, _ in axes)
        variables, coordinates, _ = stacked(parts, dict(zip(dims, shape, strict=True)))
        coordinates |= {name: variable for _, own in axes for name, variable in own.items()}
        variables["status"] = Variable(dims, np.reshape([point.status for point in self.points], shape))
        variables["warned"] = Variable(dims, np.reshape([bool(point.warnings) for point in self.points], shape))
        # An axis over an option, such as `dt`, stands for the result's attribute of that name.
        variables = {name: variable for name, variable in variables.items() if name not in coordinates}
        return Labelled(variables, coordinates, {"sweep": json.dumps(self.description)})

    def __repr__(self) -> str:
        counts = collections.Counter(point.status for point in self.points)
        kinds = (
            [f"running  {point.name}" for point in self.points if point.status == "running"],
            [f"failed   {point.name}: {point.error}" for point in self.points if point.status == "failed"],
            [f"warned   {point.name}: {' '.join(point.warnings)}" for point in self.points if point.warnings],
        )
        grid = " × ".join(f"{', '.join(axis.names)} ({len(axis.rows)})" for axis in self._axes)
        lines = [
            f"Sweep({grid}: {', '.join(f'{counts[kind]} {kind}' for kind in _STATUSES)}, {len(kinds[2])} warned of)"
        ]
        for kind in kinds:
            lines += kind[:_MOST_LINES] + [f"... and {len(kind) - _MOST_LINES} more"] * (len(kind) > _MOST_LINES)
        return "\n".join(lines)


def _merged(points: list[Point]) -> Any:
    return merge_named([point.load() for point in points if point.load], [point.name for point in points])
