"""Combining independent runs of one problem."""

import functools
import json
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._tracing import is_traced
from ..errors import Status
from .checkpoints import same_signature
from .plan import warn_of_bias
from .result import Run
from .statistics import Moments


def merge(runs: Iterable[Run]) -> Run:
    """One result from runs of the same problem, Φ and step, made with different keys.

    Kept trajectories and jump records are joined if every run has them. The distinct states of
    reverse-jump runs are not merged.
    """
    runs = [runs] if isinstance(runs, Run) else list(runs)
    if not runs or not all(isinstance(run, Run) for run in runs):
        raise TypeError("`runs` must be a non-empty list of results of `unravel`")
    for number, run in enumerate(runs):
        _check(runs[0], run, number)
    streams = [stream for run in runs for stream in run.provenance["streams"]]
    if len({tuple(stream["key"]) for stream in streams}) < len(streams):
        raise ValueError(
            "two runs have the same key, so they repeat each other's trajectories. Give each its own `key`."
        )
    counts = np.array([run.ntraj for run in runs], float)
    independent = runs[0].provenance["negative_rates"] != "reverse"

    def average(name: str) -> Any:
        values = [getattr(run, name) for run in runs]
        return None if any(value is None for value in values) else np.average(values, 0, counts)

    def error(mean_name: str, error_name: str) -> Any:
        means, errors = (np.array([getattr(run, name) for run in runs]) for name in (mean_name, error_name))
        if np.iscomplexobj(means):
            real, imaginary = (_error(counts, part(means), part(errors), independent) for part in (np.real, np.imag))
            return real + 1j * imaginary
        return _error(counts, means, errors, independent)

    def joined(name: str) -> Any:
        parts = [getattr(run, name) for run in runs]
        shapes = {tuple(leaf.shape[1:] for leaf in jax.tree.leaves(part)) for part in parts}
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if len(shapes) == 1 else None

    merged = runs[0]._replace(
        **{
            name: average(name)
            for name in ("_expect", "negative_mass", "reverse_jumps", "direct_jumps", "rho", "step_error")
        },
        _stderr=error("_expect", "_stderr"),
        negative_mass_stderr=error("negative_mass", "negative_mass_stderr"),
        ess=counts.sum() / np.average([run.ntraj / run.ess for run in runs], 0, counts),
        trajectories=joined("trajectories"),
        jump_records=joined("jump_records"),
        ensemble=runs[0].ensemble if len(runs) == 1 else None,
        ntraj=sum(run.ntraj for run in runs),
        _code=Status.OK.code,
        _provenance=json.dumps(runs[0].provenance | {"streams": streams}),
    )
    warn_of_bias(merged.step_error, merged.dt, 0, merged.ntraj)
    return merged


def _error(counts: np.ndarray, means: np.ndarray, errors: np.ndarray, independent: bool) -> np.ndarray:
    if not independent:
        return np.sqrt(np.tensordot((counts / counts.sum()) ** 2, errors**2, 1))
    parts = (
        Moments(n, mean, e**2 * n * (n - 1) if n > 1 else 0.0) for n, mean, e in zip(counts, means, errors, strict=True)
    )
    return functools.reduce(Moments.merge, parts).standard_error()


def _check(first: Run, run: Run, number: int) -> None:
    if is_traced(run) or run._signature is None:
        raise ValueError(f"run {number} was made under `jit`, `vmap` or `grad`, so its problem cannot be identified")
    if run.status not in (Status.OK, Status.TIME_LIMIT):
        raise ValueError(f"run {number} failed with status {run.status}, and cannot be merged")
    if run.ntraj == np.inf:
        raise ValueError(f"run {number} is the infinite ensemble, which has no sampling error to reduce")
    ours, theirs = first.provenance, run.provenance
    tolerance = 1e-9 if ours["precision"] == "double" else 3e-5
    signatures = zip(
        ("ts", "equation", "state", "observables"),
        (first.ts, *first._signature),
        (run.ts, *run._signature),
        strict=True,
    )
    differences = [name for name in ("precision", "negative_rates") if ours[name] != theirs[name]]
    differences = differences or [name for name, a, b in signatures if not same_signature([a], [b], tolerance)]
    differences += ["observables"] * (first._layout.names != run._layout.names and not differences)
    differences = differences or [name for name in ("phi", "dt") if ours[name] != theirs[name]]
    if differences:
        raise ValueError(f"run {number} is not of the same problem as run 0: it differs in {', '.join(differences)}")
