"""The signature by which files of formats 1 and 2 know a problem. Nothing here may change what it computes."""

import collections
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics import xp
from ..._numerics.programs import Stamp
from ..._numerics.reim import ReIm
from ..._numerics.tracing import nodes_of
from ..._numerics.types import AnyArray
from ..._old_formats import compared_within, old_parts
from ...equation.by_site import local_operators
from ...equation.functions import Moment, Table, TimeFunction, pin
from ...equation.master import MasterEquation, edges_of, generator, site_dims
from ...equation.observables import Observables
from ...equation.states import Chains, Drawn, Start
from ...operators.generic import kron_columns
from ...operators.site_sum import by_site, generic_kets
from ...phi.base import Phi, for_each_ket
from ...phi.custom import phi_label
from ...results.identity import Fingerprint, Identity
from ..problem import Problem
from ..scanning.scanned import Scanned
from ..tabulation import fits_in_table, for_compiled_code, source_of
from ..views import Views, analyse, even_fractions, inner_products, probe_vectors

_REMEMBERED = 16
"""Signatures of so many recent problems are kept, since taking one needs a compilation."""
_TOY_UPDATES = 2048
"""Format 2 knows an optimiser by this many updates."""

_signatures: collections.OrderedDict[bytes, "_Signature"] = collections.OrderedDict()


class _Signature(NamedTuple):
    """In the order of the files."""

    equation: np.ndarray
    state: np.ndarray
    observables: np.ndarray
    parameters: np.ndarray
    integrals: np.ndarray
    later_observables: np.ndarray
    phi: np.ndarray


def with_coarser_parts(identity: Identity, problem: Problem) -> Identity:
    """So that it can be compared with any file. The file's own tolerances then apply."""
    spelling = repr(jax.tree.structure(problem.eq)).encode()
    numbers = jax.tree.leaves((problem.ts, edges_of(problem.eq), identity))
    key = b"".join([spelling, *(np.asarray(array).tobytes() for array in numbers)])
    _signatures[key] = signature = _signatures.pop(key, None) or _signature_of(problem)
    if len(_signatures) > _REMEMBERED:
        _signatures.popitem(last=False)
    parts = old_parts(signature, phi_label(problem.phi), 0)
    return Identity(identity.parts | {name: Fingerprint(*part) for name, part in parts.items()})


def coarser_optimizer(norms_of_changes: Callable[[int], np.ndarray], steps: int) -> dict[str, Fingerprint]:
    """From how far it moves in each of some updates on a toy problem."""
    return {"2/optimizer": Fingerprint(*compared_within(norms_of_changes(min(steps, _TOY_UPDATES)), 0))}


def _point_times(problem: Problem) -> np.ndarray:
    """Spread over the run, and over the pieces between declared edges."""
    first, last = problem.ts[np.array([0, -1])]
    fractions = even_fractions(problem.eq)
    times = first + fractions * (last - first)
    knots = np.sort(np.concatenate([[first, last], np.clip(edges_of(problem.eq), first, last)]))
    if len(knots) == 2:
        return times
    by_piece = np.interp(fractions * (len(knots) - 1), np.arange(len(knots), dtype=float), knots)
    return np.sort(np.concatenate([times, by_piece]))


def _signature_of(problem: Problem) -> _Signature:
    """Of a scanned problem that is not traced."""

    points = _point_times(problem)
    windows = np.linspace(problem.ts[0], problem.ts[-1], len(even_fractions(problem.eq)) + 1)
    times = np.concatenate([points, (windows[1:] + windows[:-1]) / 2])

    def convert(f: Scanned) -> TimeFunction:
        if not fits_in_table(f, len(times)):
            return f.in_compiled_code()
        return Table(np.concatenate([f.sample(points), f.averages(windows, tilted=True)]), source_of(f, problem))

    table = for_compiled_code(problem, convert)
    if problem.by_site:
        return _by_site(problem, table, times, len(points))
    v = probe_vectors(problem.eq.dim)
    values = analyse(_equation_values, table, times, v, np.arange(len(times)))
    u = np.roll(v, 1, axis=1)
    mixtures = np.concatenate([v, v + u, v + 1j * u], axis=1)
    varies = bool(nodes_of(problem.observables, TimeFunction))
    saves = np.append([0, len(problem.ts) - 1], np.arange(len(problem.ts) * varies))
    observed = np.asarray(_observed(table.observables, mixtures, saves, problem.ts[saves]), float)
    built_in = not problem.phi.runs_user_code() and type(problem.phi).__module__.startswith("ro_jax")
    return _Signature(
        equation=values[: len(points)],
        state=_state_values(problem.start, mixtures),
        observables=observed[:2].ravel(),
        parameters=np.asarray(problem.eq.parameters, float),
        integrals=values[len(points) :],
        later_observables=(observed[2:] if varies else observed[:1].repeat(len(problem.ts), 0)).sum((1, 2)),
        phi=np.zeros(0) if built_in else np.asarray(_phi_values(table.eq, table.phi, points, v, table.stamp), float),
    )


