"""A bath whose correlation function is a sum of exponentials."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from .._numerics import xp
from .._numerics.machine.platform import matmul
from .._numerics.transforms.tracing import frozen, is_traced, known
from .._numerics.types import AnyArray, Scalar
from ..equation.reading.arrays import as_array

_NODES = 256
"""Of the trapezoidal rule. They cover the ten and more decades of frequency that a cold bath has."""
_COLDEST = 1e-9
"""T over the cutoff. It stands for zero, at which the poles would reach the contour."""
_BLOCK_ENTRIES = 2**14
"""So many complex numbers stay in a processor's cache."""


class Bath(eqx.Module):
    r"""A bosonic bath, by its correlation function for s ≥ 0. Its numbers may be traced.

    $$C(s) = \sum_k a_k e^{-\nu_k s}$$

    Args:
        amplitudes: the complex a_k.
        exponents: the complex ν_k, with positive real parts.

    Examples:
        >>> float(ro.Bath([0.5], [2.0]).power_spectrum(0.0))
        0.5
    """

    amplitudes: Complex[AnyArray, " k"]
    exponents: Complex[AnyArray, " k"]

    def __init__(self, amplitudes: Sequence[complex] | Scalar, exponents: Sequence[complex] | Scalar) -> None:
        self.amplitudes = as_array(amplitudes, "amplitudes").reshape(-1) + 0j
        self.exponents = as_array(exponents, "exponents").reshape(-1) + 0j
        if self.amplitudes.shape != self.exponents.shape or not self.exponents.size:
            raise ValueError(
                "`amplitudes` and `exponents` must be of one length, and not empty, got "
                f"{self.amplitudes.size} and {self.exponents.size}"
            )
        if (values := known(self.exponents)) is not None and np.real(values).min() <= 0:
            raise ValueError(f"`exponents` must have positive real parts, got {values[np.real(values).argmin()]:g}")

    @classmethod
    def drude_lorentz(cls, lam: Scalar, gamma: Scalar, T: Scalar) -> "Bath":
        r"""The bath of QuTiP's `DrudeLorentzEnvironment`, with the whole of its Matsubara sum.

        $$J(\omega) = \frac{2 \lambda \gamma \omega}{\gamma^2 + \omega^2}$$

        Args:
            lam: the reorganisation energy λ.
            gamma: the cutoff γ.
            T: the temperature, as an energy. It may be 0.

        Examples:
            >>> round(float(ro.Bath.drude_lorentz(0.1, 1, T=0).power_spectrum(1.0)), 5)
            0.2
        """
        lam = _real(lam, "lam", zero_allowed=True)
        gamma = _real(gamma, "gamma", zero_allowed=False)
        T = _real(T, "T", zero_allowed=True)
        T = xp.maximum(T, _COLDEST * gamma)
        # C is the Fourier integral of the power spectrum. On a hyperbola that passes above all the poles in the
        # lower half-plane, the trapezoidal rule converges exponentially, and each node is one term of the sum.
        nearest, widest, warmth = frozen((xp.minimum(gamma, 2 * math.pi * T), xp.maximum(gamma, T), T))
        first = -xp.arcsinh(60 * warmth / nearest)
        spacing = (xp.arcsinh(1e10 * widest / nearest) - first) / (_NODES - 1)
        x = first + spacing * np.arange(_NODES) - 0.25j * math.pi
        omega = nearest * xp.sinh(x)
        density = 2 * lam / (gamma / omega + omega / gamma)
        ratio = omega / T
        occupation = -1 / xp.expm1(-xp.where(frozen(ratio.real) > 60, 60, ratio))
        return cls(density * occupation * nearest * xp.cosh(x) * spacing / math.pi, 1j * omega)

    def power_spectrum(self, omega: Scalar) -> AnyArray:
        """S(ω) = ∫ C(s) exp(iωs) ds over all s, as in QuTiP.

        Examples:
            >>> ro.Bath([1.0], [1.0]).power_spectrum(np.array([0.0, 1.0])).tolist()
            [2.0, 1.0]
        """
        return 2 * np.real(response(self, as_array(omega, "omega")))

    def __repr__(self) -> str:
        return f"Bath(terms={self.exponents.shape[-1]})"


def response(bath: Bath, omega: AnyArray, t: Scalar | None = None) -> AnyArray:
    """G(ω), the integral of C(s) exp(iωs) from 0 to t, or to infinity."""
    if t is None and not is_traced(bath, omega):
        # In blocks, since all terms at once would not fit in memory for the d² frequencies of a large system.
        count = int(np.clip(omega.size * bath.exponents.size // _BLOCK_ENTRIES, 1, bath.exponents.size))
        blocks = zip(*(np.array_split(part, count) for part in (bath.amplitudes, bath.exponents)), strict=True)
        terms = ((a / (nu - 1j * omega[..., None])).sum(-1) for a, nu in blocks)
        return sum(terms, np.zeros(omega.shape, complex))
    terms = jnp.asarray(bath.amplitudes) / (bath.exponents - 1j * omega[..., None])
    if t is None:
        return terms.sum(-1)
    return terms.sum(-1) - jnp.exp(1j * omega * t) * matmul(terms, jnp.exp(-bath.exponents * t))


def _real(value: Scalar, name: str, *, zero_allowed: bool) -> AnyArray:
    number = as_array(value, name)
    if number.shape or number.dtype.kind == "c":
        raise ValueError(f"`{name}` must be one real number, got {value!r}")
    if (size := known(number)) is not None and (size < 0 or (size == 0 and not zero_allowed)):
        raise ValueError(f"`{name}` must be {'at least 0' if zero_allowed else 'positive'}, got {size:g}")
    return number
