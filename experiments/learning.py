"""The validated negative-rate mass that `learn` reaches with its defaults. Name some rows to run only those."""

import math
import sys
import time

from common import header, row, set_up

import ro_jax as ro
from ro_jax import models

CASES = {
    "kappa7": (lambda: models.phase_covariant(7, math.pi / 4), None, 3),
    "haar": (models.phase_covariant, ro.haar(2), 3),
    "qutrit": (models.qutrit, None, 3),
    "coupled_pair": (models.coupled_pair, None, 5),
    "redfield_pair": (models.redfield_pair, None, 3),
    "chain4": (lambda: models.chain(4), None, 1),
    "chain6": (lambda: models.chain(6), None, 1),
}


def main():
    set_up()
    header("problem", "orthogonal Φ, by seed", "learned, by seed", "largest standard error", "longest time")
    for name in sys.argv[1:] or CASES:
        build, state, seeds = CASES[name]
        model, fits, times = build(), [], []
        for seed in range(seeds):
            began = time.perf_counter()
            fits.append(ro.learn(model.eq, state or model.state, model.ts, key=seed))
            times.append(time.perf_counter() - began)
        before, after = ", ".join(f"{fit.before:.3g}" for fit in fits), ", ".join(f"{fit.after:.2g}" for fit in fits)
        row(name, before, after, f"{max(fit.after_stderr for fit in fits):.1g}", f"{max(times):.0f} s")


if __name__ == "__main__":
    main()
