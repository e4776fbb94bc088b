"""The integral of the floor over time, by Gauss's rule on intervals that are halved until it no longer changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .decompositions import Decomposition

_X, _W = np.polynomial.legendre.leggauss(3)
_NODES, _WEIGHTS = (1 + _X) / 2, _W / 2
"""Gauss's rule with three points, on the interval from 0 to 1."""
_HALVINGS = 12
"""Whatever error is left after these widens the bounds."""


class Integral(NamedTuple):
    """Each of the `times` stands for the interval between two `knots`. `error` is what the last halving changed."""

    times: np.ndarray
    knots: np.ndarray
    ensembles: tuple[Decomposition, ...]
    error: float


class _Interval(NamedTuple):
    start: float
    width: float
    ensembles: list[Decomposition]

    @property
    def bounds(self) -> np.ndarray:
        return self.width * _WEIGHTS @ np.array([ensemble[:2] for ensemble in self.ensembles])


def integral(at: Callable[[np.ndarray], list[Decomposition]], knots: np.ndarray, gap: float, enough: float) -> Integral:
    """Refines until the error is below `gap` times the integral, the distance between its bounds, or `enough`."""

    def intervals(starts: np.ndarray, widths: np.ndarray) -> list[_Interval]:
        found = at((starts[:, None] + widths[:, None] * _NODES).ravel())
        return list(map(_Interval, starts, widths, (found[i : i + 3] for i in range(0, len(found), 3))))

    def halved(wholes: list[_Interval]) -> list[tuple[float, list[_Interval]]]:
        """For each, what halving it changes, and its halves."""
        starts, widths = np.array([whole[:2] for whole in wholes]).T
        halves = intervals(np.column_stack([starts, starts + widths / 2]).ravel(), widths.repeat(2) / 2)
        return [
            (abs((first.bounds + second.bounds - whole.bounds)[1]), [first, second])
            for whole, first, second in zip(wholes, halves[::2], halves[1::2], strict=True)
        ]

    with np.errstate(invalid="ignore"):
        parts = halved(intervals(knots[:-1], np.diff(knots)))
        for _ in range(_HALVINGS):
            lower, upper = np.sum([half.bounds for _, halves in parts for half in halves], axis=0)
            allowed = max(gap * upper, upper - lower, enough)
            if not allowed < sum(change for change, _ in parts) < np.inf:
                break
            most = allowed / sum(change > 0 for change, _ in parts)
            finer = halved([half for change, halves in parts if change > most for half in halves])
            parts = sorted([part for part in parts if part[0] <= most] + finer, key=lambda part: part[1][0].start)
    final = [half for _, halves in parts for half in halves]
    starts, widths = np.array([half[:2] for half in final]).T[..., None]
    times, ends = (starts + widths * _NODES).ravel(), (starts + widths * np.cumsum(_WEIGHTS)).ravel()
    ensembles = tuple(ensemble for half in final for ensemble in half.ensembles)
    error = float(np.nan_to_num([change for change, _ in parts], posinf=0).sum())
    return Integral(times, np.append(knots[0], ends), ensembles, error)
