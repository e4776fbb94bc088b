"""Figures for the command line. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from .._archive import write_atomically
from .._numerics.types import Json
from ..io.study import Sweep
from ..learning.fit import Fit
from ..results.run import Run
from .outputs import note_written

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(panels: int, rows: int = 1) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(5.2 * panels, 3.8 * rows), layout="constrained")


def save_figure(figure: "Figure", path: str) -> None:
    write_atomically(path, lambda file: figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=140))
    note_written(path)


def draw_result(result: object, path: str, at: Json) -> "Figure":
    from .. import plot

    if isinstance(result, Sweep):
        return plot.sweep(result, at, new_figure(1))
    if at:
        raise ValueError(f"--at is for the folder of a sweep, and {path} is a file")
    if not isinstance(result, Run | Fit):
        raise ValueError(f"{path} holds a Φ or a steady state, which has no curves to plot")
    panels: list[Callable[..., object]] = [plot.learning] if isinstance(result, Fit) else [plot.means]
    if isinstance(result, Run):
        panels += [plot.populations] * (result.ensemble is not None)
        panels += [plot.bloch] * (result.trajectories is not None and result.trajectories.kets.shape[-1] == 2)
    figure = new_figure(len(panels))
    for i, draw in enumerate(panels):
        draw(result, ax=figure.add_subplot(1, len(panels), i + 1, projection="3d" if draw is plot.bloch else None))
    return figure
