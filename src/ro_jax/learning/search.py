"""The loop of learning: updates, trials of several starts, and the choice of the best snapshot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._progress import progress_bar
from ..solvers.checkpoints import Checkpoint
from ..solvers.devices import to_host

TRIAL = 120
_SELECTIONS = 6
_CLEAN = 60


class Progress(NamedTuple):
    """Everything that a checkpoint holds. `leader` is the value, parameters and state of the best start so far."""

    done: Any
    parameters: Any
    state: Any
    history: Any
    best: Any
    best_value: Any
    leader: Any


class Search(NamedTuple):
    """`update(parameters, state, count)` gives the next two and a sampled value; `assess(parameters)` a better one.

    `starts` holds parameters with their optimiser state. With `may_stop`, a run of zero values ends the search.
    """

    update: Callable[[Any, Any, int], tuple[Any, Any, Any]]
    assess: Callable[[Any], float]
    starts: list[tuple[Any, Any]]
    steps: int
    may_stop: bool

    def begin(self) -> Progress:
        first = self.starts[0]
        leader = (np.inf, *first) if len(self.starts) > 1 else None
        return to_host(Progress(0, *first, np.full(self.steps, np.nan), first[0], self.assess(first[0]), leader), False)

    def run(self, now: Progress, saved: Checkpoint, progress: bool | None, label: str) -> Progress:
        with saved, progress_bar(progress, self.steps, int(now.done), "learning", "update") as bar:
            while now.done < self.steps and not self._clean(now):
                saved.update(now := self._advance(now))
                bar.set_postfix_str(f"{label} {now.history[now.done - 1]:.2e}", refresh=False)
                bar.update()
        return now

    def _clean(self, now: Progress) -> bool:
        return self.may_stop and now.done >= _CLEAN and not now.history[now.done - _CLEAN : now.done].any()

    def _advance(self, now: Progress) -> Progress:
        count, steps = int(now.done), self.steps
        parameters, state, now.history[count] = to_host(self.update(now.parameters, now.state, count), widen=False)
        now = now._replace(done=count + 1, parameters=parameters, state=state)
        due = now.done * _SELECTIONS // steps > count * _SELECTIONS // steps and steps >= 100
        if (due or now.done == steps or self._clean(now)) and (value := self.assess(parameters)) <= now.best_value:
            now = now._replace(best=parameters, best_value=value)
        in_trials = len(self.starts) > 1 and count < TRIAL * len(self.starts)
        return self._after_trial(now) if in_trials and now.done % TRIAL == 0 else now

    def _after_trial(self, now: Progress) -> Progress:
        """Each start gets a few updates. Go on to the next one, or after the last, back to the best."""
        trial = (now.history[now.done - TRIAL // 3 : now.done].mean(), now.parameters, now.state)
        leader, number = trial if trial[0] <= now.leader[0] else now.leader, now.done // TRIAL
        parameters, state = to_host(self.starts[number], widen=False) if number < len(self.starts) else leader[1:]
        return now._replace(parameters=parameters, state=state, leader=leader)
