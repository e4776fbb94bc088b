"""Fingerprints of arrays and pytrees: a few numbers in which no change of the entries can cancel."""

import dataclasses
import functools
import zlib
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.machine.precision import is_double
from ...results.identity import Fingerprint

_MIXTURES = 2
"""The number of random mixtures. One understates a change by a factor x with probability x, and two with x²."""


OF_PHI = 1e-6
"""The tolerance of Φ's numbers, which a script in single precision rounds as it loads them."""


def tolerance(*, of_function: bool = False) -> float:
    """Return the relative change that rounding may cause in an input.

    It is larger for a function, which is known only through its polynomial fit.
    """
    if is_double():
        return 1e-8 if of_function else 1e-10
    return 1e-5 if of_function else 1e-6


@functools.lru_cache(maxsize=64)
def mixing_weights(size: int) -> np.ndarray:
    return np.random.RandomState(3).standard_normal((_MIXTURES, size))  # Its stream never changes.


def of_array(array: object, relative: float) -> Fingerprint:
    """Return a fingerprint of the array's shape and of random mixtures of its entries."""
    values = np.nan_to_num(np.asarray(array, complex), posinf=1e30, neginf=-1e30)
    mixed = mixing_weights(values.size) @ values.ravel()
    return Fingerprint.joined([of_text(str(values.shape)), Fingerprint.of(mixed, relative * np.linalg.norm(values))])


def of_text(text: str) -> Fingerprint:
    return Fingerprint.of(zlib.crc32(text.encode()), 0)


def of_fields(node: object, skip: tuple[type, ...]) -> Iterator[Fingerprint]:
    """Yield fingerprints of the numbers and strings in a pytree, static ones too, outside nodes of the types `skip`."""
    if isinstance(node, skip):
        return
    if isinstance(node, str):
        yield of_text(node)
    elif isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
        yield of_array(jax.random.key_data(node), 0)
    elif eqx.is_array_like(node):
        yield of_array(node, OF_PHI)
    else:
        for child in _children(node):
            yield from of_fields(child, skip)


def _children(node: object) -> list[object]:
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return [getattr(node, field.name, None) for field in dataclasses.fields(node)]
    if isinstance(node, Mapping):
        return [node[key] for key in sorted(node, key=str)]
    if isinstance(node, tuple | list):
        return list(node)
    return [leaf for leaf in jax.tree.leaves(node) if leaf is not node]
