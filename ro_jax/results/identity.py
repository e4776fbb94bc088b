"""The test of whether two runs solve the same problem, by what the user's inputs do to fixed states."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.machine.precision import SINGLE_EPSILON
from .._numerics.types import AnyArray

UNKNOWN, VOUCHED = "unknown", "vouched"
"""An identity whose only part is `UNKNOWN` matches no problem. With `VOUCHED`, the user has said that it matches."""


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


class Identity(NamedTuple):
    """A fingerprint for each input, named after its argument up to the first dot."""

    parts: dict[str, Fingerprint]

    def check_known(self, name: object) -> None:
        if UNKNOWN in self.parts:
            raise ValueError(
                f"{name} is from a file that is too old to show what problem it is of. If it is of this "
                "one, say so once with `ro.migrate(path)` or `ro-jax migrate FILE`."
            )

    def differences(self, other: "Identity") -> list[str]:
        """Return the names of the arguments that differ, or none if the user has vouched for either identity."""
        if VOUCHED in self.parts | other.parts:
            return []
        shared = [name for name in self.parts if name in other.parts]
        names = [name for name in shared if not self.parts[name].matches(other.parts[name])] if shared else ["equation"]
        return list(dict.fromkeys(name.partition(".")[0] for name in names))

    def arrays(self, member: str = "", prefix: str = "identity.") -> dict[str, np.ndarray]:
        """Return the named arrays that a file stores. In a family, `member` is the equation's number and a dot."""
        return {f"{prefix}{member}{name}": np.stack(part) for name, part in self.parts.items()}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], member: str = "", prefix: str = "identity.") -> "Identity | None":
        prefix += member
        parts = {name.removeprefix(prefix): Fingerprint(*arrays[name]) for name in arrays if name.startswith(prefix)}
        return Identity(parts) if parts else None


def same_times(a: AnyArray, b: AnyArray) -> bool:
    """Return whether two lists of times agree.

    Each time must match to single precision, in which a user may have computed it, and to far less than the gap to its
    neighbour. So early times are told apart even beside a late one, and so are close times far from zero.
    """
    if np.shape(a) != np.shape(b):
        return False
    distinct, place = np.unique(a, return_inverse=True)
    with np.errstate(invalid="ignore"):
        gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        nearest = np.fmin(gaps[:-1], gaps[1:])[place]
        size = abs(a) + np.where(np.isfinite(nearest), nearest, 0)
        return bool(((a == b) | (abs(a - b) <= np.minimum(4 * SINGLE_EPSILON * size, 1e-2 * nearest))).all())
