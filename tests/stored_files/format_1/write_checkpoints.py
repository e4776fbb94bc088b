"""How commit 25d23db made the checkpoints beside this file. They stand for users' files, so do not run it again."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import ro_jax as ro

DOWN = np.array([[0.0, 0], [1, 0]])
TS = np.linspace(0, 1, 4)


def wave(t):
    return 0.5 + np.cos(4 * t)


def tilt(eq, psi, t):
    return 0.2 * jnp.abs(eq.rates(t)[0]) * psi


class Scheduled(eqx.Module):
    size: ro.Tabulated

    def __call__(self, eq, psi, t):
        return self.size(t) ** 2 * psi


def sample(path, ntraj, phi=None, key=3, **options):
    eq = ro.MasterEquation(None, [(DOWN, wave)])
    return ro.unravel(eq, [1, 0], TS, phi, [DOWN.T @ DOWN], ntraj, key, checkpoint=path, **options)


def train(path):
    model = ro.models.phase_covariant()
    phi = ro.phi.Neural(model.eq, model.ts, width=4)
    return ro.learn(model.eq, model.state, model.ts, phi, steps=40, checkpoint=path)


def train_table(path):
    phi = Scheduled(ro.Tabulated([-1, 0.5, 2], [1.0, 1, 1], "linear"))
    eq = ro.MasterEquation(None, [(DOWN, 1.0)])
    return ro.learn(eq, [1, 0], TS, phi, "jumps", optimizer=optax.adam(0.02), steps=40, checkpoint=path)


def interrupted(training, path, updates):
    """As if Ctrl-C had been pressed after some updates."""
    from ro_jax.learning.search import Search

    advance = Search._advance

    def until(search, now):
        if now.done == updates:
            raise KeyboardInterrupt
        return advance(search, now)

    Search._advance = until
    try:
        training(path)
    except KeyboardInterrupt:
        Search._advance = advance


if __name__ == "__main__":
    here = Path(__file__).parent
    sample(here / "single.ckpt", 4096, key=-1)
    jax.config.update("jax_enable_x64", True)
    sample(here / "sampling.ckpt", 4096)
    ro.save(here / "function.npz", sample(here / "function.ckpt", 4096, tilt))
    interrupted(train, here / "learning.ckpt", 15)
    interrupted(train_table, here / "table.ckpt", 15)
