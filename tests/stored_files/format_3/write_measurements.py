"""How the files of measurements beside this one were made. They stand for users' files, so do not run it again."""

from pathlib import Path

import jax
import numpy as np

import ro_jax as ro

DOWN = np.eye(2, k=-1)
ATOM = ro.MasterEquation(DOWN + DOWN.T, [(DOWN, 1.0)])


def homodyne(path, key=3, efficiency=0.4):
    phi = ro.phi.Homodyne({0: 0.5}, efficiency)
    options = {"dt": 0.05, "save_currents": True, "checkpoint": path}
    return ro.unravel(ATOM, [1, 0], [0, 0.5, 1], phi, [DOWN.T @ DOWN], 64, key, **options)


def correlation(ntraj=1000):
    return ro.correlation(ATOM, [1, 0], [0, 0.5, 1], DOWN.T, DOWN, t=0.5, ntraj=ntraj)


def spectrum(ntraj=1000):
    return ro.spectrum(ATOM, [1, 0], [0, 1, 2], DOWN.T, DOWN, ntraj=ntraj)


if __name__ == "__main__":
    here = Path(__file__).parent
    jax.config.update("jax_enable_x64", True)
    ro.save(here / "homodyne.npz", homodyne(here / "homodyne.ckpt"))
    ro.save(here / "heterodyne.npz", ro.phi.Heterodyne([2, 0], [0.5, 1]))
    for job in (correlation, spectrum):
        ro.save(here / f"{job.__name__}.npz", job())
