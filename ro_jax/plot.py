"""Figures. Each function draws on `ax` if one is given, and returns the axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .analysis.divisibility import divisibility
from .analysis.snapshots import analysis_plan, channels_at
from .analysis.sphere import fibonacci_points, orthogonal_rate
from .equation.master import MasterEquation
from .equation.types import TimesLike
from .learning.fit import Fit
from .operators.bloch import PAULI
from .results.run import Run, curves_of
from .results.solution import Solution

__all__ = ["bloch", "learning", "means", "populations", "rates"]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5.5, 3.6), layout="constrained")[1] if ax is None else ax


def _expect(value: object, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a {kind.__name__}, got {type(value).__name__}")


def means(run: Run, exact: Solution | None = None, ax: Axes | None = None) -> Axes:
    """Means with bands of two standard errors, over the dashed curves of `solve_master` if given.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.plot.means(ro.unravel(model.eq, model.state, model.ts, None, model.observables)).get_xlabel()
        'time'
    """
    _expect(run, Run, "run")
    curves = curves_of(run)
    references = [] if exact is None else curves_of(exact)
    if not curves:
        raise ValueError("`run` has no observables to plot")
    if exact is not None and len(references) != len(curves):
        raise ValueError(f"`exact` must have the {len(curves)} observables of `run`, got {len(references)}")
    ax = _axes(ax)
    for i, (label, real, values, errors) in enumerate(curves):
        for prefix, part in [("", np.real)] if real else [("Re ", np.real), ("Im ", np.imag)]:
            mean = part(values)
            error = part(errors)
            (line,) = ax.plot(run.ts, mean, label=prefix + label)
            ax.fill_between(run.ts, mean - 2 * error, mean + 2 * error, color=line.get_color(), alpha=0.25, linewidth=0)
            if exact is not None:
                ax.plot(exact.ts, part(references[i].mean), "k--", linewidth=0.9)
    if exact is not None:
        ax.plot([], [], "k--", linewidth=0.9, label="exact")
    ax.set(xlabel="time", ylabel="mean ± 2 standard errors")
    ax.legend(frameon=False)
    return ax


def bloch(run: Run, eq: MasterEquation | None = None, t: float | None = None, ax: Any = None) -> Axes:
    """A qubit's kept trajectories on the Bloch sphere, with dotted jumps. `ax` must be three-dimensional.

    With `eq`, the states where W is negative at time `t` are red, and each trajectory's state at
    that time is marked. By default `t` is the save time at which that region is largest.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.plot.bloch(ro.unravel(model.eq, model.state, model.ts, save_trajectories=3)).name
        '3d'
    """
    _expect(run, Run, "run")
    if run.trajectories is None or run.trajectories.kets.shape[-1] != 2:
        raise ValueError("`run` must be of a qubit, and made with `save_trajectories`")
    if ax is None:
        ax = plt.figure(figsize=(4.6, 4.6), layout="constrained").add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError('`ax` must be made with projection="3d"')
    kets = np.asarray(run.trajectories.kets[:50])
    paths = np.einsum("nti,kij,ntj->ntk", kets.conj(), PAULI, kets).real
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 37), np.linspace(0, 2 * np.pi, 73))
    sphere = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    ax.plot_wireframe(*sphere, rstride=9, cstride=6, color="0.8", linewidth=0.5)
    for number, path in enumerate(paths):
        leaps = np.flatnonzero(np.linalg.norm(np.diff(path, axis=0), axis=1) > 0.4) + 1
        ax.plot(*path.T, ":", color=f"C{number % 3}", linewidth=0.5)
        ax.plot(*np.insert(path, leaps, np.nan, axis=0).T, color=f"C{number % 3}", linewidth=1.4)
    if eq is not None:
        times = np.asarray(run.ts if t is None else [t], float)
        rate = orthogonal_rate(*channels_at(analysis_plan(eq, None, times, "bloch"), times))
        points = fibonacci_points(4000)
        values = (rate.at(i)(points) for i in range(len(times)))
        negative = np.array([row < -1e-9 * np.abs(row).max() for row in values])
        worst = int(negative.sum(1).argmax())
        ax.scatter(*points[negative[worst]].T, color="C3", s=9, alpha=0.12, linewidths=0, depthshade=False)
        ax.scatter(*paths[:, np.abs(run.ts - times[worst]).argmin()].T, color="k", s=14, depthshade=False)
        ax.set_title(f"red: W < 0 at t = {times[worst]:.3g}; dots: the states then", fontsize=10)
    ticks = [-1, 0, 1]
    ax.set(xlabel="x", ylabel="y", zlabel="z", xticks=ticks, yticks=ticks, zticks=ticks)
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
    ax.grid(False)
    return ax


def rates(eq: MasterEquation, ts: TimesLike, ax: Axes | None = None) -> Axes:
    """The rates as written, or the canonical ones for a rate matrix, with the non-divisible intervals shaded.

    Examples:
        >>> model = ro.models.revival()
        >>> ro.plot.rates(model.eq, model.ts).get_ylabel()
        'rate'
    """
    found = divisibility(eq, ts)
    ax = _axes(ax)
    if eq.rates(found.ts[0]).ndim == 1:
        written = np.real(np.einsum("tii->ti", channels_at(analysis_plan(eq, None, ts, "rates"), found.ts)[1]))
        ax.plot(
            found.ts,
            written,
            label=[f"channel {i}" if written.shape[1] <= 6 else None for i in range(written.shape[1])],
        )
    else:
        ax.plot(found.ts, found.rates.T)
    for intervals, color, label in (
        (found.not_cp, "0.88", "not CP-divisible"),
        (found.not_p, "#f4b6b6", "not P-divisible"),
    ):
        for i, interval in enumerate(intervals):
            ax.axvspan(interval[0], interval[1], color=color, linewidth=0, zorder=0, label=None if i else label)
    ax.axhline(0, color="k", linewidth=0.6)
    ax.set(xlabel="time", ylabel="rate")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=8)
    return ax


def populations(run: Run, ax: Axes | None = None) -> Axes:
    """The fraction of members in each distinct state of a reverse-jump run.

    Examples:
        >>> model = ro.models.driven_pauli()
        >>> run = ro.unravel(model.eq, model.state, model.ts, ro.phi.FixedBasis(), negative_rates="reverse")
        >>> len(ro.plot.populations(run).lines)
        3
    """
    _expect(run, Run, "run")
    if run.ensemble is None:
        raise ValueError('`run` must be made with negative_rates="reverse"')
    ax = _axes(ax)
    for i, population in enumerate(run.ensemble.populations):
        ax.plot(run.ts, population, label=f"state {i}" if i < 8 else None)
    ax.set(xlabel="time", ylabel="population", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def learning(fit: Fit, ax: Axes | None = None) -> Axes:
    """The objective on each training batch, between its validated values before and after.

    Examples:
        >>> model = ro.models.phase_covariant(kappa=4)
        >>> ro.plot.learning(ro.learn(model.eq, model.state, model.ts, steps=40)).get_ylabel()
        'negative mass'
    """
    _expect(fit, Fit, "fit")
    ax = _axes(ax)
    ax.plot(np.arange(1, len(fit.history) + 1), fit.history, linewidth=0.7, label="training batch")
    for value, name, color in ((fit.before, "before", "C1"), (fit.after, "after", "C2")):
        if np.isfinite(value):
            ax.axhline(value, color=color, linestyle="--", label=f"{name}: {value:.2g}")
    if len(fit.history) and np.nanmin(fit.history) >= 0 and (top := np.nanmax(fit.history)) > 0:
        # Logarithmic, with a linear stretch at the bottom so that exact zeros show.
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(top) - 4), linscale=0.4)
        ax.set_ylim(0, 2 * top)
    ax.set(xlabel="update", ylabel=fit.objective.replace("_", " "))
    ax.legend(frameon=False)
    return ax
