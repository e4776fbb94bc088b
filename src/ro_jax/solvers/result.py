"""What `unravel` returns."""

import dataclasses
import functools
import importlib.metadata
import json
from typing import Any

import equinox as eqx
import numpy as np

from .._tracing import known
from ..equation.observables import Layout
from ..errors import Status


class Trajectories(eqx.Module):
    """Single trajectories. The mean of `weights` × `expect` over all of them is the run's mean.

    Attributes:
        kets: shape (trajectories, times, d), each up to a phase.
        weights: shape (trajectories, times).
        expect: shape (trajectories, observables, times), without the weights.
    """

    kets: Any
    weights: Any
    expect: Any


class JumpRecords(eqx.Module):
    """The jumps of single trajectories, of shape (trajectories, room) and padded with NaN.

    Attributes:
        times: the midpoint of the step in which each jump happened.
        rates: its rate λ, which is negative for a reverse jump.
        weights: the trajectory's weight at the end of that step.
        count: how many jumps each trajectory made, recorded or not.
    """

    times: Any
    rates: Any
    weights: Any
    count: Any

    @property
    def overflow(self) -> Any:
        """Which trajectories made more jumps than there was room for."""
        return self.count > self.times.shape[-1]


class Ensemble(eqx.Module):
    """The distinct states of a reverse-jump run.

    Attributes:
        states: kets of shape (states, times, d). NaN before a state is first reached.
        populations: the fraction of members in each, of shape (states, times).
    """

    states: Any
    populations: Any


class Run(eqx.Module):
    """The result of `unravel`. After a failure with `throw=False`, values beyond it are NaN.

    Attributes:
        ts: the save times.
        negative_mass: ∫ tr R⁻ dt up to each time, averaged over trajectories without their weights.
        negative_mass_stderr: its standard error.
        reverse_jumps: jumps at a negative rate up to each time, per trajectory.
        direct_jumps: the same at a positive rate.
        ess: the effective sample size at each time, `ntraj` over the mean squared weight.
        rho: the mean density matrix, of shape (times, d, d), if `save_rho` was set.
        trajectories: `Trajectories`, if `save_trajectories` was set.
        jump_records: `JumpRecords`, if `save_jumps` was set.
        ensemble: the `Ensemble` of a run with `negative_rates="reverse"`.
        ntraj: the number of trajectories that were run.
        dt: the longest step that was allowed.
        step_error: a rough estimate of the bias that the step leaves in an observable of size 1.
        failure_time: when the run failed, or NaN.
    """

    ts: Any
    negative_mass: Any
    negative_mass_stderr: Any
    reverse_jumps: Any
    direct_jumps: Any
    ess: Any
    rho: Any
    trajectories: Trajectories | None
    jump_records: JumpRecords | None
    ensemble: Ensemble | None
    ntraj: int | float = eqx.field(static=True)
    dt: Any
    step_error: Any
    failure_time: Any
    _expect: Any
    _stderr: Any
    _code: Any
    _signature: Any
    _layout: Layout
    _provenance: str = eqx.field(static=True)

    @property
    def expect(self) -> Any:
        """Means, of shape (observables, times), or a dict if the observables came in one."""
        return self._layout.arrange(self._expect)

    @property
    def stderr(self) -> Any:
        """Their standard errors. For a complex mean, the real and imaginary parts each have their own."""
        return self._layout.arrange(self._stderr)

    @property
    def status(self) -> Any:
        """A `Status`; after `vmap`, an array of them. Read it outside `jit`."""
        codes = known(self._code)
        if codes is None:
            raise TypeError("`status` is not known inside `jit` or `vmap`. Return the run, or test `failure_time`.")
        return np.array(list(Status), object)[codes]

    @property
    def provenance(self) -> dict[str, Any]:
        """What is needed to repeat the run: keys, step, precision, Φ and versions."""
        return json.loads(self._provenance)

    def _replace(self, **changes: Any) -> "Run":
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        mass, errors = known(self.negative_mass), known(self._stderr)
        if mass is None or errors is None or mass.ndim != 1:
            return f"Run(ntraj={self.ntraj}, traced or batched)"
        error = f", largest stderr={np.abs(errors).max():.2g}" if errors.size else ""
        return (
            f"Run(status={self.status}, ntraj={self.ntraj}, observables={len(errors)}, times={len(mass)}, "
            f"dt={known(self.dt):.3g}, negative_mass={mass[-1]:.3g}{error})"
        )


@functools.cache
def versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("ro_jax", "jax", "jaxlib", "equinox", "optax", "numpy")}
