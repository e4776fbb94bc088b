"""How the files named below were made, in format 2. They stand for users' files, so do not run it again."""

import contextlib
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T
TS = np.linspace(0, 1, 4)


def tilt(eq, psi, t):
    return 0.3 * jnp.roll(psi, 1)


def driven(path, ntraj, key=3, rate=1.0, phi=None):
    eq = ro.MasterEquation([(X, np.cos)], [(DOWN, rate)])
    return ro.unravel(eq, [1, 0], TS, phi, [DOWN.T @ DOWN], ntraj, key, dt=0.02, checkpoint=path)


def pair(path, ntraj, key=3, rate=1.0):
    sites = ro.Sites([2, 2])
    eq = ro.MasterEquation(sites.op(X, 0) @ sites.op(X, 1), [(sites.op(DOWN, 0), rate), (sites.op(DOWN.T, 1), 0.3)])
    start = sites.product([[1, 0], [0, 1]])
    return ro.unravel(eq, start, TS, None, [sites.op(DOWN.T @ DOWN, 0)], ntraj, key, dt=0.05, checkpoint=path)


def late_jumps(path):
    return path.direct_jumps[-1] - path.direct_jumps[1]


def train(path, rate=0.02):
    eq = ro.MasterEquation(X, [(DOWN, 1.0)])
    return ro.learn(eq, [1, 0], TS, ro.phi.Linear(X), late_jumps, None, optax.adam(rate), 20, checkpoint=path)


def interrupted(path):
    """`train`, with Ctrl-C after ten updates."""
    from ro_jax.learning.search import Search

    advance = Search.advance

    def until(search, now):
        if now.done == 10:
            raise KeyboardInterrupt
        return advance(search, now)

    with mock.patch.object(Search, "advance", until), contextlib.suppress(KeyboardInterrupt):
        train(path)


def write(here):
    jax.config.update("jax_enable_x64", True)
    ro.save(here / "driven.npz", driven(here / "driven.ckpt", 4096))
    ro.save(here / "tilted.npz", driven(here / "tilted.ckpt", 4096, phi=tilt))
    ro.save(here / "pair.npz", pair(here / "pair.ckpt", 64))
    interrupted(here / "objective.ckpt")


if __name__ == "__main__":
    write(Path(__file__).parent)
