"""A look at the equation at a few hundred times, before any trajectory runs.

It measures how fast the equation acts and changes, checks what can only be checked by evaluating
it, and takes a signature by which two runs of one problem can be recognised. Operators are only
applied to a few fixed vectors, so it is cheap at any dimension. Everything is per span of `ts`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import divide, epsilon, frozen, is_traced, namespace
from ..equation import liouvillian
from ..equation.functions import named_functions, pin
from ..equation.generator import Generator
from ..equation.master import edges_of, has_constant_hamiltonian, raw_generator
from ..equation.operators import Combination, Operator
from ..equation.split import Split, matmul
from ..equation.states import Drawn, Pure
from ..kernel.propagator import spectral_range, uses_matrix
from ..phi import Zero
from .grid import concrete, knots_of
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
    return q * np.sign(np.diagonal(r).real)


def survey(problem: Problem) -> tuple[Survey, Problem]:
    """The survey, and the problem as it was tabulated for it."""
    count = 1 if not named_functions(problem.eq) else 256 if problem.eq.dim <= 256 else 96
    times, partners, piece = _probe_times(problem, count)
    xp = namespace(times)
    table = tabulate(problem.replace(phi=Zero(), stamp=problem.stamp[1:]), xp.concatenate([times, partners]))
    gaps = xp.stack([partners - times, xp.diff(times, prepend=times[:1])]) / span_of(problem.ts)
    gaps = xp.abs(gaps) * xp.stack([xp.ones(len(times)), xp.diff(piece, prepend=piece[:1]) == 0])
    # Passing the ends alone keeps the number of save times out of this compilation.
    ends = frozen(table.replace(ts=table.ts[np.array([0, -1])]))
    found = frozen(_survey(ends, times, partners, gaps, span_of(problem.ts), _probe_vectors(problem.eq.dim)))
    if not is_traced(found):
        found = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
    return found._replace(times=times), table


def _size(x: Split) -> Array:
    """The root mean square norm over the probe vectors."""
    return jnp.sqrt(x.squared_norm().mean(-1))


def _normalised(x: Split) -> Split:
    return x.times(divide(1, _size(x)))


def _frequency(now: Generator, v: Split, weights: Array) -> Array:
    """The part of [H, L] that is not a multiple of L; that multiple leaves the dissipator unchanged."""
    if now.hamiltonian is None:
        return jnp.zeros(())
    channels = now.channels(v)
    turned = jax.vmap(now.hamiltonian.apply)(channels).minus(now.channels(now.hamiltonian.apply(v)))
    squares = _size(channels) ** 2
    own = divide(channels.dot(turned).re.mean(1), squares)
    # With a rate matrix, channels of different frequency beat against each other.
    own = own if now.rates.ndim == 1 else jnp.full_like(own, divide((own * squares * weights).sum(), weights @ squares))
    rest = _size(turned.minus(channels.times(own[:, None, None]))) ** 2
    return jnp.sqrt(divide((weights * rest).sum(), (weights * squares).sum()))


def _hamiltonian_change(H: Operator, later: Operator, v: Split) -> tuple[Array, Array]:
    """‖ΔH‖ and ‖[H, ΔH]‖, on a vector first pushed toward the levels that ΔH acts on."""

    def change(x: Split) -> Split:
        return later.apply(x).minus(H.apply(x))

    v = _normalised(change(v))
    return _size(change(v)), _size(change(H.apply(v)).minus(H.apply(change(v))))


@eqx.filter_jit
def _survey(problem: Problem, times: Array, partners: Array, gaps: Array, span: Array, vectors: Array) -> Survey:
    eq, v, count = problem.eq, Split.of(vectors), len(times)
    u = v.map(lambda part: jnp.roll(part, 1, axis=1))
    both, constant = jnp.concatenate([times, partners]), has_constant_hamiltonian(eq)

    def at(row: Array) -> tuple[Generator, Array]:
        raw = raw_generator(pin(eq, row, both[row]), both[row])
        H = None if raw.hamiltonian is None else Combination((span,), (raw.hamiltonian,))
        return Generator(H, raw.jumps, (raw.rates.real if raw.rates.ndim == 1 else raw.rates) * span), raw.rates * span

    def signal(now: Generator) -> tuple[Split, Split, Array]:
        channels = now.channels(v)
        sizes = _size(channels)
        turned = v.times(0) if now.hamiltonian is None else now.hamiltonian.apply(v)
        return now.weigh(channels).times(sizes[:, None, None]), turned, sizes

    def distance(a: Any, b: Any) -> Array:
        return jnp.stack([_size(a[0].minus(b[0])).sum(), _size(a[1].minus(b[1]))])

    def probe(previous: Any, row: Array) -> tuple[Any, dict[str, Array]]:
        (now, raw), later = at(row), at(row + count)[0]
        here, H = signal(now), now.hamiltonian
        rates = jnp.abs(now.rate_matrix).sum(1)
        slopes, magnus, defects = distance(here, signal(later)), jnp.zeros(()), [jnp.zeros(())] * 3
        if H is not None:
            defects[0] = _size(here[1].minus(H.adjoint().apply(v)))
            if not constant and later.hamiltonian is not None:
                change, magnus = _hamiltonian_change(H, later.hamiltonian, v)
                slopes = slopes.at[1].max(change)
        if raw.ndim == 2:
            defects[1] = jnp.abs(raw - raw.conj().T).max()
        if eq._superoperator is not None:
            matrix = pin(eq._superoperator, row, both[row])(both[row]).dense() * span
            defects[2] = jnp.maximum(*liouvillian.defects(matrix)) * jnp.abs(matrix).max()
        seen, overlap = u.dot(now.channels(v)), v.dot(u).re + 1
        signature = seen.dot(now.weigh(seen)).re + (u.dot(here[1]).im - u.dot(now.damping(v)).re) * overlap
        return here, {
            "rates": rates,
            "mean": (rates * here[2] ** 2).sum(),
            "energy": _size(here[1]),
            "slopes": divide(slopes, gaps[0, row]),
            "magnus": divide(magnus, gaps[0, row]),
            "change": distance(here, previous),
            "range": distance(here, first),
            "defects": jnp.concatenate([jnp.stack(defects), jnp.abs(jnp.imag(raw if raw.ndim == 1 else rates))]),
            "signature": signature.sum(),
        }

    first = signal(at(jnp.asarray(0))[0])
    rows = jax.lax.scan(probe, first, jnp.arange(count))[1]
    rows = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), rows)

    # A few power iterations at the busiest time turn the mean damping into the largest.
    busiest = jnp.argmax(rows["mean"])
    absolute = at(busiest)[0]._replace(rates=rows["rates"][busiest])
    vector = jax.lax.fori_loop(0, 8, lambda _, x: absolute.damping(_normalised(x)), v)
    peak = jnp.array([jnp.maximum(jnp.nan_to_num(divide(_size(vector), rows["mean"][busiest])), 1), 1])

    def turning(row: Array) -> Array:
        now = at(row)[0]
        series = now.hamiltonian is not None and not now.hamiltonian.is_diagonal
        series = series and not uses_matrix(raw_generator(pin(eq, row, both[row]), both[row]).hamiltonian, constant)  # pyright: ignore
        width = spectral_range(now.hamiltonian)[1] if series else 0.0  # pyright: ignore[reportArgumentType]
        return jnp.nan_to_num(jnp.stack([_frequency(now, v, rows["rates"].max(0)), width]))

    chosen = jnp.append(jnp.arange(0, count, max(count // 4, 1)), jnp.argmax(rows["energy"]))
    frequency, width = jax.lax.map(turning, chosen).max(0)
    slopes = rows["slopes"]
    explained = 2 * gaps[1][:, None] * jnp.maximum(slopes, jnp.roll(slopes, 1, axis=0))
    leap = jnp.where(gaps[1][:, None] > 0, jnp.maximum(rows["change"] - explained, 0), 0)
    scale = jnp.stack([rows["energy"].max(), rows["rates"].max(), rows["energy"].max() + rows["rates"].max()])
    return Survey(
        times=times,
        damping=rows["mean"] * peak[0],
        energy=rows["energy"],
        slope=(slopes * peak * jnp.array([1, 2])).sum(1),
        magnus=rows["magnus"],
        leap=(leap * peak).sum(1),
        frequency=frequency,
        wiggle=divide(slopes.max(0), rows["range"].max(0) + 1e-3).max(),
        width=width,
        defects=divide(rows["defects"], jnp.concatenate([scale, rows["rates"].max(0)])),
        signature=(rows["signature"], _state_signature(problem, vectors), _observable_signature(problem, v)),
    )


def _state_signature(problem: Problem, vectors: Array) -> Array:
    start = problem.start
    if isinstance(start, Drawn):
        kets, weights = jax.vmap(start, out_axes=1)(jax.random.split(jax.random.key(0), 4)), 0.25
    else:
        kets, weights = (start.ket[:, None], 1) if isinstance(start, Pure) else (start.kets, start.probabilities)
    mixtures = jnp.concatenate([vectors, vectors + jnp.roll(vectors, 1, 1), vectors + 1j * jnp.roll(vectors, 1, 1)], 1)
    return (jnp.abs(matmul(mixtures.conj().T, kets)) ** 2 * weights).sum(1)


def _observable_signature(problem: Problem, v: Split) -> Array:
    return jnp.concatenate([problem.observables.measure(v, t).ravel() for t in problem.ts])
