"""The folder in which compiled code is kept between processes. Trouble with it costs a compilation, and no more.

JAX's own folder needs a lock to stay within a size, and never replaces a file that a full disk or a kill has cut short.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
from pathlib import Path
from typing import NamedTuple

import platformdirs

VARIABLE = "RO_JAX_CACHE"
_OFF = ("", "0", "off", "false", "no")
MOST_BYTES = 2**29
"""A program takes from 0.1 to 3 MB, so this is hundreds of them, and a small part of a usual quota."""
_SUFFIX = ".ro_jax"
"""No file without it is ever removed."""
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu\t", "isa")
"""The lines of /proc/cpuinfo that name a processor and its instructions, on x86, ARM, POWER and RISC-V."""


@functools.cache
def processor() -> str:
    """Code for one kind of processor may crash on another. Where the kind is unknown, each computer counts as one."""
    lines = set()
    with contextlib.suppress(OSError):
        lines = {line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(_PROCESSOR_FIELDS)}
    return "\n".join([platform.machine(), *platform.libc_ver(), *sorted(lines or [platform.node()])])


def chosen_path() -> Path | None:
    """The variable's, or the platform's. A home that is missing is not made."""
    if (chosen := os.environ.get(VARIABLE)) is not None:
        return None if chosen.strip().lower() in _OFF else Path(os.path.expanduser(chosen)) / "compiled"
    path = platformdirs.user_cache_path("ro_jax", appauthor=False) / "compiled"
    home = os.path.expanduser("~")
    return path if path.is_absolute() and (os.path.isdir(home) or not path.is_relative_to(home)) else None


class Folder(NamedTuple):
    """Each entry is a file that begins with its checksum. Those that were used longest ago make room for new ones."""

    path: Path
    most_bytes: int = MOST_BYTES

    def read(self, key: str) -> bytes | None:
        file = self._file(key)
        try:
            content = file.read_bytes() if self._is_private() else b""
        except OSError:
            return None
        length = hashlib.sha256().digest_size
        if content[:length] != _checksum(file, content[length:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(file)
        return content[length:]

    def write(self, key: str, value: bytes) -> None:
        """Under another name first, so that a reader finds a whole entry or none."""
        file = self._file(key)
        with contextlib.suppress(OSError):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self._is_private() or len(value) > self.most_bytes / 2:
                return
            handle, unfinished = tempfile.mkstemp(_SUFFIX, dir=self.path)
            try:
                with open(handle, "wb") as stream:
                    stream.write(_checksum(file, value) + value)
                os.replace(unfinished, file)
            finally:
                Path(unfinished).unlink(missing_ok=True)
            self._make_room()

    def _file(self, key: str) -> Path:
        return self.path / (hashlib.sha256((processor() + key).encode()).hexdigest() + _SUFFIX)

    def _is_private(self) -> bool:
        """Whoever can write here can run code as the user. Windows keeps a user's folders private by itself."""
        status = self.path.stat()
        shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not shared)

    def _make_room(self) -> None:
        entries = []
        for file in self.path.glob("*" + _SUFFIX):
            # Another process may have removed it.
            with contextlib.suppress(OSError):
                status = file.stat()
                entries.append((status.st_mtime, status.st_size, file))
        size = 0
        for _, own_size, file in sorted(entries, reverse=True):
            size += own_size
            if size > self.most_bytes:
                file.unlink(missing_ok=True)


def _checksum(file: Path, value: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + value).digest()
