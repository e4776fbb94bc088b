"""Caching of the package's compiled programs in JAX's persistent cache, for a user who has not set that up."""

import contextlib
import functools
import hashlib
import os
import platform
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from .settings import WhileInUse

_OFF = ("", "0", "off", "false", "no")
_MOST_BYTES = 2**29
"""The size of the cache. A program takes 0.1 to 3 MB, so it holds hundreds, in a small part of a usual quota."""
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu\t", "isa")
"""The lines of /proc/cpuinfo that name a processor and its instructions, on x86, ARM, POWER and RISC-V."""


@functools.cache
def _processor() -> str:
    """Return a hash of the kind of processor, since code compiled for one kind may crash on another.

    Where the kind is unknown, each computer counts as a kind of its own.
    """
    lines = set()
    with contextlib.suppress(OSError):
        lines = {line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(_PROCESSOR_FIELDS)}
    words = [platform.machine(), *platform.libc_ver(), *sorted(lines or [platform.node()])]
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:12]


def private_folder() -> Path | None:
    """Return a private, writable cache folder under `RO_JAX_CACHE` or the platform's cache, or None if there is none.

    A missing home directory is not created.
    """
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
        return folder if _made_private(folder) and os.access(folder, os.W_OK) else None
    return None


def _made_private(folder: Path) -> bool:
    """Make the folder private and return whether that worked, since whoever can write to it can run code as the user.

    Windows keeps a user's folders private by itself.
    """
    if os.name == "nt":
        return True
    status = folder.stat()
    if status.st_uid != os.getuid():
        return False
    # If the folder is deleted during a compilation, JAX creates it again with the mode of the umask.
    if status.st_mode & _OTHERS_WRITE:
        shutil.rmtree(folder)
        folder.mkdir(mode=0o700)
    elif status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        folder.chmod(0o700)
    # Some file systems ignore modes.
    return not folder.stat().st_mode & _OTHERS_WRITE


@WhileInUse
def keeping_code() -> Iterator[None]:
    """Cache the programs that are compiled in this context, unless the user has configured JAX's cache.

    With several hosts nothing is cached, since a program that only some of them load from the cache can hang.
    """
    users = jax.config.values
    is_wanted = users["jax_enable_compilation_cache"] and not users["jax_compilation_cache_dir"]
    if not is_wanted or jax.process_count() > 1 or (folder := private_folder()) is None:
        yield
        return
    ours: dict[str, object] = {"jax_compilation_cache_dir": str(folder)}
    if users["jax_compilation_cache_max_size"] < 0:
        ours["jax_compilation_cache_max_size"] = _MOST_BYTES
    # By default JAX caches nothing that compiles within a second, and planning has a dozen such programs.
    if users["jax_persistent_cache_min_compile_time_secs"] == 1:
        ours["jax_persistent_cache_min_compile_time_secs"] = 0.0
    found = {name: users[name] for name in ours}
    _configure(ours)
    try:
        yield
    finally:
        _configure(found)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    # JAX reads these settings only in its first compilation after a reset.
    compilation_cache.reset_cache()
