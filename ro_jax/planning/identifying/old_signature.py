"""The signature by which files of formats 1 and 2 know a problem. Nothing here may change what it computes."""

import collections
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import xp
from ..._numerics.compiling import Compiled
from ..._numerics.programs import Stamp
from ..._numerics.reim import ReIm
from ..._numerics.tracing import nodes_of
from ..._numerics.types import AnyArray
from ..._old_formats import compared_within, old_parts
from ...equation.functions import Moment, Table, TimeFunction, UserFunction, pin
from ...equation.master import MasterEquation, edges_of, parts_of, site_dims
from ...equation.observables import Observables
from ...equation.sampled import Sampled
from ...equation.states import Chains, Drawn, Start
from ...equation.sums import OperatorSum, SiteFunction
from ...operators.generic import GenericStates, kron_columns
from ...operators.site_sum import OnSites, generic_kets
from ...phi.base import Phi, for_each_ket
from ...phi.custom import phi_label
from ...results.identity import Fingerprint, Identity
from ..problem import Problem
from ..scanning.scanned import Scanned
from ..tabulation import fits_in_table, for_compiled_code, source_of
from ..views import Views, analyse, even_fractions, inner_products, probe_vectors

_REMEMBERED = 16
"""Signatures of so many recent problems are kept, since taking one costs more than a short run."""
_BLOCK_ENTRIES = 2**22
"""An observable that is a function of time is evaluated in blocks of 64 MB."""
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
    observed = _observed(problem.observables, _whole(mixtures), problem.ts)[saves]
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
    dims = site_dims(problem.eq) or ()
    states = GenericStates(dims, generic_kets(dims))
    values = _site_values(table.eq, states, times)
    sums = nodes_of(problem.observables, OperatorSum)
    are_local = all(isinstance(term, OnSites | SiteFunction) for total in sums for term in total.terms)
    observed = _observed(
        problem.observables, states if are_local else _whole(probe_vectors(problem.eq.dim)), problem.ts
    )
    return _Signature(
        equation=values[:points],
        state=_site_state_values(problem),
        observables=observed[[0, -1]].ravel(),
        parameters=np.asarray(problem.eq.parameters, float),
        integrals=values[points:],
        later_observables=observed.sum((1, 2)),
        phi=np.zeros(0),
    )


def _site_values(eq: MasterEquation, states: GenericStates, times: np.ndarray) -> np.ndarray:
    hamiltonian, jumps, rates, _ = parts_of(eq)
    sampled = Sampled(times)
    values = np.zeros(len(times))
    if jumps is not None:
        values += (np.real(sampled.rates(rates))[..., None] * abs(sampled.means(jumps, states)) ** 2).sum((1, 2))
    if hamiltonian is not None:
        values += np.real(sampled.means(hamiltonian, states)).sum((1, 2))
    return np.nan_to_num(values)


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


def _observed(observables: Observables, states: GenericStates, ts: AnyArray) -> Float[np.ndarray, "times rows k"]:
    if observables.operators is None:
        return np.zeros((len(ts), 0, states.factors[0].shape[1]))
    size = max([1, *(f.size for f in nodes_of(observables, UserFunction))])
    blocks = np.array_split(np.arange(len(ts)), -(-len(ts) // max(_BLOCK_ENTRIES // size, 1)))
    parts = [Sampled(np.asarray(ts[rows]), rows).means(observables.operators, states) for rows in blocks]
    means = np.concatenate(
        [np.broadcast_to(m, (len(rows), *m.shape[1:])) for m, rows in zip(parts, blocks, strict=True)]
    )
    return np.real(means) if observables.layout.real else np.concatenate([np.real(means), np.imag(means)], axis=1)


def _whole(vectors: np.ndarray) -> GenericStates:
    return GenericStates((len(vectors),), (vectors,))


@Compiled
def _phi_values(eq: MasterEquation, phi: Phi, times: AnyArray, v: AnyArray, stamp: Stamp) -> Array:
    def value(at: tuple[Array, Array]) -> Array:
        row, t = at
        images = for_each_ket(phi, pin(eq, Moment(row, t)), ReIm.of(v), t)
        seen = inner_products(v + jnp.roll(v, 1, axis=1), images)
        return jnp.stack([np.real(seen), np.imag(seen)])

    return jax.lax.map(value, (jnp.arange(len(times)), times))
