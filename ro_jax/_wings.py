"""Lazy imports from the wings, which are the packages that build on the core: sites, baths and the others.

The core does not import them. Where a keyword such as `bond` calls for one, it takes the name from here.

`_wings.pyi` is the table: it has one import for each name, and a name's module is loaded on its first use.
`lazy_loader` cannot read that table for us, since it would store the names in the public namespace of `ro_jax`.
"""

import ast
import importlib
from pathlib import Path
from typing import Any

_TABLE = ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
_MODULES = {name.name: line.module for line in _TABLE.body if isinstance(line, ast.ImportFrom) for name in line.names}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __package__), name)
