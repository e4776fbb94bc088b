"""How the files beside this one were made. They stand for users' files, so do not run it again."""

from pathlib import Path

import numpy as np
import optax

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T
ATOM = ro.MasterEquation(X, [(DOWN, 1.0)])
RUNS = {
    "window": (ro.models.phase_covariant(), None, {"normalize": True, "save_rho": True, "memory": 2.5}),
    "reverse": (ro.models.driven_pauli(), ro.phi.FixedBasis(), {"negative_rates": "reverse"}),
}


def sample(name, ntraj=4000, **more):
    model, phi, options = RUNS[name]
    return ro.unravel(model.eq, model.state, [0, 1, 2], phi, [DOWN, X], ntraj, dt=0.02, **options, **more)


def steady(path, key=3):
    return ro.steady_state(ATOM, [1, 0], DOWN.T @ DOWN, key=key, dt=0.05, checkpoint=path)


def train(path):
    model = ro.models.phase_covariant(kappa=4)
    return ro.learn(model.eq, model.state, model.ts, optimizer=optax.adam(0.01), steps=20, checkpoint=path)


if __name__ == "__main__":
    from unittest import mock

    from ro_jax.learning.training import Trainer

    here = Path(__file__).parent
    ro.save(here / "window.npz", sample("window", checkpoint=here / "window.ckpt"))
    ro.save(here / "reverse.npz", sample("reverse"))
    ro.save(here / "steady.npz", steady(here / "steady.ckpt"))
    # This training stops halfway, as if it had been killed.
    with mock.patch.object(Trainer, "_is_finished", lambda trainer, now: now.updates == 10):
        train(here / "training.ckpt")
