"""How the files beside this one were made. They stand for users' files, so do not run it again."""

import math
from pathlib import Path

import jax
import numpy as np

import ro_jax as ro

jax.config.update("jax_enable_x64", True)
here, down = Path(__file__).parent, np.array([[0.0, 0], [1, 0]])
eq, plus, ts = ro.MasterEquation(None, [(down, 1.0)]), np.ones(2) / 2**0.5, np.linspace(0, 1, 4)
observables = {"excited": down.T @ down, "minus": down}
kept = {"save_rho": True, "save_trajectories": 3, "save_jumps": 8}
ro.save(here / "run.npz", ro.unravel(eq, plus, ts, None, observables, 1000, dt=0.02, **kept))
ro.save(here / "ensemble.npz", ro.unravel(eq, plus, ts, ro.phi.Zero(), observables, math.inf, negative_rates="reverse"))
model, pauli = ro.models.phase_covariant(), ro.models.driven_pauli()
fit = ro.learn(model.eq, model.state, model.ts, ro.phi.Neural(model.eq, model.ts, width=4), steps=20)
split = ro.learn(pauli.eq, pauli.state, pauli.ts, ro.phi.FixedBasis(), steps=20)
ro.save(here / "fit.npz", fit)
ro.save(here / "split.npz", split)
np.save(here / "values.npy", [phi(eq, plus + 0j, 0.5) for phi in (fit.phi, split.phi)])
