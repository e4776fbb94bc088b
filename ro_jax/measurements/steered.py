"""The stepper of a run with feedback, which wraps the one that drifts and jumps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from .._numerics.arrays.reim import ReIm
from .._numerics.transforms.tracing import search
from .._numerics.types import AnyArray, Scalar
from ..core.stepper import Batch, StepInfo, Stepper
from ..kernel.transformation import Detectors
from .controller import Control, Controller


class _States(NamedTuple):
    inner: PyTree
    control: Control


class SteeredStepper(Stepper):
    """Half a step of the policy's amplitudes, the `inner` step, and the other half.

    The policy is asked at the save times `ts`, which are reached after `saves` steps.
    """

    inner: Stepper
    controller: Controller
    saves: Int[AnyArray, " times"]
    ts: Float[AnyArray, " times"]

    def init(self, state: Any, ntraj: int, key: Any = 0) -> Batch:
        batch = self.inner.init(state, ntraj, key)
        return batch._replace(state=_States(batch.state, self.controller.start(ntraj)))

    def step(self, batch: Batch, t: Scalar, dt: Scalar) -> tuple[Batch, StepInfo]:
        states, control = batch.state
        s = jnp.minimum(search(self.saves, batch.steps), len(self.saves) - 1)
        control = self.execution.when(
            self.saves[s] == batch.steps, lambda old: self.controller.decided(old, self.ts[s]), control
        )

        psi, split_off = self.controller.half_step(control, self.inner.decode(states), dt)
        batch, info = self.inner.step(batch._replace(state=self.inner.encode(psi)), t, dt)
        psi, _ = self.controller.half_step(control, self.inner.decode(batch.state), dt)

        outcome = info.outcome
        assert outcome is not None
        signal = outcome.clicks_by_channel(len(control.signal)).T if outcome.charges is None else outcome.charges
        control = control._replace(signal=control.signal + signal, elapsed=control.elapsed + dt)
        batch = batch._replace(state=_States(self.inner.encode(psi), control))
        return batch, info._replace(outcome=outcome._replace(split_off=split_off))

    def expect(self, batch: Batch, observables: Any, t: Scalar = 0.0) -> Any:
        return self.inner.expect(batch._replace(state=batch.state.inner), observables, t)

    def decode(self, states: _States) -> ReIm:
        return self.inner.decode(states.inner)

    @property
    def by_channel(self) -> bool:
        return self.inner.by_channel

    @property
    def detectors(self) -> Detectors | None:
        return self.inner.detectors

    @property
    def efficiency(self) -> Float[AnyArray, " m"] | None:
        return self.inner.efficiency
