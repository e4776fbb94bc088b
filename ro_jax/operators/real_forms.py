"""Complex states and matrices as real ones, on which a linear map is a single real product."""

import math

import numpy as np
from jaxtyping import Complex, Float

from .._numerics.types import AnyArray


def as_real(rho: Complex[AnyArray, "... d d"]) -> Float[AnyArray, "... d*d"]:
    """Return Re ρ + Im ρ, flattened. For a Hermitian ρ these are its symmetric and antisymmetric parts."""
    return (rho.real + rho.imag).reshape(*rho.shape[:-2], -1)  # pyright: ignore[reportAttributeAccessIssue]


def as_hermitian(x: Float[AnyArray, "... d*d"]) -> Complex[AnyArray, "... d d"]:
    """Return the Hermitian matrix that `as_real` maps to x."""
    both = x.reshape(*x.shape[:-1], math.isqrt(x.shape[-1]), -1)
    return (both + both.mT) / 2 + 0.5j * (both - both.mT)


def on_rows(matrices: Complex[np.ndarray, "... d d"]) -> Float[np.ndarray, "... 2d 2d"]:
    """Return real matrices that act from the right on a row with a ket's real part followed by its imaginary part."""
    re, im = np.real(matrices).mT, np.imag(matrices).mT
    return np.block([[re, im], [-im, re]])
