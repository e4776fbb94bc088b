"""What a sweep adds to a plain loop, and how long its folder takes to load."""

import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import header, row, timed

import ro_jax as ro
from ro_jax.io.axes import axes_of, places_of
from ro_jax.io.folder import Folder

X, DOWN = np.array([[0, 1], [1, 0]]), np.eye(2, k=-1)


def model(drive):
    return ro.models.Model(ro.MasterEquation(drive * X, [(DOWN, 1)]), [1, 0], np.linspace(0, 3, 31), {"x": X})


def loop(drives):
    return [ro.unravel(m.eq, m.state, m.ts, None, m.observables, 1000) for m in map(model, drives)]


def copies(point, folder, count):
    axes = axes_of({"key": range(count)})
    folder.mkdir()
    Folder(folder, axes, {}).write()
    for place in places_of(axes):
        shutil.copy(point, folder / f"{place.name}.npz")
    return folder


if __name__ == "__main__":
    compiled = []
    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    drives = np.linspace(0.5, 2, 200)
    header("work", "result")
    with tempfile.TemporaryDirectory() as scratch:
        scratch = Path(scratch)
        cold = timed(lambda: ro.sweep(model, {"drive": drives}, scratch / "cold", ntraj=1000))[0]
        row("200 points of a qubit", f"{cold:.1f} s, {sum(compiled)} compilations")
        warm = timed(lambda: ro.sweep(model, {"drive": drives}, scratch / "warm", ntraj=1000))[0]
        row("warm; a plain loop", f"{warm:.2f} s; {timed(lambda: loop(drives))[0]:.2f} s")
        ro.load(scratch / "cold").to_xarray()
        for count in (2000, 20_000):
            folder = copies(scratch / "cold" / "drive=2.npz", scratch / str(count), count)
            seconds, study = timed(lambda folder=folder: ro.load(folder))
            row(f"{count} points: `load`; `to_xarray`", f"{seconds:.2f} s; {timed(study.to_xarray)[0]:.2f} s")
