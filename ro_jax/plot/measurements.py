"""Figures of what a detector sees."""

import numpy as np
from matplotlib.axes import Axes

from .._checks import as_count
from .._numerics.types import AnyArray
from ..correlations.results import Correlation, Spectrum
from ..results.run import Run
from .curves import axes_for, check_type, with_band


def _parts(ax: Axes, x: AnyArray, result: Correlation | Spectrum) -> None:
    order = np.argsort(x)
    is_complex = bool(np.imag(result.expect).any())
    for label, part in [("Re", np.real), ("Im", np.imag)] if is_complex else [(None, np.real)]:
        with_band(ax, x[order], part(result.expect)[order], part(result.stderr)[order], label)
    if is_complex:
        ax.legend(frameon=False)


def correlation(g: Correlation, ax: Axes | None = None) -> Axes:
    """A correlation against the delay, with bands of two standard errors.

    Examples:
        >>> model = ro.models.driven_decay()
        >>> g = ro.correlation(model.eq, model.state, [0, 1], [[0, 1], [0, 0]], [[0, 0], [1, 0]])
        >>> ro.plot.correlation(g).get_xlabel()
        'delay τ'
    """
    check_type(g, Correlation, "g")
    ax = axes_for(ax)
    _parts(ax, g.taus, g)
    ax.set(xlabel="delay τ", ylabel="correlation ± 2 standard errors")
    return ax


def spectrum(S: Spectrum, ax: Axes | None = None) -> Axes:
    """A spectrum, with a band of two standard errors."""
    check_type(S, Spectrum, "S")
    ax = axes_for(ax)
    _parts(ax, S.omegas, S)
    ax.set(xlabel="angular frequency ω", ylabel="spectrum ± 2 standard errors")
    return ax


def record(run: Run, trajectory: int = 0, ax: Axes | None = None) -> Axes:
    """The currents of one trajectory, and dashed, their weighted mean over all that were kept.

    Examples:
        >>> eq = ro.MasterEquation(None, [(np.diag([1, -1]), 1.0)])
        >>> run = ro.unravel(eq, [1, 0], [0, 25], ro.phi.Homodyne({0: 0.0}), ntraj=1000, save_currents=True)
        >>> ro.plot.record(run).get_ylabel()
        'current'
    """
    check_type(run, Run, "run")
    if run.currents is None or run.trajectories is None:
        raise ValueError("`run` must be made with `save_currents=True`")
    chosen = run.currents[as_count(trajectory, "trajectory", 0, len(run.currents) - 1)]
    means = (run.currents * run.trajectories.weights[:, None, 1:]).mean(0)
    ax = axes_for(ax)
    for detector, (current, mean) in enumerate(zip(chosen, means, strict=True)):
        ax.stairs(current, run.ts, baseline=None, linewidth=0.8, label=f"detector {detector}")
        ax.stairs(mean, run.ts, baseline=None, color="k", linestyle="--", label=None if detector else "mean")
    ax.set(xlabel="time", ylabel="current")
    ax.legend(frameon=False)
    return ax
