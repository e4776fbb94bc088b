"""What the steppers of a register and of a chain share: the parts of one step, and their order.

A step is H for half its length, the groups on several sites for half, each single site for the whole, and then the
first two again in reverse order. That symmetry makes it second order. Each group sees the state that those before it
have left, so any number of them may jump in one step.
"""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ..._numerics.arrays.guarded import divide
from ..._numerics.arrays.matrices import diagonal, enlarged, identity
from ..._numerics.arrays.random import threefry
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import total
from ..._numerics.transforms.primitives import computed_once, fused
from ..._numerics.types import AnyArray, Scalar
from ...equation.in_time.functions import TimePoint, pin
from ...equation.master import generator
from ...kernel.detection import Apparatus, of_matrices
from ...kernel.propagator import half_step_matrix
from ...kernel.starts import Streams
from ...kernel.step import Outcome, advance
from ...kernel.transformation import Detectors, shortcut
from ...steppers.base import PhiStepper
from ..by_site import Groups, site_generator
from ..local_neural import SitePoint, Steering, block_of, coordinates, impurity
from .group import Group, GroupFlow

Marginals: TypeAlias = Float[Array, "sites+1 p*p n"]
"""The last known `coordinates` of each site, for its neighbours' Φ, and a row of zeros."""


class Sweep:
    """The equation frozen over one step."""

    def __init__(self, stepper: PhiStepper, streams: Streams, moment: TimePoint, *, levelled: bool = False) -> None:
        """With `levelled`, every site is padded to the levels of the largest."""
        self.stepper = stepper
        self.moment = moment
        now = generator(pin(stepper.eq, moment), moment.time)
        self.now = site_generator(now, block_of(stepper.phi), levelled=levelled)
        self.words = jnp.stack(streams.words(moment.number))
        self.has_fields = True

    def _changed(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def without_fields(self) -> Self:
        """The sweep for a stepper that applies the fields with the rest of H. Otherwise each site's group does."""
        return self._changed(has_fields=False)

    def with_words(self, words: UInt32[Array, "2 n"]) -> Self:
        """For other trajectories."""
        return self._changed(words=words)

    @property
    def is_one_round(self) -> bool:
        """Whether all noise is in wider groups that share no site, and so commute. Learning needs the sites' states."""
        if self.now.wider is None or self.has_fields or not self.stepper.screening.takes_shortcuts:
            return False
        sites = [site for support in self.now.wider.supports for site in support]
        return len(sites) == len(set(sites)) and self.now.single.channels.max() < 0

    @property
    def widest(self) -> int:
        """The size that the operators of the wider groups are padded to."""
        return 0 if self.now.wider is None else self.now.wider.operators.shape[-1]

    def half_step(self, H: AnyArray) -> Array:
        return half_step_matrix(H, self.moment.step, self.stepper.execution)

    def decay(self, exponents: Array) -> Array:
        """exp(−exponents)."""
        return half_step_matrix(-2j * exponents, 1.0, self.stepper.execution)

    def _batch(self, groups: Groups, part: int, turn: Array | None, neighbours: np.ndarray | None) -> Group:
        numbers = jnp.arange(len(groups.supports), dtype=jnp.int32)
        bits = threefry(self.words, numbers[:, None], np.uint32(part))[0]
        slots = _slots(groups, self.stepper.detectors)
        operators = jnp.asarray(groups.operators)
        return Group(operators, groups.rates, groups.channels, turn, bits, neighbours, numbers, slots)

    def single(self) -> Group:
        turn = self.half_step(self.now.fields) if self.has_fields else None
        return self._batch(self.now.single, 0, turn, self.now.neighbours())

    def wider(self, *, backward: bool) -> Group | None:
        return None if self.now.wider is None else self._batch(self.now.wider, 1 + backward, None, None)

    def rounds(self) -> list[Group]:
        """All that take a turn in the step."""
        later = [] if self.is_one_round else [self.single(), self.wider(backward=True)]
        rounds = [self.wider(backward=False), *later]
        return [groups for groups in rounds if groups is not None]

    def length_of(self, group: Group) -> Scalar:
        return self.moment.step / (2 if group.neighbours is None and not self.is_one_round else 1)

    def flow(self, group: Group, rho: ReIm | None, marginals: Marginals | None) -> GroupFlow:
        def steer(rho: ReIm, around: Array | None) -> Steering:
            steering = shortcut(self.stepper.phi, "_steering")
            at = SitePoint(rho, around, group.rates, self.moment.time, self.stepper.eq.parameters)
            return Steering() if steering is None else steering(at)

        around = None if marginals is None or group.neighbours is None else total(marginals[group.neighbours], 0)
        turn = None if group.turn is None else computed_once(group.turn)
        stored = group._replace(operators=computed_once(group.operators), turn=turn)
        return GroupFlow(stored, computed_once(group.rates * self.length_of(group)), rho, around, steer, self.stepper)

    def _advance(self, flow: GroupFlow, x: ReIm) -> tuple[ReIm, Outcome]:
        group = flow.group
        jumps = functools.partial(advance, bits=group.bits, straight_through=self.stepper.is_straight_through)
        if group.slots is None or (detectors := self.stepper.detectors) is None:
            return jumps(flow, x)
        apparatus = Apparatus.of(detectors, group.slots, group.channels, group.rates, self.length_of(group))
        rest = functools.partial(jumps, dataclasses.replace(flow, rates=computed_once(flow.rates * apparatus.left)))
        return apparatus.around(rest, of_matrices(group.operators), flow.dot, x, group.bits)

    def act_on_ket(self, group: Group, psi: ReIm) -> tuple[ReIm, Outcome]:
        """A wider group's part of the step, on unit kets of shape (p, rest, n)."""
        return self._advance(self.flow(group, None, None), psi)

    def act(self, group: Group, rho: ReIm, marginals: Marginals) -> tuple[ReIm, Marginals, Outcome]:
        """The matrix that takes the ket through this group's part of the step, and leaves it with norm 1."""
        size = rho.shape[0]
        norm = total(diagonal(rho.re), 0)
        rho = fused(enlarged(rho * (1 / norm), group.operators.shape[-1]))
        flow = self.flow(group, rho, marginals)
        start = identity(rho.shape[0]).map(lambda part: jnp.broadcast_to(part, rho.shape))
        matrix, outcome = self._advance(flow, start)
        if flow.around is not None:
            after = flow.state_after(matrix)
            marginals = marginals.at[group.number].set(coordinates(after), mode="drop")
            outcome = outcome._replace(impurity=impurity(after[:size, :size]))
        return matrix[:size, :size] * jax.lax.rsqrt(norm), marginals, outcome


def _slots(groups: Groups, detectors: Detectors | None) -> np.ndarray | None:
    """The detectors of each group, or None if no group has one."""
    measured = () if detectors is None else detectors.channels
    own = [1 + np.flatnonzero(np.isin(measured, channels)) for channels in groups.channels]
    most = max(map(len, own))
    return np.array([np.pad(row, (0, most - len(row))) for row in own], np.int32) if most else None


def first_marginals(states: ReIm) -> Marginals:
    """From the reduced states of all sites."""
    own = jax.vmap(coordinates)(states)
    return jnp.concatenate([own, jnp.zeros_like(own[:1])])


def summed(parts: Sequence[Outcome]) -> Outcome:
    """The outcome of a step, from those of its groups, which are stacked along a first axis in each part."""
    impurities = [part.impurity for part in parts if part.impurity is not None]
    charges = [part.charges for part in parts if part.charges is not None]
    diffusions = [part.diffusion for part in parts if part.diffusion is not None]
    common = (part._replace(impurity=None, charges=None, diffusion=None) for part in parts)
    each = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *common)
    n = each.mass.shape[-1]
    return Outcome(
        mass=total(each.mass, 0),
        expected_jumps=total(each.expected_jumps, 0),
        jumps=total(each.jumps, 0),
        reverse_jumps=total(each.reverse_jumps, 0),
        rates=each.rates.reshape(-1, n),
        channels=None if each.channels is None else each.channels.reshape(-1, n),
        log_probability=total(each.log_probability, 0),
        lowest=each.lowest.min(0),
        # A step biases a site's observables by that site's pace, so this is a mean that favours the busiest.
        pace=divide(total(each.pace**2, 0), total(each.pace, 0)),
        excess=None if each.excess is None else total(each.excess, 0),
        impurity=total(jnp.concatenate(impurities), 0) / sum(map(len, impurities)) if impurities else None,
        charges=total(jnp.concatenate(charges), 0) if charges else None,
        diffusion=total(jnp.concatenate(diffusions), 0) if diffusions else None,
    )
