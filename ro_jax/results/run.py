"""What `unravel` returns."""

import functools
import importlib.metadata
import json
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._numerics import xp
from .._numerics.transforms.primitives import derivative_only
from .._numerics.transforms.tracing import frozen, is_traced, known
from .._numerics.types import AnyArray, Index, Json, Scalar
from ..density_matrix.solution import Solution
from ..equation.observables import Layout
from ..errors import Status
from .failure import Failure
from .identity import Identity
from .labelled import HasLabels, Labelled
from .statistics import Divisor, Scatter

TRUNCATION_CONSTANT = 1.0
"""From the squared amplitude that was cut off to the bias of a mean, which is 0.1 to 2 times it; see docs/sites.md."""


class Trajectories(eqx.Module):
    """Single trajectories. The mean of `weights` × `expect` over all of them is the run's mean,
    unless that has `normalize` or `memory`.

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

        JAX gives integers the derivative zero. So inside a JAX transformation these are floats, which can refuse
        to have one.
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
    _scatter: Scatter
    _identity: Identity | None
    _layout: Layout
    _provenance: str = eqx.field(static=True)
    _divisor: Divisor | None = None
    _window_bias: AnyArray | None = None
    _truncation: AnyArray | None = None
    currents: AnyArray | None = None

    @property
    def bias(self) -> Any:
        """The estimated bias that `memory` leaves, shaped like `expect`. It is zero without that."""
        return self._layout.arrange(
            0 * self._expect if self._window_bias is None else self._layout.join(self._window_bias, -2), -2
        )

    @property
    def discarded(self) -> AnyArray:
        """With `bond`: the weight that truncation has discarded up to each time, per trajectory."""
        return 0 * self.negative_mass if self._truncation is None else self._truncation[..., 0, :]

    @property
    def truncation_error(self) -> AnyArray:
        """With `bond`: a rough estimate of the bias that truncation leaves in a local observable of size 1."""
        return 0 * self.negative_mass if self._truncation is None else TRUNCATION_CONSTANT * self._truncation[..., 1, :]

    @property
    def expect(self) -> Any:
        """Means, of shape (observables, times), or a dict if the observables came in one."""
        return self._layout.arrange(self._expect, -2)

    @property
    def stderr(self) -> Any:
        """Their standard errors, widened where they rest on few jumps or a few large weights.

        For a complex mean, the real and imaginary parts each have their own.
        """
        return self._layout.arrange(self._stderr, -2)

    @property
    def status(self) -> Any:
        """A `Status`; after `vmap`, an array of them. Read it outside `jit`."""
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
        """For a point of a sweep, the arguments of its model, and any option that was swept."""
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


def curves_of(result: Run | Solution) -> list[Curve]:
    if result._expect.ndim > 2:
        raise ValueError("this result is a batch from `vmap`. Pick one with `jax.tree.map(lambda a: a[i], result)`.")
    errors = result._stderr if isinstance(result, Run) else 0 * result._expect
    return list(map(Curve, result._layout.labels(), result._layout.hermitian, result._expect, errors))


class Tallies(NamedTuple):
    """What every unraveling counts, each over the save times."""

    mass: AnyArray
    mass_error: AnyArray
    reverse_jumps: AnyArray
    direct_jumps: AnyArray
    ess: AnyArray


class Estimate(NamedTuple):
    """What a solver has found. `means` has the real rows of the observables."""

    ntraj: float
    means: AnyArray
    scatter: Scatter
    tallies: Tallies
    bias: Scalar
    failure: Failure
    status: Status = Status.OK
    rho: AnyArray | None = None
    trajectories: Trajectories | None = None
    jump_records: JumpRecords | None = None
    ensemble: Ensemble | None = None
    divisor: Divisor | None = None
    window_bias: AnyArray | None = None
    truncation: AnyArray | None = None
    currents: AnyArray | None = None
    members: int = 1
    """The trajectories that make one independent sample."""

    def reported(self) -> tuple[AnyArray, AnyArray]:
        """The means and the error bars that a user gets."""
        with np.errstate(all="ignore"):
            means, scatter = self[1:3] if self.divisor is None else self.divisor.divided(self.means, self.scatter)
            return means, scatter.error if self.ntraj == np.inf else scatter.error_bars(
                means, self.ntraj / self.members
            )

    def resolution(self) -> AnyArray:
        """The least bias in an observable of size 1 that would show at each time: the usual sampling error, or two
        error bars where weak noise makes those smaller.
        """
        sizes = self.scatter.reach / 2
        with np.errstate(all="ignore"):
            finest = xp.where(sizes > 0, 2 * self.reported()[1] / sizes, np.inf).min(0, initial=np.inf)
            return xp.fmin(0.5 / xp.sqrt(self.tallies.ess), finest)


def make_run(found: Estimate, ts: AnyArray, dt: Scalar, layout: Layout, identity: Identity | None, record: Json) -> Run:
    """With NaN for what lies beyond a failure."""
    failed = found.failure
    beyond = ts > failed.time

    def blank(values: AnyArray, axis: int = -1) -> AnyArray:
        shape = [-1 if i == axis % values.ndim else 1 for i in range(values.ndim)]
        return xp.where(beyond.reshape(shape), np.nan, values)

    tallies = Tallies(*map(blank, found.tallies))
    kept = found.trajectories
    means, errors = found.reported()
    rho = found.rho if found.rho is None or found.divisor is None else found.rho / found.divisor.mean[:, None, None]
    return Run(
        ts=ts,
        negative_mass=tallies.mass,
        negative_mass_stderr=tallies.mass_error,
        reverse_jumps=tallies.reverse_jumps,
        direct_jumps=tallies.direct_jumps,
        ess=tallies.ess,
        rho=None if rho is None else blank(rho, 0),
        trajectories=kept and Trajectories(blank(kept.kets, 1), blank(kept.weights), blank(kept.expect)),
        jump_records=found.jump_records,
        currents=None if found.currents is None else xp.where(beyond[1:], np.nan, found.currents),
        ensemble=jax.tree.map(lambda values: blank(values, 1), found.ensemble),
        ntraj=found.ntraj,
        dt=xp.asarray(dt)[()],
        step_error=found.bias,
        failure_time=xp.where(failed.code > 0, xp.maximum(failed.time, ts[0]), np.nan)[()],
        _expect=blank(layout.join(means)),
        _stderr=blank(layout.join(errors)),
        _code=xp.where(failed.code > 0, failed.code, found.status.code)[()],
        _scatter=frozen(found.scatter),
        _identity=identity,
        _layout=layout,
        _divisor=frozen(found.divisor),
        _window_bias=found.window_bias,
        _truncation=found.truncation,
        _provenance=json.dumps(record | {"versions": versions()}),
    )


@functools.cache
def versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("ro_jax", "jax", "jaxlib", "equinox", "optax", "numpy")}
