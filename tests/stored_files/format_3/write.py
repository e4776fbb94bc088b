"""How the files beside this one were made. They stand for users' files, so do not run it again."""

from pathlib import Path

import jax
import numpy as np
import optax

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T
Z = np.diag([1.0, -1])


def qubit(path, key=3, drive=0.5):
    eq = ro.MasterEquation(drive * X, [(DOWN, 0.5), (Z, lambda t: -0.02 * np.tanh(t))])
    return ro.unravel(eq, [1, 0], [0, 20, 40], None, [Z], 4096, key, normalize=True, memory=25, checkpoint=path)


def chain(path, key=3, lowering=DOWN):
    sites = ro.Sites([2, 2])
    eq = ro.MasterEquation(sites.op(X, 0) @ sites.op(X, 1), [(sites.op(lowering, 0), 0.5)])
    problem = eq, sites.product([[1, 0]] * 2), [0, 0.5], ro.phi.Counting(), [sites.op(Z, 0)]
    return ro.unravel(*problem, 16, key, dt=0.05, bond=2, checkpoint=path)


def steady(path, key=3, drive=0.5):
    eq = ro.MasterEquation(drive * X + Z / 3, [(DOWN, 0.5), (Z, -0.05)])
    return ro.steady_state(eq, [1, 0], [X, Z], target_stderr=4e-3, key=key, dt=0.09, checkpoint=path)


def train(path, rate=0.02):
    model = ro.models.phase_covariant()
    phi = ro.phi.Neural(model.eq, model.ts, width=4)
    return ro.learn(model.eq, model.state, model.ts, phi, optimizer=optax.sgd(rate), steps=10, checkpoint=path)


if __name__ == "__main__":
    here = Path(__file__).parent
    jax.config.update("jax_enable_x64", True)
    for job in (qubit, chain, steady, train):
        ro.save(here / f"{job.__name__}.npz", job(here / f"{job.__name__}.ckpt"))
