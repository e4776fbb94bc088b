"""Redfield equations on a register: the error of a window, and long chains against the free fermions.

Name some of windows, sixteen and twenty to run only those.
"""

import resource
import sys
import warnings
from pathlib import Path

import numpy as np
from common import header, row, run_parts, timed

import ro_jax as ro

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from free_fermions import magnetisations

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


def _free_chain(n, ntraj):
    """Everything is included in the time: building the equation, compiling and sampling."""
    ts, chosen = np.linspace(0, 20, 5), [0, n // 2, n - 1]

    def sample():
        model = ro.models.transport(n, anisotropy=0)
        z = [ro.Sites([2] * n).op(Z, j) for j in chosen]
        return ro.unravel(model.eq, model.state, ts, None, z, ntraj, dt=0.625, normalize=True)

    seconds, run = timed(sample)
    distance = (abs(run.expect - magnetisations(n, ts)[chosen])[:, 1:] / run.stderr[:, 1:]).max()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    header("n", "trajectories", "largest error bar", "`step_error`", "standard errors off", "time", "peak memory")
    row(n, ntraj, run.stderr.max(), float(run.step_error), distance, f"{seconds:.0f} s", f"{memory:.1f} GB")


def sixteen():
    _free_chain(16, 256)


def twenty():
    _free_chain(20, 40)


if __name__ == "__main__":
    run_parts(windows, sixteen, twenty)
