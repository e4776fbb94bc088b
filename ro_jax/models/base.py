"""What the models share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics import xp
from .._numerics.types import AnyArray, Scalar
from ..equation.in_time.functions import Transparent
from ..equation.master import MasterEquation
from ..equation.reading.arrays import as_array
from ..equation.types import StateLike

SIGMA_X = np.array([[0.0, 1], [1, 0]])
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.diag([1.0, -1])
DOWN = np.array([[0.0, 0], [1, 0]])
UP = DOWN.T
EXCITED, GROUND = np.eye(2)
ONE = np.eye(2)


@dataclasses.dataclass(frozen=True)
class Model:
    """An equation with a state, save times and named observables.

    Examples:
        >>> ro.models.Model(ro.MasterEquation([[0, 1], [1, 0]]), [1, 0], [0, 2], {"z": np.diag([1, -1])})
        Model(MasterEquation(dim=2, channels=0), t from 0 to 2, observables=['z'])
    """

    eq: MasterEquation
    state: StateLike
    ts: Sequence[float] | AnyArray
    observables: Any = None

    def __repr__(self) -> str:
        names = list(self.observables) if isinstance(self.observables, dict) else "..."
        return f"Model({self.eq!r}, t from {self.ts[0]:g} to {self.ts[-1]:g}, observables={names})"


class Damped(Transparent):
    """size · exp(−decay·t) · cos(frequency·t). Its numbers are arrays, so new ones need no compilation."""

    size: AnyArray
    decay: AnyArray
    frequency: AnyArray

    def __init__(self, size: Scalar, decay: float, frequency: float = 0.0) -> None:
        self.size = as_array(size, "size")
        self.decay = np.asarray(decay)
        self.frequency = np.asarray(frequency)

    def __call__(self, t: Scalar) -> AnyArray:
        return self.size * jnp.exp(-self.decay * t) * jnp.cos(self.frequency * t)


def qubit_ket(theta: Scalar) -> AnyArray:
    theta = as_array(theta, "theta")
    return xp.sin(theta) * EXCITED + xp.cos(theta) * GROUND


def save_times(end: float = 3.0) -> np.ndarray:
    return np.linspace(0, end, 31)


def qubit_model(eq: MasterEquation, state: AnyArray, end: float = 3.0) -> Model:
    return Model(eq, state, save_times(end), {"x": SIGMA_X.copy(), "y": SIGMA_Y.copy(), "z": SIGMA_Z.copy()})


def phase_covariant_rates(kappa: Scalar) -> list[Callable[[Scalar], AnyArray]]:
    return [Damped(1.0, 1 / 2), Damped(1.0, 1 / 4), Damped(as_array(kappa, "kappa") / 2, 3 / 8, 2.0)]


def xxz_bond(anisotropy: Scalar) -> AnyArray:
    """¼ (σxσx + σyσy + anisotropy · σzσz)."""
    hopping = np.kron(SIGMA_X, SIGMA_X) + np.kron(SIGMA_Y, SIGMA_Y).real
    return (hopping + as_array(anisotropy, "anisotropy") * np.kron(SIGMA_Z, SIGMA_Z)) / 4
