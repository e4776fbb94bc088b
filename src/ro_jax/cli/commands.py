"""What each command does."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._archive import as_path, check_writable
from ..analysis.witness import witness as run_witness
from ..learning.learn import learn as run_learn
from ..models import Model
from ..solvers.merging import merge as merge_runs
from ..solvers.result import Run
from ..solvers.unravel import unravel
from ..storage import load, save
from .figures import check_figure_path, draw_result, save_figure
from .problems import assignment, build_model, find_model, find_phi, named_models, numbers

_TABLE_ROWS = 11
_VERDICT_CODES = {"physical": 0, "unphysical": 3, "inconclusive": 4}


def show(text: Any) -> None:
    if jax.process_index() == 0:
        print(text, flush=True)


def list_models(options: Any) -> None:
    for name, function in named_models().items():
        parameters = ", ".join(f"{p.name}={p.default:.4g}" for p in inspect.signature(function).parameters.values())
        print(f"{name}({parameters})\n    {(function.__doc__ or '').splitlines()[0]}")


def _table(run: Run) -> str:
    lines = [f"{'t':>10}" + "".join(f"{label:>24}" for label in run._layout.labels())]
    for i in np.unique(np.linspace(0, len(run.ts) - 1, _TABLE_ROWS).round().astype(int)):
        cells = (
            f"{mean:.5g} ± {abs(error):.2g}" for mean, error in zip(run._expect[:, i], run._stderr[:, i], strict=True)
        )
        lines.append(f"{run.ts[i]:>10.4g}" + "".join(f" {cell:>23}" for cell in cells))
    return "\n".join(lines)


def _sample(model: Model, phi: Any, options: Any, key: int, checkpoint: Any) -> Run:
    names = ("ntraj", "dt", "negative_rates", "target_stderr", "time_limit", "save_rho", "save_trajectories")
    settings = {name: getattr(options, name) for name in names}
    return unravel(model.eq, model.state, model.ts, phi, model.observables, key=key, checkpoint=checkpoint, **settings)


def _fit(model: Model, phi: Any, options: Any, key: int, checkpoint: Any) -> Any:
    settings = {name: getattr(options, name) for name in ("objective", "gradient", "steps", "ntraj", "dt")}
    settings |= {"observables": model.observables, "key": key, "checkpoint": checkpoint}
    return run_learn(model.eq, model.state, model.ts, phi, **settings)


def _store(path: Any, result: Any) -> None:
    if path is not None and jax.process_index() == 0:
        save(path, result)


def _once(job: Callable[..., Any], options: Any) -> None:
    if options.output is not None:
        check_writable(options.output)
        if options.checkpoint is not None and as_path(options.checkpoint) == as_path(options.output):
            raise ValueError("--output and --checkpoint must be different files")
    model = build_model(find_model(options.problem), options)
    result = job(model, find_phi(options.phi), options, options.key, options.checkpoint)
    try:
        _store(options.output, result)
    finally:
        show(f"{_table(result)}\n{result}" if isinstance(result, Run) else result)


def run(options: Any) -> None:
    _once(_sample, options)


def learn(options: Any) -> None:
    _once(_fit, options)


def _sweep(job: Callable[..., Any], options: Any) -> None:
    name, text = assignment(options.over)
    values, source, phi = numbers(text), find_model(options.problem), find_phi(options.phi)
    paths = [Path(options.output) / f"{name}={value:.12g}.npz" for value in values]
    if len(set(paths)) < len(paths):
        raise ValueError(f"--over repeats a value of {name}")
    Path(options.output).mkdir(parents=True, exist_ok=True)
    for path in paths:
        check_writable(path)
    for value, path in zip(values, paths, strict=True):
        model = build_model(source, options, **({} if name == "key" else {name: value}))
        checkpoint = path.with_suffix(".ckpt") if options.checkpoint else None
        result = job(model, phi, options, value if name == "key" else options.key, checkpoint)
        _store(path, result)
        show(f"{path}: {result}")


def sweep_run(options: Any) -> None:
    _sweep(_sample, options)


def sweep_learn(options: Any) -> None:
    _sweep(_fit, options)


def witness(options: Any) -> int:
    model = build_model(find_model(options.problem), options)
    settings = {"ntraj": options.ntraj, "key": options.key, "tolerance": options.tolerance}
    report = run_witness(model.eq, model.state, model.ts, find_phi(options.phi), **settings)
    show(f"{report.verdict}: {report.reason}")
    if report.direction is not None:
        show(f"ξ = {np.array2string(report.direction, precision=4, suppress_small=True)}")
    return _VERDICT_CODES[report.verdict]


def merge(options: Any) -> None:
    check_writable(options.output)
    runs = [load(path) for path in options.files]
    for path, result in zip(options.files, runs, strict=True):
        if not isinstance(result, Run):
            raise ValueError(f"{path} holds a {type(result).__name__}, and only runs can be merged")
    merged = merge_runs(runs)
    save(options.output, merged)
    show(f"{_table(merged)}\n{merged}")


def plot(options: Any) -> None:
    check_figure_path(options.output)
    save_figure(draw_result(load(options.file), options.file), options.output)
    show(f"wrote {options.output}")
