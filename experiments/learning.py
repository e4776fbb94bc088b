"""What `learn` reaches with its defaults on every model with negative rates. Name some rows to run only those."""

import math
import sys
import warnings

import numpy as np
from common import header, row

import ro_jax as ro
from ro_jax import models


def as_one_system(model):
    """With plain matrices, so that its sites are not known."""
    eq = model.eq
    channels = [(L, lambda t, k=k: eq.rates(t)[k]) for k, L in enumerate(np.asarray(eq.operators(0.0)))]
    whole = ro.MasterEquation(np.asarray(eq.hamiltonian(0.0)), channels)
    return models.Model(whole, model.state.to_ket(), model.ts, {"x": np.kron(np.eye(2), [[0, 1], [1, 0]])})


CASES = {
    "eternal": models.eternal,
    "phase_covariant": models.phase_covariant,
    "phase_covariant(7)": lambda: models.phase_covariant(7, math.pi / 4),
    "driven_pauli": models.driven_pauli,
    "jaynes_cummings": models.jaynes_cummings,
    "revival": models.revival,
    "overshoot": models.overshoot,
    "spin_boson": models.spin_boson,
    "qutrit": models.qutrit,
    "coupled_pair": models.coupled_pair,
    "redfield_pair": models.redfield_pair,
    "xy2_whole": lambda: as_one_system(models.register(2, "xy")),
    "register(2,zz)": lambda: models.register(2),
    "chain(2)": lambda: models.chain(2),
    "ringing(2)": lambda: models.ringing(2),
    "transport(2)": lambda: models.transport(2),
    "fmo": models.fmo,
    "caldeira_leggett": models.caldeira_leggett,
}
SHORTER = {"fmo": 50, "caldeira_leggett": 50}
"""The number of updates, where the default takes too long."""

if __name__ == "__main__":
    warnings.simplefilter("ignore", ro.AccuracyWarning)
    header("model", "mass of W", "learned", "floor", "verdict", "updates", "variance", "time each", "gain", "seconds")
    for name in sys.argv[1:] or CASES:
        model = CASES[name]()
        fit = ro.learn(model.eq, model.state, model.ts, observables=model.observables, key=1, steps=SHORTER.get(name))
        ratios = fit.variance_after / fit.variance_before, fit.time_each_after / fit.time_each_before, fit.gain
        floor = ro.floor(model.eq, model.state, model.ts, ntraj=100).mass if 4 < model.eq.dim <= 8 else fit.floor
        row(name, fit.mass_before, fit.mass_after, floor, fit.verdict, len(fit.history), *ratios, round(fit.seconds))
