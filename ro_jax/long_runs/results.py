"""What `steady_state` returns, and how it follows from the time averages of the trajectories.

Trajectories are independent, so the spread of their averages includes all correlation in time. A *pair* is a time
average of the weight, and one of a weighted observable. The sums over the trajectories have these parts:

| name | of |
|---|---|
| `time_averages` | the pairs, and their change from the first half of the time to the second: (2, windows, rows, 2) |
| `first_averages` | the pairs of the first trajectories one by one, to compare with those from another start |
| `squared_weight` | w², for each window |
| `step_bias`, `truncation` | the bias of the steps, and that of `bond` over the burn-in |
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numerics.types import AnyArray, Json
from ..equation.observables import Layout
from ..errors import warn
from ..results.cautions import RARE_SIGMAS, warn_of_bias, warn_of_truncation
from ..results.error_bars import error_along
from ..results.estimate import TRUNCATION_CONSTANT
from ..results.identity import Identity
from ..results.labelled import HasLabels, Labelled
from ..results.merging import Origin, combined, origin_of
from ..results.sums import Sums

FORGETTING_FACTOR = 6.0
"""A window's bias is told from that of a shorter one, over which the equation remembers this many times more.
Their difference then stands well above the bias that is sought.
"""
WINDOWS_A_FACTOR = 3
"""The windows that are tried within that factor. Each has nearly twice the bias of the next."""
NOTICEABLE = 1 / 3
"""An error below this share of an error bar lengthens it by 5% at most, and brings no warning."""


@dataclasses.dataclass(frozen=True)
class Steady(HasLabels):
    """The result of `steady_state`. The first three have one entry for each observable, or are dicts.

    Attributes:
        expect: the means.
        stderr: their standard errors, with `bias` and what the burn-in may have left added in quadrature.
        bias: the estimated bias that `memory` leaves. It is zero without negative rates.
        burn_in: the time that each trajectory ran before it was measured. It was then measured for three times as long.
        memory: how far back a weight counts, as in `unravel`. It may be infinite.
        squared_weight: E[w²] with that window.
        ntraj: the number of trajectories, or infinity for the density matrix.
        dt: the step.
        parameters: as for a `Run`.

    Examples:
        >>> model = ro.models.driven_decay()
        >>> ro.steady_state(model.eq, model.state, model.observables).squared_weight
        1.0
    """

    expect: Any
    stderr: Any
    bias: Any
    burn_in: float
    memory: float
    squared_weight: float
    ntraj: int | float
    dt: float
    _layout: Layout = dataclasses.field(repr=False, compare=False)
    _sample: "Sample | None" = dataclasses.field(default=None, repr=False, compare=False)
    parameters: Json = dataclasses.field(default_factory=dict, repr=False, compare=False)

    def _labelled(self) -> Labelled:
        means = {name: self._layout.as_array(getattr(self, name)) for name in ("expect", "stderr", "bias")}
        numbers = {name: getattr(self, name) for name in ("burn_in", "memory", "squared_weight", "ntraj", "dt")}
        return Labelled.of({"observable": self._layout.keys}, {("observable",): means, (): numbers})


def exact_steady(means: AnyArray, layout: Layout) -> Steady:
    zeros = layout.arrange(np.zeros_like(means))
    return Steady(layout.arrange(means), zeros, zeros, np.inf, np.inf, 1.0, np.inf, 0.0, layout)


def ratios_of(mean_pairs: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted observables over the weight, and the gradient of that ratio by a pair."""
    weight, weighted = np.moveaxis(np.asarray(mean_pairs), -1, 0)
    return weighted / weight, np.stack([-weighted / weight**2, 1 / weight], axis=-1)


class Averaging(NamedTuple):
    """What is settled before the trajectories run. Runs that agree in it can be merged."""

    burn_in: float
    windows: np.ndarray
    """The lengths that are tried, or infinity alone."""
    shares: np.ndarray
    """What the equation remembers over each."""
    leftover: np.ndarray
    """For each real row, how much the start may still count after the burn-in."""
    kept: float
    """The share of its range that an observable keeps for good."""
    limits: np.ndarray
    """The lowest and the highest steady value that each real row can have."""
    dt: float = np.nan
    target: float = np.nan
    size: float = 1.0
    """Of the largest observable, which the target is relative to."""

    def bias_factors(self) -> np.ndarray:
        """For each window that has one `WINDOWS_A_FACTOR` places before it: its bias over the change to that."""
        shorter, longer = self.shares[:-WINDOWS_A_FACTOR], self.shares[WINDOWS_A_FACTOR:]
        return np.minimum(longer / np.maximum(shorter - longer, 1e-300), 1)


class Choice(NamedTuple):
    """The window that is used, and what it gives for each real row."""

    window: int
    means: np.ndarray
    bias: np.ndarray
    errors: np.ndarray
    drift: np.ndarray
    drift_errors: np.ndarray

    @staticmethod
    def of(sums: Sums, averaging: Averaging) -> "Choice":
        with np.errstate(all="ignore"):
            means, gradient = ratios_of(sums["time_averages"].mean[0])
            errors, drift_errors = error_along(sums["time_averages"], sums.ntraj, gradient)
            drift = (gradient * sums["time_averages"].mean[1]).sum(-1)
        i, bias = (0, 0 * means[0]) if len(averaging.windows) == 1 else _shortest_window(means, averaging)
        return Choice(
            i, means[i], bias, np.sqrt(errors[i] ** 2 + bias**2 + averaging.leftover**2), drift[i], drift_errors[i]
        )


