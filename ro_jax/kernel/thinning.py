"""The sizes of R without its spectrum, except at rare events."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.platform import on_accelerator
from .._numerics.primitives import fused
from .._numerics.tracing import select
from .flow import RateSizes, jump_odds

_EXTRA_LOOKS = 8
"""The spectrum is looked at this many times more often than the negative channels fire.
ln E[w²] then grows at most an eighth faster than if it always were.
"""


def thinned_sizes(
    trace: Float[Array, " n"],
    gain: Float[Array, " n"],
    u: Float[Array, " n"],
    look: Callable[[Bool[Array, " n"] | None], RateSizes],
    *,
    thinned: bool,
) -> RateSizes:
    """`trace` is tr R. `gain` is the trace of the negative channels' part, which bounds tr R⁻.

    `look(lanes)` gives the true sizes on those lanes, or on all for None. A trajectory jumps if its `u` is small,
    so looking at all with a small `u` catches every jump, and changes no trajectory's states.
    """
    trace, gain = fused((trace, gain))
    zeros = jnp.zeros_like(trace)
    unseen = RateSizes(jnp.maximum(trace + gain, gain), zeros, zeros)
    if not thinned:
        return look(None) if on_accelerator() else jax.lax.cond((gain > 0).any(), lambda: look(None), lambda: unseen)
    odds = jump_odds(trace + 2 * gain)
    watched = jnp.minimum(odds / (1 + odds) + _EXTRA_LOOKS * gain, 1)
    looked = (u < watched) & (gain > 0)
    return select(looked, look(looked), unseen)._replace(watched=watched)
