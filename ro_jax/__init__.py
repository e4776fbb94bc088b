"""Quantum-jump trajectories for master equations with negative rates, and learning the best ones."""

import importlib as _importlib
import importlib.metadata as _metadata

import lazy_loader as _lazy_loader

__version__ = _metadata.version("ro_jax")

# `__init__.pyi` lists the public names. Each is loaded on its first use.
__getattr__, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_DOCUMENTED_MODULES = {
    "analysis": ["compare", "decompositions"],
    "core": ["stepper"],
    "io": ["study"],
    "results": ["labelled", "run"],
}
"""The manual names classes by these paths, such as `ro.results.run.Trajectories`, so they load on first use too."""

for _name, _modules in _DOCUMENTED_MODULES.items():
    _package = _importlib.import_module(f".{_name}", __name__)
    vars(_package)["__getattr__"] = _lazy_loader.attach(_package.__name__, _modules)[0]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
