"""A rate operator whose spectrum is costly, and is computed only for the few trajectories that need it in a step."""

import abc
import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.primitives import fused
from .._numerics.tracing import select
from .._numerics.types import Tree
from .backend import Backend
from .cuts import Cut
from .flow import RateSizes, jump_odds

_GROUPS = 16
"""The trajectories that need a spectrum are taken a sixteenth of the batch at a time, so a usual step has one group."""
_EXTRA_LOOKS = 8
"""The spectrum is looked at this many times more often than the negative channels fire.

ln E[w²] then grows at most an eighth faster than if it always were.
"""


class CostlyRateOperator(abc.ABC):
    """See `flow.RateOperator`."""

    backend: Backend[PyTree]

    @functools.cached_property
    def cut(self) -> Cut:
        return self.find_cut()

    @abc.abstractmethod
    def find_cut(self) -> Cut: ...

    @abc.abstractmethod
    def traces(self) -> tuple[Float[Array, " n"], Float[Array, " n"]] | None:
        """tr R, and the trace of the negative channels' part, which bounds tr R⁻. None if there is no such bound."""

    @abc.abstractmethod
    def on_few(self, flow: object, lanes: Bool[Array, " n"], function: Callable[..., Tree], *args: Array) -> Tree:
        """`where_jumped`, by `on_lanes`."""

    def where_jumped(self, flow: object, jumped: Array, function: Callable[..., Tree], *args: Array) -> Tree:
        """Gathering the few needs a loop of unknown length, which reverse mode and accelerators cannot have."""
        if self.backend.differentiable or self.backend.method.branchless:
            return function(flow, self, *args)
        return self.on_few(flow, jumped, function, *args)

    def sizes(self, u: Array | None = None) -> RateSizes:
        """Thinning: a trajectory jumps if its `u` is small, so a look at all those with a small `u` catches every
        jump, and changes no trajectory's states.
        """
        if u is None or self.backend.differentiable or (traces := self.traces()) is None:
            return self.cut.sizes()
        trace, gain = fused(traces)
        zeros = jnp.zeros_like(trace)
        unseen = RateSizes(jnp.maximum(trace + gain, gain), zeros, zeros)
        if self.backend.method.thinned:
            odds = jump_odds(trace + 2 * gain)
            watched = jnp.minimum(odds / (1 + odds) + _EXTRA_LOOKS * gain, 1)
            looked = (u < watched) & (gain > 0)
            seen = self.where_jumped(None, looked, lambda _, R: R.cut.sizes())
            return select(looked, seen, unseen)._replace(watched=watched)
        if self.backend.method.branchless:
            return self.cut.sizes()
        # A copy, since a cut that is cached inside a branch cannot be used outside it.
        return jax.lax.cond((gain > 0).any(), lambda: copy.copy(self).cut.sizes(), lambda: unseen)


def on_lanes(needed: Bool[Array, " n"], function: Callable[..., Tree], *args: object) -> Tree:
    """`function(*args)` where it is `needed`, in small groups, and zeros elsewhere. Trajectories come last."""
    n = len(needed)
    group = max(n // _GROUPS, 1)
    order = jnp.nonzero(needed, size=n + group, fill_value=n)[0]

    # With `jit` it is traced once, for its shapes and for the loop.
    @jax.jit
    def evaluate(lanes: Array) -> Tree:
        return function(*jax.tree.map(lambda a: a.at[..., lanes].get(mode="clip"), args))

    def body(i: Array, results: Tree) -> Tree:
        lanes = jax.lax.dynamic_slice_in_dim(order, i * group, group)
        return jax.tree.map(lambda full, part: full.at[..., lanes].set(part, mode="drop"), results, evaluate(lanes))

    empty = jax.tree.map(lambda part: jnp.zeros((*part.shape[:-1], n), part.dtype), evaluate.eval_shape(order[:group]))
    return jax.lax.fori_loop(0, (needed.sum() + group - 1) // group, body, empty)
