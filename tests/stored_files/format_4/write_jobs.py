"""How the runs, the fit and the study beside this one were made. Do not run it again."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T


def atom(drive=1.0):
    return ro.models.Model(ro.MasterEquation(drive * X, [(DOWN, 1.0)]), [1, 0], [0, 0.5, 1], {"up": DOWN.T @ DOWN})


def flip_back(memory, t, clicks):
    return jnp.pi * clicks, memory


RUNS = {
    "waiting": (atom(), ro.phi.Counting(), {}),
    "feedback": (atom(), ro.phi.Counting(0.5), {"dt": 0.05, "feedback": ro.Feedback([X], flip_back)}),
    "diffusive": (ro.models.eternal(), ro.phi.Diffusive(), {"dt": 0.05}),
}


def sample(name, checkpoint=None, ntraj=1000, **more):
    model, phi, options = RUNS[name]
    return ro.unravel(
        model.eq, model.state, model.ts[:3], phi, model.observables, ntraj, checkpoint=checkpoint, **options, **more
    )


def study(folder, drives):
    return ro.sweep(atom, {"drive": drives}, folder, ntraj=1000)


if __name__ == "__main__":
    here = Path(__file__).parent
    for name in RUNS:
        ro.save(here / f"{name}.npz", sample(name, here / f"{name}.ckpt"))
    ro.save(here / "counter.npz", ro.phi.Counting(0.5))
    ro.save(here / "phases.npz", ro.phi.Diffusive(phases=[0.1, 0.2, 0.3]))
    model = ro.models.revival()
    ro.save(here / "fit.npz", ro.learn(model.eq, model.state, model.ts, steps=50, observables=model.observables))
    study(here / "study", [1, 2])
