"""Turns JAX's persistent cache on, in a private folder of bounded size, for a user who has not set it up."""

import contextlib
import functools
import hashlib
import os
import platform
import stat
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_OFF = ("", "0", "off", "false", "no")
_MOST_BYTES = 2**29
"""A program takes from 0.1 to 3 MB, so this is hundreds of them, and a small part of a usual quota."""
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu\t", "isa")
"""The lines of /proc/cpuinfo that name a processor and its instructions, on x86, ARM, POWER and RISC-V."""
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def _processor() -> str:
    """Code for one kind of processor may crash on another. Where the kind is unknown, each computer counts as one."""
    lines = set()
    with contextlib.suppress(OSError):
        lines = {line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(_PROCESSOR_FIELDS)}
    words = [platform.machine(), *platform.libc_ver(), *sorted(lines or [platform.node()])]
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:12]


def private_folder() -> Path | None:
    """Under `RO_JAX_CACHE`, or the platform's folder. A home that is missing is not made."""
    if (chosen := os.environ.get("RO_JAX_CACHE")) is None:
        root, home = platformdirs.user_cache_path("ro_jax", appauthor=False), os.path.expanduser("~")
        if not root.is_absolute() or (root.is_relative_to(home) and not os.path.isdir(home)):
            return None
    elif chosen.strip().lower() in _OFF:
        return None
    else:
        root = Path(chosen).expanduser()
    with contextlib.suppress(OSError):
        (folder := root / f"compiled-{_processor()}").mkdir(mode=0o700, parents=True, exist_ok=True)
        # Whoever can write here can run code as the user. Windows keeps a user's folders private by itself.
        status = folder.stat()
        is_ours = os.name == "nt" or (
            status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        )
        return folder if is_ours and os.access(folder, os.W_OK) else None
    return None


@functools.cache
def _turned_on() -> bool:
    """On several hosts, a program that only some of them load can hang; see `cache_can_deadlock`."""
    settings = jax.config.values
    is_wanted = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    if not is_wanted or jax.process_count() > 1 or (folder := private_folder()) is None:
        return False
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if settings["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    # JAX looks at its settings in the first compilation alone.
    compilation_cache.reset_cache()
    return True


@contextlib.contextmanager
def keeping_code() -> Iterator[None]:
    """JAX by default keeps nothing that compiles within a second, and planning has a dozen such programs."""
    lowers = _turned_on() and jax.config.values[_THRESHOLD] == 1
    if lowers:
        jax.config.update(_THRESHOLD, 0.0)
    try:
        yield
    finally:
        if lowers:
            jax.config.update(_THRESHOLD, 1.0)
