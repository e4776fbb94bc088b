"""Names for the kinds of value that pass between the parts of the package."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, UInt32

AnyArray: TypeAlias = Array | np.ndarray
"""A NumPy array where the value is known on the host, and a JAX array where it is traced or on a device."""

Scalar: TypeAlias = float | np.floating | Array | np.ndarray
"""One real number, such as a time."""

Index: TypeAlias = int | np.integer | Array | np.ndarray

KeyWords: TypeAlias = UInt32[Array, " 2"] | UInt32[np.ndarray, " 2"]
"""The two 32-bit words of a random key."""

Tree = TypeVar("Tree")
"""A pytree that comes back with the structure that it went in with."""

Json: TypeAlias = dict[str, Any]
"""A file's header, or a part of one."""
