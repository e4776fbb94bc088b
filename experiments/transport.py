"""Redfield equations on a register: the errors of a window and of a step, and times against the number of sites.

Name some of windows, step, sixteen, twenty, steady and scaling to run only those. Times include building the equation
and compiling, in single precision.
"""

import dataclasses
import functools
import resource
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import qutip as qt
from benchmarks.register_bias import split_means
from common import FIGURES, header, row, run_parts, timed

import ro_jax as ro

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from free_fermions import magnetisations

TS = np.linspace(0, 20, 5)
DT = 5 / 6
"""`step` measures its bias. The run's own estimate is over ten times higher, and brings a warning."""
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def windows(n=6):
    """The largest error of any ⟨σz⟩ up to t = 50, with that bath at the first site of `transport`'s chain."""
    sites, ts = ro.Sites([2] * n), np.linspace(0, 50, 26)
    H = sum(sites.op((np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, Z) / 2) / 4, (j, j + 1)) for j in range(n - 1))
    H += sum(sites.op(Z / 2, j) for j in range(n))
    start, z = ro.models.transport(n).state, [sites.op(Z, j) for j in range(n)]
    header("λ, γ, T", *(f"reach {reach}" for reach in range(4)))
    for numbers in ((0.05, 5, 2), (0.05, 5, 0.2), (0.05, 0.5, 0.2)):

        def solved(reach, numbers=numbers):
            couplings = [(sites.op(X, 0), ro.Bath.drude_lorentz(*numbers))]
            eq = ro.MasterEquation.from_baths(H, couplings, lamb_shift=False, reach=reach)
            with warnings.catch_warnings(action="ignore"):
                return float(eq.window_error()), ro.solve_master(eq, start, ts, z, tolerance=1e-7).expect

        exact = solved(None)[1]
        cells = (f"{estimate:.1g}; {abs(means - exact).max():.1g}" for estimate, means in map(solved, range(4)))
        row(", ".join(map(str, numbers)), *cells)


def _z(n, chosen):
    return [ro.Sites([2] * n).op(Z, j) for j in chosen]


def step(n=8):
    """The largest error of any ⟨σz⟩: from density matrices, and then with the jumps as well."""
    z = _z(n, range(n))
    header("anisotropy", "reach 3 against the dense equation", f"and with the splitting at dt = {DT:.2f}", "sampled")
    for anisotropy in (0, 0.5):
        dense, model = (dataclasses.replace(ro.models.transport(n, anisotropy, reach), ts=TS) for reach in (None, 3))
        exact, windowed = (ro.solve_master(m.eq, m.state, TS, z, tolerance=1e-7).expect for m in (dense, model))
        split = split_means(model, None, z, DT)[2]
        run = ro.unravel(model.eq, model.state, TS, None, z, 50_000, dt=DT, normalize=True)
        sampled = f"{abs(run.expect - exact).max():.2g}, with error bars up to {run.stderr.max():.2g}"
        row(anisotropy, abs(windowed - exact).max(), abs(split - exact).max(), sampled)


def _sampled(n, anisotropy, reach, ntraj):
    model = ro.models.transport(n, anisotropy, reach)
    z = _z(n, [0, n // 2, n - 1])
    return ro.unravel(model.eq, model.state, TS, None, z, ntraj, dt=DT, normalize=True, precision="single")


def _free_chain(n, ntraj):
    seconds, run = timed(lambda: _sampled(n, 0, 3, ntraj))
    distance = (abs(run.expect - magnetisations(n, TS)[[0, n // 2, n - 1]])[:, 1:] / run.stderr[:, 1:]).max()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    header("n", "trajectories", "largest error bar", "standard errors off", "time", "peak memory")
    row(n, ntraj, float(run.stderr.max()), distance, f"{seconds:.0f} s", f"{memory:.1f} GB")


def sixteen():
    _free_chain(16, 640)


def twenty():
    _free_chain(20, 160)


def steady(n=8):

    def solve(anisotropy):
        model = ro.models.transport(n, anisotropy, 3)
        observables = _z(n, [0, n - 1]) + model.eq.energy_currents
        return ro.steady_state(model.eq, model.state, observables, dt=DT, progress=True, precision="single")

    header("anisotropy", "first ⟨σz⟩", "last", "hot current", "cold", "window", "E[w²]", "trajectories", "time")
    for anisotropy in (0.5, 0):
        seconds, found = timed(functools.partial(solve, anisotropy))
        means = (f"{mean:.4f} ± {error:.4f}" for mean, error in zip(found.expect, found.stderr, strict=True))
        row(anisotropy, *means, found.memory, found.squared_weight, found.ntraj, f"{seconds:.0f} s")
    row("0, exact", *magnetisations(n, [np.inf])[[0, -1], 0])


def _brmesolve(n):
    def on(operator, site):
        return qt.expand_operator(operator, [2] * n, site)

    paulis = ((qt.sigmax(), 1 / 4), (qt.sigmay(), 1 / 4), (qt.sigmaz(), 1 / 8))
    H = sum(size * on(A, j) * on(A, j + 1) for A, size in paulis for j in range(n - 1))
    H += sum(on(qt.sigmaz(), j) / 2 for j in range(n))
    a_ops = [(on(qt.sigmax(), j), qt.DrudeLorentzEnvironment(T, 0.05, 5)) for j, T in ((0, 2), (n - 1, 0.2))]
    state = qt.basis([2] * n, [j % 2 for j in range(n)])
    return timed(lambda: qt.brmesolve(H, state, TS, a_ops, e_ops=[on(qt.sigmaz(), 0)], sec_cutoff=-1))[0]


def _solve_master(n):
    """Above eight sites, from the first tenth of the time, whose compilation is counted once."""

    def solve(ts):
        return ro.solve_master(model.eq, model.state, ts, model.observables, tolerance=1e-5, precision="single")

    building, model = timed(lambda: ro.models.transport(n))
    if n <= 8:
        return building + timed(lambda: solve(TS))[0]
    cold, idle, tenth = (timed(functools.partial(solve, TS / part))[0] for part in (1e4, 1e4, 10))
    return building + cold + 10 * (tenth - idle)


def _trajectories(reach, n):
    """Just enough for error bars of 0.02 at ten sites."""
    seconds, run = timed(lambda: _sampled(n, 0.5, reach, 384))
    print(f"  n = {n}, reach {reach}: largest error bar {run.stderr.max():.3f}", file=sys.stderr)
    return seconds


def scaling():
    solvers = {
        "brmesolve": (_brmesolve, (4, 5, 6)),
        "solve_master": (_solve_master, (4, 6, 8, 10)),
        "unravel, dense": (functools.partial(_trajectories, None), (4, 6, 8, 10)),
        "unravel, reach 3": (functools.partial(_trajectories, 3), (6, 8, 10, 14, 16)),
    }
    ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")[1]
    for label, (solve, sizes) in solvers.items():
        seconds = list(map(solve, sizes))
        row(label, *(f"n = {n}: {time:.3g} s" for n, time in zip(sizes, seconds, strict=True)))
        ax.semilogy(sizes, seconds, "o-", label=label)
    ax.set(xlabel="qubits", ylabel="seconds to t = 20, with compilation")
    ax.legend(frameon=False)
    ax.figure.savefig(FIGURES / "transport.png", dpi=130)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the step")
    run_parts(windows, step, sixteen, twenty, steady, scaling)
