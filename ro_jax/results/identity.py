"""How two runs are recognised as being of one problem: by what the user's inputs do to fixed vectors."""

from typing import NamedTuple

import numpy as np

from .._numerics.types import AnyArray


class Signature(NamedTuple):
    """Files hold the parts in this order. Those of format 1 have the first three only."""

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


def agree(a: AnyArray, b: AnyArray, tolerance: float) -> bool:
    size = np.abs(a)[np.isfinite(a)].max(initial=0)
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 0, tolerance * size, equal_nan=True)


def same_phi(ours: str, theirs: str, *, comparable: bool) -> bool:
    """From two labels "name digest". In format 1 the digest of a user's code cannot be remade, so its name stands."""
    return ours == theirs if comparable else ours.rpartition(" ")[0] == theirs.rpartition(" ")[0]
