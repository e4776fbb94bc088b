"""A look at the equation at a few hundred times, before any trajectory runs.

It measures how fast the equation acts and changes, checks what can only be checked by evaluating
it, and takes a signature by which two runs of one problem can be recognised. Operators are only
applied to a few fixed vectors, so it is cheap at any dimension. Everything is per span of `ts`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._tracing import divide, epsilon, frozen, is_staging, is_traced, namespace
from ..equation.functions import named_functions
from ..equation.master import MasterEquation, edges_of
from ..equation.split import Split
from ..equation.states import Drawn, Pure
from ..phi import Zero
from .grid import concrete, knots_of
from .probes import Action, Matrices, fits_in_matrices
from .problem import Problem, tabulate


class Survey(NamedTuple):
    times: Any
    damping: Any
    """An estimate of ‖Σ|γ| L†L‖ at each time."""
    energy: Any
    slope: Any
    """How fast the generator changes."""
    magnus: Any
    """‖[H, dH/dt]‖."""
    leap: Any
    """Change since the previous time that neither the slope nor a declared edge explains."""
    frequency: Any
    """How fast H turns the jump operators into other operators."""
    wiggle: Any
    """The frequency of the coefficients."""
    width: Any
    """Half the spectral width of H, where a series applies the propagator."""
    defects: Any
    """At each time: H not Hermitian, B not Hermitian, not a generator, then each rate not real."""
    signature: Any


def span_of(ts: Any) -> Any:
    return namespace(ts).where(ts[-1] > ts[0], ts[-1] - ts[0], 1.0)


def _probe_times(problem: Problem, count: int) -> tuple[Any, Any, Any]:
    """Times spread over the run and over the pieces between edges, a partner for each, and its piece."""
    ts = problem.ts
    knots = knots_of(ts[np.array([0, -1])], concrete(edges_of(problem.eq)))
    xp = namespace(knots)
    # The golden ratio keeps the times out of step with any periodic coefficient.
    fractions = (np.arange(count) + 0.1 + 0.8 * (np.arange(1, count + 1) * 0.6180339887 % 1)) / count
    times = ts[0] + fractions * (ts[-1] - ts[0])
    if len(knots) > 2:
        by_piece = xp.interp(fractions * (len(knots) - 1), np.arange(len(knots), dtype=float), knots)
        times = xp.sort(xp.concatenate([times, by_piece]))
    piece = xp.clip(xp.searchsorted(knots, times, "right") - 1, 0, len(knots) - 2)
    left, right = times - knots[piece], knots[piece + 1] - times
    offset = (left + right) * (1e-6 if epsilon() < 1e-10 else 2e-4)
    return times, times + xp.where(right > left, offset, -offset), piece


@functools.lru_cache(maxsize=4)
def _probe_vectors(dim: int) -> np.ndarray:
    """Orthonormal columns. Stored signatures depend on them, and `RandomState` never changes its stream."""
    re, im = np.random.RandomState(0).standard_normal((2, dim, min(dim, 3)))
    q, r = np.linalg.qr(re + 1j * im)
    return q * np.sign(np.real(np.diagonal(r)))


def survey(problem: Problem) -> tuple[Survey, Problem]:
    """The survey, and the problem as it was tabulated for it."""
    count = 1 if not named_functions(problem.eq) else 256 if problem.eq.dim <= 256 else 96
    times, partners, piece = _probe_times(problem, count)
    xp, span, v = namespace(times), span_of(problem.ts), _probe_vectors(problem.eq.dim)
    both = xp.concatenate([times, partners])
    table = tabulate(problem.replace(phi=Zero(), stamp=problem.stamp[1:]), both)
    gaps = xp.abs(xp.stack([partners - times, xp.diff(times, prepend=times[:1])])) / span
    gaps = gaps * xp.stack([xp.ones(len(times)), xp.diff(piece, prepend=piece[:1]) == 0])
    eq, traced = frozen(table.eq), is_staging() or table.captures_tracer
    if traced or is_traced(eq, both) or not fits_in_matrices(eq, 2 * len(times)):
        found = frozen(_compiled(eq, both, gaps, span, v, table.stamp))
        found = found if is_traced(found) else jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
    else:
        with np.errstate(all="ignore"):
            found = _measure(Matrices.of(eq, both, span, table.stamp).at, lambda f, rows: f(rows), gaps, v)
    signature = None if traced or table.is_traced else (found.signature, *_signatures(table, v))
    return found._replace(times=times, signature=signature), table


@eqx.filter_jit
def _compiled(eq: MasterEquation, times: Any, gaps: Any, span: Any, v: Any, stamp: Any) -> Survey:
    return _measure(lambda row: Action(eq, row, times[row], span), jax.lax.map, gaps, v)


def _dot(a: Any, b: Any) -> Any:
    return (a.conj() * b).sum(-2)


def _size(x: Any) -> Any:
    """The root mean square norm over the probe vectors."""
    return _dot(x, x).real.mean(-1) ** 0.5


def _normalised(x: Any) -> Any:
    return x * divide(1, _size(x))[..., None, None]


def _frequency(now: Any, v: Any, weights: Any) -> Any:
    """The part of [H, L] that is not a multiple of L; that multiple leaves the dissipator unchanged."""
    channels = now.channels(v)
    turned = now.turn_each(channels) - now.channels(now.turn(v))
    squares, along = _size(channels) ** 2, _dot(channels, turned).real.mean(-1)
    total = (weights * squares).sum(-1)
    # With a rate matrix, channels of different frequency beat against each other.
    own = divide(along, squares) if now.diagonal else divide((weights * along).sum(-1), total)[..., None]
    return divide((weights * _size(turned - own[..., None, None] * channels) ** 2).sum(-1), total) ** 0.5


def _measure(at: Any, over: Any, gaps: Any, v: Any) -> Survey:
    """`at(rows)` is the equation at some of the times, and `over(f, rows)` applies f to them.

    The same lines serve NumPy, on all rows at once, and compiled code, on one row after another.
    """
    xp, count = namespace(v), gaps.shape[1]
    u = xp.roll(v, 1, axis=1)

    def signal(now: Any) -> tuple[Any, Any]:
        channels = now.channels(v)
        return now.weigh(channels) * _size(channels)[..., None, None], now.turn(v)

    def distance(a: Any, b: Any) -> Any:
        return xp.stack([_size(a[0] - b[0]).sum(-1), _size(a[1] - b[1])], axis=-1)

    def probe(row: Any) -> dict[str, Any]:
        now, later = at(row), at(row + count)

        def change(x: Any) -> Any:
            return later.turn(x) - now.turn(x)

        # One push toward the levels that the change of H acts on keeps a large d from diluting it.
        here, pushed, channels = signal(now), _normalised(change(v)), now.channels(v)
        slopes, seen = distance(here, signal(later)), _dot(u, channels)[..., None, :]
        signature = (seen.conj() * now.weigh(seen)).real.sum((-3, -2)) + _dot(u, here[1]).imag
        return {
            "rates": now.sizes,
            "mean": (now.sizes * _size(channels) ** 2).sum(-1),
            "energy": _size(here[1]),
            "slopes": xp.maximum(slopes, _size(change(pushed))[..., None] * np.array([0, 1])),
            "magnus": _size(change(now.turn(pushed)) - now.turn(change(pushed))),
            "change": distance(here, signal(at(xp.maximum(row - 1, 0)))),
            "range": distance(here, first),
            "defects": xp.concatenate([_size(here[1] - now.turn(v, adjoint=True))[..., None], now.defects], axis=-1),
            "signature": (signature - _dot(u, now.gather(now.weigh(channels))).real).sum(-1),
        }

    first = signal(at(xp.asarray(0)))
    rows = {name: xp.where(xp.isfinite(a), a, 0) for name, a in over(probe, xp.arange(count)).items()}

    # A few power iterations at the busiest time turn the mean damping into the largest.
    busiest, vector = at(xp.argmax(rows["mean"])), v
    for _ in range(5):
        vector = busiest.gather(busiest.sizes[:, None, None] * busiest.channels(_normalised(vector)))
    peak = xp.maximum(xp.nan_to_num(divide(_size(vector), rows["mean"].max())) * np.array([1, 0]), 1)

    def turning(row: Any) -> Any:
        now = at(row)
        return _frequency(now, v, rows["rates"].max(0)), now.width

    chosen = xp.append(xp.arange(0, count, max(count // 4, 1)), xp.argmax(rows["energy"]))
    frequency, width = (xp.nan_to_num(values).max() for values in over(turning, chosen))
    slopes, apart = divide(rows["slopes"], gaps[0][:, None]), gaps[1][:, None]
    leap = xp.maximum(rows["change"] - 2 * apart * xp.maximum(slopes, xp.roll(slopes, 1, axis=0)), 0) * (apart > 0)
    scale = xp.stack([rows["energy"].max(), rows["rates"].max(), rows["energy"].max() + rows["rates"].max()])
    scale = xp.maximum(scale, rows["defects"][:, :3].max(0))
    return Survey(
        times=None,
        damping=rows["mean"] * peak[0],
        energy=rows["energy"],
        slope=(slopes * peak * np.array([1, 2])).sum(1),
        magnus=divide(rows["magnus"], gaps[0]),
        leap=(leap * peak).sum(1),
        frequency=frequency,
        wiggle=divide(slopes.max(0), rows["range"].max(0) + 1e-3).max(),
        width=width,
        defects=divide(rows["defects"], xp.concatenate([scale, rows["rates"].max(0)])),
        signature=rows["signature"],
    )


@eqx.filter_jit
def _observed(observables: Any, v: Any, ends: Any, stamp: Any) -> Any:
    return jax.vmap(lambda t: observables.measure(Split.of(v), t))(ends)


def _signatures(problem: Problem, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the state and of the observables."""
    start, u = problem.start, np.roll(v, 1, axis=1)
    if isinstance(start, Drawn):
        kets, weights = np.stack([start(jax.random.key(i)) for i in range(2)], axis=1), 0.5
    else:
        kets, weights = (start.ket[:, None], 1) if isinstance(start, Pure) else (start.kets, start.probabilities)
    mixtures = np.concatenate([v, v + u, v + 1j * u], axis=1)
    observed = _observed(problem.observables, mixtures, problem.ts[[0, -1]], problem.stamp)
    return (np.abs(mixtures.conj().T @ kets) ** 2 * weights).sum(1), np.asarray(observed, float).ravel()
