"""Every physical model, and random equations, with three Φ at the default step, against `solve_master`.

Each entry is the largest distance, in standard errors, over the observables and three times.
Name some rows to run only those.
"""

import sys

import numpy as np
from common import PHIS, header, row, set_up

import ro_jax as ro


def random_model(d):
    rng = np.random.default_rng(d)
    A, B, C, first, second = (rng.normal(size=(5, d, d)) + 1j * rng.normal(size=(5, d, d))) / np.sqrt(2 * d)
    H = [(A + A.conj().T) / 2, ((B + B.conj().T) / 2, lambda t: np.sin(3 * t))]
    eq = ro.MasterEquation(H, [(first, 0.8), (second, lambda t: 0.3 * np.cos(3 * t))])
    return ro.models.Model(eq, C[0] / np.linalg.norm(C[0]), [0, 1.5], {"A": C + C.conj().T})


def main():
    set_up()
    problems = {name: getattr(ro.models, name)() for name in ro.models.__all__ if name not in ("Model", "overshoot")}
    problems |= {f"random{d}": random_model(d) for d in range(2, 7)}
    header("problem", "trajectories", *PHIS)
    for name in sys.argv[1:] or problems:
        model = problems[name]
        ts, observables = np.linspace(0, model.ts[-1], 4), list(model.observables.values())
        ntraj = 32_768 if model.eq.dim == 2 else 4096 if model.eq.dim <= 6 else 1024
        exact, cells = ro.solve_master(model.eq, model.state, ts, observables).expect, []
        for phi in PHIS.values():
            run = ro.unravel(model.eq, model.state, ts, phi, observables, ntraj)
            cells.append(f"{(np.abs(run.expect - exact) / (run.stderr + 1e-9))[:, 1:].max():.1f}")
        row(f"`{name}`", ntraj, *cells)


if __name__ == "__main__":
    main()
