"""How much memory there is for this process."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

_UNKNOWN = 8 * 2**30
"""Half of a laptop's, for a system that does not tell."""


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


def host_memory(root: Path = Path("/")) -> float:
    """The machine's, or the job's share of it. What is free changes by the minute, so it does not count."""
    physical = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    least = min([physical, *_job_limits(root)])
    return least if 0 < least < math.inf else _UNKNOWN


def device_memory() -> float:
    """Of one device. Those of a CPU share the host's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit or host_memory() / jax.local_device_count()
