"""The step of one group of channels. It needs only the reduced state ρ of the group's sites.

Drift and jumps act on those sites alone, so the ket after them is Mψ for a small matrix M. The ordinary
step is run on M, with the inner product ⟨Aψ|Bψ⟩ = tr(ρA†B).
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact, Int, PyTree, UInt32

from ..._numerics.guarded import divide, root
from ..._numerics.matrices import adjoint, diagonal, identity, product, shared
from ..._numerics.platform import on_accelerator
from ..._numerics.precision import epsilon
from ..._numerics.primitives import fused
from ..._numerics.reim import ReIm, einsum, matmul, total
from ..._numerics.tracing import select
from ..._numerics.types import AnyArray, Index, Scalar, Tree
from ...operators.dense import Dense
from ...operators.tensor import traces
from ...phi.base import Steering
from ...phi.local_neural import group_shifts
from ..backend import Backend
from ..cuts import ByChannel, Cut, cut_of
from ..flow import Jump, RateSizes
from ..rare import on_lanes
from ..spectrum import Spectrum
from ..thinning import thinned_sizes


class Group(NamedTuple):
    """One group, or with a first axis on every field, several. `turn` is half a step of the field on its site."""

    operators: Inexact[AnyArray, "k p p"]
    rates: Float[Array, " k"]
    channels: Int[AnyArray, " k"]
    turn: Complex[Array, "p p"] | None
    bits: UInt32[Array, " n"]
    neighbours: Int[AnyArray, " most"] | None
    number: Index


def _swapped(a: ReIm) -> ReIm:
    return a.map(lambda part: part.swapaxes(0, 1))


@dataclasses.dataclass(frozen=True)
class GroupFlow:
    """See `flow.Flow`. A state is the matrix M, of shape (p, p, n)."""

    group: Group
    rates: Float[Array, " k"]
    rho: ReIm
    around: Float[Array, "p*p n"] | None
    """The sum of the neighbours' coordinates."""
    steer: Callable[[ReIm, Array | None], Steering]
    backend: Backend[PyTree]
    held: Steering | None = None

    @property
    def by_channel(self) -> bool:
        return self.backend.phi.jumps_by() == "channel"

    def state_after(self, x: ReIm) -> ReIm:
        return product(product(x, self.rho), adjoint(x))

    def dot(self, a: ReIm, b: ReIm) -> ReIm:
        """`a` may have a further first axis."""
        terms = fused(a.conj().times(product(b, self.rho)))
        return terms.reshape(*terms.re.shape[:-3], -1, terms.re.shape[-1]).sum(-2)

    def turn(self, x: ReIm) -> ReIm:
        return x if self.group.turn is None else product(shared(self.group.turn), x)

    def holding(self, x: ReIm) -> "GroupFlow":
        return dataclasses.replace(self, held=self.steer(self.state_after(x), self.around))

    def rate_operator(self, x: ReIm) -> "GroupRateOperator":
        return GroupRateOperator(self, x)

    def move(self, x: ReIm, velocity: ReIm, fraction: Scalar) -> ReIm:
        moved = x.plus(velocity.times(fraction))
        return fused(moved.times(jax.lax.rsqrt(self.dot(moved, moved).re)))

    def speed(self, velocity: ReIm) -> Array:
        return root(stop_gradient(self.dot(velocity, velocity).re))

    def toward(self, x: ReIm, targets: ReIm, amounts: Array) -> ReIm:
        fixed = dataclasses.replace(self, rho=stop_gradient(self.rho))
        change = targets.times(fixed.dot(targets, x).times(amounts).pick(np.s_[:, None, None])).sum(0)
        return change.minus(x.times(fixed.dot(x, change)))


