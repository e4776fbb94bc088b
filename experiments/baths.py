"""Redfield equations: long runs and steady states. Name fmo or steady to run only that."""

import functools

from common import header, row, run_parts, timed

import ro_jax as ro
from ro_jax import models

STEADY = {4: -0.340597, 6: -0.34045}


def fmo():
    def solve():
        model = models.fmo()
        options = {"normalize": True, "memory": 7, "target_stderr": 0.01, "dt": 0.01}
        return model, ro.unravel(model.eq, model.state, model.ts, None, list(model.observables.values()), **options)

    seconds, (model, run) = timed(solve)
    gaps = abs(run.expect - ro.solve_master(model.eq, model.state, model.ts, list(model.observables.values())).expect)
    header("time", "trajectories", "E[w²]", "largest error bar", "largest error", "largest `bias`", "`step_error`")
    sizes = run.stderr.max(), gaps.max(), abs(run.bias).max(), float(run.step_error)
    row(f"{seconds:.0f} s", run.ntraj, run.ntraj / run.ess[-1], *sizes)


def steady():
    header("problem", "⟨σz⟩ of the first site", "exact", "burn-in", "window", "E[w²]", "trajectories", "time")
    for n, exact in STEADY.items():
        model = models.transport(n)
        job = functools.partial(ro.steady_state, model.eq, model.state, model.observables, target_stderr=5e-3, key=1)
        seconds, found = timed(job)
        value = f"{found.expect['z1']:.4f} ± {found.stderr['z1']:.4f}"
        settings = found.burn_in, found.memory, found.squared_weight, found.ntraj
        row(f"`transport({n})`", value, f"{exact:.4f}", *settings, f"{seconds:.0f} s")


if __name__ == "__main__":
    run_parts(fmo, steady)
