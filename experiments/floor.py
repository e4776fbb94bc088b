"""The floor against closed forms."""

import numpy as np
import scipy.stats
from common import header, row, set_up, timed

import ro_jax as ro
from ro_jax import models


def hidden(d):
    """A qubit with the dephasing rate 0.7 cos t, turned into d levels by a random unitary."""
    U = scipy.stats.unitary_group.rvs(d, random_state=d)
    eq = ro.MasterEquation(None, [(U @ np.diag([1, -1] + [0] * (d - 2)) @ U.conj().T, lambda t: 0.7 * np.cos(t))])
    return models.Model(eq, U[:, :2].sum(1) / 2**0.5, [0, np.pi]), (1 - np.exp(-2.8)) / 4


def redfield_pair():
    model = models.redfield_pair()
    p = ro.solve_master(model.eq, model.state, np.linspace(0, 2.5, 2501), [np.diag([1, 1, 1, 0])]).expect[0]
    return model, np.maximum(np.diff(p**2 / 2), 0).sum()


if __name__ == "__main__":
    set_up()
    header("problem", "lower bound", "upper bound", "closed form", "time")
    cases = {"`revival`": (models.revival(), (1 - np.exp(-4)) / 4), "`redfield_pair`": redfield_pair()}
    for name, (model, exact) in (cases | {f"a qubit hidden in {d} levels": hidden(d) for d in (3, 4, 8)}).items():
        seconds, found = timed(lambda model=model: ro.floor(model.eq, model.state, model.ts))
        row(name, *(f"{value:.5f}" for value in (found.mass, found.upper, exact)), f"{seconds:.0f} s")
