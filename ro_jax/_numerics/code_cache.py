"""Turns JAX's persistent cache on, with a folder of the package's, for a user who has not set it up.

JAX makes the keys from the programs themselves, so none goes stale. It has no public way to take another store, so
this uses its internals, and does nothing if they have changed. `tests/versions.py` would show that.
"""

import contextlib
from typing import Any

import jax

from .code_folder import MOST_BYTES, Folder, chosen_path

_JAX_THRESHOLD = 1.0
"""The seconds of compilation below which JAX by default keeps nothing. Planning has a dozen such programs."""


def _internal(name: str) -> Any:
    return getattr(getattr(jax, "_src", None), name, None)


def _folder() -> Folder | None:
    """On several hosts, a program that only some of them load can hang; see `cache_can_deadlock`."""
    settings = jax.config.values
    path = chosen_path()
    if path is None or not settings["jax_enable_compilation_cache"] or jax.process_count() > 1:
        return None
    limit = settings["jax_compilation_cache_max_size"]
    return Folder(path, MOST_BYTES if limit < 0 else limit)


class _Store:
    """What JAX asks for an entry. It reads the settings each time, and steps aside once the user names a folder."""

    _path = "the folder of ro_jax"

    def get(self, key: str) -> bytes | None:
        if jax.config.values["jax_compilation_cache_dir"]:
            _internal("compilation_cache").reset_cache()
            return None
        return (folder := _folder()) and folder.read(key)

    def put(self, key: str, value: bytes) -> None:
        if (folder := _folder()) is not None:
            folder.write(key, value)


def keeping_code() -> contextlib.AbstractContextManager[object]:
    """From now on, long compilations are kept. Within the context, short ones are too."""
    settings = jax.config.values
    cache = _internal("compilation_cache")
    if getattr(cache, "_cache", False) is None and not settings["jax_compilation_cache_dir"] and _folder():
        cache._cache = _Store()
    threshold: Any = getattr(_internal("config"), "persistent_cache_min_compile_time_secs", None)
    is_ours = isinstance(getattr(cache, "_cache", None), _Store)
    if is_ours and threshold is not None and threshold.value == _JAX_THRESHOLD:
        return threshold(0.0)
    return contextlib.nullcontext()
