"""The default steps of weighted trajectories, from the equation's scales and a short pilot run.

The pilot's key is fixed, so the steps depend on the problem alone.
"""

import numpy as np

from .._numerics.platform import on_accelerator
from .._numerics.tracing import frozen, is_traced, namespace
from ..kernel.backend import Tuning
from ..planning import step_size
from ..planning.grid import Spacing
from ..planning.plan import Plan
from ..planning.step_size import Demand
from ..planning.tabulation import on_grid
from ..runtime.chunks import Chunking, Numbered, over_chunks
from .sampling import ACTIVITY, BIAS, Settings, sample_chunk

_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_WINDOWS = 64
_LEAST_SHARE = 1 / 16


def default_spacing(plan: Plan, tuning: Tuning, chunking: Chunking, settings: Settings, bias: float) -> Spacing:
    """With even steps the pilot has the shapes of the run itself, and shares its compilation."""
    asked = step_size.demand(plan, bias)
    spacing = step_size.spacing_for(plan, asked.density())
    windows = None
    if not is_traced(spacing, plan.ts, plan.edges) and step_size.is_uneven(plan):
        boundaries = plan.grid(spacing).boundaries()
        windows = boundaries[np.linspace(0, len(boundaries) - 1, _WINDOWS + 1).round().astype(int)]
        plan = plan._replace(problem=plan.problem.without_observables(windows))
        settings = Settings(counts_pace=True)
    if windows is not None or chunking.block is not None or on_accelerator() or settings.windowed:
        chunking = Chunking(min(tuning.pilot, chunking.lanes))
        settings = settings._replace(windowed=False)
    grid = plan.grid(spacing)
    context = frozen(on_grid(plan.problem, grid)), grid, step_size.bias_model(plan, grid, nominal=asked.pace), settings
    means = over_chunks(sample_chunk, Numbered.of(_KEY, 0, tuning.pilot), chunking, *context, None).moments.mean
    means = namespace(means).nan_to_num(means)
    factor = step_size.refinement(means[:, BIAS].max(), bias)
    if windows is not None and not is_traced(means):
        factor = np.maximum(factor * _busy_share(plan, asked, windows, np.asarray(means[:, ACTIVITY])) ** 0.5, 1)
    return step_size.spacing_for(plan, asked.density(factor))


def _busy_share(plan: Plan, asked: Demand, windows: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """At each probe, how much the trajectories did in a step, relative to the window in which they did most.

    Strong damping may meet states that are already dark. The floor allows for states that the pilot missed.
    """
    cells = np.concatenate([windows[:1], plan.probes.borders, windows[-1:]])
    steps = np.diff(np.interp(windows, cells, np.append(0, np.cumsum(asked.pace * plan.probes.shares))))
    busy = np.diff(paces) / np.where(steps > 0, steps, np.inf)
    busy = np.lib.stride_tricks.sliding_window_view(np.pad(busy, 1), 3).max(1)
    shares = np.maximum(busy / (busy.max() or 1), _LEAST_SHARE)
    overlapping = [
        np.clip(np.searchsorted(windows, ends, "right") - 1, 0, _WINDOWS - 1) for ends in (cells[:-1], cells[1:])
    ]
    return np.array([shares[first : last + 1].max() for first, last in zip(*overlapping, strict=True)])
