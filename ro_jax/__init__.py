"""Quantum-jump trajectories for master equations with negative rates, and learning the best ones."""

import importlib as _importlib
import importlib.metadata as _metadata

import lazy_loader as _lazy_loader

__version__ = _metadata.version("ro_jax")

# `__init__.pyi` lists the public names. Each is loaded on its first use.
_public, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_DOCUMENTED_PACKAGES = "analysis", "core", "io", "results"
"""The manual names some classes by their paths, such as `ro.results.run.Trajectories`."""


def __getattr__(name: str) -> object:
    return _importlib.import_module(f".{name}", __name__) if name in _DOCUMENTED_PACKAGES else _public(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
