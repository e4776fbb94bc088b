"""Above a qubit the spectrum of R is costly. A step screens its trajectories, and finds it for the few that need it."""

import abc
import dataclasses
import functools
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.transforms.primitives import fused
from .._numerics.transforms.tracing import select
from ..execution.base import Execution
from ..execution.few import Few
from .cuts import Cut
from .flow import Attempt, Flow, Jump, RateSizes, jump_odds
from .step import attempt_jump, draw, or_drifted

_EXTRA_LOOKS = 8
"""With thinning, the spectrum is looked at this many times more often than the negative channels fire.

ln E[w²] then grows at most an eighth faster than if it always were.
"""


@dataclasses.dataclass(frozen=True)
class Screening(abc.ABC):
    """Decides in which steps a trajectory that does not jump is examined for negative rates."""

    groups: ClassVar[int]
    """The trajectories that need a spectrum are gathered in groups of the batch's size over this."""
    takes_shortcuts: ClassVar[bool]
    """Whether a step may leave out work that changes no mean, but only the negative mass and what training sees."""

    @abc.abstractmethod
    def chance_to_look(self, jump_chance: Array, gain: Array) -> Array:
        """The chance that a trajectory is examined, if the negative channels add up to the rate `gain`."""


@dataclasses.dataclass(frozen=True)
class Thinning(Screening):
    """Examines random steps only. The weights make up for the others, so that every mean stays exact."""

    groups: ClassVar[int] = 16
    takes_shortcuts: ClassVar[bool] = True

    def chance_to_look(self, jump_chance: Array, gain: Array) -> Array:
        return jnp.minimum(jump_chance + _EXTRA_LOOKS * gain, 1)


@dataclasses.dataclass(frozen=True)
class EveryStep(Screening):
    """Examines every step in which a channel is negative, as training and `negative_rates="raise"` require."""

    groups: ClassVar[int] = 4
    takes_shortcuts: ClassVar[bool] = False

    def chance_to_look(self, jump_chance: Array, gain: Array) -> Array:
        return jnp.where(gain > 0, 1, jump_chance)


class ScreenedRateOperator(abc.ABC):
    """A `flow.BatchRateOperator` that finds its spectrum only when it is asked for."""

    execution: Execution
    screening: Screening
    by_channel: bool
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
    def flow_of(self, few: Few, x: PyTree, *, held: Array | bool) -> Flow[PyTree]:
        """The flow of some trajectories. Φ's controls are this operator's if `held`, and otherwise those at x."""

    def sizes(self) -> RateSizes:
        return self.cut.sizes()

    def choose(self, u: Array, limit: Array) -> Array:
        return self.cut.choose(u, limit)

    def attempt_jumps(self, flow: Flow[PyTree], u: Array, v: Array) -> tuple[Attempt, Attempt]:
        if self.execution.differentiable:
            # The derivative of the chance not to jump needs the spectrum of every trajectory.
            return self._attempt_two_jumps_for(flow, jnp.ones(len(u), bool), u, v)
        bounds, examined = self._screened(u)
        first, second = self._attempt_two_jumps_for(flow, examined, u, v)
        sizes = select(examined, first.sizes, bounds._replace(chance_examined=None))
        return first._replace(sizes=sizes._replace(chance_examined=bounds.chance_examined)), second

    def _screened(self, u: Array) -> tuple[RateSizes, Bool[Array, " n"]]:
        """The sizes of R as far as they are known without its spectrum, and the trajectories that need the spectrum.

        A trajectory jumps only if its `u` is small. So examining all those with a small `u` catches every jump, and
        changes no trajectory's states.
        """
        if (traces := self.traces()) is None:
            sizes = self.sizes()
            odds = jump_odds(sizes.total)
            return sizes, u * (1 + odds) < odds
        trace, gain = fused(traces)
        odds = jump_odds(trace + 2 * gain)
        chance = self.screening.chance_to_look(odds / (1 + odds), gain)
        zeros = jnp.zeros_like(trace)
        bounds = RateSizes(jnp.maximum(trace + gain, gain), zeros, zeros)
        return bounds._replace(chance_examined=chance if self.screening.takes_shortcuts else None), u <= chance

    def _attempt_two_jumps_for(
        self, flow: Flow[PyTree], needed: Bool[Array, " n"], u: Array, v: Array
    ) -> tuple[Attempt, Attempt]:
        """`step.attempt_two_jumps` for the `needed` trajectories, and then for those that have jumped."""
        n = len(u)

        def one_attempt(carry: tuple[PyTree, Array], is_first: Array | bool) -> tuple[tuple[PyTree, Array], Array]:
            def update(few: Few, so_far: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
                x = few.take(so_far[0])
                # Where the two attempts are written out for all trajectories, the first needs no new R.
                is_known = is_first is True and few.lanes is None
                own_flow = flow if is_known else self.flow_of(few, x, held=is_first)
                R = self if is_known else own_flow.rate_operator(x)
                drawn = draw(R, few.take(jnp.where(is_first, u, v)), jnp.where(is_first, 1.0, 0.5))
                new = or_drifted(own_flow, R, x, attempt_jump(R, drawn))
                # As one array, the rate, the three sizes and any channel take one kernel to scatter.
                numbers = jnp.stack([new.rate, *new.sizes[:3], *([] if new.branch is None else [new.branch])])
                return few.put(so_far, (new.state, numbers))

            no_jumps = jnp.zeros((4 + self.by_channel, n), u.dtype)
            size = max(n // self.screening.groups, 1)
            states, numbers = self.execution.for_few(carry[1], update, (carry[0], no_jumps), size)
            return (states, numbers[0] != 0), numbers

        (states, _), both = self.execution.twice(one_attempt, (self.state, needed))
        first, second = (
            Attempt(
                numbers[0], states, numbers[4].astype(jnp.int32) if self.by_channel else None, RateSizes(*numbers[1:4])
            )
            for numbers in both
        )
        return first, second
