"""From a tabulated problem to the jobs that `sample` takes for `unravel`."""

from typing import cast

import numpy as np

from ..execution.grid import Grid
from ..planning.padding import padded_grid, padded_problem, times_for
from ..planning.problem import Problem
from ..sampling.means import Means
from ..sampling.monitor import Monitor
from ..sampling.recording import Recording
from ..sampling.sample import Job
from .options import Options


def means_job(
    problem: Problem, grid: Grid, monitor: Monitor, *, save_rho: bool = False, normalize: bool = False, may_pad: bool
) -> Job:
    """The job for the means of the problem's observables.

    With `may_pad`, the save times and the observables get standard sizes where that is free, so that one compiled
    program serves after they have been edited.
    """
    used = np.array([len(problem.ts), problem.observables.rows], np.int32)
    if may_pad and problem.execution.skips_idle_work:
        times = times_for(problem, save_rho * problem.eq.dim**2)
        problem = padded_problem(problem, times)
        grid, monitor = padded_grid(grid, monitor, times)
    stepper = (
        problem.stepper if problem.feedback is None else problem.feedback.wrapped(problem.stepper, grid, problem.ts)
    )
    means = Means(problem.observables.without_labels(), problem.ts, monitor, used, save_rho, normalize)
    return Job(stepper, problem.start, grid, means)


def recording(job: Job, options: Options) -> Job:
    """The same job, which also keeps the single trajectories that the options ask for."""
    detectors = job.stepper.detectors
    currents = len(detectors.channels) if detectors is not None and options.save_currents else 0
    statistic = Recording(cast(Means, job.statistic), bool(options.save_trajectories), options.save_jumps, currents)
    return job._replace(statistic=statistic)
