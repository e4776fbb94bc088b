"""Whether means are right and error bars cover. Name `means`, `coverage` or `sweep` to run one.

The first is small models and random equations, with three Φ at the default step, against `solve_master`. Each entry is
the largest distance, in standard errors, over the observables and three times.
"""

import warnings

import jax
import numpy as np
import random_problems
from common import PHIS, header, row, run_parts

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X, Y, Z = ro.models.eternal().observables.values()


def random_model(d):
    rng = np.random.default_rng(d)
    A, B, C, first, second = (rng.normal(size=(5, d, d)) + 1j * rng.normal(size=(5, d, d))) / np.sqrt(2 * d)
    H = [(A + A.conj().T) / 2, ((B + B.conj().T) / 2, lambda t: np.sin(3 * t))]
    eq = ro.MasterEquation(H, [(first, 0.8), (second, lambda t: 0.3 * np.cos(3 * t))])
    return ro.models.Model(eq, C[0] / np.linalg.norm(C[0]), [0, 1.5], {"A": C + C.conj().T})


def means():
    problems = {name: getattr(ro.models, name)() for name in ("revival", "redfield_pair")}
    problems |= {f"random{d}": random_model(d) for d in (2, 5)}
    header("problem", "trajectories", *PHIS)
    for name, model in problems.items():
        ts, observables = np.linspace(0, model.ts[-1], 4), list(model.observables.values())
        ntraj = 32_768 if model.eq.dim == 2 else 4096 if model.eq.dim <= 6 else 1024
        exact, cells = ro.solve_master(model.eq, model.state, ts, observables).expect, []
        for phi in PHIS.values():
            run = ro.unravel(model.eq, model.state, ts, phi, observables, ntraj)
            cells.append(f"{(np.abs(run.expect - exact) / (run.stderr + 1e-9))[:, 1:].max():.1f}")
        row(f"`{name}`", ntraj, *cells)


def covered(title, sample, exact, runs):
    """`sample(key)` gives a mean and its error bar."""
    hits, warned = [], []
    for key in range(1000, 1000 + runs):
        with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
            mean, error = sample(key)
        hits.append(abs(mean - exact) <= 1.96 * error)
        warned.append(bool(caught))
    row(title, runs, f"{np.mean(hits):.1%}", f"{np.mean(warned):.0%}", f"{np.mean(np.logical_or(hits, warned)):.1%}")


def coverage():
    def final(title, eq, state, end, observable, ntraj, **options):
        def sample(key):
            run = ro.unravel(eq, state, [0, end], None, observable, ntraj, key, **options)
            return run.expect[0, 1], run.stderr[0, 1]

        covered(title, sample, ro.solve_master(eq, state, [0, end], observable).expect[0, 1], 1000)

    def steady(title, eq):
        def sample(key):
            found = ro.steady_state(eq, [1, 0], X, key=key, dt=0.1)
            return found.expect[0], found.stderr[0]

        covered(title, sample, ro.solve_master(eq, [1, 0], [0, 200], X).expect[0, 1], 300)

    header("case", "runs", "within 1.96 error bars", "warned", "either")
    revival = ro.models.revival()
    signed = ro.MasterEquation(X / 2 + Z / 3, [(DOWN, 0.5), (Z, -0.05)])
    final("2 jumps in 1000 trajectories", ro.MasterEquation(None, [(DOWN, 1)]), [1, 0], 0.002, Z, 1000)
    final("`revival`, 1000 trajectories", revival.eq, revival.state, np.pi, X, 1000, dt=0.02)
    final("`normalize=True`, 1000 trajectories", signed, [1, 0], 20, X, 1000, normalize=True, dt=0.1)
    steady("`steady_state`, with a negative rate", signed)
    steady("`steady_state`, positive rates", ro.MasterEquation(X / 2 + Z / 3, [(DOWN, 0.5)]))


def sweep():
    """Seeds below 10 000 served to find faults, and to mend them."""
    jax.config.update("jax_enable_x64", False)
    header("family", "runs", "covered or warned", "warned", "worst without a warning", "too wide", "with 20 jumps")
    for family in random_problems.RUNS:
        sweep_row(family)


def sweep_row(family):
    """Each pair of figures is for double precision, and then for single."""
    first, runs = 10_000 * (list(random_problems.RUNS).index(family) + 1), random_problems.RUNS[family]
    (shares, warned, worst) = zip(
        *(
            random_problems.tally(
                [random_problems.outcome(family, seed, precision) for seed in range(start, start + runs)]
            )
            for precision, start in ((None, first), ("single", first + runs))
        ),
        strict=True,
    )
    wide, is_busy = np.hstack([random_problems.too_wide(family, seed) for seed in range(first, first + runs // 8)])
    cells = (
        "; ".join(format(x, form) for x in pair) for pair, form in ((shares, ".0%"), (warned, ".0%"), (worst, ".1f"))
    )
    row(f"`{family.__name__}`", 2 * runs, *cells, f"{wide.mean():.0%}", f"{wide[is_busy].sum()} of {is_busy.sum()}")


if __name__ == "__main__":
    run_parts(means, coverage, sweep)
