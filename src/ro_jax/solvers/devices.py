"""Spreading trajectories over devices and hosts, and sizing the chunks that each one takes."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from .._checks import as_count
from .._tracing import real_dtype
from ..equation.master import generator
from ..phi import Neural
from .problem import Problem

AXIS = "trajectories"


def use_cpu_cores(count: int | None = None) -> int:
    """Give JAX one CPU device for each core, so that trajectories use them all.

    Call it before anything is computed with JAX. `count` defaults to the cores this process may
    use. It returns the count, and changes nothing for a GPU.
    """
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = available if count is None else as_count(count, "count", 1, 4096)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError as error:
        if jax.local_device_count("cpu") != count:
            raise RuntimeError(
                "JAX has already started. Call `ro.use_cpu_cores()` straight after importing ro_jax, "
                "before making any JAX array."
            ) from error
    return count


def on_each_device(function: Callable[..., Any], devices: int, *args: Any) -> Any:
    """`function(device_number, *args)` on the first `devices` devices, stacked along a new first axis."""
    arrays, rest = eqx.partition(args, eqx.is_array)

    def local(arrays: Any) -> Any:
        number = jax.lax.axis_index(AXIS) if devices > 1 else 0
        return jax.tree.map(lambda leaf: leaf[None], function(number, *eqx.combine(arrays, rest)))

    if devices == 1:
        return local(arrays)
    mesh = Mesh(np.array(jax.devices()[:devices]), (AXIS,))
    return jax.shard_map(local, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(AXIS), check_vma=False)(
        arrays
    )


def to_host(tree: Any, widen: bool = True) -> Any:
    """NumPy copies on every process, in double precision if `widen`."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        array = np.asarray(leaf)
        return array.astype(np.result_type(array, np.float64)) if widen and array.dtype.kind in "fc" else array

    return jax.tree.map(fetch, tree)


def anywhere(condition: bool) -> bool:
    """Whether it holds on any process. All must agree on when to stop."""
    return bool(multihost_utils.process_allgather(np.array(condition)).any()) if jax.process_count() > 1 else condition


def cache_can_deadlock() -> bool:
    """Across CPU hosts, JAX 0.12 hangs in a `psum` that one process has loaded from the persistent cache."""
    settings = jax.config.values
    cached = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return bool(cached) and jax.process_count() > 1 and jax.default_backend() == "cpu"


def numbers_a_trajectory(problem: Problem) -> int:
    """The size of the largest array that a step holds for one trajectory."""
    eq = problem.eq
    width = len(problem.phi._network.weights[0]) if isinstance(problem.phi, Neural) else 0
    if eq.dim == 2:
        return max(32, 4 * width)
    channels = jax.eval_shape(lambda t: generator(eq, t).rates, jax.ShapeDtypeStruct((), real_dtype())).shape[0]
    return max(2 * eq.dim * max(channels + 2, problem.observables.rows), 4 * width)


def default_chunk(problem: Problem) -> int:
    """On a CPU, what fits its cache. On an accelerator, what fits a share of its memory."""
    size = numbers_a_trajectory(problem) * real_dtype().itemsize
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return int(np.clip(2 ** (2**20 // size).bit_length() // 2, 8, 4096))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return int(np.clip(2 ** (memory // (64 * size)).bit_length() // 2, 1, 2**20))
