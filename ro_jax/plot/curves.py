"""Figures of what changes with time, or with the updates of a training."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._numerics.types import AnyArray
from ..analysis.divisibility import divisibility
from ..analysis.floor import Floor
from ..analysis.snapshots import analysis_plan, channels_at
from ..density_matrix.solution import Solution
from ..equation.master import MasterEquation
from ..equation.types import TimesLike
from ..learning.fit import Fit
from ..results.run import Run, curves_of


def axes_for(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5.5, 3.6), layout="constrained")[1] if ax is None else ax


def check_type(value: object, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a {kind.__name__}, got {type(value).__name__}")


def with_band(ax: Axes, x: AnyArray, mean: AnyArray, error: AnyArray, label: str | None) -> None:
    """Of two standard errors."""
    (line,) = ax.plot(x, mean, label=label)
    ax.fill_between(x, mean - 2 * error, mean + 2 * error, color=line.get_color(), alpha=0.25, linewidth=0)


def means(run: Run, exact: Solution | None = None, ax: Axes | None = None) -> Axes:
    """Means with bands of two standard errors, over the dashed curves of `solve_master` if given.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.plot.means(ro.unravel(model.eq, model.state, model.ts, None, model.observables)).get_xlabel()
        'time'
    """
    check_type(run, Run, "run")
    curves = curves_of(run)
    references = [] if exact is None else curves_of(exact)
    if not curves:
        raise ValueError("`run` has no observables to plot")
    if exact is not None and len(references) != len(curves):
        raise ValueError(f"`exact` must have the {len(curves)} observables of `run`, got {len(references)}")
    ax = axes_for(ax)
    for i, (label, real, values, errors) in enumerate(curves):
        for prefix, part in [("", np.real)] if real else [("Re ", np.real), ("Im ", np.imag)]:
            with_band(ax, run.ts, part(values), part(errors), prefix + label)
            if exact is not None:
                ax.plot(exact.ts, part(references[i].mean), "k--", linewidth=0.9)
    if exact is not None:
        ax.plot([], [], "k--", linewidth=0.9, label="exact")
    ax.set(xlabel="time", ylabel="mean ± 2 standard errors")
    ax.legend(frameon=False)
    return ax


def rates(eq: MasterEquation, ts: TimesLike, ax: Axes | None = None) -> Axes:
    """The rates as written, or the canonical ones for a rate matrix, with the non-divisible intervals shaded.

    Examples:
        >>> model = ro.models.revival()
        >>> ro.plot.rates(model.eq, model.ts).get_ylabel()
        'rate'
    """
    found = divisibility(eq, ts)
    ax = axes_for(ax)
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
    check_type(run, Run, "run")
    if run.ensemble is None:
        raise ValueError('`run` must be made with negative_rates="reverse"')
    ax = axes_for(ax)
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
    check_type(fit, Fit, "fit")
    ax = axes_for(ax)
    updates = np.arange(1, len(fit.history) + 1)
    ax.plot(updates, fit.history, ".", color="C0", markersize=2.5, alpha=0.35, label="one batch")
    # Most batches of a good Φ meet no negative rate, so only a mean over many shows its mass.
    lately = [np.nanmean(fit.history[int(0.8 * n) : n]) for n in updates if np.isfinite(fit.history[n - 1])]
    ax.plot(updates[np.isfinite(fit.history)], lately, color="C0", label="mean of the last fifth")
    for value, name, color in ((fit.before, "before", "C1"), (fit.after, "after", "C2")):
        if np.isfinite(value):
            ax.axhline(value, color=color, linestyle="--", clip_on=False, label=f"{name}: {value:.2g}")
    if lately and min(lately) >= 0 and min(lately) < max(lately) / 10:
        # Logarithmic as far as it falls, with a linear stretch at the bottom so that exact zeros show.
        least = max(min(lately), max(lately) / 1e4)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.3)
        ax.set_ylim(0, 1.5 * np.nanmax(fit.history))
    # Most of the gain comes early.
    ax.set(xscale="log" if len(updates) > 100 else "linear", xlabel="update", ylabel=fit.objective.replace("_", " "))
    ax.legend(frameon=False, fontsize=9)
    return ax


def mass(runs: Mapping[str, Run], ax: Axes | None = None, *, floor: Floor | None = None) -> Axes:
    """The negative-rate mass that each run has gathered up to each time, with bands of two standard errors.

    Args:
        runs: by their labels, such as {"W": before, "learned": after}.
        floor: from `ro.floor`, to shade what lies under it.

    Examples:
        >>> model = ro.models.phase_covariant()
        >>> ro.plot.mass({"W": ro.unravel(model.eq, model.state, model.ts)}).get_ylabel()
        'negative-rate mass'
    """
    check_type(runs, Mapping, "runs")
    for label, run in runs.items():
        check_type(run, Run, f"runs[{label!r}]")
    ax = axes_for(ax)
    for label, run in runs.items():
        with_band(ax, run.ts, run.negative_mass, run.negative_mass_stderr, f"{label}: {run.negative_mass[-1]:.2g}")
    if floor is not None:
        check_type(floor, Floor, "floor")
        heights = np.append(0, np.cumsum(floor.rate * np.diff(floor.knots)))
        ax.fill_between(floor.knots, heights, color="0.85", zorder=0, label=f"floor: {floor.mass:.2g}")
    ax.set(xlabel="time", ylabel="negative-rate mass")
    ax.legend(frameon=False)
    return ax
