"""The `ro-jax` command. It is a thin layer: everything it does can be done from Python."""

from .main import main

__all__ = ["main"]
