"""How the files beside this one were made. They stand for users' files, so do not run it again."""

from pathlib import Path

import numpy as np

import ro_jax as ro

DOWN = np.eye(2, k=-1)
X = DOWN + DOWN.T
ATOM = ro.MasterEquation(X, [(DOWN, 1.0)])


def steady(path, key=3, ntraj=10**6):
    return ro.steady_state(
        ATOM, [1, 0], 1e-6 * DOWN.T @ DOWN, target_stderr=1e-8, key=key, dt=0.05, ntraj=ntraj, checkpoint=path
    )


def correlation():
    sites = ro.Sites([2, 2])
    eq, flip = ro.MasterEquation(None, [(sites.op(DOWN, 0), 1.0)]), sites.op(X, 0) + sites.op(X, 1) / 2
    return ro.correlation(eq, sites.product([[1, 0]] * 2), [0, 0.1], flip, flip, ntraj=16, bond=1)


if __name__ == "__main__":
    here = Path(__file__).parent
    ro.save(here / "steady.npz", steady(here / "steady.ckpt"))
    ro.save(here / "exact.npz", steady(None, ntraj=np.inf))
    ro.save(here / "correlation.npz", correlation())
