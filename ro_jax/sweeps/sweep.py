"""`sweep`: any number of processes work through the points of one folder."""

import contextlib
import dataclasses
import functools
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .. import _archive
from .._numerics.types import Json
from ..equation.types import PathLike, TimesLike
from ..errors import AccuracyWarning, Status, UnravelingError, warn
from ..io.axes import Axis, Place, axes_of, place_at, places_of, recorded
from ..io.folder import REMEDY, Folder, write_json
from ..io.storage import load, packed
from ..io.study import Sweep
from ..models import Model
from ..phi.base import PhiLike
from ..phi.custom import wrapped
from ..results.identity import Identity
from ..results.packing import with_parameters
from ..results.run import Run, versions
from ..sampling.devices import anywhere
from ..sampling.progress import Progress, progress_bar
from .jobs import Job, Task

_EFFORT = "ntraj", "target_stderr", "time_limit"
"""With kept checkpoints these may change: each point then goes on from where it was."""


def sweep(
    model: Callable[..., Model],
    over: Mapping[str | tuple[str, ...], Any],
    folder: PathLike,
    job: str = "run",
    *,
    phi: PhiLike | PathLike | Sweep | None = None,
    parameters: Mapping[str, object] | None = None,
    ts: TimesLike | None = None,
    warm_start: bool = False,
    checkpoint: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Run one job at every point of a grid, and keep the results in a folder.

    The same call again does only what is missing or has failed, more values extend the grid, and any other change is
    refused. Several processes may make the call at once. A point that fails is recorded, and the others go on.

    Args:
        model: a function that returns a `ro.models.Model`.
        over: the values of each axis, by the name of an argument of `model`, or of a keyword of the solver such as
            `key`, `bond` or `phi`. Under a tuple of names, the values are tuples, and move together.
        folder: where the results go.
        job: "run" for `unravel`, "steady" for `steady_state`, or "learn".
        phi: a Φ, the name of its class, a saved one, or a sweep of "learn" or its folder, for a Φ at each point.
        parameters: fixed arguments of `model`.
        ts: save times in place of the model's.
        warm_start: for "learn", start each point from the Φ of its nearest earlier neighbour.
        checkpoint: keep the checkpoints of finished points. A later call may then ask for more: a larger `ntraj`, a
            smaller `target_stderr`, or more time.
        progress: show a progress bar. None shows one on a terminal.
        **options: keywords of the solver.

    Examples:
        >>> study = ro.sweep(ro.models.phase_covariant, {"kappa": [0.5, 1]}, "study", ntraj=1000)
        >>> study
        Sweep(kappa (2): 2 done, 0 running, 0 failed, 0 missing, 0 warned of)
        >>> study.to_xarray()["expect"].dims
        ('kappa', 'observable', 'time')
    """
    axes = axes_of(over)
    if warm_start and job != "learn":
        raise ValueError('`warm_start` is for the job "learn"')
    names = [name for axis in axes for name in axis.names]
    work = Job.of(job, model, names, dict(parameters or {}), options, phi, ts)
    failed = run_sweep(work, axes, folder, warm_start=warm_start, keeps=bool(checkpoint), progress=progress)
    study: Sweep = load(folder)
    if failed:
        warnings.warn(f"{len(failed)} of the points failed, the first with {failed[0]}", RuntimeWarning, stacklevel=2)
    if warned := [point for point in study.points if point.warnings]:
        warn(f"{len(warned)} of the points were warned of, as {warned[0].name}: {warned[0].warnings[0]}")
    return study


def run_sweep(
    job: Job, axes: Sequence[Axis], path: PathLike, *, warm_start: bool, keeps: bool, progress: bool | None
) -> list[str]:
    """The errors of the points that have failed."""
    description = job.description() | {"versions": versions()}
    description["settings"] |= {"warm_start": warm_start}
    # Comparing every finished point takes a while, so the other processes of a job array do not wait for it.
    with Folder.opened(path) as found:
        folder = _settled_folder(found, path, axes, description, keeps=keeps)
        if found is None:
            folder.write()
    if found is not None:
        _check_points(found, job)
        with Folder.opened(path) as found:
            (folder := _settled_folder(found, path, axes, description, keeps=keeps)).write()
    # Files are named in the order of the folder's axes, and a neighbour is an earlier value of those.
    given = {axis.names: axis.rows for axis in axes}
    wanted = [
        axis.subset(dict(sorted((axis.find(row) or 0, row) for row in given[axis.names]))) for axis in folder.axes
    ]
    worker = _Worker(job, folder, {place.name for place in places_of(wanted)}, warm_start, keeps)
    with progress_bar(progress, Progress(0, len(worker.wanted)), "sweep", "point") as bar:
        waiting = list(places_of(wanted))
        # A point that another process had is looked at once more, in case that one has been killed.
        for _ in range(2):
            waiting, turn = [], waiting
            for place in turn:
                bar.update() if worker.settled(place) else waiting.append(place)
    errors = ((place.name, folder.error(place.name)) for place in places_of(wanted))
    return [f"{name}: {error}" for name, error in errors if error]


def _settled_folder(
    found: Folder | None, path: PathLike, axes: Sequence[Axis], description: Json, *, keeps: bool
) -> Folder:
    """The folder as this sweep would leave it, unless it holds one with other settings."""
    if found is None:
        return Folder(_archive.as_path(path), list(axes), description)
    folder = Folder(found.path, found.extended(axes), description)
    can_go_on = keeps and all(found.file(place.name, "ckpt").exists() for place in _finished(found))
    if not found.description:
        # A checkpoint knows its problem, and refuses any other by itself.
        if not can_go_on:
            raise ValueError(f"{found.path} holds a sweep that does not say what it was run with. {REMEDY}")
        return folder
    theirs, ours = ({"job": one["job"]} | one["settings"] for one in (found.description, description))
    free = _EFFORT if can_go_on and ours["job"] != "learn" else ()
    _refuse(found, [name for name in ours if name not in free and theirs.get(name) != ours[name]])
    return folder


def _finished(folder: Folder) -> list[Place]:
    return [place for place in places_of(folder.axes) if folder.file(place.name).exists()]


def _check_points(found: Folder, job: Job) -> None:
    """Every finished point is compared with the model, which may have changed in any file that it imports."""

    @functools.lru_cache(maxsize=1024)
    def identity(*values: tuple[str, object]) -> Identity:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return job.at(dict(values)).identity()

    for place in _finished(found):
        # A damaged file is reported when its point's turn comes.
        if _archive.kind_of(found.file(place.name)):
            arrays = _archive.read(found.file(place.name))[1]
            if (stored := Identity.from_arrays(arrays, prefix="point.")) is not None:
                own = Identity.from_arrays(arrays) if job.kind == "run" else None
                # Points that differ in their key alone have one identity, unless each has a Φ of its own.
                values = place.values | ({"key": 0} if "key" in job.swept and not isinstance(job.phi, Sweep) else {})
                _refuse(
                    found, identity(*values.items()).differences(Identity(stored.parts | (own.parts if own else {})))
                )


def _refuse(found: Folder, differences: list[str]) -> None:
    if differences:
        raise ValueError(f"{found.path} holds another sweep: it differs in {', '.join(differences)}. {REMEDY}")


@contextlib.contextmanager
def _cautions() -> Iterator[list[str]]:
    """The texts of the accuracy warnings, which are then not shown."""
    texts: list[str] = []
    show = warnings.showwarning
    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = lambda message, kind, *rest, **named: (  # pyright: ignore[reportAttributeAccessIssue]
            texts.append(str(message)) if kind is AccuracyWarning else show(message, kind, *rest, **named)
        )
        yield texts


@dataclasses.dataclass
class _Worker:
    job: Job
    folder: Folder
    wanted: set[str]
    warm_start: bool
    keeps: bool

    def __post_init__(self) -> None:
        # What fails or runs out of time from now on is not tried again by the processes that work meanwhile.
        self.before = {name: self._last_written(name) for name in self.wanted}

    def _last_written(self, name: str) -> list[int]:
        files = (self.folder.file(name, suffix) for suffix in ("npz", "failed"))
        return [file.stat().st_mtime_ns for file in files if file.exists()]

    def _effort(self, values: Json) -> Json:
        return {name: (self.job.options | {key: values[key] for key in self.job.swept}).get(name) for name in _EFFORT}

    def _is_due(self, place: Place) -> bool:
        if place.name not in self.wanted or self._last_written(place.name) != self.before[place.name]:
            return False
        notes = self.folder.notes(place.name)
        if notes.get("effort") != self._effort(place.values) or self.folder.error(place.name):
            return True
        return self.keeps and notes["stopped"] and self.folder.file(place.name, "ckpt").exists()

    def settled(self, place: Place) -> bool:
        """Run the point if that is due. False if another process has it, or has the neighbour that it starts from."""
        neighbour = self._neighbour(place) if self.warm_start else None
        with contextlib.ExitStack() as stack:
            # The hosts of one distributed job run a point together, and the first decides.
            leads = jax.process_index() == 0
            if not anywhere(leads and self._is_due(place)):
                return True
            is_ready = leads and not (neighbour and self._is_due(neighbour))
            if not anywhere(is_ready and stack.enter_context(self.folder.claimed(place.name))):
                return False
            if anywhere(leads and self._is_due(place)):
                self._run(place, neighbour)
        if leads and self.folder.file(place.name).exists():
            (self.folder.path / ".locks" / place.name).unlink(missing_ok=True)
        return True

    def _neighbour(self, place: Place) -> Place | None:
        """Along the last axis on which the point is not the first."""
        for axis in reversed(self.folder.axes):
            own = tuple(place.values[name] for name in axis.names)
            if earlier := axis.rows[: axis.find(own)]:
                gaps = [abs(row[0] - own[0]) if axis.is_numeric else 0 for row in earlier]
                nearest = earlier[::-1][np.argmin(gaps[::-1])]
                return place_at(self.folder.axes, place.values | dict(zip(axis.names, nearest, strict=True)))
        return None

    def _start(self, task: Task, neighbour: Place | None) -> PhiLike | None:
        """The neighbour's Φ, unless it has learned none, or one that does not fit this equation."""
        with contextlib.suppress(ValueError, FileNotFoundError):
            if neighbour is not None and jax.tree.leaves(
                phi := load(self.folder.file(neighbour.name), task.options["phi"]).phi
            ):
                wrapped(phi).check_equation(task.model.eq)
                return phi
        return task.options["phi"]

    def _run(self, place: Place, neighbour: Place | None) -> None:
        result_file, checkpoint, failure = (
            self.folder.file(place.name, suffix) for suffix in ("npz", "ckpt", "failed")
        )
        parameters = {name: recorded(value) for name, value in self.job.parameters_at(place.values).items()}
        began, leads = time.monotonic(), jax.process_index() == 0
        try:
            if result_file.exists() and not _archive.kind_of(result_file):
                raise ValueError(f"{result_file} is damaged, or is not a result of ro_jax. Delete it.")
            with _cautions() as cautions:
                task = self.job.at(place.values)
                resumable = checkpoint if task.can_resume else None
                result = task.run(phi=self._start(task, neighbour), checkpoint=resumable, progress=False)
                # A run stores most of its identity by itself.
                identity = task.identity(Identity({}) if isinstance(result, Run) else None)
            kind, header, arrays = packed(with_parameters(result, parameters))
        except Exception as error:
            if leads:
                text = f"{type(error).__name__}: {' '.join(str(error).split())}"
                write_json(failure, {"parameters": parameters, "error": text, "traceback": traceback.format_exc()})
                # Its sums hold the failure, and would refuse the mended model.
                if isinstance(error, UnravelingError) and not result_file.exists():
                    checkpoint.unlink(missing_ok=True)
            return
        if not leads:
            return
        notes = {
            "warnings": list(dict.fromkeys(cautions)),
            "effort": self._effort(place.values),
            "stopped": _is_short(result, task.options),
            "seconds": time.monotonic() - began,
            "versions": versions(),
        }
        _archive.write(result_file, kind, header | {"point": notes}, arrays | identity.arrays(prefix="point."))
        for file in (failure, checkpoint.with_name(f".{checkpoint.name}.lock"), *[checkpoint] * (not self.keeps)):
            file.unlink(missing_ok=True)


def _is_short(result: Any, options: Json) -> bool:
    """Whether its time limit may have ended it. A steady state does not say, and resumes at once if it is complete."""
    return (
        bool(result.status == Status.TIME_LIMIT) if isinstance(result, Run) else options.get("time_limit") is not None
    )
