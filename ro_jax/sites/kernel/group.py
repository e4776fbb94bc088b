"""The step of one group of channels. It needs only the reduced state ρ of the group's sites.

Drift and jumps act on those sites alone, so the ket after them is Mψ for a small matrix M. The ordinary
step is run on M, with the inner product ⟨Aψ|Bψ⟩ = tr(ρA†B).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact, Int, UInt32

from ..._numerics.arrays.guarded import divide, root
from ..._numerics.arrays.matrices import diagonal, identity, shared
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, matmul, total
from ..._numerics.machine.precision import epsilon
from ..._numerics.transforms.primitives import fused
from ..._numerics.transforms.tracing import either, select
from ..._numerics.types import AnyArray, Index, Scalar
from ...core.stepper import Stepper
from ...execution.few import Few
from ...kernel.cuts import ByChannel, Cut, cut_of
from ...kernel.flow import Jump
from ...kernel.screening import ScreenedRateOperator
from ...kernel.spectrum import Eigensystem
from ..local_neural import Steering, group_shifts
from ..operators.tensors import traces


class Group(NamedTuple):
    """One group, or with a first axis on every field, several. `turn` is half a step of the field on its site."""

    operators: Inexact[AnyArray, "k p p"]
    rates: Float[Array, " k"]
    channels: Int[AnyArray, " k"]
    turn: Complex[Array, "p p"] | None
    bits: UInt32[Array, " n"]
    neighbours: Int[AnyArray, " most"] | None
    number: Index
    slots: Int[AnyArray, " slots"] | None
    """Its detectors, as `Apparatus` counts them."""

    def with_idle(self, count: int) -> "Group":
        """Several groups, and after them so many that do nothing. Their number is that of no site."""
        if not count:
            return self
        longer = jax.tree.map(lambda part: jnp.pad(part, [(0, count)] + [(0, 0)] * (part.ndim - 1)), self)
        turn = None if self.turn is None else longer.turn.at[-count:].set(jnp.eye(self.turn.shape[-1]))
        return longer._replace(turn=turn, number=longer.number.at[-count:].set(jnp.iinfo(jnp.int32).max))


@dataclasses.dataclass(frozen=True)
class GroupFlow:
    """See `flow.Flow`. A state is the matrix M, of shape (p, p, n); or without `rho`, the ket as (p, rest, n)."""

    group: Group
    rates: Float[Array, " k"]
    rho: ReIm | None
    around: Float[Array, "p*p n"] | None
    """The sum of the neighbours' coordinates."""
    steer: Callable[[ReIm, Array | None], Steering]
    stepper: Stepper
    held: Steering | None = None

    @property
    def by_channel(self) -> bool:
        return self.stepper.by_channel

    def _weighed(self, x: ReIm) -> ReIm:
        return x if self.rho is None else x @ self.rho

    def state_after(self, x: ReIm) -> ReIm:
        return self._weighed(x) @ x.dag()

    def dot(self, a: ReIm, b: ReIm) -> ReIm:
        """⟨Aψ|Bψ⟩ = tr(A†Bρ). `a` may have a further first axis."""
        terms = fused(a.conj() * self._weighed(b))
        return terms.reshape(*terms.shape[:-3], -1, terms.shape[-1]).sum(-2)

    def hamiltonian_half_step(self, x: ReIm) -> ReIm:
        return x if self.group.turn is None else shared(self.group.turn) @ x

    def with_controls_at(self, x: ReIm) -> "GroupFlow":
        return dataclasses.replace(self, held=self.steer(self.state_after(x), self.around))

    def rate_operator(self, x: ReIm) -> "GroupRateOperator":
        return GroupRateOperator(self, x)

    def move(self, x: ReIm, velocity: ReIm, fraction: Scalar) -> ReIm:
        moved = x + velocity * fraction
        return fused(moved * jax.lax.rsqrt(self.dot(moved, moved).re))

    def speed(self, velocity: ReIm) -> Array:
        return root(stop_gradient(self.dot(velocity, velocity).re))

    def toward(self, x: ReIm, targets: ReIm, amounts: Array) -> ReIm:
        fixed = dataclasses.replace(self, rho=stop_gradient(self.rho))
        change = (targets * (fixed.dot(targets, x) * amounts)[:, None, None]).sum(0)
        return change - x * fixed.dot(x, change)


