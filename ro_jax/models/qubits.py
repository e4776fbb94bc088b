"""One qubit."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.types import Scalar
from ..equation.master import MasterEquation
from .base import (
    DOWN,
    EXCITED,
    SIGMA_X,
    SIGMA_Y,
    SIGMA_Z,
    UP,
    Damped,
    Model,
    phase_covariant_rates,
    qubit_ket,
    qubit_model,
    save_times,
)


def _eternal_rate(t: Scalar) -> Array:
    return -jnp.tanh(t) / 2


def eternal() -> Model:
    """A qubit with a rate that is negative at all times, though the dynamics is P-divisible.

    σ₊ and σ₋ at rate 1 and σz at −tanh(t)/2.

    Examples:
        >>> ro.models.eternal().eq.rates(0.0).shape
        (3,)
    """
    return qubit_model(MasterEquation(None, [(UP, 1.0), (DOWN, 1.0), (SIGMA_Z, _eternal_rate)]), qubit_ket(math.pi / 8))


def phase_covariant(kappa: Scalar = 4.0, theta: Scalar = math.pi / 4) -> Model:
    """A qubit with oscillating dephasing, which is P-divisible only for kappa ≤ 1.

    σ₊ at exp(−t/2), σ₋ at exp(−t/4) and σz at (κ/2) exp(−3t/8) cos 2t, from sin θ|e⟩ + cos θ|g⟩. It is the
    example of Settimo, Luoma, Chruściński, Vacchini, Smirne and Piilo (arXiv:2402.12445).

    Examples:
        >>> ro.models.phase_covariant(kappa=2).eq.rates(0.0).tolist()
        [1.0, 1.0, 1.0]
    """
    channels = list(zip((UP, DOWN, SIGMA_Z), phase_covariant_rates(kappa), strict=True))
    return qubit_model(MasterEquation(None, channels, parameters=kappa), qubit_ket(theta))


def _driving(t: Scalar) -> Array:
    return 1 + jnp.sin(t) / 2


def driven_pauli() -> Model:
    """A driven qubit under three Pauli channels, which three states unravel with reverse jumps.

    H = (1 + sin(t)/2) σz; σx at 0.6, σy at 0.3 and σz at 1.5 exp(−t/4) cos 2t. The form is that of the
    example in Settimo (arXiv:2507.01107), with parameters of our own.

    Examples:
        >>> ro.models.driven_pauli().eq
        MasterEquation(dim=2, channels=3)
    """
    eq = MasterEquation([(SIGMA_Z, _driving)], [(SIGMA_X, 0.6), (SIGMA_Y, 0.3), (SIGMA_Z, Damped(1.5, 1 / 4, 2.0))])
    return qubit_model(eq, qubit_ket(math.pi / 2 - 0.6))


def _amplitude_rate(t: Scalar) -> Array:
    """ċ/c for the excited amplitude c in a Lorentzian reservoir."""
    width = 1 - 5j
    split = (width**2 - 20) ** 0.5
    tangent = jnp.tanh(split * t / 2)
    return -10 * tangent / (split + width * tangent)


def _lamb_shift(t: Scalar) -> Array:
    return -_amplitude_rate(t).imag


def _emission(t: Scalar) -> Array:
    return -2 * _amplitude_rate(t).real


def jaynes_cummings() -> Model:
    """An atom in a detuned, lossy cavity, whose decay rate turns negative again and again.

    Examples:
        >>> ro.models.jaynes_cummings().eq
        MasterEquation(dim=2, channels=1)
    """
    eq = MasterEquation([(UP @ DOWN, _lamb_shift)], [(DOWN, _emission)])
    return Model(eq, qubit_ket(math.pi / 4), save_times(), {"excited": UP @ DOWN, "x": SIGMA_X.copy()})


def revival() -> Model:
    """Dephasing at the rate cos t, undone by t = π. It has no positive unraveling, and is unphysical later.

    Examples:
        >>> ro.models.revival().eq.rates(np.pi).tolist()
        [-1.0]
    """
    return qubit_model(MasterEquation(None, [(SIGMA_Z, Damped(1.0, 0.0, 1.0))]), qubit_ket(math.pi / 4), math.pi)


def _falling_rate(t: Scalar) -> Scalar:
    return 1 - t


def overshoot() -> Model:
    """Decay at the rate 1 − t, which is unphysical from t = 2.

    Examples:
        >>> ro.models.overshoot().eq.rates(3.0).tolist()
        [-2.0]
    """
    return Model(MasterEquation(None, [(DOWN, _falling_rate)]), EXCITED.copy(), save_times(), {"excited": UP @ DOWN})


def driven_decay() -> Model:
    """A driven qubit with decay and dephasing at constant positive rates.

    Examples:
        >>> ro.models.driven_decay().eq.rates(0.0).tolist()
        [1.0, 0.25]
    """
    return qubit_model(MasterEquation(SIGMA_X, [(DOWN, 1.0), (SIGMA_Z, 0.25)]), qubit_ket(math.pi / 8))
