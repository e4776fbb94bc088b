"""ro_jax's side of `registers.py`. Each function runs in a fresh process."""

import resource
import sys
import time
import warnings

import jax


def _timed(function, *arguments):
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def sampled(name, n, ntraj):
    import ro_jax as ro

    jax.config.update("jax_enable_x64", True)
    ro.use_cpu_cores()
    models = {"xxz": ro.models.xxz, "rydberg": lambda n: ro.models.rydberg()}
    model = models[name](n) if name in models else ro.models.crosstalk(n, pulses=name == "pulses")
    found = {}
    for label, phi in (("Counting", ro.phi.Counting()), ("default", None)):

        def sample(phi=phi):
            return ro.unravel(model.eq, model.state, model.ts, phi, [*model.observables.values()], ntraj)

        first = _timed(sample)[0]
        warm, run = _timed(sample)
        variance = run.stderr[0] ** 2 * ntraj
        found[label] = {"first": first, "warm": warm, "count": ntraj}
        found[label] |= {"mean": run.expect[0].tolist(), "variance": variance.tolist()}
    return found


def _a_step(model, dt, steps):
    import ro_jax as ro

    def run(steps):
        with warnings.catch_warnings(action="ignore"):
            return _timed(ro.unravel, model.eq, model.state, [0, dt * steps], None, None, 1, 0, dt)[0]

    run(1)
    return (run(1 + steps) - run(1)) / steps


def step_seconds(n, release):
    sys.path[:0] = [release] if release else []
    import ro_jax as ro

    jax.config.update("jax_enable_x64", True)
    seconds = _a_step(ro.models.register(n), 0.02, 20 if n <= 20 else 1)
    return {"seconds": seconds, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def bare_gates(n, steps):
    """Of the splitting of second order, without the noise."""
    import numpy as np

    import ro_jax as ro
    from ro_jax._numerics.arrays.reim import ReIm
    from ro_jax.equation.master import generator
    from ro_jax.execution.cpu import Cpu
    from ro_jax.kernel.propagator import half_step_matrix
    from ro_jax.sites.by_site import site_generator
    from ro_jax.sites.kernel.circuit import Circuit, layers_of
    from ro_jax.sites.operators.arranged import Arranged

    model = ro.models.xxz(n)

    @jax.jit
    def evolved(psi, h):
        H = site_generator(generator(model.eq, 0.0)).hamiltonian
        circuit = Circuit(H, layers_of(H), 2, h, lambda blocks: half_step_matrix(blocks, h, Cpu()))

        def step(_, psi):
            return circuit.half(circuit.half(Arranged.of(psi, H.dims), second=False), second=True).kets()

        return jax.lax.fori_loop(0, steps, step, psi)

    start = ReIm.of(np.asarray(model.state.to_ket())[:, None])
    return min(_timed(lambda: jax.block_until_ready(evolved(start, 0.01)))[0] for _ in range(3)) / steps
