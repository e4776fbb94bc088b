"""The `Run` that `unravel` returns, and the records that it may hold."""

import functools
import importlib.metadata
import json
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._numerics import xp
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import is_traced, known
from .._numerics.types import AnyArray, Index, Json, Scalar
from ..equation.observables import Layout
from ..errors import Status
from .estimate import TRUNCATION_CONSTANT, Estimate
from .identity import Identity
from .labelled import HasLabels, Labelled
from .sums import Sums


class Trajectories(eqx.Module):
    """The single trajectories that a run has kept.

    The mean of `weights` × `expect` over all trajectories is the run's mean, unless it has `normalize` or `memory`.

    Under `jax.grad` the weights carry the derivative of the jumps' probabilities, even where they are all 1. So
    multiply by them before taking any mean: without them its derivative is that at fixed jumps.

    Attributes:
        kets: shape (trajectories, times, d), each up to a phase. The last axis is empty with `bond` above d = 2¹⁶,
            and with `save_currents` alone.
        weights: shape (trajectories, times).
        expect: shape (trajectories, observables, times), without the weights.
    """

    kets: AnyArray
    weights: AnyArray
    expect: AnyArray


class JumpRecords(eqx.Module):
    """The jumps of single trajectories, of shape (trajectories, room) and padded with NaN.

    Attributes:
        times: the midpoint of the step in which each jump happened; with `Counting`, a random time within it.
        rates: its rate λ, which is negative for a reverse jump.
        weights: the trajectory's weight at the end of that step.
        channels: with `ro.phi.Counting`, each jump's position in the list of channels, padded with −1.
    """

    times: AnyArray
    rates: AnyArray
    weights: AnyArray
    _count: AnyArray
    channels: AnyArray | None = None

    @property
    def count(self) -> AnyArray:
        """How many jumps each trajectory made, recorded or not.

        JAX gives integers the derivative zero. So inside a JAX transformation the counts are floats, which can
        raise an error when they are differentiated.
        """
        if not is_traced(self.times):
            return self._count
        return self._count + derivative_only(self.times[..., 0])

    @property
    def overflow(self) -> AnyArray:
        """Which trajectories made more jumps than there was room for."""
        return self.count > self.times.shape[-1]


class Ensemble(eqx.Module):
    """The distinct states of a reverse-jump run.

    Attributes:
        states: kets of shape (states, times, d). NaN before a state is first reached.
        populations: the fraction of members in each, of shape (states, times).
    """

    states: AnyArray
    populations: AnyArray


class Records(NamedTuple):
    """The records that a run keeps besides its sums."""

    trajectories: Trajectories | None = None
    jumps: JumpRecords | None = None
    currents: AnyArray | None = None
    ensemble: Ensemble | None = None


