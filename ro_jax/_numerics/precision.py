"""The floating-point types in force, which follow JAX's `jax_enable_x64`."""

import jax
import numpy as np


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def is_double() -> bool:
    return real_dtype() == np.float64


def precision() -> str:
    return "double" if is_double() else "single"


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)
