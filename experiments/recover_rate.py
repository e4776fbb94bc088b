"""Recover κ of `phase_covariant` from noisy synthetic data, by gradient descent through trajectories."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from common import FIGURES, set_up

import ro_jax as ro

TRUE, NOISE, UPDATES = 2.5, 0.005, 200
TS = np.linspace(0, 3, 16)


def coherence(kappa, solver, **options):
    model = ro.models.phase_covariant(kappa)
    return solver(model.eq, model.state, TS, observables=model.observables["x"], **options).expect[0]


def main():
    set_up()
    data = coherence(TRUE, ro.solve_master) + NOISE * np.random.default_rng(0).normal(size=len(TS))

    @jax.jit
    @jax.grad
    def derivative(kappa, key):
        # The square of one noisy mean would also reward a small variance; the product of two does not.
        residuals = jax.vmap(lambda key: coherence(kappa, ro.unravel, ntraj=4096, dt=0.03, key=key) - data)(
            jax.random.split(key)
        )
        return jnp.sum(residuals[0] * residuals[1])

    optimizer, kappas = optax.adam(optax.cosine_decay_schedule(0.1, UPDATES, 0.05), b2=0.9), [jnp.asarray(0.5)]
    state = optimizer.init(kappas[0])
    for key in jax.random.split(jax.random.key(0), UPDATES):
        change, state = optimizer.update(derivative(kappas[-1], key), state)
        kappas.append(kappas[-1] + change)
    found = np.mean(kappas[-80:])
    best = scipy.optimize.least_squares(
        lambda k: (coherence(k[0], ro.solve_master) - data) / NOISE, [1.0], diff_step=1e-4
    )
    print(f"true κ = {TRUE}; through trajectories {found:.3f}")
    print(f"least squares with solve_master {best.x[0]:.3f} ± {1 / np.linalg.norm(best.jac):.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    left.plot(TS, data, "ko", markersize=4, label="data")
    for kappa, label in ((0.5, "first guess"), (found, "recovered")):
        left.plot(TS, coherence(kappa, ro.solve_master), label=f"{label}, κ = {kappa:.2f}")
    left.set(xlabel="time", ylabel="⟨σx⟩")
    left.legend(frameon=False)
    right.plot(kappas)
    right.axhline(TRUE, color="k", linestyle="--", linewidth=0.9)
    right.set(xlabel="update", ylabel="κ")
    figure.savefig(FIGURES / "recover_rate.png", dpi=110)


if __name__ == "__main__":
    main()