class GroupRateOperator:
    """R = Σ γ_α K_α|ψ⟩⟨ψ|K_α† over the group, with K_α = L_α − c_α."""

    def __init__(self, flow: GroupFlow, x: ReIm) -> None:
        self.flow = flow
        self.x = x
        self.rho = flow.state_after(x)
        self.steering = flow.held or flow.steer(self.rho, flow.around)
        L = flow.group.operators
        self.products = einsum("aji,bjk->abik", L.conj(), L)
        self.means = traces(L, self.rho)
        self.shifts = self.means.times(0) if flow.by_channel else group_shifts(L, self.rho, self.steering.shift)
        damping = einsum("a,aaik->ik", flow.rates, self.products)
        pull = fused(self._mixed(self.shifts.conj().times(flow.rates[:, None])).minus(shared(damping / 2)))
        mean = fused(pull.times(_swapped(self.rho)).reshape(-1, x.re.shape[-1]).sum(0))
        self.drift = fused(product(pull, x).minus(x.times(mean)))

    def _mixed(self, coefficients: ReIm) -> ReIm:
        """Σ coefficients_α L_α."""
        L = self.flow.group.operators
        return Dense(L.reshape(len(L), -1).T).apply(coefficients).reshape(*L.shape[1:], -1)

    @functools.cached_property
    def cut(self) -> Cut:
        k, _, p, _ = self.products.shape
        rates = self.flow.rates
        plain = traces(self.products.reshape(k * k, p, p), self.rho).reshape(k, k, -1)
        if self.flow.by_channel:
            return ByChannel(rates[:, None] * jnp.maximum(diagonal(plain.re), 0))
        # ⟨K_a†K_b⟩ is the covariance of the channels plus the product of the means of the K.
        offsets = self.means.minus(self.shifts)
        overlaps = plain.minus(_outer(self.means)).plus(_outer(offsets))
        sizes = stop_gradient(diagonal(plain.re) + offsets.re**2 + offsets.im**2)
        # Rounding in ρ, and the difference above, would otherwise make the overlaps indefinite.
        floor = 16 * epsilon() * (sizes + jnp.abs(stop_gradient(self.flow.group.operators)).max((1, 2))[:, None] ** 2)
        overlaps = fused(overlaps.plus(identity(k).times(floor[None])))
        scale = total(jnp.abs(rates)[:, None] * floor, 0) / (16 * epsilon())
        return cut_of(Spectrum.of_overlaps(overlaps, rates, scale), self.steering.unitary)

    def sizes(self, u: Array | None = None) -> RateSizes:
        flow = self.flow
        if u is None or flow.backend.differentiable or flow.by_channel:
            return self.cut.sizes()

        def look(lanes: Array | None) -> RateSizes:
            if lanes is None:
                return copy.copy(self).cut.sizes()
            return self.where_jumped(flow, lanes, lambda _, R: R.cut.sizes())

        offsets = self.means.minus(self.shifts)
        squares = traces(einsum("aaik->aik", self.products), self.rho).re
        squares = jnp.maximum(squares - self.means.re**2 - self.means.im**2 + offsets.re**2 + offsets.im**2, 0)
        trace, gain = matmul(jnp.stack([flow.rates, jnp.maximum(-flow.rates, 0)]), squares)
        return thinned_sizes(trace, gain, u, look, thinned=flow.backend.method.thinned)

    def _target(self, coefficients: ReIm) -> ReIm:
        image = product(self._mixed(coefficients), self.x).minus(self.x.times(coefficients.times(self.shifts).sum(0)))
        square = self.flow.dot(image, image).re
        # What is left of a jump of rate 0 is rounding.
        usable = square > 64 * epsilon() * image.reshape(-1, len(square)).squared_norm() + epsilon() ** 4
        return select(usable, image.times(jax.lax.rsqrt(jnp.where(usable, square, 1))), self.x)

    def pick(self, u: Array, limit: Array) -> Jump:
        rate, column, branch = self.cut.choose(u, limit)
        channel = None if branch is None else jnp.asarray(self.flow.group.channels)[branch]
        return Jump(rate, self._target(_unit(column.pick(np.s_[:, 0]), self.flow.group.operators)), channel)

    def branches(self) -> tuple[Array, ReIm]:
        target = jax.vmap(lambda column: self._target(_unit(column, self.flow.group.operators)), in_axes=1)
        return self.cut.rates, target(self.cut.all_columns())

    def where_jumped(self, flow: object, jumped: Array, function: Callable[..., Tree], *args: Array) -> Tree:
        if self.flow.backend.differentiable or on_accelerator():
            return function(flow, self, *args)

        def evaluate(x: ReIm, rho: ReIm, around: Array | None, steering: Steering, *args: Array) -> Tree:
            few = dataclasses.replace(self.flow, rho=rho, around=around, held=None)
            return function(few, dataclasses.replace(few, held=steering).rate_operator(x), *args)

        return on_lanes(jumped, evaluate, self.x, self.flow.rho, self.flow.around, self.steering, *args)


def _outer(values: ReIm) -> ReIm:
    return values.conj().pick(np.s_[:, None]).times(values)


def _unit(coefficients: ReIm, operators: AnyArray) -> ReIm:
    """Scaled so that the combination of the operators is of size 1, whatever their units."""
    sizes = jnp.abs(stop_gradient(operators)).max((1, 2))[:, None]
    return coefficients.times(divide(1, root(stop_gradient(coefficients).times(sizes).squared_norm())))
