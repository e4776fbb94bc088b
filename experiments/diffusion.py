"""`ro.phi.Diffusive` against jumps. The parts are sixteen, twenty, free, fidelity, sites and failing."""

import functools
import resource
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
from benchmarks import register_peers
from common import FIGURES, header, row, run_parts, timed

import ro_jax as ro
from ro_jax import models

DIFFUSIVE = ro.phi.Diffusive()
TS = np.array([0, 4, 8, 12])
KEY = 2027


def sample(model, phi, ntraj, dt=0.4, ts=TS, **options):
    return ro.unravel(model.eq, model.state, ts, phi, model.observables, ntraj, KEY, dt, **options)


def variance(run):
    """Of the sample itself, without the allowance for events that it lacks."""
    return run._scatter.error.max() ** 2 * run.ntraj


def to_an_error(n, ntraj, dt):
    seconds, run = timed(lambda: sample(models.ringing(n), DIFFUSIVE, ntraj, dt))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    header("sites", "trajectories", "at 4, 8, 12", "largest error bar", "step error", "time", "peak memory")
    means = run.expect["z"][1:].round(3).tolist()
    row(n, ntraj, means, run.stderr["z"].max(), float(run.step_error), f"{seconds:.0f} s", f"{peak:.1f} GB")
    return seconds, run.stderr["z"].max()


def sixteen():
    """At the default steps. The variance of jumps does not depend on the step, and comes from longer ones."""
    seconds, error = to_an_error(16, 112, None)
    header("jumps", "variance", "warm, each", "time to that error, extrapolated", "ratio")
    model = models.ringing(16)
    for phi in ro.phi.Local(), ro.phi.Counting():
        with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
            spread = variance(sample(model, phi, 1024))
            few, more = (timed(functools.partial(sample, model, phi, ntraj, None))[0] for ntraj in (4, 36))
            each = (more - few) / 32
        needed = each * spread / error**2
        row(type(phi).__name__, spread, each, needed, needed / seconds)


def twenty():
    to_an_error(20, 64, 0.4)


def free():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from free_fermions import free_ringing

    header("sites", "trajectories", "largest error bar", "standard errors off")
    for n, ntraj in (12, 2000), (16, 200), (20, 24):
        run = sample(models.ringing(n, free=True), DIFFUSIVE, ntraj)
        distances = abs(run.expect["z"] - free_ringing(n, TS))[1:] / run.stderr["z"][1:]
        row(n, ntraj, run.stderr["z"].max(), distances.max())


def fidelity():
    """Of `xxz(12)` at t = 20 with the noiseless state. All are warm, at their default steps."""
    import qutip as qt

    H, jumps, start, ts, _ = register_peers.problem("xxz", 12)
    ideal = scipy.sparse.linalg.expm_multiply(-20j * H.data.as_scipy(), start.full()[:, 0])
    model, ends = models.xxz(12), ts[[0, -1]]

    def ours(phi, ntraj):
        def call():
            kept = ro.unravel(model.eq, model.state, ends, phi, ntraj=ntraj, key=KEY, save_trajectories=True)
            return kept.trajectories.weights[:, -1] * abs(kept.trajectories.kets[:, -1] @ ideal.conj()) ** 2

        call()
        return timed(call)

    def theirs(solver, ntraj, **options):
        options |= {"progress_bar": False, "keep_runs_results": True, "map": "parallel", "num_cpus": 2}
        overlap = [Overlap(ideal)]
        seconds, result = timed(lambda: solver(H, start, ends, jumps, e_ops=overlap, ntraj=ntraj, options=options))
        return seconds, np.real(result.runs_expect[0])[:, -1]

    seconds, values = ours(DIFFUSIVE, 256)
    cost = seconds / 256 * 2 * values.reshape(-1, 2).mean(1).var(ddof=1)
    header("solver", "fidelity", "variance", "seconds each", "time to equal error, over ours")
    row("`Diffusive`", values.mean(), cost * 256 / seconds, seconds / 256, 1)
    seconds, values = ours(ro.phi.Counting(), 2048)
    spread = values.var(ddof=1)
    row("`Counting`", values.mean(), spread, seconds / 2048, seconds / 2048 * spread / cost)
    # It makes the jumps of `Counting`, whose larger sample gives the variance.
    seconds, values = theirs(qt.mcsolve, 48, method="adams", rtol=1e-4, nsteps=10**6, norm_steps=200)
    row("`mcsolve`", values.mean(), spread, seconds / 48, seconds / 48 * spread / cost)
    # With the phase i, as a user who knows this method would give it.
    jumps = [1j * jump for jump in jumps]
    seconds, values = theirs(qt.ssesolve, 24, method="rouchon", dt=0.02)
    row("`ssesolve`", values.mean(), values.var(ddof=1), seconds / 24, seconds / 24 * values.var(ddof=1) / cost)


class Overlap:
    def __init__(self, ket):
        self.ket = ket

    def __call__(self, t, state):
        return abs(np.vdot(self.ket, state.full()[:, 0])) ** 2 / state.norm() ** 2


def sites():
    counts = {4: 8000, 6: 4000, 8: 2000, 10: 2000, 12: 1000, 14: 400, 16: 200}
    figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for label, phi in ("jumps with signs", None), ("diffusion with a bra", DIFFUSIVE):
        with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
            variances = [variance(sample(models.ringing(n), phi, ntraj)) for n, ntraj in counts.items()]
        row(label, *variances)
        axes.semilogy(list(counts), variances, "o-", label=label)
    axes.set(xlabel="qubits", ylabel="variance of the middle ⟨σz⟩")
    axes.legend(frameon=False)
    figure.savefig(FIGURES / "diffusion.png", dpi=130)


def failing():
    header("problem", "negative mass", "variance with jumps", "with diffusion", "warned")
    for name, model in {
        "eternal": models.eternal(),
        "jaynes_cummings": models.jaynes_cummings(),
        "driven_decay": models.driven_decay(),
        "register(4, xy)": models.register(4, "xy"),
    }.items():
        with warnings.catch_warnings(action="ignore", category=ro.AccuracyWarning):
            jumping = sample(model, None, 4000, None, model.ts)
        with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
            run = sample(model, DIFFUSIVE, 4000, None, model.ts)
        row(name, run.negative_mass[-1], variance(jumping), variance(run), bool(caught))


if __name__ == "__main__":
    run_parts(sixteen, twenty, free, fidelity, sites, failing)
