"""Spreading trajectories over devices and hosts."""

import os
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._checks import as_count
from .._numerics.machine import platform
from .._numerics.transforms.tracing import is_traced
from .._numerics.types import AnyArray, Tree

AXIS = "trajectories"


def use_cpu_cores(count: int | None = None) -> int:
    """Give JAX one CPU device for each core, so that trajectories use them all.

    Call it before anything is computed with JAX. It changes nothing for a GPU.

    Args:
        count: the number of devices. The default is the number of cores that this process may use.

    Returns:
        The count.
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


def on_each_device(function: Callable[..., Tree], devices: int, *args: object) -> Tree:
    """Call `function(*args, device_number)` on the first `devices` devices, and stack the results."""
    arrays, rest = eqx.partition(args, eqx.is_array)

    def local(arrays: PyTree) -> Tree:
        return jax.tree.map(lambda leaf: leaf[None], function(*eqx.combine(arrays, rest), jax.lax.axis_index(AXIS)))

    mesh = Mesh(np.array(platform.devices()[:devices]), (AXIS,))
    sharded = jax.shard_map(local, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(AXIS), check_vma=False)
    return sharded(arrays)


def to_host(tree: Tree, *, widen: bool = True) -> Tree:
    """Return NumPy copies on every process, in double precision if `widen`. A traced tree is unchanged."""

    def fetch(leaf: AnyArray) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        array = np.asarray(leaf)
        return array.astype(np.result_type(array, np.float64)) if widen and array.dtype.kind in "fc" else array

    return tree if is_traced(tree) else jax.tree.map(fetch, tree)


def anywhere(condition: bool) -> bool:
    """Return whether the condition holds on any process, since all processes must agree on when to stop."""
    return bool(multihost_utils.process_allgather(np.array(condition)).any()) if jax.process_count() > 1 else condition
