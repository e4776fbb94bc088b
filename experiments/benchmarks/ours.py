"""ro_jax's side of the benchmark. Each function runs in a fresh process."""

import math
import resource
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import ro_jax as ro

jax.config.update("jax_enable_x64", True)
ro.use_cpu_cores()

PROBLEMS = {
    "eternal": (ro.models.eternal, "x"),
    "phase_covariant": (lambda: ro.models.phase_covariant(4, math.pi / 8), "x"),
    "driven_decay": (ro.models.driven_decay, "z"),
    "kerr": (ro.models.kerr, "n"),
    "chain": (lambda: ro.models.chain(10, on_sites=True), "z1"),
    "register": (lambda: ro.models.register(8), "x"),
}


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def best_time(function):
    function()
    return min(timed(function)[0] for _ in range(3))


def to_accuracy(name, error):
    phi = ro.phi.Homodyne({0: 0, 1: 0}) if name.startswith("homodyne_") else None
    build, observable = PROBLEMS[name.removeprefix("homodyne_")]
    model = build()
    problem, observables = (model.eq, model.state, model.ts), [model.observables[observable]]
    # Beyond seven sites, or three for the register, the mean no longer changes at this accuracy.
    small = {"chain": ro.models.chain(7), "register": ro.models.register(3)}.get(name, model)
    learning = 0.0
    if name in ("phase_covariant", "register"):
        learning, phi = timed(lambda: ro.learn(small.eq, small.state, small.ts).phi)
    options = {"target_stderr": error, "dt": 0.1 if name == "chain" else None}

    def sample():
        return ro.unravel(*problem, phi, observables, **options)

    cold = timed(sample)[0]
    warm, run = timed(sample)
    compilation = cold - warm

    def exact():
        return ro.solve_master(small.eq, small.state, small.ts, [small.observables[observable]]).expect[0]

    reference = exact()
    distance = (np.abs(run.expect[0] - reference) / np.hypot(run.stderr[0], run.step_error * np.abs(reference).max()))[
        5::5
    ].max()
    times = {"learning": learning, "compilation": compilation, "warm": warm, "density": timed(exact)[0]}
    return times | {"exact": reference.tolist(), "distance": distance, "variance": run.stderr.max() ** 2 * run.ntraj}


def chain_seconds():
    """Seconds a trajectory of `noisy_ising(30)`, at bond 8 and a step of 0.1."""
    model = ro.models.noisy_ising(30)

    def sample():
        with warnings.catch_warnings(action="ignore"):
            return ro.unravel(model.eq, model.state, model.ts, None, model.observables["z"], 32, dt=0.1, bond=8)

    sample()
    return timed(sample)[0] / 32


def step_cost(with_baseline):
    """Nanoseconds for one step of one trajectory of `eternal`, with 1e5 trajectories."""
    model, n = ro.models.eternal(), 100_000

    def ours(ntraj=n, steps=300):
        return ro.unravel(model.eq, model.state, [0, 3], None, model.observables, ntraj, dt=3 / steps)

    first = timed(lambda: ro.unravel(model.eq, model.state, model.ts, None, model.observables))[0]
    result = {"first": first, "ours": best_time(ours) / n / 300 * 1e9}
    if not with_baseline:
        return result

    def plain_step(psi, key, t, dt=0.01):
        L, rates = model.eq.operators(t), model.eq.rates(t)
        images, Q = L @ psi, jnp.eye(2) - jnp.outer(psi, psi.conj())
        values, vectors = jnp.linalg.eigh(Q @ (images.T * rates @ images.conj()) @ Q)
        pull = (rates * (images @ psi.conj()).conj()) @ images - jnp.einsum("a,aji,aj->i", rates, L.conj(), images) / 2
        moved, u, bounds = psi + dt * Q @ pull, jax.random.uniform(key), jnp.cumsum(jnp.abs(values)) * dt
        return jnp.where(u < bounds[-1], vectors[:, jnp.argmax(u < bounds)], moved / jnp.linalg.norm(moved))

    @jax.jit
    def baseline(psi, keys):
        def step(psi, at):
            return jax.vmap(plain_step, (0, 0, None))(psi, *at), None

        return jax.lax.scan(step, psi, (keys, 0.01 * jnp.arange(len(keys))))[0]

    kets, keys = jnp.tile(model.state + 0j, (n, 1)), jax.random.split(jax.random.key(0), (4, n))
    base = result["ours"] * n * 300 / 1e9
    return result | {
        "baseline": best_time(lambda: baseline(kets, keys)) / n / 4 * 1e9,
        "trajectories": timed(lambda: ours(ntraj=10 * n))[0] / base,
        "steps": timed(lambda: ours(steps=3000))[0] / base,
    }


def memory(name):
    """The peak resident memory of the process, in GB."""
    if name == "chain":
        model = ro.models.chain(12)
        run = ro.unravel(model.eq, model.state, [0, 3], None, model.observables, 16, dt=0.1)
    else:
        model = ro.models.eternal()
        run = ro.unravel(model.eq, model.state, [0, 0.02], None, model.observables, 1e8, dt=0.01)
    return {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "status": run.status}


def dense_rate(d=512):
    """The products that a dense run needs, a second, as a share of one large real product's rate."""
    rng = np.random.default_rng(0)
    A, L = (rng.normal(size=(2, d, d)) + 1j * rng.normal(size=(2, d, d))) / np.sqrt(2 * d)
    eq, ntraj, steps = ro.MasterEquation(A + A.conj().T, [(L, 0.1)]), 256, 20

    def run(ntraj):
        return best_time(
            lambda: ro.unravel(eq, np.eye(d)[0], [0, 1], ntraj=ntraj, dt=1 / steps, chunk=128).negative_mass
        )

    # Two half steps of H, and two evaluations of L and of L†. The difference leaves out the set-up.
    ours = 6 * 8 * d * d * 2 * ntraj * steps / (run(3 * ntraj) - run(ntraj))
    square = jnp.asarray(rng.normal(size=(2048, 2048)))
    return {"ours": ours / 1e9, "machine": 2 * 2048**3 / best_time(lambda: square @ square) / 1e9}
