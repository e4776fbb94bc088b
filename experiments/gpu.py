"""What a GPU does for ro_jax: checks against exact answers, dynamiqs on the same card, and the size of a chunk.

Name some of gradient, resumed, large, peers and chunks to run only those. It runs on a CPU too, slowly.
"""

import dataclasses
import functools
import tempfile
from pathlib import Path

import jax
import numpy as np
from benchmarks.peers import jssesolve
from common import best_time, header, row, run_parts, timed

import ro_jax as ro
from ro_jax import models

ERROR = 1e-3


def sample(model, ntraj=None, phi=None, **options):
    return ro.unravel(model.eq, model.state, model.ts, phi, model.observables, ntraj, progress=False, **options)


def distance(run, model):
    """The largest, in standard errors."""
    exact = ro.solve_master(model.eq, model.state, run.ts, model.observables).expect
    return max(
        float(
            (abs(run.expect[name] - mean) / np.hypot(run.stderr[name], (run.step_error + 1e-5) * abs(mean).max())).max()
        )
        for name, mean in exact.items()
        if abs(mean).max() > 1e-6
    )


def gradient(ntraj=10**6):
    def mean(kappa, solver):
        model = models.qutrit(kappa)
        return solver(model.eq, model.state, [0, 1], observables=[np.eye(3, k=1) + np.eye(3, k=-1)]).expect[0, -1]

    slope = jax.jit(
        jax.grad(lambda kappa, key: mean(kappa, functools.partial(ro.unravel, ntraj=ntraj, key=key, dt=0.02)))
    )
    times, slopes = zip(*(timed(lambda i=i: float(slope(1.0, jax.random.key(i)))) for i in range(8)), strict=True)
    exact = (mean(1.01, ro.solve_master) - mean(0.99, ro.solve_master)) / 0.02
    header("derivative by κ of `qutrit`", "first call", "warm", "mean of eight", "its error", "finite difference")
    row(ntraj, times[0], min(times), *(f"{x:.5f}" for x in (np.mean(slopes), np.std(slopes, ddof=1) / 8**0.5, exact)))


def resumed(ntraj=2**21):
    model = models.qutrit()
    with tempfile.TemporaryDirectory() as folder:
        stopped = sample(model, ntraj, checkpoint=Path(folder) / "run.ckpt", time_limit=1e-3)
        finished = sample(model, ntraj, checkpoint=Path(folder) / "run.ckpt")
    whole = sample(model, ntraj)
    header("stopped after", "resumed to", "largest difference from one run", "standard errors off")
    difference = max(abs(finished.expect[name] - whole.expect[name]).max() for name in whole.expect)
    row(stopped.ntraj, finished.ntraj, float(difference), distance(finished, model))


def large(n=24, ntraj=32):
    model = models.register(n, kappa=0.5)
    run = functools.partial(ro.unravel, model.eq, model.state, [0, 0.5], None, model.observables, dt=0.05)
    first, (warm, found) = timed(lambda: run(1))[0], timed(lambda: run(ntraj))
    header("qubits", "trajectories", "first call of one", "warm", "a step of one, ms", "GiB", "standard errors off")
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 2**30
    step = 1e3 * warm / ntraj / found.provenance["steps"]
    row(n, ntraj, first, warm, step, peak, distance(found, models.register(3, kappa=0.5)))


def peers():
    """The time of dynamiqs is extrapolated from one batch. Its steps are those of `benchmark.py`."""
    import dynamiqs as dq

    header("model", "ro_jax: compilation", f"time to {ERROR}", "off", "dynamiqs: compilation", "time", "off")
    for name, observable, step, batch in (("driven_decay", "z", 0.002, 2**17), ("kerr", "n", 0.001, 2**16)):
        model = getattr(models, name)()
        model = dataclasses.replace(model, observables={"A": model.observables[observable]})
        (first, _), (warm, run) = (timed(lambda m=model: sample(m, target_stderr=ERROR)) for _ in range(2))
        solve, keys = jssesolve(name, dq.method.EulerJump(dt=step)), jax.random.split(jax.random.key(0), batch)
        (cold, _), (seconds, values) = (timed(lambda f=solve, keys=keys: np.asarray(f(keys))) for _ in range(2))
        exact, variance = ro.solve_master(model.eq, model.state, model.ts, model.observables).expect["A"], values.var(0)
        off = (abs(values.mean(0) - exact)[5::5] / np.sqrt(variance[5::5] / batch)).max()
        theirs = cold - seconds, seconds * variance.max() / ERROR**2 / batch, float(off)
        row(f"`{name}`", first - warm, warm, distance(run, model), *theirs)


def chunks():
    header("model", "chunk", "trajectories a second")
    for title, model, phi, powers in [
        ("`driven_decay`", models.driven_decay(), None, (14, 17, 20, 22)),
        ("`kerr(32)`", models.kerr(), None, (12, 14, 16, 18)),
        ("`kerr_cavity`, `Counting`", models.kerr_cavity(), ro.phi.Counting(), (12, 14, 16, 18)),
    ]:
        for chunk in 2 ** np.array(powers):
            run = functools.partial(sample, model, int(chunk), phi, chunk=int(chunk))
            row(title, chunk, chunk / best_time(run, 1))


if __name__ == "__main__":
    run_parts(gradient, resumed, large, peers, chunks)
