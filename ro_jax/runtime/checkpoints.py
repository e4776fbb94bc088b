"""Saving the state of a long computation, and resuming only the same computation from it."""

import itertools
import json
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .. import _archive
from .._checks import as_key, wide_key
from .._numerics.precision import epsilon
from .._numerics.types import AnyArray, Json, KeyWords, Scalar, Tree
from ..equation.types import KeyLike, PathLike
from ..planning.grid import Spacing
from ..results.identity import Identity, Signature, agree

INTERVAL = 5.0
_REMEDY = "Use another `checkpoint` path, or delete the file to start again."


class Computation(NamedTuple):
    """What must agree for a file to be resumed. There is an identity for each equation of a family."""

    settings: Json
    ts: AnyArray
    identities: Sequence[Identity]
    old_optimizer: np.ndarray = np.zeros(0)
    """As format 2 knows it."""


class Stored(NamedTuple):
    """A checkpoint file of any format."""

    path: PathLike
    version: int
    settings: Json
    arrays: dict[str, np.ndarray]

    @staticmethod
    def open(path: PathLike | None, kind: str) -> "Stored | None":
        if path is None or not _archive.as_path(path).exists():
            return None
        header, arrays = _archive.read(path)
        if header["kind"] != kind:
            raise ValueError(f"{path} holds a {header['kind']}, not a {kind}. {_REMEDY}")
        return Stored(path, int(header["version"]), header.get("identity", {}), arrays)

    def _array(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise self.mismatch(f"lacking {name}")
        return self.arrays[name]

    def mismatch(self, *differences: str) -> ValueError:
        return ValueError(f"{self.path} belongs to another run: it differs in {', '.join(differences)}. {_REMEDY}")

    def key(self, given: KeyLike) -> KeyWords:
        """Format 1 kept all 64 bits of an int in single precision too, and a run that began then still does."""
        wide = wide_key(given)
        return np.array(wide, np.uint32) if wide == self.settings.get("key") else as_key(given)

    def spacing(self, member: int = 0) -> Spacing:
        if self.version == 1:
            return Spacing.even(self.settings["dt"])
        return Spacing(self._array(f"changes.{member}"), self._array(f"limits.{member}"))

    def _identities(self) -> list[Identity]:
        if self.version == 1:
            count = sum(name.startswith("signature.") for name in self.arrays) // 4
            signed = ([self._array(f"signature.{4 * member + i}") for i in range(3)] for member in range(count))
            return [Identity({}, Signature(*parts)) for parts in signed]
        found = (Identity.from_arrays(self.arrays, f"{member}.") for member in itertools.count())
        return [identity for identity in itertools.takewhile(bool, found) if identity is not None]

    def check(self, computation: Computation, dt: float | None) -> None:
        """Refuse a file of another computation. Without a `dt`, any step will do."""
        identities = self._identities()
        if len(identities) != len(computation.identities):
            raise self.mismatch("the number of equations")
        ours = json.loads(json.dumps(computation.settings))
        same = computation.identities[0].same_label(ours.pop("phi"), self.settings.get("phi", ""), identities[0])
        differences = [name for name, value in ours.items() if self.settings.get(name) != value]
        differences += [] if same else ["phi"]
        differences += [] if dt in (None, self.settings.get("dt"), self.settings.get("given_dt")) else ["dt"]
        if differences:
            raise self.mismatch(*differences)
        tolerance = 1e3 * epsilon()
        if not agree(computation.ts, self._array("signature.3" if self.version == 1 else "ts"), tolerance):
            raise self.mismatch("ts")
        for identity, theirs in zip(computation.identities, identities, strict=True):
            if differences := identity.differences(theirs, tolerance):
                raise self.mismatch(*differences)
        if self.version == 2 and not agree(computation.old_optimizer, self._array("optimizer"), epsilon() ** 0.5):
            raise self.mismatch("optimizer")

    def fits(self, template: object) -> bool:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(template)]
        return shapes == [np.shape(self.arrays.get(f"state.{i}", ())) for i in range(len(shapes))]

    def state(self, template: Tree) -> Tree:
        """The saved state, in the structure of `template`."""
        if not self.fits(template):
            raise self.mismatch("shape of the saved state")
        leaves, structure = jax.tree.flatten(template)
        return jax.tree.unflatten(structure, [self.arrays[f"state.{i}"] for i in range(len(leaves))])


class Checkpoint:
    """A context that writes the latest state every few seconds, and on leaving for any reason."""

    def __init__(
        self, path: PathLike, kind: str, computation: Computation, spacings: Sequence[Spacing], notes: Json
    ) -> None:
        self.path = path
        self.kind = kind
        self.header = {"identity": computation.settings | notes | {"dt": float(spacings[0].longest)}}
        self.arrays: dict[str, Scalar] = {"ts": computation.ts}
        for member, (identity, spacing) in enumerate(zip(computation.identities, spacings, strict=True)):
            self.arrays |= Identity(identity.parts).arrays(f"{member}.")
            self.arrays |= {f"changes.{member}": spacing.changes, f"limits.{member}": spacing.limits}
        self.state: object = None
        self.written = time.monotonic()
        self.interval = 1.0

    def update(self, state: object) -> None:
        self.state = state
        if time.monotonic() - self.written > self.interval:
            self._write()

    def _write(self) -> None:
        if self.state is None or jax.process_index():
            return
        began = time.monotonic()
        state = {f"state.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(self.state))}
        self.state = None
        _archive.write(self.path, self.kind, self.header, state | self.arrays)
        self.written = time.monotonic()
        self.interval = max(INTERVAL, 20 * (self.written - began))

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *exception: object) -> None:
        self._write()
