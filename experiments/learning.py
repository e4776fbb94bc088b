"""What `learn` reaches with its defaults, on seeds that played no part in tuning. Name some rows to run only those."""

import functools
import math
import sys

import numpy as np
from common import header, row, set_up, timed

import ro_jax as ro
from ro_jax import models


def as_one_system(model):
    """With plain matrices, so that its sites are not known."""
    eq = model.eq
    channels = [(L, lambda t, k=k: eq.rates(t)[k]) for k, L in enumerate(np.asarray(eq.operators(0.0)))]
    return models.Model(ro.MasterEquation(np.asarray(eq.hamiltonian(0.0)), channels), model.state.to_ket(), model.ts)


CASES = {
    "kappa7": (lambda: models.phase_covariant(7, math.pi / 4), {}, 3),
    "haar": (models.phase_covariant, {"state": ro.haar(2)}, 6),
    "qutrit": (models.qutrit, {}, 5),
    "coupled_pair": (models.coupled_pair, {}, 5),
    "xy2": (lambda: as_one_system(models.register(2, "xy")), {}, 5),
    "redfield_pair": (models.redfield_pair, {}, 1),
    "xy6": (lambda: models.register(6, "xy"), {"objective": "sampling_cost"}, 5),
}


def redfield_floor():
    """∫ p dp over the times at which the excited population p rises."""
    model = models.redfield_pair()
    p = ro.solve_master(model.eq, model.state, np.linspace(0, 2.5, 2501), [np.diag([1, 1, 1, 0])]).expect[0]
    return np.maximum(np.diff(p**2 / 2), 0).sum()


def main():
    set_up()
    header("problem", "seed", "mass of W", "learned", "E[w²] of W", "learned", "time")
    for name in sys.argv[1:] or CASES:
        build, options, seeds = CASES[name]
        model = build()
        for seed in range(1, seeds + 1):
            arguments = {"state": model.state, "ts": model.ts, "key": seed} | options
            seconds, fit = timed(functools.partial(ro.learn, model.eq, **arguments))
            costs = np.exp([fit.sampling_cost_before, fit.sampling_cost_after])
            row(name, seed, fit.mass_before, fit.mass_after, *costs, f"{seconds:.0f} s")
    print(f"\nThe floor of redfield_pair is {redfield_floor():.4f}.")


if __name__ == "__main__":
    main()
