"""Registers: what a Φ that was learned on three sites does on more. Name some parts to run only those.

The parts are zz (which draws the figure), ising, entanglement, truncation and cost.
"""

import dataclasses
import functools
import resource
import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import FIGURES, header, row, run_parts, timed

import ro_jax as ro
from ro_jax import models

TS = [0, 1, 2, 3]
TICKS = [1, 2, 4, 8, 16, 40, 100]


@functools.cache
def learned(build, *args, **options):
    small = build(3, *args)
    seconds, fit = timed(lambda: ro.learn(small.eq, small.state, small.ts, **options))
    print(f"{build.__name__}(3, {args}): {fit}, in {seconds:.0f} s\n")
    return fit.phi


def sample(model, phi, ntraj, **options):
    return ro.unravel(model.eq, model.state, TS, phi, model.observables, ntraj, key=7, **options)


def exact(model):
    return ro.solve_master(model.eq, model.state, TS, model.observables).expect


def distance(run, reference):
    return max((abs(run.expect[name] - reference[name])[1:] / run.stderr[name][1:]).max() for name in run.expect)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def hundred():
    phi, model = learned(models.register, "zz"), models.register(100)
    model = dataclasses.replace(model, observables={"x": model.observables["x"]})
    seconds, run = timed(lambda: sample(model, phi, None, bond=4, dt=0.05, target_stderr=0.02))
    header("sites", "mass per site", "E[w²]", "trajectories", "largest error bar", "distance", "time", "peak memory")
    figures = run.negative_mass[-1] / 100, run.ntraj / run.ess[-1], run.ntraj, np.max(list(run.stderr.values()))
    row(100, *figures, distance(run, exact(models.register(3))), f"{seconds:.0f} s", f"{peak_gigabytes():.1f} GB")
    return run.ntraj / run.ess[-1]


def zz():
    at_hundred = hundred()
    curves = {
        "W": (ro.phi.Orthogonal(), (1, 2, 3, 4)),
        "W by site": (ro.phi.Local(), (1, 2, 3, 4, 6, 8)),
        "learned on 3 sites": (learned(models.register, "zz"), (1, 3, 8, 16, 40)),
    }
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    print()
    header("Φ", "sites", "mass per site", "E[w²]")
    for label, (phi, sizes) in curves.items():
        with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
            runs = {n: sample(models.register(n), phi, 1024, dt=0.05, bond=4 if n > 8 else None) for n in sizes}
        costs = {n: run.ntraj / run.ess[-1] for n, run in runs.items()}
        for n, run in runs.items():
            row(label, n, run.negative_mass[-1] / n, costs[n])
        costs |= {100: at_hundred} if label.startswith("learned") else {}
        ax.loglog(list(costs), list(costs.values()), "o-", label=label)
    ax.set(xlabel="sites", ylabel="sampling cost E[w²]", xticks=TICKS, xticklabels=TICKS)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.legend(frameon=False)
    figure.savefig(FIGURES / "sites.png", dpi=130)


def ising():
    phi, model = learned(models.register, "ising"), models.register(8, "ising")
    reference = exact(models.register(7, "ising"))
    header("n = 8", "mass per site", "E[w²]", "largest error bar", "distance")
    for title, bond in (("state vector", None), ("bond 4", 4)):
        run = sample(model, phi, 1024, bond=bond, dt=0.04)
        errors = np.max(list(run.stderr.values()))
        row(title, run.negative_mass[-1] / 8, run.ntraj / run.ess[-1], errors, distance(run, reference))


def entanglement():
    phis = {"W by site": None, "learned": learned(models.noisy_ising, objective="entanglement")}
    header("`noisy_ising(12)`, bond 4", "discarded weight")
    for title, phi in phis.items():
        row(title, sample(models.noisy_ising(12), phi, 256, bond=4, dt=0.05).discarded[-1])


def truncation():
    """The same random numbers at two bonds, so that the difference has little noise."""
    model = models.noisy_ising(8)
    with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
        runs = {bond: sample(model, None, 1024, bond=bond, dt=0.05) for bond in (1, 2, 6)}
    header("`noisy_ising(8)`, bond", "`discarded`", "`truncation_error`", "largest change from bond 6")
    for bond in (1, 2):
        change = max(abs(runs[bond].expect[name] - runs[6].expect[name]).max() for name in "xyz")
        row(bond, runs[bond].discarded[-1], runs[bond].truncation_error[-1], change)


def cost():
    """Peak memory is that of the process so far, so run this part alone."""
    header("`register(n)`", "a step of a trajectory", "peak memory")
    for n, bond, ntraj in ((10, 4, 64), (100, 4, 64)):
        model = models.register(n, kappa=0.2)
        job = functools.partial(ro.unravel, model.eq, model.state, [0, 0.2], None, model.observables, ntraj, bond=bond)
        seconds = [timed(functools.partial(job, dt=0.02))[0] for _ in range(2)][1]
        row(f"{n} sites, bond {bond}", f"{seconds / ntraj / 10 * 1e3:.3g} ms", f"{peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    run_parts(cost, zz, ising, entanglement, truncation)
