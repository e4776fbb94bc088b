"""Combining independent runs of one problem."""

import functools
from collections.abc import Iterable, Sequence
from typing import cast

import jax
import numpy as np

from .._numerics.tracing import is_traced
from .._numerics.types import AnyArray, Scalar, Tree
from ..equation.observables import Layout
from ..errors import Status, warn
from .cautions import warn_of_bias, warn_of_truncation
from .failure import Failure
from .identity import Identity, agree
from .run import Estimate, Run, Tallies, make_run
from .statistics import Divisor, Moments, Scatter


def merge(runs: Iterable[Run]) -> Run:
    """One result from runs of the same problem, Φ and step, made with different keys.

    Kept trajectories and jump records are joined if every run has them. The distinct states of
    reverse-jump runs are not merged.

    Args:
        runs: results of `unravel`, fresh or loaded.

    Examples:
        >>> model = ro.models.eternal()
        >>> ro.merge(ro.unravel(model.eq, model.state, model.ts, key=key) for key in (1, 2)).ntraj
        20000
    """
    runs = [runs] if isinstance(runs, Run) else list(runs)
    if not runs or not all(isinstance(run, Run) for run in runs):
        raise TypeError("`runs` must be a non-empty list of results of `unravel`")
    # Runs are compared with one of the newest format, which knows most of its problem.
    model = max(runs, key=lambda run: 0 if run._identity is None else run._identity.format)
    for number, run in enumerate(runs):
        _check(model, run, number)
    streams = [stream for run in runs for stream in run.provenance["streams"]]
    if len({tuple(stream["key"]) for stream in streams}) < len(streams):
        raise ValueError(
            "two runs have the same key, so they repeat each other's trajectories. Give each its own `key`."
        )
    counts = np.array([run.ntraj for run in runs], float)
    layout = model._layout

    def average(values: Sequence[Scalar]) -> np.ndarray:
        return np.average(np.array(values), 0, counts)

    def error(means: Sequence[AnyArray], errors: Sequence[AnyArray]) -> AnyArray:
        if model.provenance["negative_rates"] == "reverse":
            return np.sqrt(np.tensordot((counts / counts.sum()) ** 2, np.square(errors), 1))
        parts = (
            Moments(n, m, np.nan_to_num(e) ** 2 * n * (n - 1)) for n, m, e in zip(counts, means, errors, strict=True)
        )
        return functools.reduce(Moments.merge, parts).standard_error()

    def joined(parts: list[Tree]) -> Tree | None:
        shapes = {tuple(leaf.shape[1:] for leaf in jax.tree.leaves(part)) for part in parts}
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if len(shapes) == 1 else None

    def optional(values: Sequence[AnyArray | None]) -> AnyArray | None:
        present = [value for value in values if value is not None]
        return average(present) if len(present) == len(runs) else None

    weights = [np.ones(len(run.ts)) if run._divisor is None else run._divisor.mean for run in runs]
    means = [layout.separate(run._expect) * weight for run, weight in zip(runs, weights, strict=True)]
    masses = [run.negative_mass for run in runs]
    scatters = [_scatter_of(run, layout) for run in runs]
    densities = [None if run.rho is None else run.rho * w[:, None, None] for run, w in zip(runs, weights, strict=True)]
    found = Estimate(
        ntraj=sum(run.ntraj for run in runs),
        means=average(means),
        scatter=Scatter(
            error=error(means, [part.error for part in scatters]),
            lowest=np.min([part.lowest for part in scatters], 0),
            highest=np.max([part.highest for part in scatters], 0),
            reach=np.max([part.reach for part in scatters], 0),
            chance=average([part.chance for part in scatters]),
            grain=np.max([part.grain for part in scatters], 0),
            flips=average([part.flips for part in scatters]),
        ),
        tallies=Tallies(
            mass=average(masses),
            mass_error=error(masses, [run.negative_mass_stderr for run in runs]),
            reverse_jumps=average([run.reverse_jumps for run in runs]),
            direct_jumps=average([run.direct_jumps for run in runs]),
            ess=counts.sum() / average([run.ntraj / run.ess for run in runs]),
        ),
        bias=average([run.step_error for run in runs]),
        failure=Failure(),
        rho=optional(densities),
        divisor=model._divisor and _merged_divisor([cast(Divisor, run._divisor) for run in runs], means, counts),
        window_bias=optional([run._window_bias for run in runs]),
        truncation=optional([run._truncation for run in runs]),
        trajectories=joined([run.trajectories for run in runs]),
        jump_records=joined([run.jump_records for run in runs]),
        ensemble=model.ensemble if len(runs) == 1 else None,
    )
    warn_of_bias(found.bias, model.dt, 0, found.ntraj)
    merged = make_run(found, model.ts, model.dt, layout, model._identity, model.provenance | {"streams": streams})
    warn_of_truncation(merged.truncation_error, found.resolution())
    if found.window_bias is not None and (np.abs(found.window_bias) > 2 * found.reported()[1] + 1e-12).any():
        warn("the bias of the `memory` window, in `run.bias`, exceeds the error bars of the merged run.")
    return merged