class GroupRateOperator(ScreenedRateOperator):
    """R = Σ γ_α K_α|ψ⟩⟨ψ|K_α† over the group, with K_α = L_α − c_α, at the ket Mψ."""

    def __init__(self, flow: GroupFlow, M: ReIm) -> None:
        self.flow = flow
        self.execution, self.screening = flow.stepper.execution, flow.stepper.screening
        self.by_channel = flow.by_channel
        self.M = self.state = M
        self.L = L = flow.group.operators
        self.rho = rho = flow.state_after(M)
        self.steering = flow.held or flow.steer(rho, flow.around)
        self.LdagL = einsum("aji,ajk->aik", L.conj(), L)
        self.means = traces(L, rho)
        self.c = 0 * self.means if flow.by_channel else group_shifts(L, rho, self.steering.shift)
        # The drift is (A − ⟨A⟩)ψ, with A = Σ γ_α (c_α* L_α − ½ L_α†L_α).
        damping = einsum("a,aik->ik", flow.rates, self.LdagL)
        A = fused(self._sum_of_channels(self.c.conj() * flow.rates[:, None]) - shared(damping / 2))
        mean_of_A = fused((A * rho.swapaxes(0, 1)).reshape(-1, M.shape[-1]).sum(0))
        self.drift = fused(A @ M - M * mean_of_A)

    def _sum_of_channels(self, y: ReIm) -> ReIm:
        """Σ y_α L_α."""
        k, p, _ = self.L.shape
        return (self.L.reshape(k, -1).T @ y).reshape(p, p, -1)

    def find_cut(self) -> Cut:
        k, p, _ = self.L.shape
        rates = self.flow.rates
        if self.flow.by_channel:
            return ByChannel(rates[:, None] * jnp.maximum(traces(self.LdagL, self.rho).re, 0))
        products = einsum("aji,bjk->abik", self.L.conj(), self.L)
        second_moments = traces(products.reshape(k * k, p, p), self.rho).reshape(k, k, -1)
        # ⟨K_α†K_β⟩ = ⟨L_α†L_β⟩ − ⟨L_α⟩*⟨L_β⟩ + ⟨K_α⟩*⟨K_β⟩.
        K = self.means - self.c
        overlaps = second_moments - _outer(self.means) + _outer(K)
        # Rounding in ρ, and the difference above, would make the overlaps indefinite without a floor.
        sizes = stop_gradient(diagonal(second_moments.re) + K.squared()) + self._largest_entries**2
        overlaps = fused(overlaps + identity(k) * (16 * epsilon() * sizes)[None])
        scale = total(jnp.abs(rates)[:, None] * sizes, 0)
        return cut_of(Eigensystem.of_overlaps(overlaps, rates, scale), self.steering.unitary)

    @property
    def _largest_entries(self) -> Float[Array, "k 1"]:
        return jnp.abs(stop_gradient(self.L)).max((1, 2))[:, None]

    def traces(self) -> tuple[Array, Array] | None:
        if self.flow.by_channel:
            return None
        rates = self.flow.rates
        variances = traces(self.LdagL, self.rho).re - self.means.squared()
        KdagK = jnp.maximum(variances + (self.means - self.c).squared(), 0)
        trace, gain = matmul(jnp.stack([rates, jnp.maximum(-rates, 0)]), KdagK)
        return trace, gain

    def _target(self, y: ReIm) -> ReIm:
        """Σ y_α K_α M, normalised."""
        # The sum is first brought to a size of 1, whatever the units of the operators.
        y = y * divide(1, root((stop_gradient(y) * self._largest_entries).squared_norm()))
        image = self._sum_of_channels(y) @ self.M - self.M * (y * self.c).sum(0)
        square = self.flow.dot(image, image).re
        # What is left of a jump of rate 0 is rounding.
        usable = square > 64 * epsilon() * image.reshape(-1, len(square)).squared_norm() + epsilon() ** 4
        return select(usable, image * jax.lax.rsqrt(jnp.where(usable, square, 1)), self.M)

    def jump(self, branch: Array) -> Jump:
        rate, column, channel = self.cut.chosen(branch)
        channel = None if channel is None else jnp.asarray(self.flow.group.channels)[channel]
        return Jump(rate, self._target(column[:, 0]), channel)

    def branches(self) -> tuple[Array, ReIm]:
        return self.cut.rates, jax.vmap(self._target, in_axes=1)(self.cut.all_columns())

    def flow_of(self, few: Few, x: ReIm, *, held: Array | bool) -> GroupFlow:
        flow = dataclasses.replace(self.flow, rho=few.take(self.flow.rho), around=few.take(self.flow.around))
        steering = either(held, lambda: few.take(self.steering), lambda: flow.with_controls_at(x).held)
        return dataclasses.replace(flow, held=steering)


def _outer(z: ReIm) -> ReIm:
    """z_α* z_β."""
    return z.conj()[:, None] * z
