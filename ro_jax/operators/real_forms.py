"""Complex states and matrices as real ones, on which a linear map is a single real product."""

import math

import numpy as np
from jaxtyping import Complex, Float

from .._numerics.types import AnyArray


def as_real(rho: Complex[AnyArray, "... d d"]) -> Float[AnyArray, "... d*d"]:
    """Of a Hermitian matrix, whose real part is symmetric, and whose imaginary part is antisymmetric."""
    return (rho.real + rho.imag).reshape(*rho.shape[:-2], -1)  # pyright: ignore[reportAttributeAccessIssue]


def as_hermitian(x: Float[AnyArray, "... d*d"]) -> Complex[AnyArray, "... d d"]:
    both = x.reshape(*x.shape[:-1], math.isqrt(x.shape[-1]), -1)
    return (both + both.mT) / 2 + 0.5j * (both - both.mT)


def on_rows(matrices: Complex[np.ndarray, "... d d"]) -> Float[np.ndarray, "... 2d 2d"]:
    """It acts from the right, on a row with the real part of a ket and then its imaginary part."""
    re, im = np.real(matrices).mT, np.imag(matrices).mT
    return np.block([[re, im], [-im, re]])
