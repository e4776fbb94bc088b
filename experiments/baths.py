"""Redfield equations: long runs, steady states, and `transport(n)` beside the density-matrix solvers.

Name some of fmo, steady, large and scaling to run only those.
"""

import functools
import resource

import numpy as np
import qutip as qt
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


def large():
    seconds, model = timed(lambda: models.transport(10))
    sampling, run = timed(lambda: ro.unravel(model.eq, model.state, [0, 5, 20], None, model.observables, 32, dt=0.1))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"`transport(10)`: built in {seconds:.1f} s; {run} to t = 20 in {sampling:.0f} s; peak {memory:.1f} GB")


def brmesolve(n, ts):
    def on(operator, site):
        return qt.expand_operator(operator, [2] * n, site)

    paulis = ((qt.sigmax(), 1 / 4), (qt.sigmay(), 1 / 4), (qt.sigmaz(), 1 / 8))
    H = sum(size * on(A, j) * on(A, j + 1) for A, size in paulis for j in range(n - 1))
    H += sum(on(qt.sigmaz(), j) / 2 for j in range(n))
    a_ops = [(on(qt.sigmax(), j), qt.DrudeLorentzEnvironment(T, 0.05, 5)) for j, T in ((0, 2), (n - 1, 0.2))]
    state = qt.basis([2] * n, [j % 2 for j in range(n)])
    return qt.brmesolve(H, state, ts, a_ops, e_ops=[on(qt.sigmaz(), 0)], sec_cutoff=-1).expect[0]


def scaling():
    """To t = 20, with compilation. Trajectories go to a standard error of 0.02."""
    ts = np.linspace(0, 20, 5)
    header("n", "`brmesolve`", "`solve_master`", "`unravel`", "its distance from `solve_master`")
    for n in (4, 6, 8, 9):
        model = models.transport(n)
        problem = model.eq, model.state, ts
        exact_seconds, exact = timed(functools.partial(ro.solve_master, *problem, model.observables, tolerance=1e-6))
        options = {"observables": model.observables, "normalize": True, "target_stderr": 0.02, "dt": 0.1}
        seconds, run = timed(functools.partial(ro.unravel, *problem, **options))
        peer = f"{timed(functools.partial(brmesolve, n, ts))[0]:.3g} s" if n <= 6 else "not run"
        distance = (abs(run.expect["z1"] - exact.expect["z1"]) / run.stderr["z1"].clip(1e-9))[1:].max()
        row(n, peer, f"{exact_seconds:.0f} s", f"{seconds:.0f} s", distance)


if __name__ == "__main__":
    run_parts(large, fmo, steady, scaling)
