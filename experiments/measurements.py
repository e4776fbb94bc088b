"""Correlations and spectra: how often their error bars hold the exact value, and what large registers cost.

Name coverage or large to run only that.
"""

import functools
import math
import warnings

import numpy as np
from common import header, row, run_parts, timed

import ro_jax as ro

DOWN, X, Z = np.array([[0, 0], [1, 0]]), np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def coverage(runs=100, ntraj=1000):
    atom = ro.MasterEquation(1.5 * X, [(DOWN, 1.0)]), [0, 1]
    redfield = ro.MasterEquation.from_baths((X + Z) / 2, [(Z, ro.Bath.drude_lorentz(0.2, 1, 0.5))]), [0, 1]
    taus, omegas = np.linspace(0.5, 5, 10), np.linspace(-5, 5, 21)
    cases = {
        "⟨σ₊σ₋⟩ of a driven atom, at t = 1": functools.partial(ro.correlation, *atom, taus, DOWN.T, DOWN, t=1),
        "its spectrum": functools.partial(ro.spectrum, *atom, omegas, DOWN.T, DOWN),
        "a Redfield qubit, steady": functools.partial(ro.correlation, *redfield, taus, DOWN.T, Z, t=math.inf),
        "its spectrum, with a window": functools.partial(ro.spectrum, *redfield, omegas, Z, Z),
    }
    header("case", "runs", "within 1.96 error bars", "warned")
    for title, solve in cases.items():
        exact = solve(ntraj=math.inf).expect
        covered, warned = [], []
        for key in range(runs):
            with warnings.catch_warnings(record=True, action="always", category=ro.AccuracyWarning) as caught:
                found = solve(ntraj=ntraj, key=key)
            parts = (np.real, np.imag)[: 1 + np.iscomplexobj(exact)]
            covered += [abs(part(found.expect - exact)) < 1.96 * part(found.stderr) for part in parts]
            warned.append(bool(caught))
        row(title, runs, f"{np.mean(covered):.1%}", f"{np.mean(warned):.0%}")


def large():
    header("⟨σz(1)σz(0)⟩ of the middle site", "trajectories", "result", "time, with compilation")
    for n, bond in ((16, None), (30, 8)):
        model, z = ro.models.noisy_ising(n), ro.Sites([2] * n).op(Z, n // 2)
        job = functools.partial(ro.correlation, model.eq, model.state, [0, 1], z, z, ntraj=64, dt=0.1, bond=bond)
        seconds, g = timed(job)
        title = f"`noisy_ising({n})`" + (f", bond {bond}" if bond else "")
        row(title, g.ntraj, f"{g.expect[1].real:.2f} ± {g.stderr[1].real:.2f}", f"{seconds:.0f} s")


if __name__ == "__main__":
    run_parts(coverage, large)
