"""How much an observable still depends on the state that it had some time before.

That share is 1 at first. It is the range of the mean over all earlier states, divided by the observable's own range.
A conserved quantity or a slow mode keeps it from falling.
"""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..equation.master import MasterEquation, site_dims
from ..equation.types import ObservablesLike, StateLike
from ..errors import AccuracyWarning
from ..phi.base import PhiLike
from ..planning.problem import Problem
from ..results.run import Run, curves_of
from ..sites.register import Sites
from ..solvers.options import Options
from ..solvers.unravel import unravel
from .heisenberg import Adjoint, fits_on_host

Rerun: TypeAlias = Callable[[StateLike, np.ndarray], Run]
"""A short weighted run of the same problem, from another state and over other times."""


SHORT_RUN = 256
"""Trajectories in such a run. They resolve a share of a few percent."""


def short_runs(eq: MasterEquation, phi: PhiLike | None, observables: ObservablesLike, options: Options) -> Rerun:
    """The runs of a call's problem that tell how fast its equation forgets the start."""
    ntraj = min(options.ntraj, SHORT_RUN)
    settings = {"dt": options.dt, "bond": options.bond, "normalize": True, "progress": False}
    return lambda start, times: unravel(eq, start, times, phi, observables, ntraj, **settings)


def far_starts(problem: Problem) -> list[StateLike]:
    """States that differ as much as is simple to arrange: the lowest and the highest level, a superposition of all,
    and one between. That is the level which is hardest to leave, or the Néel state of sites.
    """
    if problem.by_site:
        sites = Sites(site_dims(problem.eq) or ())
        bases = [np.eye(levels) for levels in sites.dims]
        lowest = [basis[0] for basis in bases]
        highest = [basis[-1] for basis in bases]
        uniform = [basis.sum(0) / len(basis) ** 0.5 for basis in bases]
        alternating = [basis[-(site % 2)] for site, basis in enumerate(bases)]
        return [sites.product(kets) for kets in (lowest, highest, uniform, alternating)]
    levels = np.arange(problem.eq.dim)
    between = len(levels) // 3
    if fits_on_host(problem):
        between = 1 + Adjoint.at(problem, float(problem.ts[-1])).escape_rates()[1:-1].argmin()
    return [
        1.0 * (levels == 0),
        1.0 * (levels == levels[-1]),
        np.ones(len(levels)) / len(levels) ** 0.5,
        1.0 * (levels == between),
    ]


def sampled(problem: Problem, rerun: Rerun, start: float, length: float) -> tuple[np.ndarray, np.ndarray]:
    """The shares after half of `length` and after all of it, of shape (2, rows), and their errors.

    They come from trajectories out of a few states, so a quantity on which those all agree escapes them.
    """
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        runs = [curves_of(rerun(state, start + length * np.array([0, 0.5, 1]))) for state in far_starts(problem)]
    separate = problem.observables.layout.separate
    means = np.array([separate(np.array([curve.mean for curve in curves])) for curves in runs])
    errors = np.array([separate(np.array([curve.error for curve in curves])) for curves in runs])
    ranges = np.asarray(problem.observables.ranges)[:, -1:]
    ranges = np.where(ranges > 0, ranges, np.inf)
    noise = 2**0.5 * np.sqrt((errors**2).mean(0))
    return (np.ptp(means, axis=0) / ranges).T[1:], (noise / ranges).T[1:]
