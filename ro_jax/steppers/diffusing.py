"""What all steppers of `ro.phi.Diffusive` share: their noise, and trajectories that may be a ket and a bra."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import is_traced
from ..core.stepper import Batch, Stepper
from ..equation.in_time.functions import TimePoint
from ..equation.master import channel_count, parts_of
from ..equation.observables import Observables
from ..execution.chunks import Tuning
from ..kernel.kicks import KetAndBraNoise, KetNoise, PairedKetNoise, Sides
from .base import PhiStepper
from .rate_signs import has_negative_rate, is_never_negative


class Diffusing(PhiStepper):
    """Every channel gives small random kicks, and there is no jump."""

    makes_jumps: ClassVar[bool] = False
    noise: KetNoise = eqx.field(default=KetNoise(), kw_only=True)

    @property
    def members(self) -> int:
        return self.noise.members

    @property
    def has_bra(self) -> bool:
        return self.noise.has_bra

    @property
    def phase_offsets(self) -> Float[Array, " m"]:
        """What Φ adds to the phase of each channel's kick."""
        phases = self.phi.phases  # pyright: ignore[reportAttributeAccessIssue]
        return jnp.resize(jnp.zeros(1) if phases is None else phases, (channel_count(self.eq),))

    def in_pairs(self) -> Self:
        return self.replace(noise=PairedKetNoise())

    def refuse_negative_rates(self, cause: str) -> Self:
        if has_negative_rate(self.eq):
            raise ValueError(
                f"with {cause}, `Diffusive` takes no negative rate, for which a trajectory needs a bra beside its "
                "ket. Use jumps: leave out `phi`, or learn one."
            )
        return self


class KetAndBraStepper(Diffusing):
    """A state is `Sides`. Re⟨χ|ψ⟩ is 1 between steps, and what it would have been is in the weight."""

    @property
    @abc.abstractmethod
    def jumping(self) -> Stepper:
        """The stepper that makes jumps on the same kets."""

    @abc.abstractmethod
    def encode_side(self, psi: ReIm) -> PyTree: ...

    @abc.abstractmethod
    def decode_side(self, side: PyTree) -> ReIm: ...

    def measure_side(self, psi: ReIm, observables: Observables, save: TimePoint) -> Array:
        return observables.measure(psi, save)

    def suited_to_rates(self) -> Self:
        """A trajectory gets a bra if a rate may be negative, or is traced."""
        if self.members == 1:
            return self.refuse_negative_rates("this solver")
        if is_never_negative(self.eq):
            return self.in_pairs()
        return self.replace(noise=KetAndBraNoise(0.0 if is_traced(parts_of(self.eq)[2]) else None))

    @property
    def has_kets(self) -> bool:
        return not self.noise.has_bra

    def kets(self, batch: Batch) -> Complex[Array, "ntraj d"]:
        if self.noise.has_bra:
            raise ValueError("where a rate may be negative, a `Diffusive` trajectory is a ket and a bra. Use `expect`.")
        return super().kets(batch)

    def encode(self, psi: ReIm) -> Sides[PyTree]:
        return Sides(psi, psi if self.noise.has_bra else None).map(self.encode_side)

    def decode(self, states: Sides[PyTree]) -> ReIm:
        return self.decode_side(states.ket)

    def bras(self, states: Sides[PyTree]) -> ReIm | None:
        return states.map(self.decode_side).bra

    def measure(self, states: Sides[PyTree], observables: Observables, save: TimePoint) -> Array:
        psi, chi = states.map(self.decode_side)
        if chi is None:
            return self.measure_side(psi, observables, save)
        # The Hermitian part of |ψ⟩⟨χ| is a difference of two projectors, which cancel least if the norms are equal.
        scale = stop_gradient(chi.squared_norm() / psi.squared_norm()) ** 0.25
        plus, minus = jax.lax.map(
            lambda sign: self.measure_side(psi * scale + chi * (sign / scale), observables, save), jnp.array([1.0, -1])
        )
        return (plus - minus) / 4

    def tuning(self, rows: int) -> Tuning:
        tuning = self.jumping.tuning(rows)
        return tuning._replace(has_crossings=False, workspace=tuning.workspace * 2, pilot=max(tuning.pilot, 2))


def normalised(states: Sides[Any], trace: Float[Array, " n"]) -> Sides[Any]:
    """Divide |ψ⟩⟨χ| by its `trace`."""
    scale = jax.lax.rsqrt(abs(trace))
    return Sides(states.ket * scale, None if states.bra is None else states.bra * (scale * jnp.sign(trace)))
