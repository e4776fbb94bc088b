"""How the files beside this one were made. They stand for users' files, so do not run it again."""

import contextlib
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import numpy as np

import ro_jax as ro

DOWN = np.eye(2, k=-1)
Z = np.diag([1.0, -1])


def sample(path, ntraj, key=3):
    eq = ro.MasterEquation([[0, 0.5], [0.5, 0]], [(DOWN, 0.5), (Z, lambda t: -0.02 * np.tanh(t))])
    return ro.unravel(eq, [1, 0], [0, 20, 40], None, [Z], ntraj, key, normalize=True, memory=25, checkpoint=path)


def count(path, ntraj):
    model = ro.models.register(2, kappa=0.0)
    problem = model.eq, model.state, [0, 0.5], ro.phi.Counting(), model.observables, ntraj
    return ro.unravel(*problem, dt=0.05, bond=2, save_jumps=8, checkpoint=path, chunk=16)


def train(path):
    model = ro.models.phase_covariant()
    phi = ro.phi.Neural(model.eq, model.ts, width=4)
    return ro.learn(model.eq, model.state, model.ts, phi, steps=40, checkpoint=path)


def outputs(cut, local):
    """What the two networks compute."""
    psi = np.arange(1, 9) * np.exp(1j * np.arange(8)) / 204**0.5
    shift = local(ro.models.register(3).eq, psi, 0.5)
    ket, weight = psi[:3] / np.linalg.norm(psi[:3]), np.arange(3)
    targets = jax.vmap(lambda key: ro.step(ro.models.qutrit().eq, cut, ket, 0.1, 0.3, key)[0])
    kets = targets(jax.random.split(jax.random.key(0), 2**16))
    return np.append(shift, (abs(kets) ** 4 @ weight).mean())


if __name__ == "__main__":
    from ro_jax.learning.search import Search

    here, rng = Path(__file__).parent, np.random.default_rng(0)
    jax.config.update("jax_enable_x64", True)
    ro.save(here / "window.npz", sample(here / "window.ckpt", 4096))
    ro.save(here / "chain.npz", count(here / "chain.ckpt", 16))
    ro.save(here / "fit.npz", train(None))
    advance = Search.advance

    def until(search, now):
        if now.done == 20:
            raise KeyboardInterrupt
        return advance(search, now)

    with mock.patch.object(Search, "advance", until), contextlib.suppress(KeyboardInterrupt):
        train(here / "learning.ckpt")
    networks = (
        ro.phi.Neural(ro.models.qutrit().eq, [0, 3], width=4, cut=True),
        ro.phi.LocalNeural(ro.models.register(3).eq, [0, 3], width=4),
    )
    networks = jax.tree.map(lambda a: a + 0.3 * rng.normal(size=a.shape) if eqx.is_array(a) else a, networks)
    ro.save(here / "cut.npz", networks[0])
    ro.save(here / "local.npz", networks[1])
    np.save(here / "values.npy", outputs(*networks))
