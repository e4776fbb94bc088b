"""How long trajectories wait for the steady state before the first operator acts, and what that wait leaves."""

import dataclasses
import functools

import numpy as np

from .._checks import as_key
from ..equation.master import MasterEquation
from ..equation.spreads import range_of
from ..equation.types import StateLike
from ..errors import warn
from ..long_runs.heisenberg import STEPPED_DIMENSION
from ..long_runs.relaxation import Relaxation
from ..long_runs.results import Steady, Window, warn_if_not_unique
from ..long_runs.steady import LongRun
from ..phi.base import PhiLike
from ..solvers.options import Options
from .factors import Factor, generic

_CHEAP_SHARE = 1e-6
_COSTLY_SHARE = 1e-4
"""What the start may leave: in a small system, and in a large one.
It is a share of the largest value that the correlation could have, and a weak signal is far below that.
"""
_COARSEST = 1e-2
"""Of the averages that choose the memory window, relative to their ranges."""


def other_key(options: Options, salt: int) -> np.ndarray:
    return np.asarray(as_key(options.key)) ^ np.array([0x9E3779B9, salt], np.uint32)


@dataclasses.dataclass(frozen=True)
class Stationary:
    """`operators` are those whose means are wanted, and `size` bounds the correlation."""

    eq: MasterEquation
    state: StateLike
    phi: PhiLike | None
    operators: list[Factor]
    size: float
    options: Options
    given_burn_in: float | None

    @property
    def resolution(self) -> float:
        """Roughly the error bar, as a share of the size."""
        options = self.options
        if options.target_stderr is None and options.time_limit is not None:
            return _COARSEST
        return min(max(options.ntraj**-0.5, (options.target_stderr or 0) / self.size), _COARSEST)

    @functools.cached_property
    def _probes(self) -> tuple[list[Factor], list[float]]:
        """With a range of 1, and the ranges that they had. The operators alone might miss a slow mode that matters."""
        probes = [*self.operators, generic(self.eq, as_chain=self.options.bond is not None)]
        ranges = [float(range_of(probe)) or 1.0 for probe in probes]
        return [probe * (1 / size) for probe, size in zip(probes, ranges, strict=True)], ranges

    @functools.cached_property
    def _long_run(self) -> LongRun:
        ntraj = int(np.clip(self.options.ntraj, 2, 10**8))
        changes = {"ntraj": ntraj, "target_stderr": self.resolution, "key": other_key(self.options, 1)}
        limit = self.options.time_limit and self.options.time_limit / 2
        options = dataclasses.replace(self.options, **changes, time_limit=limit)
        return LongRun(self.eq, self.state, self._probes[0], self.phi, options)

    @property
    def _share(self) -> float:
        return min(_CHEAP_SHARE if self.eq.dim <= STEPPED_DIMENSION else _COSTLY_SHARE, self.resolution / 10)

    @functools.cached_property
    def curve(self) -> Relaxation:
        return self._long_run.relaxation(self._share, self.given_burn_in)

    @property
    def burn_in(self) -> float:
        return self.given_burn_in or self.curve.time_to(self._share)

    @property
    def leftover(self) -> float:
        """A bound on what the start leaves in the correlation."""
        return self.size * float(self.curve.share_at(np.array(self.burn_in)))

    @property
    def delay(self) -> float:
        """After which the correlation should have died out."""
        return self.curve.time_to(self.resolution / 10)

    @functools.cached_property
    def _averages(self) -> Steady:
        return self._long_run.averaged(self.given_burn_in, self.curve)

    def checked_window(self, *, with_means: bool) -> Window:
        """With the warnings of `steady_state`. Its averages are left out where they could tell nothing new."""
        are_needed = with_means or self._long_run.brief.scales.gain.any() or not self.curve.from_every_start
        if are_needed:
            return Window.of(self._averages)
        warn_if_not_unique(self.curve.kept)
        if self.leftover > max(self.resolution, _COSTLY_SHARE) * self.size:
            warn(f"the equation has not forgotten its start by burn_in = {self.burn_in:g}. Use a longer one.")
        return Window()

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the operators, and the sizes of their errors."""
        ranges = self._probes[1]
        return (self._averages.expect * ranges)[:-1], abs(self._averages.stderr * ranges)[:-1]
