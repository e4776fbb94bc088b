"""A user's own loops beside the solvers: a scan of the stepper, and Adam on the loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from common import best_time, header, row, run_parts, timed

import ro_jax as ro

STEPS = 100


def scans():
    """Warm, at equal step and on one device."""
    header("model", "trajectories", "`unravel`", "a scan of `Stepper`", "ratio")
    models = {"eternal": (), "qutrit": (), "kerr": (32,), "register": (6,)}
    for name, ntraj in (("eternal", 10**4), ("eternal", 10**6), ("qutrit", 10**4), ("kerr", 1000), ("register", 256)):
        model, dt = getattr(ro.models, name)(*models[name]), 0.01
        stepper = ro.Stepper(model.eq)

        @jax.jit
        def scan(key, stepper=stepper, model=model, ntraj=ntraj, dt=dt):
            batch = stepper.init(model.state, ntraj, key)
            batch, _ = jax.lax.scan(
                lambda batch, t: (stepper.step(batch, t, dt)[0], None), batch, dt * jnp.arange(STEPS)
            )
            return jax.tree.map(lambda values: batch.weights @ values, stepper.expect(batch, model.observables))

        def solver(model=model, ntraj=ntraj, dt=dt):
            with jax.default_device(jax.devices()[0]):
                return ro.unravel(model.eq, model.state, [0, STEPS * dt], None, model.observables, ntraj, dt=dt)

        ours, theirs = best_time(solver, 3), best_time(lambda scan=scan: jax.block_until_ready(scan(0)), 3)
        row(
            f"`{name}({', '.join(map(str, models[name]))})`",
            ntraj,
            f"{ours:.2g} s",
            f"{theirs:.2g} s",
            f"{theirs / ours:.1f}×",
        )


def training(updates=300):
    model = ro.models.phase_covariant(4)
    loss, optimizer = ro.Loss(model.eq, model.state, model.ts), optax.adam(1e-2)

    @eqx.filter_jit
    def update(phi, state, key):
        change, state = optimizer.update(jax.grad(loss)(phi, key), state)
        return optax.apply_updates(phi, change), state

    def trained(seed):
        phi = ro.phi.Neural(model.eq, model.ts, key=seed)
        state = optimizer.init(phi)
        for key in jax.random.split(jax.random.key(seed), updates):
            phi, state = update(phi, state, key)
        return jax.block_until_ready(phi)

    def mass(phi):
        return float(ro.unravel(model.eq, model.state, model.ts, phi, key=99).negative_mass[-1])

    header("seed", "mass of W", f"after {updates} updates", "seconds")
    for seed in (11, 12, 13):
        seconds, phi = timed(lambda seed=seed: trained(seed))
        row(seed, mass(None), mass(phi), seconds)


if __name__ == "__main__":
    run_parts(scans, training)
