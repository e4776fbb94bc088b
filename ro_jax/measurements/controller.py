"""Feedback: each trajectory adds Σ aₖOₖ to H, for half a step before the rest of the step and for half after it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._numerics.arrays.guarded import divide
from .._numerics.arrays.reim import ReIm
from .._numerics.machine.precision import real_dtype
from .._numerics.types import AnyArray, Scalar
from .._numerics.user_code.programs import Staged
from ..kernel.step import SplitOff
from ..operators.base import Operator

_TERMS = 6
"""Of the series of a turn. The next is below 1e-8 for the angles that the default step allows."""


class Control(NamedTuple):
    """What the policy of each trajectory has set and remembers, and the `signal` over the time `elapsed` since."""

    amplitudes: Float[Array, "k n"]
    memory: Float[Array, "numbers n"]
    signal: Float[Array, "signals n"]
    elapsed: Float[Array, ""]


class Controller(eqx.Module):
    """`policy` maps the time, the memory and the signal, as one vector, to the amplitudes and the new memory."""

    operators: Operator
    policy: Staged
    memory: Float[AnyArray, " numbers"]
    signals: int = eqx.field(static=True)
    of_currents: bool = eqx.field(static=True)

    def start(self, n: int) -> Control:
        zeros = jnp.zeros(n, real_dtype())
        count = self.policy.shape[0] - len(self.memory)
        rows = jnp.tile(zeros, (count, 1)), zeros + self.memory[:, None], jnp.tile(zeros, (self.signals, 1))
        return Control(*rows, zeros[0])

    def decided(self, control: Control, t: Scalar) -> Control:
        signal = divide(control.signal, control.elapsed) if self.of_currents else control.signal
        inputs = jnp.concatenate([jnp.full((1, control.signal.shape[1]), t, real_dtype()), control.memory, signal])
        amplitudes, memory = jnp.split(jax.vmap(self.policy, 1, 1)(inputs), [len(control.amplitudes)])
        return Control(amplitudes, memory, jnp.zeros_like(signal), jnp.zeros_like(control.elapsed))

    def half_step(self, control: Control, psi: ReIm, dt: Scalar) -> tuple[ReIm, SplitOff]:
        """exp(−i Σ aₖOₖ dt/2)ψ, and what that tells of the error of the step."""
        angles = (control.amplitudes * dt / 2)[:, None]

        def add(carry: tuple[ReIm, ReIm], k: Array) -> tuple[tuple[ReIm, ReIm], Array]:
            image = (self.operators.apply(carry[1]).reshape(-1, *psi.shape) * (angles / k)).sum(0)
            term = ReIm(image.im, -image.re)
            return (carry[0] + term, term), jnp.sqrt(stop_gradient(term.squared_norm()))

        (psi, _), sizes = jax.lax.scan(add, (psi, psi), jnp.arange(1.0, _TERMS + 1))
        return psi * jax.lax.rsqrt(psi.squared_norm()), SplitOff(sizes[0], sizes[-1])
