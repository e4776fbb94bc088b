"""What each command does."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from ..analysis.compare import compare as run_compare
from ..analysis.floor import floor as find_floor
from ..analysis.witness import witness as run_witness
from ..equation.types import PathLike
from ..io.migration import migrate as migrate_file
from ..io.storage import load, save
from ..learning.fit import Fit
from ..learning.learn import learn as run_learn
from ..models import Model
from ..phi.base import PhiLike
from ..results.merging import merge_named
from ..results.run import Run, curves_of
from ..results.steady import Steady
from ..solvers.long_runs.steady import steady_state
from ..solvers.unravel import unravel
from .figures import draw_result, save_figure
from .outputs import check_figure_path, check_output, claim_folder, inputs_of
from .problems import assignment, build_model, find_model, find_phi, named_models, numbers

_TABLE_ROWS = 11
"""Every tenth of the run."""
_VERDICT_CODES = {"physical": 0, "unphysical": 3, "inconclusive": 4}


def show(text: object) -> None:
    if jax.process_index() == 0:
        print(text, flush=True)


def list_models(options: Namespace) -> None:
    for name, function in named_models().items():
        parameters = ", ".join(
            f"{p.name}={p.default:{'' if isinstance(p.default, str | bool | None) else '.4g'}}"
            for p in inspect.signature(function).parameters.values()
        )
        print(f"{name}({parameters})\n    {(function.__doc__ or '').splitlines()[0]}")


def _table(run: Run) -> str:
    curves = curves_of(run)
    lines = [f"{'t':>10}" + "".join(f"{curve.label:>24}" for curve in curves)]
    for i in np.unique(np.linspace(0, len(run.ts) - 1, _TABLE_ROWS).round().astype(int)):
        cells = (f"{curve.mean[i]:.5g} ± {abs(curve.error[i]):.2g}" for curve in curves)
        lines.append(f"{run.ts[i]:>10.4g}" + "".join(f" {cell:>23}" for cell in cells))
    return "\n".join(lines)


def _summary(result: Run | Steady | Fit) -> str:
    if isinstance(result, Steady):
        layout = result._layout
        rows = zip(layout.labels(), layout.as_array(result.expect), layout.as_array(result.stderr), strict=True)
        lines = [f"{label:>16} {np.real_if_close(mean):.5g} ± {abs(error):.2g}" for label, mean, error in rows]
        return "\n".join([*lines, f"ntraj={result.ntraj}, burn_in={result.burn_in:.3g}, memory={result.memory:.3g}"])
    return f"{_table(result)}\n{result}" if isinstance(result, Run) else str(result)


def _sample(model: Model, phi: PhiLike | None, options: Namespace, key: int, checkpoint: PathLike | None) -> Run:
    names = ("ntraj", "dt", "negative_rates", "target_stderr", "time_limit", "save_rho", "save_trajectories")
    names += ("bond", "normalize", "memory", "save_jumps", "precision")
    settings = {name: getattr(options, name) for name in names}
    return unravel(model.eq, model.state, model.ts, phi, model.observables, key=key, checkpoint=checkpoint, **settings)


def _average(model: Model, phi: PhiLike | None, options: Namespace, key: int, checkpoint: PathLike | None) -> Steady:
    if options.times is not None:
        raise ValueError("a steady state has no --times")
    settings = {
        name: getattr(options, name)
        for name in ("target_stderr", "burn_in", "ntraj", "time_limit", "bond", "dt", "precision")
    }
    return steady_state(model.eq, model.state, model.observables, phi=phi, key=key, checkpoint=checkpoint, **settings)


def _fit(model: Model, phi: PhiLike | None, options: Namespace, key: int, checkpoint: PathLike | None) -> Fit:
    settings = {name: getattr(options, name) for name in ("objective", "gradient", "steps", "ntraj", "dt", "precision")}
    settings |= {"observables": model.observables, "key": key, "checkpoint": checkpoint}
    return run_learn(model.eq, model.state, model.ts, phi, **settings)


def _store(path: PathLike | None, result: Run | Steady | Fit) -> None:
    if path is not None and jax.process_index() == 0:
        save(path, result)


def _once(job: Callable[..., Run | Steady | Fit], kind: str, options: Namespace) -> None:
    inputs = inputs_of(options)
    if options.output is not None:
        check_output(options.output, kind, filter(None, [*inputs, options.checkpoint]))
    model = build_model(find_model(options.problem), options)
    result = job(model, find_phi(options.phi), options, options.key, options.checkpoint)
    try:
        _store(options.output, result)
    finally:
        show(_summary(result))


def run(options: Namespace) -> None:
    _once(_sample, "run", options)


def steady(options: Namespace) -> None:
    _once(_average, "steady state", options)


def learn(options: Namespace) -> None:
    _once(_fit, "fit", options)


def _sweep(job: Callable[..., Run | Steady | Fit], kind: str, options: Namespace) -> None:
    if len(options.over) > 1:
        raise ValueError(
            "a sweep takes one --over. Run one sweep for each value of the other, each with its own folder."
        )
    name, text = assignment(options.over[0])
    if name in dict(map(assignment, options.set)):
        raise ValueError(f"{name} is in both --set and --over")
    values = numbers(text)
    source = find_model(options.problem)
    phi = find_phi(options.phi)
    paths = [Path(options.output) / f"{name}={value:.12g}.npz" for value in values]
    if len(set(paths)) < len(paths):
        raise ValueError(f"--over repeats a value of {name}")
    claim_folder(options, kind, name)
    for path in paths:
        check_output(path, kind, inputs_of(options))
    for value, path in zip(values, paths, strict=True):
        model = build_model(source, options, **({} if name == "key" else {name: value}))
        checkpoint = path.with_suffix(".ckpt") if options.checkpoint else None
        result = job(model, phi, options, value if name == "key" else options.key, checkpoint)
        _store(path, result)
        show(f"{path}: {result}")


def sweep_run(options: Namespace) -> None:
    _sweep(_sample, "run", options)


def sweep_steady(options: Namespace) -> None:
    _sweep(_average, "steady state", options)


def sweep_learn(options: Namespace) -> None:
    _sweep(_fit, "fit", options)


def witness(options: Namespace) -> int:
    model = build_model(find_model(options.problem), options)
    settings = {
        "ntraj": options.ntraj,
        "key": options.key,
        "tolerance": options.tolerance,
        "precision": options.precision,
    }
    report = run_witness(model.eq, model.state, model.ts, find_phi(options.phi), **settings)
    show(f"{report.verdict}: {report.reason}")
    if report.direction is not None:
        show(f"ξ = {np.array2string(report.direction, precision=4, suppress_small=True)}")
    return _VERDICT_CODES[report.verdict]


def floor(options: Namespace) -> None:
    model = build_model(find_model(options.problem), options)
    settings = {name: getattr(options, name) for name in ("ntraj", "key", "precision")}
    show(find_floor(model.eq, model.state, model.ts, find_phi(options.phi), **settings))


def compare(options: Namespace) -> None:
    model = build_model(find_model(options.problem), options)
    settings = {name: getattr(options, name) for name in ("error", "seconds", "key", "dt", "bond", "precision")}
    show(run_compare(model.eq, model.state, model.ts, model.observables, find_phi(options.phi), **settings))


def merge(options: Namespace) -> None:
    runs = [load(path) for path in options.files]
    for path, result in zip(options.files, runs, strict=True):
        if not isinstance(result, Run | Steady):
            raise ValueError(f"{path} holds a {type(result).__name__}, and only runs and steady states can be merged")
    check_output(options.output, "run" if isinstance(runs[0], Run) else "steady state", options.files)
    merged = merge_named(runs, options.files)
    save(options.output, merged)
    show(_summary(merged))


def migrate(options: Namespace) -> None:
    for path in options.files:
        show(f"{path}: {'migrated' if migrate_file(path) else 'needs no migration'}")


def plot(options: Namespace) -> None:
    check_figure_path(options.output, [options.file])
    save_figure(draw_result(load(options.file), options.file), options.output)
    show(f"wrote {options.output}")
