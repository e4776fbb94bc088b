"""How two runs are recognised as being of one problem: by what the user's inputs do to fixed states."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.machine.precision import SINGLE_EPSILON
from .._numerics.types import AnyArray
from .._old_formats import UNKNOWN, VOUCHED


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
                f"{name} is from a file of format 1 or 2, which cannot show what problem it is of. If it is of this "
                "one, say so once with `ro.migrate(path)` or `ro-jax migrate FILE`."
            )

    def differences(self, other: "Identity") -> list[str]:
        """The arguments that differ. The user's word stands for all of them."""
        if VOUCHED in self.parts | other.parts:
            return []
        shared = [name for name in self.parts if name in other.parts]
        names = [name for name in shared if not self.parts[name].matches(other.parts[name])] if shared else ["equation"]
        return list(dict.fromkeys(name.partition(".")[0] for name in names))

    def arrays(self, member: str = "", prefix: str = "identity.") -> dict[str, np.ndarray]:
        """As a file holds it. `member` is the number of an equation of a family, and a dot."""
        return {f"{prefix}{member}{name}": np.stack(part) for name, part in self.parts.items()}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], member: str = "", prefix: str = "identity.") -> "Identity | None":
        prefix += member
        parts = {name.removeprefix(prefix): Fingerprint(*arrays[name]) for name in arrays if name.startswith(prefix)}
        return Identity(parts) if parts else None


def same_times(a: AnyArray, b: AnyArray) -> bool:
    """Each to the rounding of single precision, in which a user may have made it, and to far less than the gap to
    its neighbour. So early times count beside a late one, and so do close times far from zero.
    """
    if np.shape(a) != np.shape(b):
        return False
    distinct, place = np.unique(a, return_inverse=True)
    with np.errstate(invalid="ignore"):
        gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        nearest = np.fmin(gaps[:-1], gaps[1:])[place]
        size = abs(a) + np.where(np.isfinite(nearest), nearest, 0)
        return bool(((a == b) | (abs(a - b) <= np.minimum(4 * SINGLE_EPSILON * size, 1e-2 * nearest))).all())
