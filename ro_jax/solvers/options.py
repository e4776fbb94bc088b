"""The options of a sampling call: how each is read, and in which kinds of run it may be used."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

from .._checks import as_count, as_positive, check_choice
from .._numerics.transforms.tracing import is_traced
from .._numerics.types import KeyWords, Scalar
from ..equation.observables import Observables
from ..equation.types import KeyLike, PathLike
from ..execution.chunks import Chunking
from ..kernel.step import GRADIENTS
from ..planning.step_size import DEFAULT_BIAS
from ..results.sums import Sums
from ..sampling.budget import MAX_TRAJECTORIES, Budget, Target

_LEAST_FOR_TARGET = 500
"""With fewer trajectories, an error bar that is small by chance would stop a run too often."""
_MAX_MEMBERS = 10**15
"""Double precision counts exactly up to this number."""
_DEFAULT_NTRAJ = 10_000
"""This many trajectories give error bars of about 1%."""

TRACED = "under `jit`, `vmap` or `grad`"
ALLOWED = {
    "bond": ("weights", "raise", TRACED),
    "memory": ("weights", "raise"),
    "target_stderr": ("weights", "raise"),
    "time_limit": ("weights", "raise"),
    "checkpoint": ("weights", "raise"),
    "replicas": ("reverse", TRACED),
    "max_states": ("reverse", TRACED),
}
"""The values of `negative_rates` that allow each option, and whether it can be traced. Others are always allowed."""

_READERS: dict[str, Callable[[Any, str], object]] = {
    "dt": as_positive,
    "bond": as_count,
    "memory": as_positive,
    "target_stderr": as_positive,
    "time_limit": as_positive,
    "chunk": functools.partial(as_count, most=2**24),
    "replicas": functools.partial(as_count, least=2, most=10**4),
    "max_states": functools.partial(as_count, most=2**16),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """The checked keywords of `unravel`. None means that an option was not given."""

    ntraj: float
    key: KeyLike = 0
    dt: float | None = None
    negative_rates: str = "weights"
    gradient: str = "score"
    bond: int | None = None
    normalize: bool = False
    memory: float | None = None
    save_rho: bool = False
    save_trajectories: float = 0
    """The number of trajectories to keep."""
    save_jumps: int = 0
    save_currents: bool = False
    target_stderr: float | None = None
    time_limit: float | None = None
    checkpoint: PathLike | None = None
    chunk: int | None = None
    replicas: int | None = None
    max_states: int | None = None
    progress: bool | None = False
    throw: bool = True
    size: float = 1.0
    """The size of the observables that `target_stderr` refers to: half of how far a jump may move the largest."""
    began: float = dataclasses.field(default_factory=time.monotonic)

    @staticmethod
    def read(**given: Any) -> "Options":
        raw = Options(**given)
        check_choice(raw.negative_rates, "negative_rates", ("weights", "reverse", "raise"))
        check_choice(raw.gradient, "gradient", GRADIENTS)
        raw.check_allowed(raw.negative_rates)
        if raw.save_jumps is True:
            raise TypeError("`save_jumps` must be the number of jumps to leave room for, such as 20")
        if raw.save_currents not in (True, False):
            raise TypeError("`save_currents` must be True or False. To keep fewer, pass `save_trajectories`.")
        ntraj = _read_ntraj(given["ntraj"], raw)
        kept = ntraj if raw.save_trajectories is True else as_count(raw.save_trajectories or 0, "save_trajectories", 0)
        numbers = {name: read(given[name], name) for name, read in _READERS.items() if given.get(name) is not None}
        numbers |= {"save_trajectories": min(kept, ntraj), "save_jumps": as_count(raw.save_jumps or 0, "save_jumps", 0)}
        return dataclasses.replace(
            raw, **numbers, ntraj=ntraj, normalize=bool(raw.normalize), save_rho=bool(raw.save_rho)
        )

    @staticmethod
    def read_or_exact(ntraj: float | None, **given: Any) -> "Options":
        """Read the options of a solver for which `ntraj=math.inf` means the density matrix."""
        if not (isinstance(ntraj, float) and ntraj == math.inf):
            return Options.read(ntraj=ntraj, **given)
        if given["bond"] is not None:
            raise ValueError("`bond` cannot be used with ntraj=math.inf, which holds a density matrix")
        unlimited = Options.read(ntraj=None, **given | {"target_stderr": None, "time_limit": None})
        return dataclasses.replace(unlimited, ntraj=math.inf)

    def check_allowed(self, kind: str) -> None:
        """Raise an error for any option that `kind` does not allow. It is a value of `negative_rates`, or `TRACED`."""
        for name, kinds in ALLOWED.items():
            if getattr(self, name) is not None and kind not in kinds:
                where = kind if kind == TRACED else f'with "{kind}"'
                raise ValueError(f"`{name}` cannot be used {where}")

    @property
    def reverse(self) -> bool:
        return self.negative_rates == "reverse"

    @property
    def may_stop(self) -> bool:
        """Whether the run may stop before it reaches `ntraj`."""
        return self.target_stderr is not None or self.time_limit is not None

    @property
    def for_target(self) -> float:
        """The number of trajectories needed to reach `target_stderr` at a variance of ¼."""
        return math.inf if self.target_stderr is None else 0.25 * (self.size / self.target_stderr) ** 2

    def overshoot(self, variance: float = 0.25) -> float | None:
        """Return how many trajectories a run may take beyond its target, or None if it never stops early.

        Many more would take its error bars below the bias that was chosen for that target.
        """
        return max(self.for_target * variance / 2, 256) if self.may_stop else None

    def budget(
        self, key: KeyWords, chunking: Chunking, largest_error: Callable[[Sums], float], least: int = _LEAST_FOR_TARGET
    ) -> Budget:
        """Return the budget for `sample`.

        From `least` trajectories on, the `largest_error` of the sums is compared with `target_stderr`.
        """
        target = None if self.target_stderr is None else Target(self.target_stderr, largest_error, least)
        deadline = None if self.time_limit is None else self.began + self.time_limit
        return Budget(int(self.ntraj), key, chunking, target, deadline, self.progress)

    @property
    def bias(self) -> float:
        """The bias that the default step aims for. It is at most a quarter of the target error, which does not show."""
        return min(DEFAULT_BIAS, (self.target_stderr or math.inf) / self.size / 4)

    def for_observables(self, observables: Observables, factor: Scalar = 1.0) -> "Options":
        """Return the options with the `size` of these observables, so that the steps do not depend on their units."""
        if self.target_stderr is None or is_traced(observables, factor):
            return self
        return dataclasses.replace(self, size=float(factor * observables.grains.max(initial=0) / 2) or 1.0)

    def for_pairs(self) -> "Options":
        """Return the options with the numbers of trajectories rounded up to even, for a run in pairs."""
        if self.save_jumps:
            raise ValueError("`Diffusive` makes no jumps for `save_jumps` to keep")
        ntraj, kept = (count + count % 2 for count in (self.ntraj, self.save_trajectories))
        return dataclasses.replace(self, ntraj=ntraj, save_trajectories=kept)

    @property
    def recorded(self) -> float:
        """How many trajectories keep their kets, their jumps or their currents."""
        return self.save_trajectories or (self.ntraj if self.save_jumps or self.save_currents else 0)


def _read_ntraj(ntraj: object, raw: Options) -> float:
    if ntraj is None:
        return MAX_TRAJECTORIES if raw.may_stop else _DEFAULT_NTRAJ
    if raw.reverse and isinstance(ntraj, float) and ntraj == math.inf:
        return math.inf
    return as_count(ntraj, "ntraj", 1, _MAX_MEMBERS if raw.reverse else MAX_TRAJECTORIES)
