"""How two runs are recognised as being of one problem: by what the user's inputs do to fixed states."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.types import AnyArray


class Fingerprint(NamedTuple):
    """Real numbers that stand for one input, and how far rounding may move each of them."""

    values: np.ndarray
    allowances: np.ndarray

    @staticmethod
    def of(values: ArrayLike, allowances: ArrayLike) -> "Fingerprint":
        numbers = np.asarray(values, complex)
        spread = np.broadcast_to(np.asarray(allowances, float), numbers.shape)
        return Fingerprint(numbers.flatten().view(float), spread.ravel().repeat(2))

    @staticmethod
    def joined(parts: Iterable["Fingerprint"]) -> "Fingerprint":
        return Fingerprint(*map(np.concatenate, zip(*parts, strict=True)))

    def matches(self, other: "Fingerprint") -> bool:
        if self.values.shape != other.values.shape:
            return False
        allowed = np.nan_to_num(np.maximum(self.allowances, other.allowances))
        return bool(np.isclose(self.values, other.values, 0, allowed, equal_nan=True).all())


class Signature(NamedTuple):
    """What files of formats 1 and 2 know of a problem, in their order. Format 1 has the first three parts only."""

    equation: np.ndarray
    state: np.ndarray
    observables: np.ndarray
    parameters: np.ndarray | None = None
    integrals: np.ndarray | None = None
    """The equation averaged over windows that cover the run, which no short pulse escapes."""
    later_observables: np.ndarray | None = None
    phi: np.ndarray | None = None

    @property
    def is_complete(self) -> bool:
        return self.phi is not None

    @property
    def has_built_in_phi(self) -> bool:
        return self.phi is not None and not self.phi.size

    def differences(self, other: "Signature", tolerance: float) -> list[str]:
        """The arguments that differ, beyond `tolerance` of their largest entry, as far as both know them."""
        loose = max(100 * tolerance, 1e-7)
        parts = (
            ("equation", tolerance),
            ("state", tolerance),
            ("observables", tolerance),
            ("parameters", tolerance),
            ("equation", loose),
            ("observables", loose),
            ("phi", loose),
        )
        names = [
            name
            for (name, allowed), ours, theirs in zip(parts, self, other, strict=True)
            if ours is not None and theirs is not None and not agree(ours, theirs, allowed)
        ]
        return list(dict.fromkeys(names))


class Identity(NamedTuple):
    """A fingerprint for each input, named after its argument up to the first dot. An old file has none.

    `signature` serves the comparison with such a file.
    """

    parts: dict[str, Fingerprint]
    signature: Signature | None = None

    @property
    def format(self) -> int:
        """The oldest format that holds all of it."""
        return 3 if self.parts else 2 if self.signature is not None and self.signature.is_complete else 1

    def differences(self, other: "Identity", tolerance: float) -> list[str]:
        """The arguments that differ. `tolerance` is that of signatures."""
        if not self.parts or not other.parts:
            assert self.signature is not None and other.signature is not None
            return self.signature.differences(other.signature, tolerance)
        shared = [name for name in self.parts if name in other.parts]
        names = [name.partition(".")[0] for name in shared if not self.parts[name].matches(other.parts[name])]
        return list(dict.fromkeys(names))

    def same_label(self, ours: str, theirs: str, other: "Identity") -> bool:
        """Old files know Φ by a label "name digest". Format 1's digest of a user's code cannot be made again."""
        older, newer = sorted((self, other), key=lambda identity: identity.format)
        if older.format == 3:
            return True
        built_in = newer.signature is not None and newer.signature.has_built_in_phi
        if older.format == 1 < newer.format and not built_in:
            return ours.rpartition(" ")[0] == theirs.rpartition(" ")[0]
        return ours == theirs

    def arrays(self, member: str = "") -> dict[str, np.ndarray]:
        """As a file holds it. `member` is the number of an equation of a family, and a dot."""
        named = {f"identity.{member}{name}": np.stack(part) for name, part in self.parts.items()}
        signed = enumerate(self.signature or ())
        return named | {f"signature.{member}{i}": part for i, part in signed if part is not None}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], member: str = "") -> "Identity | None":
        prefix = f"identity.{member}"
        parts = {name.removeprefix(prefix): Fingerprint(*arrays[name]) for name in arrays if name.startswith(prefix)}
        names = (f"signature.{member}{i}" for i in range(len(Signature._fields)))
        signed = [arrays[name] for name in names if name in arrays]
        return Identity(parts, Signature(*signed) if signed else None) if parts or signed else None


def agree(a: AnyArray, b: AnyArray, tolerance: float) -> bool:
    size = np.abs(a)[np.isfinite(a)].max(initial=0)
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 0, tolerance * size, equal_nan=True)
