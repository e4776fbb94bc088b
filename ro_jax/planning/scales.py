"""How fast the equation acts and changes, measured at probe times that follow its features.

Operators are only applied to a few fixed vectors, so this is cheap at any dimension. Time is in
units of the span of `ts`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _wings
from .._numerics import xp
from .._numerics.arrays.guarded import divide
from .._numerics.arrays.irregular import OFF_CENTRE
from .._numerics.machine.precision import epsilon, is_double
from .._numerics.transforms.tracing import is_traced, nodes_of, padded, power_of_two, search
from .._numerics.types import AnyArray, Index
from ..equation.master import has_constant_operators
from ..errors import Status
from ..results.failure import Failure
from .probes import ROUNDED_AWAY, Probes, Scales
from .problem import Problem, span_of
from .scanning.scanned import Scanned
from .tabulation import at_times
from .views import View, Views, analyse, even_fractions, inner_products, probe_vectors, rate_sizes


def _probe_times(problem: Problem, knots: AnyArray) -> AnyArray:
    """Return the probe times: evenly spread ones, one in each piece between edges, and those from the scans."""
    fractions = even_fractions(problem.eq)
    times = knots[0] + fractions * (knots[-1] - knots[0])
    functions = nodes_of(problem.eq, Scanned)
    if not functions:
        return times
    groups = [times, *(f.features.probes for f in functions)]
    if 2 < len(knots) <= 2**13:
        groups.append((knots[1:] + knots[:-1]) / 2)
    if abstract := [f.features.bounds for f in functions if is_traced(f.features.bounds)]:
        # Each panel of the traced scans gets the same number of probes.
        bounds = jnp.sort(jnp.concatenate(abstract))
        lowest = (bounds == bounds[0]).sum() - 1
        places = lowest + fractions * ((bounds < bounds[-1]).sum() - lowest)
        groups.append(jnp.interp(places, jnp.arange(len(bounds), dtype=places.dtype), bounds))
    times = xp.sort(xp.concatenate(groups))
    if len(knots) == 2:
        return times
    # Rounding could put a probe on the wrong side of an edge. Compiled code cannot drop such a probe, so it moves it.
    after = xp.clip(search(knots, times), 1, len(knots) - 1)
    distances = xp.minimum(times - xp.rows(knots, after - 1), xp.rows(knots, after) - times)
    clear = distances > 8 * max(f.function.rounding for f in functions) * abs(times)
    if not is_traced(clear):
        return np.unique(times[clear]) if clear.any() else times
    longest = xp.argmax(xp.diff(knots))
    return xp.sort(xp.where(clear, times, knots[longest] + OFF_CENTRE * xp.diff(knots)[longest]))


def measure_scales(problem: Problem, edges: AnyArray) -> tuple[Probes, Scales]:
    ts = problem.ts
    span = span_of(ts)
    knots = xp.sort(xp.concatenate([ts[np.array([0, -1])], xp.clip(edges, ts[0], ts[-1])]))
    times = _probe_times(problem, knots)
    pieces = xp.clip(search(knots, times, "right") - 1, 0, len(knots) - 2)
    starts = xp.rows(knots, pieces)
    ends = xp.rows(knots, pieces + 1)
    same_piece = xp.diff(pieces) == 0
    borders = xp.where(same_piece, (times[1:] + times[:-1]) / 2, ends[:-1])
    cells = xp.diff(xp.concatenate([ts[:1], borders, ts[-1:]]))

    # A partner close to each probe, in the same piece, gives the slopes.
    before = times - starts
    after = ends - times
    rounding = max((f.function.rounding for f in nodes_of(problem.eq, Scanned)), default=0)
    offsets = xp.maximum(cells * (1e-3 if is_double() else 0.05), 32 * rounding * abs(times))
    partners = times + xp.where(after > before, xp.minimum(offsets, after / 2), -xp.minimum(offsets, before / 2))
    # A scan on the host has found every jump. After a traced scan, jumps must be detected between the probes.
    may_leap = is_traced(times, knots)
    gaps = xp.stack([abs(partners - times), xp.append(0, xp.diff(times) * same_piece * may_leap)], axis=1) / span

    rows = len(times) if len(times) <= 256 or may_leap else power_of_two(len(times))
    both = xp.concatenate([padded(times, rows), padded(partners, rows)])
    table = at_times(problem, both)
    if problem.by_site:
        scales = _wings.site_scales(table, both)
    else:
        constant = has_constant_operators(problem.eq)
        scales = analyse(_measure, table, both, padded(gaps, rows), probe_vectors(problem.eq.dim), constant, may_leap)
    scales = Scales(*(part[: len(times)] for part in scales))
    return Probes(times, partners, pieces, borders, cells / span), _with_edges(
        scales, ((knots > ts[0]) & (knots < ts[-1])).sum()
    )


def _with_edges(scales: Scales, count: Index) -> Scales:
    """Return the scales with the error from `count` edges added to the slope.

    The error of splitting off H averages out over the oscillations of H, but each edge leaves damping × frequency ×
    h²/24. Edges within a damping time of each other add with random signs. They count as a slope, which enters as h²/8.
    """
    remembered = count / xp.maximum(scales.damping, 1)
    return scales._replace(slope=scales.slope + scales.damping * scales.frequency * remembered**0.5 / 3)


def _size(x: AnyArray) -> AnyArray:
    """Return the root mean square of the norm over the probe vectors."""
    if isinstance(x, np.ndarray):
        return (np.einsum("...dk,...dk->...", x, x.conj()).real / x.shape[-1]) ** 0.5
    return np.real(inner_products(x, x)).mean(-1) ** 0.5


def _normalised(x: AnyArray) -> AnyArray:
    return x * divide(1, _size(x))[..., None, None]


def _frequency(now: View, v: AnyArray, weights: AnyArray) -> AnyArray:
    """Return the relative size of the part of [H, L] that is not a multiple of L.

    A multiple of L is left out because it leaves the dissipator unchanged.
    """
    channels = now.channels(v)
    turned = now.turn_each(channels) - now.channels(now.turn(v))
    squares = _size(channels) ** 2
    along = np.real(inner_products(channels, turned)).mean(-1)
    total = (weights * squares).sum(-1)
    # With a rate matrix, channels of different frequency beat against each other.
    own = divide(along, squares) if now.diagonal else divide((weights * along).sum(-1), total)[..., None]
    return divide((weights * _size(turned - own[..., None, None] * channels) ** 2).sum(-1), total) ** 0.5


def _defects(now: View, v: AnyArray) -> AnyArray:
    rates = now.rates
    zeros = 0 * rate_sizes(now)
    skew = zeros[..., 0] if now.diagonal else abs(rates - rates.conj().swapaxes(-1, -2)).max((-1, -2))
    whole = xp.stack([_size(now.turn(v) - now.turn(v, adjoint=True)), skew, now.generator_defect], axis=-1)
    return xp.concatenate([whole, abs(np.imag(rates)) if now.diagonal else zeros], axis=-1)


class _Row(NamedTuple):
    """What is measured at one probe. `slopes` and `change` have a column for the dissipator and one for H."""

    rates: AnyArray
    mean: AnyArray
    negative: AnyArray
    faint: AnyArray
    energy: AnyArray
    slopes: AnyArray
    magnus: AnyArray
    change: AnyArray
    defects: AnyArray


def _measure(views: Views, gaps: AnyArray, v: AnyArray, constant_operators: bool, may_leap: bool) -> Scales:
    """Return the scales at each probe. `gaps` has its distances from its partner and from the previous probe."""
    count = len(gaps)

    def signal(now: View) -> tuple[AnyArray, AnyArray]:
        channels = now.channels(v)
        return now.weigh(channels) * _size(channels)[..., None, None], now.turn(v)

    def distance(a: tuple[AnyArray, AnyArray], b: tuple[AnyArray, AnyArray]) -> AnyArray:
        return xp.stack([_size(a[0] - b[0]).sum(-1), _size(a[1] - b[1])], axis=-1)

    def probe(row: AnyArray) -> _Row:
        now = views.at(row)
        later = views.at(row + count)

        def change(x: AnyArray) -> AnyArray:
            return later.turn(x) - now.turn(x)

        # One power iteration selects the levels that the change of H acts on, so that a large d does not dilute it.
        pushed = _normalised(change(v))
        here = signal(now)
        sizes = rate_sizes(now)
        strengths = sizes * _size(now.channels(v)) ** 2
        slopes = distance(here, signal(later))
        return _Row(
            rates=sizes,
            mean=strengths.sum(-1),
            negative=(strengths * (np.real(now.rates) < 0) if now.diagonal else strengths).sum(-1),
            faint=(strengths * (strengths < ROUNDED_AWAY * epsilon() * strengths.sum(-1)[..., None])).sum(-1),
            energy=_size(here[1]),
            slopes=xp.maximum(slopes, _size(change(pushed))[..., None] * np.array([0, 1])),
            magnus=_size(change(now.turn(pushed)) - now.turn(change(pushed))),
            change=distance(here, signal(views.at(xp.maximum(row - 1, 0)))) if may_leap else 0 * slopes,
            defects=_defects(now, v),
        )

    rows = _Row(*(xp.where(xp.isfinite(a), a, 0) for a in views.over(probe, np.arange(count))))

    # A few power iterations, at the time of the strongest damping, give the ratio of the largest damping to the mean.
    busiest = views.at(xp.argmax(rows.mean))
    sizes = divide(rate_sizes(busiest), rows.mean.max())
    vector = v
    for _ in range(5):
        vector = busiest.gather(sizes[:, None, None] * busiest.channels(_normalised(vector)))
    peak = xp.maximum(xp.nan_to_num(_size(vector)) * np.array([1, 0]), 1)

    def turning(row: AnyArray) -> tuple[AnyArray, AnyArray]:
        now = views.at(row)
        return _frequency(now, v, divide(rows.rates.max(0), rows.rates.max())), now.width

    turns = views.over(turning, np.arange(1 if constant_operators else count))
    frequency, width = (xp.nan_to_num(values) + np.zeros(count) for values in turns)
    # Beside a singularity, a gap may be too small for `divide`.
    partner = xp.where(gaps[:, 0] > 0, gaps[:, 0], np.inf)
    slopes = rows.slopes / partner[:, None]
    apart = gaps[:, 1:]
    leap = xp.maximum(rows.change - 2 * apart * xp.maximum(slopes, xp.roll(slopes, 1, axis=0)), 0) * (apart > 0)
    scale = xp.stack([rows.energy.max(), rows.rates.max(), rows.energy.max() + rows.rates.max()])
    scale = xp.maximum(scale, rows.defects[:, :3].max(0))
    return Scales(
        damping=rows.mean * peak[0],
        gain=rows.negative * peak[0],
        faint=rows.faint,
        energy=rows.energy,
        slope=(slopes * peak * np.array([1, 2])).sum(1),
        magnus=rows.magnus / partner,
        leap=(leap * peak).sum(1),
        frequency=frequency,
        width=width,
        splitting=np.zeros(count),
        quartic=np.zeros(count),
        defects=divide(rows.defects, xp.concatenate([scale, rows.rates.max(0)])),
    )


def check_values(probes: Probes, scales: Scales) -> Failure:
    """Raise if H is not Hermitian or a rate is not real. Under `jit`, return that as a failure."""
    # A defect that is small beside H may still be a decay that the run is long enough to show.
    allowed = xp.maximum(1e-3 / xp.maximum(scales.energy.max(), 1e3), 200 * epsilon())
    wrong = scales.defects > xp.where(np.arange(scales.defects.shape[1]) == 0, allowed, max(1e-6, 200 * epsilon()))
    if is_traced(wrong):
        return Failure.where(jnp.any(wrong), Status.INVALID_EQUATION, -np.inf)
    if wrong.any():
        row, kind = np.unravel_index((scales.defects * wrong).argmax(), wrong.shape)
        faults = [
            "`H` must be Hermitian",
            "`B` must be Hermitian",
            "`superoperator` must preserve the trace and Hermiticity",
        ]
        fault = faults[kind] if kind < 3 else f"`the rate of channels[{kind - 3}]` must be real"
        raise ValueError(
            f"{fault}, but at t = {probes.times[row]:.4g} is off by {scales.defects[row, kind]:.2g} of its size"
        )
    return Failure()
