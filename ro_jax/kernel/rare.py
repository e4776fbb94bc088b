"""A rate operator whose spectrum is costly, and is computed only for the few trajectories that need it in a step."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.transforms.primitives import fused
from .._numerics.transforms.tracing import select
from .._numerics.types import Tree
from .backend import Backend
from .cuts import Cut
from .flow import Flow, Jump, Leap, RateSizes, jump_odds
from .step import both_leaps, draw, leap, or_drifted

_GROUPS = 16
"""The trajectories that need a spectrum are taken a sixteenth of the batch at a time, so a usual step has one group."""
_GROUPS_UNTHINNED = 4
"""Without thinning, most steps need every trajectory or none but the few that jump."""
EXTRA_LOOKS = 8
"""The spectrum is looked at this many times more often than the negative channels fire.

ln E[w²] then grows at most an eighth faster than if it always were.
"""


class CostlyRateOperator(abc.ABC):
    """See `flow.RateOperator`."""

    backend: Backend[PyTree]
    state: PyTree
    drift: PyTree

    @functools.cached_property
    def cut(self) -> Cut:
        return self.find_cut()

    @abc.abstractmethod
    def find_cut(self) -> Cut: ...

    @abc.abstractmethod
    def traces(self) -> tuple[Float[Array, " n"], Float[Array, " n"]] | None:
        """tr R, and the trace of the negative channels' part, which bounds tr R⁻. None if there is no such bound."""

    @abc.abstractmethod
    def jump(self, branch: Array) -> Jump: ...

    @abc.abstractmethod
    def branches(self) -> tuple[Array, PyTree]: ...

    @abc.abstractmethod
    def flow_of(self, few: Callable[[PyTree], PyTree], x: PyTree, *, held: Array) -> Flow[PyTree]:
        """For the trajectories that `few` selects. Φ's controls are this operator's if `held`, else those at x."""

    def sizes(self) -> RateSizes:
        return self.cut.sizes()

    def choose(self, u: Array, limit: Array) -> Array:
        return self.cut.choose(u, limit)

    def leaps(self, flow: Flow[PyTree], u: Array, v: Array) -> tuple[Leap, Leap]:
        """Gathering the few needs a loop of unknown length, which reverse mode and accelerators cannot have."""
        method = self.backend.method
        if self.backend.differentiable and not method.branchless:
            return self._leaps_of_all(u, v)
        if self.backend.differentiable or (method.branchless and not method.thinned):
            return both_leaps(flow, self, u, v)
        unseen, looked = self._screened(u)
        first, second = both_leaps(flow, self, u, v) if method.branchless else self._leaps_of_few(looked, u, v)
        sizes = select(looked, first.sizes, unseen._replace(watched=None))
        return first._replace(sizes=sizes._replace(watched=unseen.watched)), second

    def _screened(self, u: Array) -> tuple[RateSizes, Bool[Array, " n"]]:
        """The sizes of R as far as they are known without its spectrum, and the trajectories that need that.

        Thinning: a trajectory jumps if its `u` is small, so a look at all those with a small `u` catches every
        jump, and changes no trajectory's states.
        """
        if (traces := self.traces()) is None:
            sizes = self.sizes()
            odds = jump_odds(sizes.total)
            return sizes, u * (1 + odds) < odds
        trace, gain = fused(traces)
        zeros = jnp.zeros_like(trace)
        unseen = RateSizes(jnp.maximum(trace + gain, gain), zeros, zeros)
        odds = jump_odds(trace + 2 * gain)
        watched = jnp.minimum(odds / (1 + odds) + EXTRA_LOOKS * gain, 1)
        if self.backend.method.thinned:
            return unseen._replace(watched=watched), u < watched
        return unseen, (u < watched) | (gain > 0)

    def _chance(self, few: Callable[[PyTree], PyTree], x: PyTree, u: Array, v: Array, is_first: Array) -> Leap:
        """The two chances are turns of one loop, since the spectrum and the jump take most of a compilation."""
        flow = self.flow_of(few, x, held=is_first)
        R = flow.rate_operator(x)
        return or_drifted(flow, R, x, leap(R, draw(R, few(jnp.where(is_first, u, v)), jnp.where(is_first, 1.0, 0.5))))

    def _leaps_of_all(self, u: Array, v: Array) -> tuple[Leap, Leap]:
        def chance(x: PyTree, is_first: Array) -> tuple[PyTree, Leap]:
            new = self._chance(lambda same: same, x, u, v, is_first)
            return new.state, new._replace(state=None)

        states, both = jax.lax.scan(chance, self.state, jnp.array([True, False]))
        first, second = (jax.tree.map(lambda a, i=i: a[i], both)._replace(state=states) for i in range(2))
        return first, second

    def _leaps_of_few(self, looked: Bool[Array, " n"], u: Array, v: Array) -> tuple[Leap, Leap]:
        n = len(u)
        groups = _GROUPS if self.backend.method.thinned else _GROUPS_UNTHINNED

        def chance(carry: tuple[PyTree, Array], is_first: Array) -> tuple[tuple[PyTree, Array], Array]:
            def of_few(few: Callable[[PyTree], PyTree], found: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
                new = self._chance(few, few(found[0]), u, v, is_first)
                return new.state, jnp.stack([new.rate, *new.sizes[:3], *([] if new.branch is None else [new.branch])])

            states, numbers = updated_where(
                carry[1], of_few, (carry[0], jnp.zeros((4 + by_channel, n), u.dtype)), groups
            )
            return (states, numbers[0] != 0), numbers

        by_channel = self.backend.unraveling.cut_by == "channel"
        (states, _), both = jax.lax.scan(chance, (self.state, looked), jnp.array([True, False]))
        first, second = (
            Leap(numbers[0], states, numbers[4].astype(jnp.int32) if by_channel else None, RateSizes(*numbers[1:4]))
            for numbers in both
        )
        return first, second


def updated_where(needed: Bool[Array, " n"], of_few: Callable[..., PyTree], whole: Tree, groups: int = _GROUPS) -> Tree:
    """With `of_few(few, whole)` for the `needed` trajectories. `few` takes a group of those from any pytree."""
    size = max(len(needed) // groups, 1)
    order = positions(needed, len(needed) + size)

    def group(i: Array, whole: Tree) -> Tree:
        lanes = jax.lax.dynamic_slice_in_dim(order, i * size, size)
        parts = of_few(lambda tree: jax.tree.map(lambda a: a.at[..., lanes].get(mode="clip"), tree), whole)
        return jax.tree.map(lambda full, part: full.at[..., lanes].set(part, mode="drop"), whole, parts)

    return jax.lax.fori_loop(0, (needed.sum() + size - 1) // size, group, whole)


def positions(needed: Bool[Array, " n"], length: int) -> Int[Array, " length"]:
    """Where it is true, and then n. `jnp.nonzero` takes twice as many kernels."""
    n = len(needed)
    slots = jnp.where(needed, jnp.cumsum(needed, dtype=jnp.int32) - 1, length)
    return jnp.full(length, n, jnp.int32).at[slots].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
