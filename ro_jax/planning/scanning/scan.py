"""The search for the pulses, jumps and singularities of a function whose values are known on the host.

The function is sampled finely. Panels are then divided until a polynomial on each agrees with all
the samples in it. A panel that seems to hold a jump or a pole is divided exactly there.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._numerics.arrays.chebyshev import ORDER
from ..._numerics.arrays.irregular import even_times
from ..._numerics.machine.precision import computing
from ..._numerics.transforms.tracing import frozen, padded
from ..._numerics.types import AnyArray
from ...equation.in_time.functions import UserFunction
from ...equation.in_time.tables import knots_of
from ...errors import Status
from ...results.failure import Failure
from .closer import Look, closer_look, is_opaque
from .panels import LEAST_SCAN_POINTS, Features, Panels, Sketch

_MAX_PANELS = 2**18
"""A noisy function is never resolved, so this limit ends its scan after three million calls."""
_MAX_PROBES = 2**13
"""The number of probes is limited because measuring the equation at each must stay cheap compared with a run."""
_ZOOM = np.linspace(0, 1, 33)
"""Each round of locating a discontinuity samples 32 parts and keeps three, which gains one digit."""


class _Resolved(NamedTuple):
    """Finished panels: their bounds, the values at their ends, and their errors."""

    left: np.ndarray
    right: np.ndarray
    ends: np.ndarray
    noise: np.ndarray
    error: np.ndarray
    stuck: np.ndarray


class _NotFinite(Exception):
    def __init__(self, time: float, *, infinite: bool) -> None:
        self.failure = Failure(Status.NOT_FINITE.code, time, np.inf if infinite else 0.0)


def scan(function: UserFunction, ts: np.ndarray, declared: np.ndarray, power: int, *, opaque: bool) -> Features:
    """Scan a function over the span of `ts`, and return its features.

    `power` is 2 for a part of a jump operator, whose square must be integrable.
    """
    try:
        with np.errstate(all="ignore"):
            telling = function.telling_times(ts, functools.partial(panels_of, declared=declared))
            return _Scan(function, ts, power, telling, opaque).run(declared)
    except _NotFinite as fault:
        return Features(ts[[0, -1]], failure=fault.failure)


def panels_of(function: UserFunction, ends: np.ndarray, declared: np.ndarray) -> np.ndarray:
    """Return the bounds of a function's panels.

    A failed scan gives a single panel. The failure is found again in whatever is derived from the function.
    """
    with computing("double"), jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return np.asarray(scan(function, ends, declared, 1, opaque=is_opaque(function)).bounds)


class _Scan:
    def __init__(
        self, function: UserFunction, ts: np.ndarray, power: int, telling: np.ndarray | None, opaque: bool
    ) -> None:
        """Sample the function. `telling` times show all its short features, which saves most of the search."""
        self.sketch = Sketch(function)
        self.rounding = function.rounding
        self.first = float(ts[0])
        self.last = float(ts[-1])
        self.power = power
        self.columns: int | None = None
        special = np.concatenate([ts, *(np.asarray(frozen(knots)) for knots in knots_of(function))])
        if telling is None:
            even = np.asarray(self.sketch.scan_times(self.first, self.last))
        else:
            even = np.asarray(even_times(self.first, self.last, LEAST_SCAN_POINTS))
            special = np.append(special, telling)
        times = np.concatenate([even, special[(special > self.first) & (special < self.last)]])
        values = self.sample(times)
        self._check_finite(np.append(self.first, even), values[: len(even)])
        scanned = np.nan_to_num(values[: len(even)], posinf=0, neginf=0)
        more, self.unseen = closer_look(function, ts, even, scanned) if opaque else Look(np.zeros(0))
        if len(more):
            times, values = np.append(times, more), np.concatenate([values, self.sample(more)])
        usable = np.where(np.isfinite(values), values, 0)
        floor = 1e-8 * np.abs(usable).max() if not scanned.any() else 0
        self.size = np.abs(scanned).max(1).mean() + floor
        self.swing = np.abs(scanned - np.median(scanned[::16], axis=0)).max(1).mean() + floor
        order = np.argsort(times, kind="stable")
        self.times = times[order]
        self.values = values[order]

    def sample(self, times: AnyArray) -> np.ndarray:
        """Return the sketch at these times, always with the same number of columns.

        A host function may be real at some times and complex at others, which would change that number.
        """
        values = np.asarray(self.sketch(times))
        self.columns = self.columns or values.shape[-1]
        if values.shape[-1] > self.columns:
            return values.sum(-1, keepdims=True)
        return values if values.shape[-1] == self.columns else np.concatenate([values, 0 * values], axis=-1)

    def panels(self, left: np.ndarray, right: np.ndarray) -> Panels:
        return Panels(left, right, self.rounding, self.last - self.first)

    def _check_finite(self, bounds: np.ndarray, values: np.ndarray) -> None:
        """Raise `_NotFinite` if two consecutive `values`, which are taken at `bounds[1:]`, are not finite.

        A single such value is allowed, since it may be a pole or a removable 0/0.
        """
        bad = np.asarray(~np.isfinite(values).all(1))
        if (pairs := np.flatnonzero(bad[:-1] & bad[1:])).size:
            good, time = bounds[pairs[0] : pairs[0] + 2]
            for _ in range(8):
                times = good + (time - good) * _ZOOM
                i = int(np.isfinite(self.sample(times[1:])).all(1).argmin())
                good, time = times[i : i + 2]
            time = self.first if good == self.first else time
            raise _NotFinite(float(time), infinite=bool(np.isinf(values[pairs[0]]).any()))

    def run(self, declared: np.ndarray) -> Features:
        """Divide the panels between the `declared` edges until each is resolved, and return the features."""
        inner = declared[(declared > self.first) & (declared < self.last)]
        bounds = np.unique(np.concatenate([[self.first, self.last], inner]))
        panels = self.panels(bounds[:-1], bounds[1:])
        probed = np.zeros(len(bounds) - 1, bool)
        finished: list[_Resolved] = []
        probes: list[np.ndarray] = []
        while len(probed):
            times = np.asarray(panels.times())
            values = self._finite_values(times)
            allowed = panels.allowed(values, self.size)
            spread = np.ptp(values, axis=1).max(1)
            roughly = np.maximum(allowed, 1e-2 * spread + 1e-4 * self.swing)
            error = self._error(panels, values, roughly)
            crowded = sum(len(part.left) for part in finished) + 4 * len(probed) > _MAX_PANELS + len(bounds) * 4
            done = (error <= allowed) | ~panels.divisible | crowded
            # Probes come from the longest panels on which the shape of the function is already clear.
            clear = done | (error <= roughly)
            short = clear & ~probed & (panels.widths < (self.last - self.first) / 16)
            probes.append(_probe_candidates(times[short], values[short]))
            stuck = (error > allowed) & (error > 1e-4 * np.abs(values[:, 1:-1]).max((1, 2))) & ~panels.divisible
            missed = np.where(error > allowed, error, 0)
            parts = panels.left, panels.right, values[:, [0, -1]], allowed + error, missed, stuck
            finished.append(_Resolved(*(np.asarray(part)[done] for part in parts)))
            panels, parents = self._divided(panels, np.flatnonzero(~done), times, values)
            probed = (probed | clear)[parents]
        return self._features(_Resolved(*map(np.concatenate, zip(*finished, strict=True))), np.concatenate(probes))

    def _finite_values(self, times: np.ndarray) -> np.ndarray:
        """Return the samples, with a lone value that is not finite made large, so that panels are divided near it."""
        values = self.sample(times)
        bad = np.asarray(~np.isfinite(values).all(2))
        for row in np.flatnonzero(bad.sum(1) > 2)[:1]:
            self._check_finite(np.append(times[row, 0], times[row]), values[row])
        if not bad.any():
            return values
        return np.where(bad[..., None], 4 * np.abs(np.where(bad[..., None], 0, values)).max(1, keepdims=True), values)

    def _error(self, panels: Panels, values: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """Return the error of each panel's fit. A fit within `limit` is also compared with the fine samples."""
        series, error = map(np.asarray, panels.fit(values))
        starts = np.searchsorted(self.times, panels.left)
        counts = np.where(error <= limit, np.searchsorted(self.times, panels.right) - starts, 0)
        if counts.any():
            offsets = np.cumsum(counts) - counts
            index = np.repeat(np.arange(len(counts)), counts)
            rows = np.arange(counts.sum()) + (starts - offsets)[index]
            gaps = panels.misfits(series, index, self.times[rows], self.values[rows])
            error[counts > 0] = np.maximum(error[counts > 0], np.maximum.reduceat(gaps, offsets[counts > 0]))
        return error

    def _divided(
        self, panels: Panels, rows: np.ndarray, times: np.ndarray, values: np.ndarray
    ) -> tuple[Panels, np.ndarray]:
        """Divide some panels, in two at a jump or pole and otherwise in four. Return the parts and their parents."""
        left = np.asarray(panels.left)[rows]
        right = np.asarray(panels.right)[rows]
        resolution = np.asarray(panels.resolution)[rows]
        breaks = self._zoom(times[rows], values[rows], resolution)
        found = (breaks > left + 64 * resolution) & (breaks < right - 64 * resolution)
        cuts = np.where(found[:, None], breaks[:, None], left[:, None] + (right - left)[:, None] * [0.25, 0.5, 0.75])
        bounds = np.column_stack([left, cuts, right])
        kept = np.diff(bounds, axis=1) > 0
        return self.panels(bounds[:, :-1][kept], bounds[:, 1:][kept]), np.repeat(rows, kept.sum(1))

    def _zoom(self, times: np.ndarray, values: np.ndarray, resolution: np.ndarray) -> np.ndarray:
        """Return the time of a jump or a pole in each row, or NaN if there is none.

        The search narrows down on the largest change between neighbouring samples. At a discontinuity, that change
        keeps its share of the total however close the samples are. Where the function is smooth, it does not.
        """
        breaks = np.full(len(times), np.nan)
        rows = np.arange(len(times))
        outermost = True
        while rows.size:
            values = np.nan_to_num(values, nan=1e300, posinf=1e300, neginf=-1e300)
            changes = np.abs(np.diff(values, axis=1)).max(2)
            gap = changes.argmax(1)
            sharp = changes.max(1) > (0.3 if outermost else 0.12) * changes.sum(1)
            if outermost:
                sharp &= (gap > 0) & (gap < changes.shape[1] - 1)
            each = np.arange(len(rows))
            located = sharp & (times[each, gap + 1] - times[each, gap] <= resolution[rows] / 4)
            located |= sharp & (times[:, -1] - times[:, 0] <= 6 * resolution[rows])
            larger = gap + (np.abs(values[each, gap + 1]).max(1) >= np.abs(values[each, gap]).max(1))
            breaks[rows[located]] = times[each, larger][located]
            going = sharp & ~located
            start = times[each, np.maximum(gap - 1, 0)][going]
            end = times[each, np.minimum(gap + 2, times.shape[1] - 1)][going]
            rows = rows[going]
            times = start[:, None] + (end - start)[:, None] * _ZOOM
            values = self.sample(times) if rows.size else values
            outermost = False
        return breaks

    def _features(self, panels: _Resolved, probes: np.ndarray) -> Features:
        order = np.argsort(panels.left)
        left, right, ends, noise, error, stuck = (part[order] for part in panels)
        leaps = np.abs(ends[1:, 0] - ends[:-1, 1]).max(1)
        jumps = left[1:][leaps > 2 * (noise[1:] + noise[:-1]) + 1e-6 * self.swing]
        rows = np.flatnonzero(stuck)
        at_left = np.abs(ends[rows, 0]).max(1) > np.abs(ends[rows, 1]).max(1)
        poles = np.where(at_left, left[rows], right[rows])
        times = self._mean_times(poles, np.where(at_left, 1, -1) * (right - left)[rows])
        singular = np.isfinite(times)
        tails = np.column_stack([left[rows], right[rows], times])[singular]
        error[rows[singular]] = 0
        return Features(
            bounds=np.append(left, self.last),
            edges=np.union1d(jumps, tails[:, :2]),
            probes=_thinned(probes),
            tails=tails,
            unresolved=(error * (right - left)).sum() / (self.size * (self.last - self.first) or 1),
            unseen=self.unseen * (len(left) == 1),
        )

    def _mean_times(self, poles: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return the time at which the function takes its mean over each interval beside a pole.

        If f = c + A x^(−α) at a distance x from a pole, its mean up to x = w is its value at w (1 − α)^(1/α). The
        result is NaN where f is no such power law. An α of 1 or more is not integrable, and raises `_NotFinite`.
        """
        if not poles.size:
            return poles
        times = np.clip(poles[:, None] + widths[:, None] * [1, 2, 4, 8], self.first, self.last)
        changes = np.linalg.norm(np.diff(self.sample(times), axis=1), axis=2)
        near, far = self.power * np.log2(changes[:, :-1] / changes[:, 1:]).T
        drift = np.abs(near - far)
        is_power = (drift < 0.1 * np.maximum(near, 1)) & (near > -0.05)
        # Close to 1, only a pure power is trusted: 1/(x ln x) looks like α = 0.97 here, and diverges.
        diverges = is_power & ((near > 0.995) | ((near > 0.96) & (drift > 1e-4)))
        if diverges.any():
            raise _NotFinite(float(poles[diverges].min()), infinite=True)
        alpha = np.maximum(near, 1e-6)
        return np.where(is_power, poles + widths * (1 - alpha) ** (1 / alpha), np.nan)


def _probe_candidates(times: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "p 3"]:
    """Return the nodes of some panels, each with the function's size and slope there. A flat panel gives one node."""
    slopes = np.abs(values[:, 2:] - values[:, :-2]).max(2) / (times[:, 2:] - times[:, :-2])
    rows = np.stack([times[:, 1:-1], np.abs(values[:, 1:-1]).max(2), slopes], axis=-1)
    return rows[slopes.any(1)[:, None] | (np.arange(ORDER) == ORDER // 2)]


def _thinned(candidates: np.ndarray) -> np.ndarray:
    """Return the candidates' times. Of too many, only the largest and steepest of each group of neighbours stay."""
    candidates = candidates[np.argsort(candidates[:, 0])]
    if len(candidates) <= _MAX_PROBES:
        return candidates[:, 0]
    group = -(-2 * len(candidates) // _MAX_PROBES)
    groups = np.asarray(padded(candidates, -(-len(candidates) // group) * group)).reshape(-1, group, 3)
    return np.unique(np.take_along_axis(groups[..., 0], groups[..., 1:].argmax(1), axis=1))