def _by_site(problem: Problem, table: Problem, times: np.ndarray, points: int) -> _Signature:
    """From means in a few product states, since no vector on the whole space can be made."""
    values, observed = map(np.asarray, _site_values(table.eq, table.observables, times, problem.ts))
    return _Signature(
        equation=values[:points],
        state=_site_state_values(problem),
        observables=observed[[0, -1]].ravel(),
        parameters=np.asarray(problem.eq.parameters, float),
        integrals=values[points:],
        later_observables=observed.sum((1, 2)),
        phi=np.zeros(0),
    )


@eqx.filter_jit
def _site_values(eq: MasterEquation, observables: Observables, times: AnyArray, ts: AnyArray) -> tuple[Array, Array]:
    def value(row: Array) -> Array:
        now = generator(pin(eq, Moment(row, times[row])), times[row])
        H, jumps = local_operators(now)
        return jnp.nan_to_num(
            (now.rates[:, None] * abs(jumps.generic_means()) ** 2).sum() + np.real(H.generic_means()).sum()
        )

    def observed(s: Array) -> Array:
        stack = observables.at(Moment(s, ts[s]))
        if (local := by_site(stack)) is not None:
            return observables.as_rows(ReIm.of(local.generic_means()))
        return observables.measure(
            ReIm.of(np.ones((1, 3)) if stack is None else probe_vectors(eq.dim)), Moment(s, ts[s])
        )

    return jax.lax.map(value, jnp.arange(len(times))), jax.lax.map(observed, jnp.arange(len(ts)))


def _site_state_values(problem: Problem) -> np.ndarray:
    start = problem.start
    if not isinstance(start, Chains):
        kets = generic_kets(site_dims(problem.eq) or ())
        return _state_values(start, functools.reduce(kron_columns, kets))
    _, sites, _, levels, _ = start.tensors.shape
    return start.log_overlaps(generic_kets((levels,) * sites)) / sites


def _equation_values(views: Views, v: AnyArray, rows: AnyArray) -> np.ndarray:
    u = xp.roll(v, 1, axis=1)

    def value(row: AnyArray) -> AnyArray:
        now = views.at(row)
        channels = now.channels(v)
        seen = inner_products(u, channels)[..., None, :]
        gain = np.real(seen.conj() * now.weigh(seen)).sum((-3, -2))
        loss = np.real(inner_products(u, now.gather(now.weigh(channels))))
        return (gain + np.imag(inner_products(u, now.turn(v))) - loss).sum(-1)

    values = views.over(value, rows)
    return xp.where(xp.isfinite(values), values, 0)


def _state_values(start: Start, mixtures: np.ndarray) -> np.ndarray:
    assert not isinstance(start, Chains)
    if isinstance(start, Drawn):
        kets = np.stack([start(jax.random.key(i, impl="threefry2x32")) for i in range(2)], axis=1)
        return (np.abs(mixtures.conj().T @ kets) ** 2).mean(1)
    return (np.abs(mixtures.conj().T @ start.kets) ** 2 * start.probabilities).sum(1)


@eqx.filter_jit
def _observed(observables: Observables, vectors: AnyArray, saves: AnyArray, times: AnyArray) -> Array:
    return jax.lax.map(lambda at: observables.measure(ReIm.of(vectors), Moment(*at)), (saves, times))


@eqx.filter_jit
def _phi_values(eq: MasterEquation, phi: Phi, times: AnyArray, v: AnyArray, stamp: Stamp) -> Array:
    def value(at: tuple[Array, Array]) -> Array:
        row, t = at
        images = for_each_ket(phi, pin(eq, Moment(row, t)), ReIm.of(v), t)
        seen = inner_products(v + jnp.roll(v, 1, axis=1), images)
        return jnp.stack([np.real(seen), np.imag(seen)])

    return jax.lax.map(value, (jnp.arange(len(times)), times))
