"""Derivatives through trajectories against `solve_master`, and the two estimators against each other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import header, row, set_up

import ro_jax as ro

X, Y, Z = ro.models.eternal().observables.values()
DOWN = (X - 1j * Y) / 2
KEYS = 192
ESTIMATORS = ("score", "straight_through")


def statistics(derivative, point, keys=24):
    samples = np.array([derivative(point, key) for key in range(keys)])
    return samples.mean(0), samples.std(0, ddof=1) / keys**0.5, samples.var(0, ddof=1)


def decay(p, solver):
    return solver(ro.MasterEquation(None, [(DOWN, p[0])]), [1, 0], [0, 1], observables=np.diag([1, 0])).expect[0, -1]


def driven(p, solver, **options):
    eq = ro.MasterEquation(p[0] * X, [(DOWN, 1.0), (Z, lambda t: p[1] * jnp.cos(3 * t))])
    return solver(eq, jnp.array([jnp.cos(p[2]), jnp.sin(p[2])]), [0, 1], observables=Y + Z, **options).expect[0, -1]


def mean_table():
    def sampler(key):
        return lambda *args, **options: ro.unravel(*args, **options, ntraj=16384, key=key, dt=0.02)

    header("derivative", "`solve_master`", "trajectories")
    mean, error, _ = statistics(jax.jit(jax.grad(lambda p, key: decay(p, sampler(key)))), jnp.ones(1))
    row("decay: population at t = 1, by γ", f"{-np.exp(-1):.4f}", f"{mean[0]:.4f} ± {error[0]:.4f}")
    point = jnp.array([0.8, 0.4, 0.5, 0.3])
    exact = jax.grad(driven)(point, ro.solve_master)
    derivative = jax.grad(lambda p, key: driven(p, sampler(key), phi=ro.phi.Linear(p[3] * (DOWN.T + 0.5j * Z))))
    mean, error, _ = statistics(jax.jit(derivative), point)
    for i, name in enumerate(("the drive", "the signed rate", "the initial angle", "a parameter of Φ")):
        row(f"driven qubit: ⟨σy + σz⟩, by {name}", f"{exact[i]:.4f}", f"{mean[i]:.4f} ± {error[i]:.4f}")


def estimator_table():
    """The derivative of the mass by the x and z biases of a network's last layer, whose weights are zero.

    The biases are away from zero, so that the jumps, and not the path alone, depend on them.
    """
    model, ntraj, point = ro.models.phase_covariant(4, np.pi / 8), 4096, np.array([0.3, -0.6])
    problem = model.eq, model.state, [0, 3]
    network = ro.phi.Neural(model.eq, model.ts, width=2, depth=1)

    def mass(p, key, **options):
        phi = eqx.tree_at(lambda phi: jax.tree.leaves(phi)[-1], network, jnp.array([p[0], 0, p[1]]))
        return ro.unravel(*problem, phi, key=key, dt=0.025, **options).negative_mass[-1]

    def difference(p, key):
        return [(mass(p + h, key, ntraj=32768) - mass(p - h, key, ntraj=32768)) / 0.04 for h in 0.02 * np.eye(2)]

    def over_window(derivative):
        """A difference is the mean of the derivative over its window, within which this one varies by 2%."""
        return lambda p, key: [derivative(p + 0.04 * ((key + 0.5) / KEYS - 0.5) * np.eye(2)[i], key)[i] for i in (0, 1)]

    def listed(means, errors):
        return ", ".join(f"{mean:.3f} ± {error:.3f}" for mean, error in zip(means, errors, strict=True))

    reference, reference_error, _ = statistics(difference, point, 48)
    print(f"\nfinite differences: {listed(reference, reference_error)}\n")
    header("estimator", "bias", "variance of one trajectory")
    for name in ESTIMATORS:
        derivative = jax.jit(jax.grad(lambda p, key, name=name: mass(p, key, ntraj=ntraj, gradient=name, throw=False)))
        mean, error, variance = statistics(over_window(derivative), point, KEYS)
        row(
            f"`{name}`",
            listed(mean - reference, np.hypot(error, reference_error)),
            ", ".join(f"{v * ntraj:.2g}" for v in variance),
        )


if __name__ == "__main__":
    set_up()
    mean_table()
    estimator_table()
