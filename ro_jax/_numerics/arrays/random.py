"""Counter-based random numbers: the value for a trajectory and a step depends on nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..machine.precision import real_dtype
from ..types import Index, KeyWords

START = np.uint32(2**32 - 1)
"""The step number whose random numbers draw the initial state. No run has that many steps."""
_NOISE_KEY = np.array([0xB7E15162, 0x8AED2A6A], np.uint32)
"""The key with which further random bits are derived from those of a trajectory. Its words are digits of e."""
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
"""The rotation constants of Threefry-2x32, from Salmon, Moraes, Dror and Shaw."""


def threefry(key: KeyWords, a: Index, b: Index) -> tuple[Array, Array]:
    """Return two random words for the counter (a, b), by Threefry-2x32 with 20 rounds, as JAX's own keys do.

    On a CPU, JAX runs the rounds as a loop that XLA cannot fuse with the step, so they are written out here. That saves
    a seventh of the time of a qubit's step.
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
    """Return a second uniform number from the same bits. The pairs form a lattice that fills the square evenly."""
    return uniform(bits * np.uint32(0x9E3779B9))


def normals(bits: Array, count: int) -> tuple[Array, Array]:
    """Return two arrays of `count` standard normal numbers for each of the `bits`, the same in either precision."""
    words = threefry(_NOISE_KEY, bits[None], jnp.arange(count)[:, None])
    # Single precision holds 23 bits and a half exactly, so neither end of the interval is reached.
    inside = (((word >> 9).astype(np.float32) + 0.5) * 2.0**-22 - 1 for word in words)
    first, second = (2**0.5 * jax.lax.erf_inv(x).astype(real_dtype()) for x in inside)
    return first, second
