"""Compiles sampling, a gradient and training for a described A100, on a machine that needs no GPU.

It gives each program's memory, its kernels and its waits for the host, and neither a time nor a result.
`make gpu-check` runs it in an environment of its own. Name some rows to compile only those.
"""

import collections
import contextlib
import functools
import os
import re
import sys
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import header, row
from jax.experimental import topologies

import ro_jax as ro
from ro_jax._numerics.machine.precision import computing
from ro_jax.execution import accelerator
from ro_jax.learning import training as learning
from ro_jax.learning.validation import Assessment, Validator
from ro_jax.sampling import sample
from ro_jax.solvers.derivatives.weak import WeakRates

MEMORY = 85_100_068_864
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
STEPS = 100


def compiled(function, *args):
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    sharding = jax.sharding.SingleDeviceSharding(device)
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    shapes = [jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype), sharding=sharding) for a in leaves]

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    return jax.jit(flat).lower(*shapes).compile()


class Reached(Exception):
    pass


def program_of(job, module, name):
    """What `job` would hand to the compiled function `name`."""
    with mock.patch.object(module, name, side_effect=Reached) as stand_in, computing("single"):
        try:
            job()
        except Reached:
            args = stand_in.call_args.args
    return compiled(getattr(module, name), *args)


def chunks_of(job):
    """The program in which `job` would sum its trajectories."""
    with mock.patch.object(sample.sum_chunks, "ready_for") as ready, computing("single"):
        stand_in = ready.return_value.__enter__.return_value
        stand_in.side_effect = Reached
        with contextlib.suppress(Reached):
            job()
    return compiled(sample.sum_chunks, *stand_in.call_args.args)


def tally(text):
    """How often each kind of operation runs. A loop of unknown length counts once, and as a wait."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    @functools.cache
    def within(name):
        counts = collections.Counter()
        for line in bodies[name].splitlines():
            kind = re.search(r" (fusion|custom-call|sort|while|conditional|call)\(", line)
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            if kind and kind[1] in ("fusion", "custom-call", "sort"):
                counts.update(kernels=1, solver="solver" in line.split("metadata")[0], waits="callback" in line)
            elif kind:
                counts.update(waits=kind[1] == "conditional" or (kind[1] == "while" and not trips))
                for callee in set(re.findall(r"%[\w.-]+", line.split("metadata")[0])) & bodies.keys():
                    counts.update({key: n * int(trips[1] if trips else 1) for key, n in within(callee).items()})
        return counts

    return within(re.search(r"^ENTRY (%\S+)", text, re.M)[1])


def sampling(model, ntraj=2**16, phi=None, **options):
    def job():
        ro.unravel(model.eq, model.state, [0, 1], phi, model.observables, ntraj, dt=1 / STEPS, **options)

    return chunks_of(job), STEPS


def waiting_times():
    """A save interval counts as a step."""
    model = ro.models.kerr_cavity()
    job = functools.partial(ro.unravel, model.eq, model.state, model.ts, ro.phi.Counting(), model.observables, 2**16)
    return chunks_of(job), len(model.ts)


def correlation():
    """Half of the steps come before the four branches."""
    model, A = ro.models.qutrit(), np.eye(3, k=1)
    job = functools.partial(ro.correlation, model.eq, model.state, [0, 0.5], A.T, A, t=0.5, ntraj=2**16, dt=1 / STEPS)
    return chunks_of(job), STEPS * 2.5


def gradient(d=1024):
    a = scipy.sparse.diags_array(np.sqrt(np.arange(1.0, d)), offsets=1)

    def photons(rate):
        eq = ro.MasterEquation(a.T @ a + a + a.T, [(a, rate), (a.T, 0.01)])
        return ro.unravel(eq, np.eye(1, d, 4)[0], [0, 1], None, a.T @ a, 10**4, dt=1 / STEPS, throw=False).expect[0, -1]

    # The check for a derivative that must be refused calls back to Python, which only a real device can compile.
    with mock.patch.object(eqx, "error_if", lambda value, *_: value):
        return compiled(jax.grad(photons), jnp.array(0.1)), STEPS


def plain_gradient():
    """Without the branch that only a rate too small to sample would take."""
    with mock.patch.object(WeakRates, "is_needed", lambda _: np.False_):
        return gradient()


def training(model, **options):
    with mock.patch.object(Validator, "assess", return_value=Assessment(1.0, 0.0)):
        job = functools.partial(ro.learn, model.eq, model.state, [0, 3], dt=3 / STEPS, **options)
        return program_of(job, learning, "updates"), STEPS * learning.VISIT


ROWS = {
    "qubit": ("sampling `eternal`", lambda: sampling(ro.models.eternal())),
    "qutrit": ("sampling `qutrit`", lambda: sampling(ro.models.qutrit())),
    "kerr": ("sampling `kerr(128)`", lambda: sampling(ro.models.kerr(128))),
    "homodyne": ("homodyne `kerr(32)`", lambda: sampling(ro.models.kerr(32), phi=ro.phi.Homodyne({0: 0}))),
    "waiting": ("`kerr_cavity` by waiting times", waiting_times),
    "correlation": ("a correlation of `qutrit`", correlation),
    "register": ("sampling `register(8)`", lambda: sampling(ro.models.register(8))),
    "chain": ("sampling `register(30)`, bond 4", lambda: sampling(ro.models.register(30), 2**12, bond=4)),
    "gradient": ("`jax.grad`, sparse d = 1024, 10⁴ trajectories", plain_gradient),
    "weak_rate": ("the same, by a rate too small to sample", gradient),
    "learn_qubit": ("`learn` on `phase_covariant`", lambda: training(ro.models.phase_covariant())),
    "learn_qutrit": ("`learn` on `qutrit`", lambda: training(ro.models.qutrit())),
}


def main():
    jax.config.update("jax_enable_compilation_cache", False)  # Only a real device could load the code again.
    header("program", "memory, GiB", "kernels a step", "host waits in all", "cuSOLVER calls in all")
    for name in sys.argv[1:] or ROWS:
        title, build = ROWS[name]
        with (
            mock.patch.object(jax, "default_backend", return_value="gpu"),
            mock.patch.object(accelerator, "device_memory", return_value=MEMORY * 3 // 4),
        ):
            program, steps = build()
        counts = tally(program.as_text())
        memory = program.memory_analysis().temp_size_in_bytes / 2**30
        row(title, f"{memory:.2f}", round(counts["kernels"] / steps), counts["waits"], counts["solver"])


if __name__ == "__main__":
    main()
