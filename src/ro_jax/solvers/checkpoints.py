"""Saving the state of a long computation, and resuming only the same computation from it."""

import json
import time
from typing import Any

import jax
import numpy as np

from .. import _archive
from .._tracing import epsilon

INTERVAL = 5.0


def same_signature(a: Any, b: Any, tolerance: float) -> bool:
    """Part by part, to within rounding of the largest entry."""
    pairs = list(zip(a, b, strict=False))
    return len(a) == len(b) and all(
        np.shape(x) == np.shape(y) and np.allclose(x, y, 0, tolerance * np.abs(x).max(initial=0), equal_nan=True)
        for x, y in pairs
    )


class Checkpoint:
    """A context that writes the latest state every few seconds, and on leaving for any reason.

    `identity` holds the settings that must be equal for a file to be resumed, and `signature` the
    numbers that must agree to rounding. With `path=None` it does nothing.
    """

    def __init__(self, path: Any, kind: str, identity: dict[str, Any], signature: Any) -> None:
        self.path, self.kind, self.signature = path, kind, list(signature)
        self.identity = json.loads(json.dumps(identity))
        self.state, self.written, self.interval = None, time.monotonic(), 1.0

    def restore(self, template: Any) -> Any:
        """The saved state in the structure of `template`, or None if there is no file."""
        if self.path is None or not _archive.as_path(self.path).exists():
            return None
        header, arrays = _archive.read(self.path)
        remedy = "Use another `checkpoint` path, or delete the file to start again."
        if header["kind"] != self.kind:
            raise ValueError(f"{self.path} holds a {header['kind']}, not a {self.kind}. {remedy}")
        saved = header.get("identity", {})
        differences = [name for name, value in self.identity.items() if saved.get(name) != value]
        signature = [arrays.get(f"signature.{i}", np.zeros(0)) for i in range(len(self.signature))]
        if not differences and not same_signature(self.signature, signature, 1e3 * epsilon()):
            differences = ["equation, state, times or observables"]
        leaves, structure = jax.tree.flatten(template)
        state = [arrays.get(f"state.{i}") for i in range(len(leaves))]
        if not differences and any(b is None or np.shape(a) != b.shape for a, b in zip(leaves, state, strict=True)):
            differences = ["shape of the saved state"]
        if differences:
            raise ValueError(f"{self.path} belongs to another run: it differs in {', '.join(differences)}. {remedy}")
        return jax.tree.unflatten(structure, state)

    def update(self, state: Any) -> None:
        self.state = state
        if time.monotonic() - self.written > self.interval:
            self._write()

    def _write(self) -> None:
        if self.path is None or self.state is None or jax.process_index():
            return
        began = time.monotonic()
        arrays = {f"state.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(self.state))}
        arrays |= {f"signature.{i}": part for i, part in enumerate(self.signature)}
        self.state = None
        _archive.write(self.path, self.kind, {"identity": self.identity}, arrays)
        self.written = time.monotonic()
        self.interval = max(INTERVAL, 20 * (self.written - began))

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._write()
