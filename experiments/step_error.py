"""How `run.step_error` compares with the real bias, at a step coarse enough to measure it."""

import warnings

import numpy as np
from common import header, row, set_up

import ro_jax as ro


def main():
    set_up()
    warnings.simplefilter("ignore", ro.AccuracyWarning)
    header("model", "default step", "step used", "largest bias", "its standard error", "`step_error`")
    for name in ("eternal", "phase_covariant", "driven_pauli", "jaynes_cummings", "driven_decay", "noisy_ising"):
        model = getattr(ro.models, name)()
        problem, observables = (model.eq, model.state, [0, 1, 2, 3]), list(model.observables.values())
        default = float(ro.unravel(*problem, observables=observables).dt)
        run = ro.unravel(*problem, observables=observables, ntraj=2e6 if model.eq.dim == 2 else 2e5, dt=6 * default)
        bias = np.abs(run.expect - ro.solve_master(*problem, observables).expect)
        row(
            f"`{name}`",
            default,
            6 * default,
            f"{bias.max():.1e}",
            f"{run.stderr.flat[bias.argmax()]:.0e}",
            f"{run.step_error:.1e}",
        )


if __name__ == "__main__":
    main()
