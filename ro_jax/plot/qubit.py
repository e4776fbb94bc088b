"""Figures of a qubit's trajectories on its sphere."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._checks import as_times
from ..analysis.snapshots import analysis_plan, channels_at
from ..analysis.sphere import Quadratic, bloch_vectors, drift_at, fibonacci_points, orthogonal_rate
from ..equation.master import MasterEquation, check_equation
from ..equation.types import StateLike
from ..errors import AccuracyWarning
from ..phi.base import PhiLike
from ..phi.orthogonal import Orthogonal
from ..results.run import Run
from ..solvers.unravel import unravel
from .curves import check_type

_MAPPED = 512
"""Trajectories on a map. Each stands for 0.2%, which is about the least share that a dot can show."""
_LEFT = -np.pi / 2
"""The azimuth at which the map is cut. Real states lie at 0 and π, and so away from its edges."""


def _orthogonal_rate(eq: MasterEquation, times: np.ndarray) -> Quadratic:
    return orthogonal_rate(*channels_at(analysis_plan(eq, None, times, "plot"), times))


def _is_negative(rate: Quadratic, points: np.ndarray) -> np.ndarray:
    """Beyond rounding."""
    return rate(points) < -1e-9 * sum(np.abs(part).sum() for part in rate)


def bloch(run: Run, eq: MasterEquation | None = None, t: float | None = None, ax: Any = None) -> Axes:
    """A qubit's kept trajectories on the Bloch sphere, with dotted jumps. `ax` must be three-dimensional.

    With `eq`, the states where W is negative at time `t` are red, and each trajectory's state at
    that time is marked, with a cross if it is one of them.
    By default `t` is the save time at which that region is largest.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.plot.bloch(ro.unravel(model.eq, model.state, model.ts, save_trajectories=3)).name
        '3d'
    """
    check_type(run, Run, "run")
    if run.trajectories is None or run.trajectories.kets.shape[-1] != 2:
        raise ValueError("`run` must be of a qubit, and made with `save_trajectories`")
    if ax is None:
        ax = plt.figure(figsize=(4.6, 4.6), layout="constrained").add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError('`ax` must be made with projection="3d"')
    paths = bloch_vectors(np.asarray(run.trajectories.kets[:50]))
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 37), np.linspace(0, 2 * np.pi, 73))
    sphere = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    ax.plot_wireframe(*sphere, rstride=9, cstride=6, color="0.8", linewidth=0.5)
    for number, path in enumerate(paths):
        leaps = np.flatnonzero(np.linalg.norm(np.diff(path, axis=0), axis=1) > 0.4) + 1
        ax.plot(*path.T, ":", color=f"C{number % 3}", linewidth=0.5)
        ax.plot(*np.insert(path, leaps, np.nan, axis=0).T, color=f"C{number % 3}", linewidth=1.4)
    if eq is not None:
        times = np.asarray(run.ts if t is None else [t], float)
        rate = _orthogonal_rate(eq, times)
        points = fibonacci_points(4000)
        negative = np.array([_is_negative(rate.at(i), points) for i in range(len(times))])
        worst = int(negative.sum(1).argmax())
        ax.scatter(*points[negative[worst]].T, color="C3", s=9, alpha=0.1, linewidths=0, depthshade=False)
        states = paths[:, np.abs(run.ts - times[worst]).argmin()]
        inside = _is_negative(rate.at(worst), states)
        for chosen, marker, color, label in ((inside, "X", "C3", "where W < 0"), (~inside, "o", "k", "elsewhere")):
            style = {"marker": marker, "color": color, "edgecolors": "k", "s": 70 if marker == "X" else 20}
            ax.scatter(*states[chosen].T, **style, depthshade=False, label=f"{chosen.sum()} {label}")
        ax.legend(frameon=False, fontsize=9, loc="upper left")
        ax.set_title(f"red: W < 0 at t = {times[worst]:.3g}; marks: the states then", fontsize=10)
    ticks = [-1, 0, 1]
    ax.set(xlabel="x", ylabel="y", zlabel="z", xticks=ticks, yticks=ticks, zticks=ticks)
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
    ax.grid(False)
    return ax


def sphere_map(
    eq: MasterEquation, state: StateLike, times: Sequence[float], phi: PhiLike, *, start: float = 0.0, ax: Any = None
) -> np.ndarray:
    """What a Φ does to a qubit, on a flat map of the Bloch sphere that keeps areas, at each of some times.

    The states where W is negative are red: there no Φ can avoid a negative rate. Dots show where the trajectories
    are, by their area, and arrows the drift between jumps. The upper row is for W itself, and the lower for `phi`.

    Args:
        eq: the equation of a qubit.
        state: the state at the time `start`.
        times: increasing, one for each column.
        phi: the Φ to compare with W, such as `fit.phi`.
        start: the time at which the trajectories begin.
        ax: axes of shape (2, len(times)).

    Examples:
        >>> model = ro.models.phase_covariant()
        >>> ro.plot.sphere_map(model.eq, model.state, [1, 1.5], ro.phi.Zero()).shape
        (2, 2)
    """
    check_equation(eq)
    if eq.dim != 2:
        raise ValueError(f"`eq` must be of a qubit, got dimension {eq.dim}")
    shown = np.asarray(as_times(times, "times"))
    if shown[0] < start:
        raise ValueError(f"`times` must not begin before start = {start:g}")
    if ax is None:
        size = 3.1 * len(shown) + 0.6, 5.2
        ax = plt.subplots(2, len(shown), figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained")[1]
    if np.shape(ax) != (2, len(shown)):
        raise ValueError(f"`ax` must have the shape (2, {len(shown)}), got {np.shape(ax)}")
    rate = _orthogonal_rate(eq, shown)
    for row, name, choice in zip(ax, ("W", "Φ"), (Orthogonal(), phi), strict=True):
        # No mean is shown, so it does not matter if a few weights dominate.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            kept = unravel(eq, state, [start, *shown], choice, ntraj=_MAPPED, save_trajectories=True).trajectories
        assert kept is not None
        for i, t in enumerate(shown):
            states = bloch_vectors(np.asarray(kept.kets[:, i + 1]))
            _draw_map(row[i], rate.at(i), states, functools.partial(drift_at, eq, choice, t))
            share = _is_negative(rate.at(i), states).mean()
            row[i].set_title(f"{name}, t = {t:.3g}: {share:.0%} in the red", fontsize=10)
        row[0].set_ylabel("⟨σz⟩")
    for bottom in ax[1]:
        bottom.set_xlabel("azimuth")
    return np.asarray(ax)


def _on_map(azimuths: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid, and its Bloch vectors."""
    azimuth, z = np.meshgrid(_LEFT + azimuths, heights)
    radius = np.sqrt(1 - z**2)
    return azimuth, z, np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], axis=-1).reshape(-1, 3)


