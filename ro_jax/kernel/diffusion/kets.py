"""Diffusion of a ket on the whole space, and what it shares with that of a register."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from ..._numerics.arrays.reim import ReIm
from ...equation.generator import Generator
from ...equation.in_time.functions import Moment, pin
from ...equation.master import generator
from ...equation.observables import Observables
from ..backend import Backend, Tuning
from ..detection import of_generator
from ..propagator import Cache
from ..starts import Streams, generic_ket
from ..state_vector import StateVectorBackend
from ..step import Outcome
from .kicks import Noise, Side, Sides, TermsOf, Turns, by_matrices, hermitian_phase, in_turn, outcome_of, terms

_SMALL = 32
"""Up to this dimension, forming the matrices of a kick costs less than applying its operators to a chunk."""


class Diffusing(Backend[Sides[Side]]):
    """Re⟨χ|ψ⟩ is 1 between steps. What it would have been is in the weight."""

    @property
    @abc.abstractmethod
    def jumping(self) -> Backend[PyTree]:
        """The same representation, with jumps."""

    @abc.abstractmethod
    def side(self, psi: ReIm) -> Side: ...

    @abc.abstractmethod
    def kets(self, side: Side) -> ReIm: ...

    @property
    def has_kets(self) -> bool:
        return not self.method.bra

    def encode(self, psi: ReIm) -> Sides[Side]:
        return Sides(psi, psi if self.method.bra else None).map(self.side)

    def decode(self, x: Sides[Side]) -> ReIm:
        return self.kets(x.ket)

    def bras(self, x: Sides[Side]) -> ReIm | None:
        return x.map(self.kets).bra

    def measure(self, x: Sides[Side], observables: Observables, save: Moment) -> Array:
        def measured(psi: ReIm) -> Array:
            return observables.measure_on(self.jumping.states_of(psi), save, psi.shape[1])

        psi, chi = x.map(self.kets)
        if chi is None:
            return measured(psi)
        # The Hermitian part of |ψ⟩⟨χ| is a difference of two projectors, which cancel least if the norms are equal.
        scale = stop_gradient(chi.squared_norm() / psi.squared_norm()) ** 0.25
        both = jax.lax.map(lambda sign: measured(psi * scale + chi * (sign / scale)), jnp.array([1.0, -1]))
        return (both[0] - both[1]) / 4

    def tuning(self, rows: int) -> Tuning:
        tuning = self.jumping.tuning(rows)
        return tuning._replace(rough=False, workspace=tuning.workspace * 2, pilot=max(tuning.pilot, 2))


def normalised(x: Sides[Any], trace: Float[Array, " n"]) -> Sides[Any]:
    scale = jax.lax.rsqrt(abs(trace))
    return Sides(x.ket * scale, None if x.bra is None else x.bra * (scale * jnp.sign(trace)))


class DiffusingKets(Diffusing[ReIm]):
    @property
    def jumping(self) -> StateVectorBackend:
        return StateVectorBackend(self.eq, self.unraveling, self.differentiable, self.method)

    def side(self, psi: ReIm) -> ReIm:
        return psi

    def kets(self, side: ReIm) -> ReIm:
        return side

    def empty_cache(self, *, for_any_step: bool = False) -> Cache | None:
        return self.jumping.empty_cache(for_any_step=for_any_step)

    def step(
        self, x: Sides[ReIm], cache: Cache | None, streams: Streams, moment: Moment, *, straight_through: bool
    ) -> tuple[Sides[ReIm], Cache | None, Outcome]:
        flow, cache = self.jumping.flow(moment, cache)
        streams, signs = streams.opposed(paired=self.method.paired)
        channels = self._channels(generator(pin(self.eq, moment), moment.time), moment)
        x = x.map(lambda psi: flow.turn(psi)[:, None])
        x, felt = in_turn(*channels, x, None, Noise(streams.words(moment.number)[0], signs))
        x = x.map(lambda psi: flow.turn(psi[:, 0]))
        trace = x.left.dot(x.ket).re
        felt = jax.tree.map(lambda part: part[None], felt)
        return normalised(x, trace), cache, outcome_of(felt, trace if self.method.bra else None, self)

    def _channels(self, now: Generator, moment: Moment) -> tuple[Turns, PyTree, TermsOf]:
        offsets, count = self.unraveling.phase_offsets(self.eq), len(now.rates)
        if now.dim <= _SMALL:
            return by_matrices(self, now.dense_jumps(), now.rates, moment.step, offsets)

        # Among so many levels, a mean in one generic state is close to the average over all.
        ket = generic_ket(now.dim)
        once = now.channels(ket)
        back = jax.lax.map(lambda amounts: of_generator(now)(amounts)[1](ket), jnp.eye(count))
        phases = hermitian_phase(ket.dot(once).join(), back.dot(once).join(), once.squared_norm())[:, 0]
        turns = Turns.of(self, now.rates, moment.step, now.jumps.row_sums().reshape(count, -1).max(1), phases + offsets)

        def terms_of(channel: tuple[Array, Array], x: ReIm) -> ReIm:
            return ReIm.stack(terms(*of_generator(now)(channel[0]), channel[1], x[:, 0]))[:, :, None]

        return turns, (np.eye(count)[turns.channel], turns.g), terms_of
