"""The means and the error bars of `unravel`, as a view of the sums over its trajectories.

Those sums have a row for each save time, unless they are marked as being for the whole run.

| name | part | of |
|---|---|---|
| `observables`, `negative_mass` | `Moments`, or `Replicated` | the real rows of the weighted observables; ∫ tr R⁻ dt |
| `extremes` | `Extremes` | the weighted observables |
| `jumps`, `reverse_jumps`, `expected_jumps`, `sign_flips`, `squared_weight` | `Mean` | what their names say |
| `ranges`, `grains` | `Largest` | how far any event, and how far one jump, may move an observable |
| `start_chance`, for the whole run | `Largest` | the chance that a trajectory does not start in the likeliest ket |
| `step_error`, for the whole run | `Mean` | the estimated bias of the steps |
| `failure`, for the whole run | `Failure` | the first one |
| `weight`, `with_weight`, with `normalize` | `Moments`, `Covariance` | the weight; the observables and the weight |
| `rho`, `truncation`, `window_bias`, if a run has them | `Mean` | as in `Run` |
"""

from typing import NamedTuple

import numpy as np

from .._numerics import xp
from .._numerics.transforms.tracing import frozen
from .._numerics.types import AnyArray
from .error_bars import Divisor, ErrorBarInputs
from .sums import Replicated, Sums

TRUNCATION_CONSTANT = 1.0
"""The bias of a mean over the squared amplitude that was cut off. It lies between 0.1 and 2; see docs/sites.md."""


class Estimate(NamedTuple):
    """Its arrays have a real row for each observable and a column for each time."""

    sums: Sums

    def mean(self, name: str) -> AnyArray:
        return self.sums[name].mean.T

    @property
    def effective_sample_size(self) -> AnyArray:
        return self.sums.count / self.mean("squared_weight")

    @property
    def error_bar_inputs(self) -> ErrorBarInputs:
        """What the error bars are made from, before `normalize`."""
        sums = frozen(self.sums)
        weight = sums["squared_weight"].mean ** 0.5
        return ErrorBarInputs(
            error=sums.standard_error("observables").T,
            lowest=sums["extremes"].lowest.T,
            highest=sums["extremes"].highest.T,
            largest_event=sums["ranges"].largest.T * weight,
            expected_events=sums["expected_jumps"].mean + sums["start_chance"].largest,
            jump_size=sums["grains"].largest.T * weight,
            flips=sums["sign_flips"].mean,
        )

    @property
    def divisor(self) -> Divisor | None:
        sums = self.sums
        if "with_weight" not in sums:
            return None
        variance, covariance = map(sums.covariance_of_means, (sums["weight"].squares, sums["with_weight"].products))
        return Divisor(self.mean("weight"), variance, covariance.T)

    @property
    def rho(self) -> AnyArray | None:
        """The mean density matrix, of shape (times, d, d)."""
        if "rho" not in self.sums:
            return None
        rho = self.sums["rho"].mean
        return rho / self.mean("weight")[:, None, None] if "with_weight" in self.sums else rho

    def reported(self) -> tuple[AnyArray, AnyArray]:
        """The means and the error bars that a user gets."""
        with np.errstate(all="ignore"):
            means, inputs = self.mean("observables"), self.error_bar_inputs
            if (divisor := self.divisor) is not None:
                means, inputs = divisor.divided(means, inputs)
            if self.sums.count == np.inf:
                return means, inputs.error
            from_replicas = isinstance(self.sums["observables"], Replicated)
            return means, inputs.error_bars(means, float(self.sums.samples), has_student_factor=from_replicas)

    def resolution(self) -> AnyArray:
        """The least bias in an observable of size 1 that would show at each time.

        That is the usual sampling error, or two error bars where weak noise makes those smaller.
        """
        sizes = self.error_bar_inputs.largest_event / 2
        with np.errstate(all="ignore"):
            finest = xp.where(sizes > 0, 2 * self.reported()[1] / sizes, np.inf).min(0, initial=np.inf)
            return xp.fmin(0.5 / xp.sqrt(frozen(self.effective_sample_size)), finest)