def _draw_map(ax: Axes, rate: Quadratic, states: np.ndarray, drift: Callable[[np.ndarray], np.ndarray]) -> None:
    azimuth, z, points = _on_map(np.linspace(0, 2 * np.pi, 181), np.linspace(-1, 1, 161))
    ax.contourf(azimuth, z, 1.0 * _is_negative(rate, points).reshape(z.shape), [0.5, 2], colors="#f4b6b6")

    azimuth, z, points = _on_map((np.arange(12) + 0.5) * np.pi / 6, np.linspace(-0.88, 0.88, 9))
    (x, y, _), (vx, vy, vz) = points.T, drift(points).T
    # In widths of the map. The root of the speed keeps slow arrows visible beside fast ones.
    arrows = np.array([(x * vy - y * vx) / (x**2 + y**2) / (2 * np.pi), vz / 2])
    speeds = np.hypot(*arrows)
    arrows = 0.075 * arrows / np.sqrt(speeds * speeds.max() + 1e-30)
    ax.quiver(azimuth, z, 2 * np.pi * arrows[0], 2 * arrows[1], angles="xy", scale_units="xy", scale=1, color="0.55")

    places = np.stack([(np.arctan2(states[:, 1], states[:, 0]) - _LEFT) % (2 * np.pi) + _LEFT, states[:, 2]], axis=1)
    _, cells, counts = np.unique((places / [0.15, 0.05]).round(), axis=0, return_inverse=True, return_counts=True)
    centres = [np.bincount(cells.ravel(), coordinate) / counts for coordinate in places.T]
    ax.scatter(
        centres[0],
        centres[1],
        s=3 + 500 * counts / len(states),
        color="C0",
        edgecolors="k",
        linewidths=0.3,
        clip_on=False,
        zorder=3,
    )
    ax.set(xlim=(_LEFT, _LEFT + 2 * np.pi), ylim=(-1, 1), yticks=[-1, 0, 1])
    ax.set_xticks([0, np.pi / 2, np.pi], ["+x", "+y", "−x"])