def _merged_divisor(parts: Sequence[Divisor], means: Sequence[AnyArray], counts: np.ndarray) -> Divisor:
    weights = np.array([part.mean for part in parts])
    mean = np.average(weights, 0, counts)

    def covariance(within: Sequence[AnyArray], values: np.ndarray) -> np.ndarray:
        gaps = values - np.average(values, 0, counts)
        rows = zip(counts, within, gaps, weights - mean, strict=True)
        sums = np.sum([n * (n - 1) * own + n * gap * other for n, own, gap, other in rows], axis=0)
        return sums / (counts.sum() * (counts.sum() - 1))

    variance = covariance([part.variance for part in parts], weights)
    return Divisor(mean, variance, covariance([part.covariance for part in parts], np.array(means)))


def _scatter_of(run: Run, layout: Layout) -> Scatter:
    """Format 1 kept the plain standard error alone."""
    means = layout.separate(run._expect)
    events = run.direct_jumps + run.reverse_jumps
    return run._scatter or Scatter.without_kinds(layout.separate(run._stderr), means, means, 0 * means, events)


def _check(model: Run, run: Run, number: int) -> None:
    if is_traced(run) or run._identity is None or model._identity is None:
        raise ValueError(f"run {number} was made under `jit`, `vmap` or `grad`, so its problem cannot be identified")
    if run.status not in (Status.OK, Status.TIME_LIMIT):
        raise ValueError(f"run {number} failed with status {run.status}, and cannot be merged")
    if run.ntraj == np.inf:
        raise ValueError(f"run {number} is the infinite ensemble, which has no sampling error to reduce")
    if differences := _differences(model, model._identity, run, run._identity):
        raise ValueError(
            f"run {number} is not of the same problem as the others: it differs in {', '.join(differences)}"
        )


def _differences(model: Run, identity: Identity, run: Run, other: Identity) -> list[str]:
    """The first kind that is found, since the later kinds follow from the earlier."""
    ours = model.provenance
    theirs = run.provenance
    tolerance = 1e-9 if ours["precision"] == "double" else 3e-5
    names = ("precision", "negative_rates", "bond", "memory", "normalize")
    if settings := [name for name in names if ours.get(name) != theirs.get(name)]:
        return settings
    if not agree(model.ts, run.ts, tolerance):
        return ["ts"]
    if inputs := identity.differences(other, tolerance):
        return inputs
    if model._layout.names != run._layout.names:
        return ["observables"]
    if not identity.same_label(ours["phi"], theirs["phi"], other):
        return ["phi"]
    # The default step of format 1 cannot be chosen again.
    other_default = other.format == 1 < identity.format and ours["automatic_step"]
    return [] if ours["dt"] == theirs["dt"] or other_default else ["dt"]
