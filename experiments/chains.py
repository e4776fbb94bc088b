"""The density matrix in MPS form on long chains and grids, and trajectories with distant terms.

Name some of chains, grid, estimates, distant and trajectories to run only those.
"""

import itertools
import resource
import warnings

import numpy as np
import random_chains
from common import header, row, run_parts, timed

import ro_jax as ro
from ro_jax import models

GRID = {"x": [0.098674, 0.104353, 0.054099], "z": [-0.197218, -0.178022, -0.223832]}
"""The middle of 3 × 3 at t = 1, 2 and 3, from QuTiP. Larger grids agree with it to about 1e-3."""
XY = {"x": [0.1096, 0.1090, 0.0403]}


def solved(title, make, bond, reference):
    def solve():
        model = make()
        return ro.solve_master(model.eq, model.state, model.ts, model.observables, bond=bond)

    with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
        seconds, found = timed(solve)
    off = max(abs(found.expect[name][10::10] - values).max() for name, values in reference.items())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row(title, bond, f"{seconds:.0f} s", f"{memory:.1f} GB", off, found._truncation_error.max(), len(caught))


def chains():
    header("model", "bond", "time", "peak memory so far", "off by", "`truncation_error`", "warnings")
    solved('`register(100, "zz")`', lambda: models.register(100), 4, {"x": [0.109359, 0.102316, 0.027229]})
    for n in (100, 1000):
        solved(f'`register({n}, "xy")`', lambda n=n: models.register(n, "xy"), 16, XY)


def grid():
    solved("`ising_grid(8, 8)`", lambda: models.ising_grid(8, 8), 32, GRID)


def estimates():
    """Seeds below 60 000 served to find faults, and to mend them."""
    header("problems", "runs", "warned", "largest error over its estimate", "median estimate over the error")
    for number, family in enumerate(random_chains.FAMILIES, 6):
        found = [random_chains.errors_and_estimates(family, 10_000 * number + seed) for seed in range(50)]
        worst = max((errors / bounds).max() for errors, bounds, _ in found)
        usual = np.median([bounds.max() / errors.max() for errors, bounds, _ in found])
        row(family, len(found), sum(warned for *_, warned in found), f"{worst:.2f}", f"{usual:.1f}")


def distant(n=8):
    header("model", "solver", "off the whole density matrix by", "in error bars")
    sites, x, z, down = ro.Sites([2] * n), np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2, k=-1)
    couplings = {
        "ring": {(j, (j + 1) % n): 1 for j in range(n)},
        "1/r³": {(i, j): (j - i) ** -3.0 for i, j in itertools.combinations(range(n), 2)},
    }
    for name, strengths in couplings.items():
        H = [sites.op(J * np.kron(z, z) / 4, pair) for pair, J in strengths.items()] + [
            sites.op(x / 2, j) for j in range(n)
        ]
        eq = ro.MasterEquation(H, [(sites.op(down, j), 0.5) for j in range(n)])
        problem, observables = (
            (eq, sites.product([[0.6, 0.8]] * n), [0, 1, 2]),
            [sites.op(x, 0), sites.op(np.kron(z, z), (0, n - 1))],
        )
        exact = ro.solve_master(*problem, observables).expect
        row(
            name,
            "`solve_master`, bond 32",
            abs(ro.solve_master(*problem, observables, bond=32).expect - exact).max(),
            "",
        )
        run = ro.unravel(*problem, None, observables, 256, dt=0.1, bond=8)
        row(
            name,
            "`unravel`, bond 8",
            abs(run.expect - exact).max(),
            (abs(run.expect - exact)[:, 1:] / run.stderr[:, 1:]).max(),
        )


def trajectories():
    small, large = models.ising_grid(2, 2), models.ising_grid(6, 6)
    learning, fit = timed(lambda: ro.learn(small.eq, small.state, small.ts))
    print(f"learned on 2 × 2 in {learning:.0f} s: {fit}", flush=True)
    problem = large.eq, large.state, [0, 1, 2, 3]
    options = {"dt": 0.1, "bond": 4, "target_stderr": 0.03, "time_limit": 780}
    seconds, run = timed(lambda: ro.unravel(*problem, fit.phi, large.observables, **options))
    exact = ro.solve_master(*problem, large.observables, bond=32, dt=0.1)
    distance = (abs(run._expect - exact._expect)[:, 1:] / run._stderr[:, 1:]).max()
    print(f"6 × 6 in {seconds:.0f} s: {run}, E[w²] = {run.ntraj / run.ess[-1]:.2g}, {distance:.1f} standard errors off")


if __name__ == "__main__":
    run_parts(chains, grid, estimates, distant, trajectories)
