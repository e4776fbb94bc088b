"""Counter-based random numbers: the value for a trajectory and a step depends on nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..machine.precision import real_dtype
from ..types import Index, KeyWords

START = np.uint32(2**32 - 1)
"""The step number whose random numbers draw the start. No run has that many steps."""
_NOISE_KEY = np.array([0xB7E15162, 0x8AED2A6A], np.uint32)
"""Digits of e. It scrambles a trajectory's random bits into further ones."""
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
"""Those of Threefry-2x32, from Salmon, Moraes, Dror and Shaw."""


def threefry(key: KeyWords, a: Index, b: Index) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, the generator behind JAX's own keys.

    On a CPU, JAX runs the rounds as a loop that XLA cannot fuse with the step, so they are written out. That
    spares a qubit's step a seventh.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a = jnp.asarray(a, jnp.uint32) + words[0]
    b = jnp.asarray(b, jnp.uint32) + words[1]
    for i in range(5):
        for bits in _ROTATIONS[i % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + words[(i + 1) % 3]
        b = b + words[(i + 2) % 3] + np.uint32(i + 1)
    return jnp.asarray(a), jnp.asarray(b)


def uniform(bits: Array) -> Array:
    return (bits.astype(real_dtype()) + 0.5) * 2.0**-32


def rescrambled(bits: Array) -> Array:
    """A second uniform number. With the first it forms a lattice that fills the square evenly."""
    return uniform(bits * np.uint32(0x9E3779B9))


def normals(bits: Array, count: int) -> tuple[Array, Array]:
    """Two arrays of `count` standard normal numbers for each of the `bits`. They are the same in either precision."""
    words = threefry(_NOISE_KEY, bits[None], jnp.arange(count)[:, None])
    # Single precision holds 23 bits and a half exactly, so neither end of the interval is reached.
    inside = (((word >> 9).astype(np.float32) + 0.5) * 2.0**-22 - 1 for word in words)
    first, second = (2**0.5 * jax.lax.erf_inv(x).astype(real_dtype()) for x in inside)
    return first, second
