"""How much memory there is for this process."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from .platform import devices

_SMALL_CARD = 8 * 2**30
"""The memory assumed for an accelerator that reports none, as with XLA_PYTHON_CLIENT_ALLOCATOR=platform."""
_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
"""The variables in which Open MPI, MPICH and Slurm count the processes on a node. Slurm's reads like "4(x2),3"."""


@functools.cache
def _job_limit(root: Path) -> float:
    return min(_job_limits(root), default=math.inf)


def _job_limits(root: Path) -> Iterator[float]:
    """Yield the memory limits of the process's control groups and of their ancestors, for cgroups v1 and v2."""
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):
                # A group without a limit has no such file, or one that says "max".
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / folder / level / name).read_text())


def _given(variable: str) -> float | None:
    """Return the bytes that an environment variable gives in GiB, or None if it is not set."""
    if (text := os.environ.get(variable)) is None:
        return None
    with contextlib.suppress(ValueError):
        if 0 < (gibibytes := float(text)) < math.inf:
            return gibibytes * 2**30
    raise ValueError(f"{variable} must be a number of GiB, such as 16, got {text!r}")


def _ranks() -> int:
    """Return the number of processes that share this node."""
    text = next(filter(None, map(os.environ.get, _RANKS)), "1")
    return max(map(int, re.findall(r"(?<![x\d])\d+", text)), default=1)


def _address_space() -> float:
    """Return the bytes left under `ulimit -v`. JAX reserves a gigabyte or more before any array is created."""
    process: Any = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if psutil.LINUX else -1
    return math.inf if limit < 0 else max(limit - process.memory_info().vms, 1)


def host_memory(root: Path = Path("/")) -> float:
    """Return this process's share, in bytes, of the memory of the machine or of the job.

    The amount that is free is not used, because it changes by the minute.
    """
    shared = min(psutil.virtual_memory().total, _job_limit(root))
    return _given("RO_JAX_MEMORY") or min(shared / _ranks(), _address_space())


def device_memory() -> float:
    """Return the memory of one device in bytes. CPU devices share the memory of the host."""
    local = [device for device in devices() if device.process_index == jax.process_index()]
    if local[0].platform == "cpu":
        return host_memory() / len(local)
    return _given("RO_JAX_DEVICE_MEMORY") or (local[0].memory_stats() or {}).get("bytes_limit") or _SMALL_CARD
