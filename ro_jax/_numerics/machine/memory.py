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
"""For an accelerator that does not tell its memory, as with XLA_PYTHON_CLIENT_ALLOCATOR=platform."""
_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
"""Where Open MPI, MPICH and Slurm say how many processes share a node. Slurm's reads like "4(x2),3"."""


@functools.cache
def _job_limit(root: Path) -> float:
    return min(_job_limits(root), default=math.inf)


def _job_limits(root: Path) -> Iterator[float]:
    """Those of the process's control groups and of all above them, in either version of Linux's layout."""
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
    if (text := os.environ.get(variable)) is None:
        return None
    with contextlib.suppress(ValueError):
        if 0 < (gibibytes := float(text)) < math.inf:
            return gibibytes * 2**30
    raise ValueError(f"{variable} must be a number of GiB, such as 16, got {text!r}")


def _ranks() -> int:
    text = next(filter(None, map(os.environ.get, _RANKS)), "1")
    return max(map(int, re.findall(r"(?<![x\d])\d+", text)), default=1)


def _address_space() -> float:
    """What `ulimit -v` leaves. JAX has reserved a gigabyte or more of it before any array is made."""
    process: Any = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if psutil.LINUX else -1
    return math.inf if limit < 0 else max(limit - process.memory_info().vms, 1)


def host_memory(root: Path = Path("/")) -> float:
    """This process's share of the machine's or the job's. What is free changes by the minute, and does not count."""
    shared = min(psutil.virtual_memory().total, _job_limit(root))
    return _given("RO_JAX_MEMORY") or min(shared / _ranks(), _address_space())


def device_memory() -> float:
    """Of one device. Those of a CPU share the host's."""
    local = [device for device in devices() if device.process_index == jax.process_index()]
    if local[0].platform == "cpu":
        return host_memory() / len(local)
    return _given("RO_JAX_DEVICE_MEMORY") or (local[0].memory_stats() or {}).get("bytes_limit") or _SMALL_CARD
