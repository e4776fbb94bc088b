"""Learning as a job: updates, trials of several starts, and the choice of the best snapshot."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.types import Index, Scalar
from ..runtime.devices import to_host
from ..runtime.progress import Progress

TRIAL = 120
"""Updates for each start, after which a poor local minimum has begun to show."""
VISIT = 10
"""The updates that a device makes between two visits to the host. It divides `TRIAL`."""
_SELECTIONS = 6
"""Snapshots that are compared. Each costs a quarter of a validation."""
_CLEAN = 60
"""Updates in a row without a negative rate, after which there is no gradient left to follow."""


class Leader(NamedTuple):
    """The best start so far."""

    value: Scalar
    parameters: PyTree
    state: PyTree


class SearchState(NamedTuple):
    """Everything that a checkpoint holds, in the order in which files have it."""

    done: Index
    parameters: PyTree
    state: PyTree
    history: np.ndarray
    best: PyTree
    best_value: Scalar
    leader: Leader | None


@dataclasses.dataclass(frozen=True)
class Search:
    """A `Job`. `update(parameters, state, first, count)` gives the next two and sampled values.

    `assess` gives a better value.
    `starts` holds parameters with their optimiser state. With `may_stop`, a run of zero values ends the search.
    """

    label: ClassVar[str] = "learning"
    unit: ClassVar[str] = "update"

    update: Callable[[PyTree, PyTree, int, int], tuple[PyTree, PyTree, Array]]
    assess: Callable[[PyTree], float]
    starts: list[tuple[PyTree, PyTree]]
    steps: int
    objective: str
    may_stop: bool

    def blank(self) -> SearchState:
        parameters, state = self.starts[0]
        leader = Leader(np.inf, parameters, state) if len(self.starts) > 1 else None
        return to_host(
            SearchState(0, parameters, state, np.full(self.steps, np.nan), parameters, np.inf, leader), widen=False
        )

    def begin(self) -> SearchState:
        return self.blank()._replace(best_value=self.assess(self.starts[0][0]))

    def finished(self, now: SearchState) -> bool:
        return bool(now.done >= self.steps) or self._clean(now)

    def progress(self, now: SearchState) -> Progress:
        note = f"{self.objective} {now.history[now.done - 1]:.2e}" if now.done else ""
        return Progress(int(now.done), self.steps, note)

    def _clean(self, now: SearchState) -> bool:
        return self.may_stop and bool(now.done >= _CLEAN) and not now.history[now.done - _CLEAN : now.done].any()

    def advance(self, now: SearchState) -> SearchState:
        count = int(now.done)
        done = min(count - count % VISIT + VISIT, self.steps)
        parameters, state, values = to_host(self.update(now.parameters, now.state, count, done - count), widen=False)
        now.history[count:done] = values[: done - count]
        now = now._replace(done=done, parameters=parameters, state=state)
        due = now.done * _SELECTIONS // self.steps > count * _SELECTIONS // self.steps and self.steps >= 100
        if (due or self.finished(now)) and (value := self.assess(parameters)) <= now.best_value:
            now = now._replace(best=parameters, best_value=value)
        if now.leader is not None and count < TRIAL * len(self.starts) and now.done % TRIAL == 0:
            return self._after_trial(now, now.leader)
        return now

    def _after_trial(self, now: SearchState, leader: Leader) -> SearchState:
        """Each start gets a few updates. Go on to the next one, or after the last, back to the best."""
        trial = Leader(now.history[now.done - TRIAL // 3 : now.done].mean(), now.parameters, now.state)
        leader = trial if trial.value <= leader.value else leader
        number = int(now.done) // TRIAL
        parameters, state = to_host(self.starts[number], widen=False) if number < len(self.starts) else leader[1:]
        return now._replace(parameters=parameters, state=state, leader=leader)
