"""What each command does."""

import dataclasses
import inspect
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from .._archive import as_path, read
from .._numerics.types import Json
from ..analysis.compare import compare as run_compare
from ..analysis.floor import floor as find_floor
from ..analysis.witness import witness as run_witness
from ..errors import UnravelingError
from ..io.axes import axes_of
from ..io.export import export as export_table
from ..io.migration import migrate as migrate_file
from ..io.storage import load, save
from ..io.study import Point, Sweep
from ..learning.fit import Fit
from ..long_runs.results import Steady
from ..results.labelled import HasLabels
from ..results.merging import merge_named
from ..results.run import Run, curves_of
from ..sweeps.jobs import Job, Task
from ..sweeps.sweep import run_sweep
from .figures import draw_result, save_figure
from .outputs import TABLES, check_apart, check_output, check_path, inputs_of, note_written, source_text
from .problems import (
    assignment,
    build_model,
    find_model,
    find_phi,
    find_phis,
    grid_of,
    named_models,
    numbers,
    parameters_of,
    value_of,
)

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


_KEYWORDS = {
    "run": "ntraj negative_rates target_stderr time_limit save_rho save_trajectories bond normalize memory save_jumps",
    "steady": "target_stderr burn_in ntraj time_limit bond",
    "learn": "objective gradient steps ntraj",
}
"""Of each job's solver, which are flags too."""


def _settings(options: Namespace) -> Json:
    if options.job == "steady" and options.times is not None:
        raise ValueError("a steady state has no --times")
    return {name: getattr(options, name) for name in (*_KEYWORDS[options.job].split(), "key", "dt", "precision")}


def once(options: Namespace) -> None:
    settings = _settings(options)
    if options.output is not None:
        kind = {"run": "run", "steady": "steady state", "learn": "fit"}[options.job]
        check_output(options.output, kind, filter(None, [*inputs_of(options), options.checkpoint]))
    model = build_model(find_model(options.problem), options)
    result = Task(options.job, model, settings).run(phi=find_phi(options.phi), checkpoint=options.checkpoint)
    try:
        if options.output is not None and jax.process_index() == 0:
            save(options.output, result)
    finally:
        show(_summary(result))


def sweep(options: Namespace) -> int:
    source = find_model(options.problem)
    axes = axes_of(grid_of(source, options.over))
    check_apart(options.output, filter(None, [options.phi]))
    names = [name for axis in axes for name in axis.names]
    ts = None if options.times is None else numbers(options.times)
    parameters, model = parameters_of(source, options), source if callable(source) else lambda: source
    job = Job.of(options.job, model, names, parameters, _settings(options), find_phis(options.phi), ts)
    job = dataclasses.replace(job, problem=options.problem, source=source_text(options.problem) or job.source)
    warm_start = getattr(options, "warm_start", False)
    failed = run_sweep(job, axes, options.output, warm_start=warm_start, keeps=options.checkpoint, progress=None)
    show(load(options.output))
    if failed:
        raise UnravelingError(f"{len(failed)} of the points failed, the first with {failed[0]}")
    return 0


def _verified(point: Point, folder: str) -> Point:
    """Loading a sweep reads only the header of each file. Reading all of it also tests its checksums."""
    try:
        if point.status == "done":
            read(as_path(folder) / f"{point.name}.npz")
    except ValueError as error:
        return point._replace(status="failed", error=str(error))
    return point


def status(options: Namespace) -> int:
    if not isinstance(study := load(options.folder), Sweep):
        raise ValueError(f"{options.folder} is a file, and not the folder of a sweep")
    if about := study.description:
        settings = about["settings"] | about["settings"]["parameters"]
        given = (f"{name}={value}" for name, value in settings.items() if value and name not in ("parameters", "ts"))
        show(f"{about['job']} {about['problem']}: {', '.join(given)}")
    show(study := dataclasses.replace(study, points=[_verified(point, options.folder) for point in study.points]))
    return int(any(point.status == "failed" for point in study.points))


def export(options: Namespace) -> None:
    check_path(options.output, [options.file], TABLES)
    result = load(options.file)
    if not isinstance(result, Sweep if options.merge else HasLabels):
        fault = "has no keys to merge" if options.merge else "is no result"
        raise ValueError(f"{options.file} holds a {type(result).__name__}, which {fault}")
    export_table(result.merged() if isinstance(result, Sweep) and options.merge else result, options.output)
    note_written(options.output)
    show(f"wrote {options.output}")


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
    # A folder stands for its finished points.
    paths = [str(file) for given in map(Path, options.files) for file in sorted(given.glob("*=*.npz")) or [given]]
    runs = list(map(load, paths))
    for path, result in zip(paths, runs, strict=True):
        if not isinstance(result, Run | Steady):
            raise ValueError(f"{path} holds a {type(result).__name__}, and only runs and steady states can be merged")
    check_output(options.output, "run" if isinstance(runs[0], Run) else "steady state", paths)
    merged = merge_named(runs, paths)
    save(options.output, merged)
    show(_summary(merged))


def migrate(options: Namespace) -> None:
    for path in options.files:
        show(f"{path}: {'migrated' if migrate_file(path) else 'needs no migration'}")


def plot(options: Namespace) -> None:
    check_path(options.output, [options.file])
    at = {name: value_of(text) for name, text in map(assignment, options.at)}
    save_figure(draw_result(load(options.file), options.file, at), options.output)
    show(f"wrote {options.output}")