class Run(eqx.Module, HasLabels):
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
        currents: with `save_currents`, each detector's mean current between one save time and the next, of shape
            (trajectories, detectors, times − 1). `trajectories` then has their weights and conditional means.
        ensemble: the `Ensemble` of a run with `negative_rates="reverse"`.
        ntraj: the number of trajectories that were run.
        dt: the longest step that was allowed. Where the equation needs them, steps were shorter.
        step_error: a rough estimate of the bias that the step leaves in an observable of size 1.
        failure_time: when the run failed, or NaN.

    Examples:
        >>> model = ro.models.eternal()
        >>> run = ro.unravel(model.eq, model.state, model.ts, observables=model.observables)
        >>> run.ntraj, run.stderr["x"].shape, run.provenance["steps"]
        (10000, (31,), 60)
    """

    ts: AnyArray
    negative_mass: AnyArray
    negative_mass_stderr: AnyArray
    reverse_jumps: AnyArray
    direct_jumps: AnyArray
    ess: AnyArray
    rho: AnyArray | None
    trajectories: Trajectories | None
    jump_records: JumpRecords | None
    ensemble: Ensemble | None
    ntraj: int | float = eqx.field(static=True)
    dt: Scalar
    step_error: Scalar
    failure_time: Scalar
    _expect: AnyArray
    _stderr: AnyArray
    _code: Index
    _sums: Sums | None
    """All estimates are made from these sums, and `merge` adds them. A run that cannot be merged does not keep them."""
    _identity: Identity | None
    _layout: Layout
    _provenance: str = eqx.field(static=True)
    _window_bias: AnyArray | None = None
    _truncation: AnyArray | None = None
    currents: AnyArray | None = None

    @property
    def bias(self) -> Any:
        """The estimated bias that `memory` leaves, shaped like `expect`. It is zero without `memory`."""
        return self._layout.arrange(
            0 * self._expect if self._window_bias is None else self._layout.join(self._window_bias, -2), -2
        )

    @property
    def discarded(self) -> AnyArray:
        """The weight per trajectory that truncation to `bond` has discarded up to each time."""
        return 0 * self.negative_mass if self._truncation is None else self._truncation[..., 0, :]

    @property
    def truncation_error(self) -> AnyArray:
        """A rough estimate of the bias that truncation to `bond` leaves in a local observable of size 1."""
        return 0 * self.negative_mass if self._truncation is None else TRUNCATION_CONSTANT * self._truncation[..., 1, :]

    @property
    def expect(self) -> Any:
        """The means, of shape (observables, times), or a dict of them if the observables were given as a dict."""
        return self._layout.arrange(self._expect, -2)

    @property
    def stderr(self) -> Any:
        """The standard errors of the means, widened where they come from few jumps or a few large weights.

        For a complex mean, the real and imaginary parts each have their own.
        """
        return self._layout.arrange(self._stderr, -2)

    @property
    def status(self) -> Any:
        """The `Status` of the run, or an array of them after `vmap`. Read it outside `jit`."""
        codes = known(self._code)
        if codes is None:
            raise TypeError("`status` is not known inside `jit` or `vmap`. Return the run, or test `failure_time`.")
        return np.array(list(Status), object)[codes]

    @property
    def provenance(self) -> Json:
        """What is needed to repeat the run: keys, step, number of steps, precision, Φ and versions."""
        return json.loads(self._provenance)

    @property
    def parameters(self) -> Json:
        """The arguments of the model and any option that was swept, if the run is a point of a sweep."""
        return self.provenance.get("parameters", {})

    def _labelled(self) -> Labelled:
        by_time = "negative_mass", "negative_mass_stderr", "reverse_jumps", "direct_jumps", "ess"
        kept, jumps = self.trajectories, self.jump_records
        return Labelled.of(
            {"observable": self._layout.keys, "time": self.ts},
            {
                ("observable", "time"): {"expect": self._expect, "stderr": self._stderr},
                ("time",): {name: getattr(self, name) for name in by_time}
                | {"truncation_error": None if self._truncation is None else self.truncation_error},
                (): {"ntraj": self.ntraj, "dt": self.dt, "step_error": self.step_error},
                ("time", "row", "column"): {"rho": self.rho},
                ("trajectory", "time"): {"weights": kept and kept.weights},
                ("trajectory", "time", "level"): {"kets": kept and kept.kets},
                ("trajectory", "observable", "time"): {"conditional": kept and kept.expect},
                ("trajectory", "detector", "interval"): {"currents": self.currents},
                ("trajectory", "jump"): {
                    f"jump_{name}": jumps and getattr(jumps, name) for name in ("times", "channels", "rates", "weights")
                },
            },
        )

    def __repr__(self) -> str:
        mass = known(self.negative_mass)
        errors = known(self._stderr)
        if mass is None or errors is None or mass.ndim != 1:
            return f"Run(ntraj={self.ntraj}, traced or batched)"
        error = f", largest stderr={np.abs(errors).max():.2g}" if errors.size else ""
        return (
            f"Run(status={self.status}, ntraj={self.ntraj}, observables={len(errors)}, times={len(mass)}, "
            f"dt={known(self.dt):.3g}, negative_mass={mass[-1]:.3g}{error})"
        )


class Curve(NamedTuple):
    """One observable over time."""

    label: str
    hermitian: bool
    mean: AnyArray
    error: AnyArray


def curves_of(result: Any) -> list[Curve]:
    """Return the curves of a `Run`, or those of a `Solution`, whose errors are zero."""
    if result._expect.ndim > 2:
        raise ValueError("this result is a batch from `vmap`. Pick one with `jax.tree.map(lambda a: a[i], result)`.")
    errors = result._stderr if isinstance(result, Run) else 0 * result._expect
    return list(map(Curve, result._layout.labels(), result._layout.hermitian, result._expect, errors))


def make_run(
    sums: Sums,
    records: Records,
    ts: AnyArray,
    dt: Scalar,
    layout: Layout,
    identity: Identity | None,
    provenance: Json,
    status: Status = Status.OK,
) -> Run:
    """Return the `Run` for these sums, which must be in the form that `Estimate` reads.

    Values after a failure are NaN.
    """
    found, failure = Estimate(sums), sums["failure"]
    is_beyond = ts > failure.time

    def blank(values: AnyArray, axis: int = -1) -> AnyArray:
        shape = [-1 if i == axis % values.ndim else 1 for i in range(values.ndim)]
        return xp.where(is_beyond.reshape(shape), np.nan, values)

    kept, rho, (means, errors) = records.trajectories, found.rho, found.reported()
    return Run(
        ts=ts,
        negative_mass=blank(found.mean("negative_mass")),
        negative_mass_stderr=blank(sums.standard_error("negative_mass")),
        reverse_jumps=blank(found.mean("reverse_jumps")),
        direct_jumps=blank(found.mean("jumps") - found.mean("reverse_jumps")),
        ess=blank(found.effective_sample_size),
        rho=None if rho is None else blank(rho, 0),
        trajectories=kept and Trajectories(blank(kept.kets, 1), blank(kept.weights), blank(kept.expect)),
        jump_records=records.jumps,
        currents=None if records.currents is None else xp.where(is_beyond[1:], np.nan, records.currents),
        ensemble=jax.tree.map(lambda values: blank(values, 1), records.ensemble),
        ntraj=np.inf if sums.count == np.inf else sums.ntraj,
        dt=xp.asarray(dt)[()],
        step_error=sums["step_error"].mean,
        failure_time=xp.where(failure.code > 0, xp.maximum(failure.time, ts[0]), np.nan)[()],
        _expect=blank(layout.join(means)),
        _stderr=blank(layout.join(errors)),
        _code=xp.where(failure.code > 0, failure.code, status.code)[()],
        _sums=None if identity is None or sums.count == np.inf else sums.replace(records=()),
        _identity=identity,
        _layout=layout,
        _window_bias=found.mean("window_bias") if "window_bias" in sums else None,
        _truncation=found.mean("truncation") if "truncation" in sums else None,
        _provenance=json.dumps(provenance | {"versions": versions()}),
    )


@functools.cache
def versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("ro_jax", "jax", "jaxlib", "equinox", "optax", "numpy")}