def _shortest_window(means: np.ndarray, averaging: Averaging) -> tuple[int, np.ndarray]:
    """The first whose bias is small, and whose predecessor's was too, so that it is no chance zero; and that bias.

    The bias dies in proportion to what the equation remembers, which gives it from the means of two windows.
    """
    shorter, longer = np.s_[:-WINDOWS_A_FACTOR], np.s_[WINDOWS_A_FACTOR:]
    biases = (means[shorter] - means[longer]) * averaging.bias_factors()[:, None]
    sizes = abs(biases).max(1)
    sizes[1:] = np.maximum(sizes[1:], sizes[:-1] / FORGETTING_FACTOR ** (1 / WINDOWS_A_FACTOR))
    first = int(np.append(sizes[:-1] <= averaging.target / 4, True).argmax())
    return first + WINDOWS_A_FACTOR, biases[first]


class Sample(NamedTuple):
    """All that a `Steady` is made from, and that saving and merging need."""

    sums: Sums
    averaging: Averaging
    layout: Layout
    identity: Identity
    provenance: Json

    def result(self) -> Steady:
        choice = Choice.of(self.sums, self.averaging)
        rows = (self.layout.arrange(self.layout.join(part)) for part in (choice.means, choice.errors, choice.bias))
        averaging = self.averaging
        window = float(averaging.windows[choice.window]), float(self.sums["squared_weight"].mean[choice.window])
        expect, stderr, bias = rows
        return Steady(
            expect,
            stderr,
            bias,
            float(averaging.burn_in),
            *window,
            self.sums.ntraj,
            float(averaging.dt),
            self.layout,
            self,
        )

    def checked_result(self) -> Steady:
        """With warnings of what its error bars leave out."""
        sums, averaging = self[:2]
        choice = Choice.of(sums, averaging)
        warn_if_not_unique(averaging.kept)
        _warn_if_unsettled(choice, averaging)
        weight = sums["time_averages"].mean[0, choice.window, 0, 0]
        # The ratio's error is right to first order in that of the weight, which must therefore be small.
        if not weight > 8 * sums["time_averages"].second[0, choice.window, 0, 0, 0] ** 0.5 / sums.ntraj:
            squared = sums["squared_weight"].mean[choice.window]
            warn(f"a few large weights dominate, with E[w²] = {squared:.3g}, and the error bars may be too small.")
        resolution = averaging.target / averaging.size
        warn_of_bias(sums["step_bias"].mean, averaging.dt, 0, resolution**-2)
        warn_of_truncation(np.asarray(TRUNCATION_CONSTANT * sums["truncation"].mean), resolution)
        return self.result()


def warn_if_not_unique(kept: float) -> None:
    if kept:
        warn(
            f"an observable keeps {100 * kept:.3g}% of its range for good, so a quantity is conserved and the "
            "steady state is not unique. This is the one that `state` reaches. Its `memory` is infinite."
        )


def _warn_if_unsettled(choice: Choice, averaging: Averaging) -> None:
    noticeable = NOTICEABLE * averaging.target
    lowest, highest = averaging.limits
    gaps = np.maximum(lowest - choice.means, choice.means - highest)
    # The step may add an eighth of the target.
    gap = np.where(gaps > 4 * choice.errors + averaging.target / 8, gaps, 0).max()
    if (averaging.leftover > noticeable).any():
        warn(f"the equation has not forgotten its start by burn_in = {averaging.burn_in:g}. Use a longer one.")
    elif (abs(choice.drift) > RARE_SIGMAS * choice.drift_errors + noticeable).any():
        warn(
            f"the means still drift after a burn-in of {averaging.burn_in:.3g}, so there is a slower mode. "
            "Pass `burn_in`."
        )
    elif gap:
        warn(
            f"the average is {gap:.2g} away from the limit of the master equation, far beyond its error bar. The "
            "trajectories have missed rare events, or the step or the `memory` is too coarse. Lower `target_stderr`."
        )


def sample_of(steady: Steady) -> Sample:
    if steady._sample is None:
        raise ValueError("this `Steady` did not come from `steady_state`, so it cannot be saved or merged")
    return steady._sample


class Window(NamedTuple):
    """A memory window. Its bias is `factor` times the change that the `shorter` one makes."""

    length: float = np.inf
    shorter: float = np.inf
    factor: float = 0.0

    @staticmethod
    def of(steady: Steady) -> "Window":
        sums, averaging = sample_of(steady)[:2]
        if len(averaging.windows) == 1:
            return Window()
        i = Choice.of(sums, averaging).window - WINDOWS_A_FACTOR
        return Window(steady.memory, float(averaging.windows[i]), float(averaging.bias_factors()[i]))


@origin_of.register
def _(steady: Steady, name: str) -> Origin:
    if steady.ntraj == np.inf:
        raise ValueError(f"{name} is from the density matrix, and has no sampling error to reduce")
    _, averaging, layout, identity, provenance = sample_of(steady)
    times: dict[str, AnyArray] = {"burn_in": np.asarray(averaging.burn_in), "memory": averaging.windows}
    return Origin(identity, provenance, layout.names, np.zeros(0), times)


@combined.register
def _(model: Steady, results: Sequence[Any], provenance: Json) -> Steady:
    """The window is chosen again, for the smaller error bars of the whole."""
    samples = list(map(sample_of, results))
    sums = functools.reduce(operator.add, (sample.sums for sample in samples))
    finest = min(samples, key=lambda sample: sample.averaging.target**2 * sample.sums.ntraj)
    target = finest.averaging.target * (finest.sums.ntraj / sums.ntraj) ** 0.5
    averaging = finest.averaging._replace(target=target)
    return finest._replace(sums=sums, averaging=averaging, provenance=provenance).checked_result()
