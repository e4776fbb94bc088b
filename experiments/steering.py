"""What a learned Φ does to the trajectories of `phase_covariant`, on a map of the Bloch sphere."""

from common import FIGURES, set_up

import ro_jax as ro

if __name__ == "__main__":
    set_up()
    model = ro.models.phase_covariant(kappa=4)
    fit = ro.learn(model.eq, model.state, model.ts)
    print(fit)
    axes = ro.plot.sphere_map(model.eq, model.state, [0.2, 0.8, 1.5, 2.2], fit.phi)
    axes[0, 0].figure.savefig(FIGURES / "steering.png", dpi=110)
