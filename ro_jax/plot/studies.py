"""Figures of a sweep."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.axes import text_of
from ..io.study import Sweep
from ..results.labelled import Labelled, Variable
from .curves import check_type

_MOST_CURVES = 12
_MOST_ROWS = 8


class _Quantity(NamedTuple):
    """Over the axes of the sweep, and perhaps then over time."""

    label: str
    mean: np.ndarray
    error: np.ndarray


def _as_text(label: object) -> str:
    """Matplotlib would read a formula between dollar signs."""
    return text_of(label).replace("$", r"\$")


def _fixed(table: Labelled, name: str, value: object) -> Labelled:
    """At one value of a coordinate, whose dimension goes. The observables and the times keep theirs."""
    if name not in table.coordinates or len(table.coordinates[name].dims) != 1:
        raise ValueError(f"the sweep has no coordinate {name} to fix. It has {', '.join(table.coordinates)}.")
    (dim,), values = table.coordinates[name]
    texts = list(map(text_of, values.tolist()))
    if text_of(value) not in texts:
        raise ValueError(f"{name} has no value {text_of(value)}. It runs from {texts[0]} to {texts[-1]}.")
    alike = [row for row, text in enumerate(texts) if text == text_of(value)]
    row = min(alike, key=lambda row: abs(values[row] - value)) if isinstance(value, float) else alike[0]
    rows = {"time": np.arange(row + 1), "observable": [row]}.get(dim, row)

    def cut(variable: Variable) -> Variable:
        dims, values = variable
        if dim not in dims:
            return variable
        return Variable(tuple(one for one in dims if one != dim or np.ndim(rows)), values.take(rows, dims.index(dim)))

    return Labelled(*({name: cut(variable) for name, variable in part.items()} for part in table[:2]), {})  # pyright: ignore[reportCallIssue]


def _quantities(table: Labelled) -> Iterator[_Quantity]:
    values = {name: variable.values for name, variable in table.variables.items()}
    if "expect" not in values:
        yield from (
            _Quantity(f"objective {when}", values[when], values[f"{when}_stderr"]) for when in ("before", "after")
        )
        return
    axis = table.variables["expect"].dims.index("observable")
    for row, name in enumerate(table.coordinates["observable"].values.tolist()):
        mean, error = values["expect"].take(row, axis), values["stderr"].take(row, axis)
        label = _as_text(name if isinstance(name, str) else f"observable {name}")
        for prefix, part in [("Re ", np.real), ("Im ", np.imag)] if np.nansum(abs(np.imag(mean))) else [("", np.real)]:
            yield _Quantity(prefix + label, part(mean), part(error))


def _is_logarithmic(values: np.ndarray) -> bool:
    return values.dtype.kind in "if" and len(values) > 2 and 0 < 3 * values[0] < np.median(values) < values[-1] / 3


def _over_time(ax: Axes, name: str, values: np.ndarray, times: np.ndarray, quantity: _Quantity) -> None:
    done = np.flatnonzero(np.isfinite(quantity.mean).any(1))
    rows = done[np.unique(np.linspace(0, len(done) - 1, min(_MOST_CURVES, len(done))).round().astype(int))]
    for row, color in zip(rows, matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(rows))), strict=True):
        t, mean, error = np.broadcast_to(times, quantity.mean.shape)[row], quantity.mean[row], quantity.error[row]
        ax.plot(t, mean, color=color, label=f"{values[row]:.3g}" if values.dtype.kind == "f" else _as_text(values[row]))
        ax.fill_between(t, mean - 2 * error, mean + 2 * error, color=color, alpha=0.25, linewidth=0)
    ax.set(xlabel="time", ylabel=f"{quantity.label} ± 2 standard errors")
    if len(rows):
        ax.legend(title=name, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def _along(ax: Axes, name: str, values: np.ndarray, quantity: _Quantity) -> None:
    label, mean, error = quantity
    if values.dtype.kind in "if":
        ax.plot(values, mean, ".-")
        ax.fill_between(values, mean - 2 * error, mean + 2 * error, alpha=0.25, linewidth=0)
    # A point between two missing ones has no band.
    places = values if values.dtype.kind in "if" else list(map(_as_text, values.tolist()))
    ax.errorbar(places, mean, 2 * error, fmt=".", color="C0", linewidth=0.6)
    ax.set(xlabel=name, ylabel=f"{label} ± 2 standard errors")
    if _is_logarithmic(values):
        ax.set_xscale("log")


def _map(ax: Axes, axes: Mapping[str, np.ndarray], heights: np.ndarray, label: str) -> None:
    """Each point gets a cell of the same size, whatever the spacing. One without a result is grey."""
    ax.set_facecolor("0.85")
    ax.figure.colorbar(ax.pcolormesh(*(np.arange(n) for n in heights.shape), heights.T, shading="nearest"), label=label)
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), axes.items(), strict=True):
        ticks = np.arange(0, len(values), -(-len(values) // 7))
        axis.set_ticks(ticks, [f"{v:.3g}" if isinstance(v, float) else _as_text(v) for v in values[ticks].tolist()])
        axis.set_label_text(name)


def sweep(study: Sweep, at: Mapping[str, object] | None = None, figure: Figure | None = None) -> Figure:
    """A row of panels for each observable: curves with bands for one axis, and for two a map and its standard error.

    An axis over `key` is merged. Unlike the other functions here, this returns a figure.

    Args:
        study: from `ro.sweep` or `ro.load`.
        at: a value for each further axis; and perhaps one `observable`, and a `time` in place of the last.
        figure: an empty one to draw in.

    Examples:
        >>> study = ro.sweep(ro.models.phase_covariant, {"kappa": [0.5, 1]}, "drawn", ntraj=1000)
        >>> [ax.get_xlabel() for ax in ro.plot.sweep(study, {"observable": "x"}).axes]
        ['time', 'kappa']
    """
    check_type(study, Sweep, "study")
    if not any(point.load for point in study.points):
        raise ValueError("no point of the sweep is done yet")
    merges = "key" not in (at or {}) and len(study._axes) > 1 and study.description.get("job") != "learn"
    table = (study.merged() if merges and any(axis.names == ("key",) for axis in study._axes) else study)._labelled()
    for name, value in (at or {}).items():
        table = _fixed(table, name, value)
    status = table.variables["status"]
    sizes = dict(zip(status.dims, status.values.shape, strict=True))
    if len(sizes) not in (1, 2):
        raise ValueError(f"a figure shows one axis or two, and the sweep has {list(sizes)}. Fix the others with `at`.")
    axes = {
        dim: table.coordinates[dim].values if dim in table.coordinates else np.arange(n) for dim, n in sizes.items()
    }
    quantities = list(_quantities(table))
    if not 1 <= len(quantities) <= _MOST_ROWS:
        raise ValueError(
            f"a figure shows 1 to {_MOST_ROWS} observables, not {len(quantities)}. Pick an `observable` with `at`."
        )
    times = table.coordinates["time"].values if "time" in table.coordinates else None
    columns = 1 + (len(axes) == 2 or times is not None)
    if figure is None:
        figure = plt.figure(layout="constrained")
    figure.set_size_inches(5.2 * columns, 3.4 * len(quantities))
    for panels, quantity in zip(figure.subplots(len(quantities), columns, squeeze=False), quantities, strict=True):
        if times is not None:
            if len(axes) == 1:
                _over_time(panels[0], *next(iter(axes.items())), times, quantity)
            last = np.broadcast_to(np.isfinite(times).sum(-1, keepdims=True) - 1, (*sizes.values(), 1))
            when = f" at t = {times[-1]:g}" if times.ndim == 1 else " at the end"
            quantity = _Quantity(
                quantity.label + when, *(np.take_along_axis(part, last, -1)[..., 0] for part in quantity[1:])
            )
        if len(axes) == 1:
            _along(panels[-1], *next(iter(axes.items())), quantity)
        else:
            _map(panels[0], axes, quantity.mean, quantity.label)
            _map(panels[1], axes, quantity.error, "its standard error")
    return figure
