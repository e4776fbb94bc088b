"""The groups of channels take their turns on a state vector: a reduced state out, and a small matrix back."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._numerics.arrays.matrices import enlarged, identity, kron
from ..._numerics.arrays.reim import ReIm
from ..._numerics.types import Tree
from ...execution.base import Execution
from ...kernel.step import Outcome
from ...operators.tensor import Dims, Support, dims_on, size_on
from ..operators.arranged import Arranged, state_of_rows, times_each
from ..operators.tensors import reduced_state
from .group import Group
from .sweep import Marginals, Sweep

_CACHED = 2**16
"""A longer ket does not stay in a processor's cache."""
_PASS_LEVELS = 4
_PASS_LEVELS_IN_MEMORY = 16
"""Sites with so many levels in all share a pass. With more, the products cost more than the copies that they spare."""
_NARROW = 9
"""Up to this size, products of matrices are loops across the trajectories."""
_KET_COLUMNS = 3
"""A group steps the ket itself if that is at most so many times as large as its matrix M, which takes more products."""


class Register(NamedTuple):
    kets: ReIm
    marginals: Marginals


def by_products(execution: Execution, d: int) -> bool:
    """Whether each ket gets matrix products of its own, in place of loops across the trajectories."""
    return d > execution.largest_looped_register


def all_groups(sweep: Sweep, kets: Arranged, marginals: Marginals) -> tuple[Arranged, Marginals, list[Outcome]]:
    """All of a step that lies between the two halves of the circuit."""
    if sweep.is_one_round:
        kets, outcomes = _wider_groups(sweep, kets, marginals, backward=False)
        return kets, marginals, outcomes
    kets, before = _wider_groups(sweep, kets, marginals, backward=False)
    single_sites = _sites_by_products if by_products(sweep.stepper.execution, math.prod(kets.dims)) else _sites_by_loops
    kets, marginals, single = single_sites(sweep, kets, marginals)
    kets, after = _wider_groups(sweep, kets, marginals, backward=True)
    return kets, marginals, before + single + after


def _runs(shapes: Sequence[Hashable]) -> list[slice]:
    """The stretches of equal shapes. Each is one loop, so that compiled code does not grow with the sites."""
    ends = [0, *itertools.accumulate(len(list(run)) for _, run in itertools.groupby(shapes))]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def single_states(psi: ReIm, dims: Dims) -> ReIm:
    """The reduced state of every site, padded to one size."""
    states = []
    for run in _runs(dims):

        def visit(psi: ReIm, _: None, levels: int = dims[run.start]) -> tuple[ReIm, ReIm]:
            rows = psi.reshape(levels, -1, psi.shape[1])
            return rows.swapaxes(0, 1).reshape(*psi.shape), enlarged(reduced_state(rows), max(dims))

        psi, own = jax.lax.scan(visit, psi, length=run.stop - run.start)
        states.append(own)
    return ReIm.concatenate(states)


def _lean(visit: Callable[..., Tree], sweep: Sweep) -> Callable[..., Tree]:
    """Reverse mode makes a group's step again. Storing its hundreds of arrays is slower, and takes a kernel each."""
    return sweep.stepper.execution.recomputed(visit)


def _sites_by_loops(sweep: Sweep, kets: Arranged, marginals: Marginals) -> tuple[Arranged, Marginals, list[Outcome]]:
    """Each site in turn is the leftmost factor, and then moves to the right end."""
    groups = sweep.single()
    dims = kets.dims
    x = Register(kets.kets(), marginals)
    d, n = x.kets.shape
    outcomes = []
    for run in _runs(dims):

        def visit(x: Register, group: Group, levels: int = dims[run.start]) -> tuple[Register, Outcome]:
            psi = x.kets.reshape(levels, -1, n)
            matrix, marginals, outcome = sweep.act(group, reduced_state(psi), x.marginals)
            psi = psi.swapaxes(0, 1) @ matrix.swapaxes(0, 1)
            return Register(psi.reshape(d, n), marginals), outcome

        x, outcome = jax.lax.scan(_lean(visit, sweep), x, jax.tree.map(operator.itemgetter(run), groups))
        outcomes.append(outcome)
    return Arranged.of(x.kets, dims), x.marginals, outcomes


def _sites_by_products(sweep: Sweep, kets: Arranged, marginals: Marginals) -> tuple[Arranged, Marginals, list[Outcome]]:
    """The same, for a few sites at a time. The last pass may go on to the first sites again, which then idle."""
    dims = kets.dims
    kets = kets.facing(())
    numbers = kets.numbers
    outcomes = []
    extra = 0
    for run in _runs(dims):
        levels = dims[run.start]
        count = run.stop - run.start
        width = _width(levels, count, dims)
        extra = -count % width
        groups = jax.tree.map(operator.itemgetter(run), sweep.single())
        groups = jax.tree.map(lambda a, width=width: a.reshape(-1, width, *a.shape[1:]), groups.with_idle(extra))
        visit = _lean(functools.partial(_leading_sites, sweep, levels), sweep)
        (numbers, marginals), outcome = jax.lax.scan(visit, (numbers, marginals), groups)
        outcomes.append(jax.tree.map(lambda a, count=count: a.reshape(-1, *a.shape[2:])[:count], outcome))
    return dataclasses.replace(kets, numbers=numbers).rotated(extra), marginals, outcomes


def _width(levels: int, count: int, dims: Dims) -> int:
    """How many of `count` like sites share a pass."""
    most = _PASS_LEVELS if math.prod(dims) <= _CACHED else _PASS_LEVELS_IN_MEMORY
    widths = [width for width in range(1, count + 1) if levels**width <= most]
    return max((width for width in widths if count % width == 0 or count == len(dims)), default=1)


def _leading_sites(
    sweep: Sweep, levels: int, carry: tuple[Array, Marginals], groups: Group
) -> tuple[tuple[Array, Marginals], Outcome]:
    """Each site's matrix acts on the joint state, and that site is then traced out. An idle one keeps the shape."""
    numbers, marginals = carry
    n = len(numbers)
    size = levels ** len(groups.rates)
    rows = numbers.reshape(n, 2 * size, -1)

    def visit(carry: tuple[ReIm, Marginals], group: Group) -> tuple[tuple[ReIm, Marginals], tuple[ReIm, Outcome]]:
        joint = carry[0].reshape(levels, size // levels, levels, size // levels, n)
        rho = ReIm.added(joint[:, k, :, k] for k in range(size // levels))
        matrix, marginals, outcome = sweep.act(group, rho, carry[1])
        effect = matrix.dag() @ matrix
        other = ReIm.added(joint[a, :, b] * effect[b, a] for a in range(levels) for b in range(levels))
        return (kron(other, identity(levels) * (1 / levels)), marginals), (matrix, outcome)

    (_, marginals), (matrices, outcomes) = jax.lax.scan(visit, (state_of_rows(rows), marginals), groups)
    rows = times_each(functools.reduce(kron, map(ReIm, *matrices)), rows)
    return (rows.reshape(n, 2, size, -1).swapaxes(2, 3).reshape(numbers.shape), marginals), outcomes


def _wider_groups(
    sweep: Sweep, kets: Arranged, marginals: Marginals, *, backward: bool
) -> tuple[Arranged, list[Outcome]]:
    groups = sweep.wider(backward=backward)
    if groups is None or sweep.now.wider is None:
        return kets, []
    supports = sweep.now.wider.supports
    through = _moved_to_front if by_products(sweep.stepper.execution, math.prod(kets.dims)) else _gathered
    outcomes = []
    for run in _runs([dims_on(kets.dims, support) for support in supports])[:: -1 if backward else 1]:
        alike = jax.tree.map(operator.itemgetter(run), groups)
        kets, outcome = through(sweep, kets, marginals, alike, supports[run], backward)
        outcomes.append(outcome)
    return kets, outcomes


def _steps_ket(sweep: Sweep, size: int, d: int) -> bool:
    return size > _NARROW and d <= _KET_COLUMNS * size**2 and size == sweep.widest


def _moved_to_front(
    sweep: Sweep, kets: Arranged, marginals: Marginals, groups: Group, supports: Sequence[Support], backward: bool
) -> tuple[Arranged, Outcome]:
    """Between two groups the kets are copied once, by one of several transpositions."""
    turns = list(supports[::-1] if backward else supports)
    size = size_on(kets.dims, turns[0])
    kets = kets.facing(turns[0])

    def onward(here: Support, there: Support, numbers: Array) -> Array:
        return dataclasses.replace(kets.facing(here), numbers=numbers).facing(there).numbers

    moves = [functools.partial(onward, *pair) for pair in itertools.pairwise([turns[0], *turns])]

    def visit(numbers: Array, at: tuple[Group, Array]) -> tuple[Array, Outcome]:
        rows = jax.lax.switch(at[1], moves, numbers)
        if _steps_ket(sweep, size, math.prod(kets.dims)):
            psi, outcome = sweep.act_on_ket(at[0], ReIm(*jnp.split(rows.transpose(1, 2, 0), 2)))
            return jnp.concatenate([*psi]).transpose(2, 0, 1), outcome
        matrix, _, outcome = sweep.act(at[0], state_of_rows(rows), marginals)
        return times_each(matrix, rows), outcome

    order = jnp.arange(len(turns))[:: -1 if backward else 1]
    numbers, outcome = jax.lax.scan(_lean(visit, sweep), kets.numbers, (groups, order), reverse=backward)
    return dataclasses.replace(kets.facing(turns[-1]), numbers=numbers), outcome


def _gathered(
    sweep: Sweep, kets: Arranged, marginals: Marginals, groups: Group, supports: Sequence[Support], backward: bool
) -> tuple[Arranged, Outcome]:
    dims = kets.dims

    def visit(psi: ReIm, at: tuple[Group, Array]) -> tuple[ReIm, Outcome]:
        rows = _rows(dims_on(dims, supports[0]), at[1], math.prod(dims))
        own = psi.map(lambda part: part.at[rows].get(unique_indices=True))
        if _steps_ket(sweep, len(rows), math.prod(dims)):
            own, outcome = sweep.act_on_ket(at[0], own)
        else:
            matrix, _, outcome = sweep.act(at[0], reduced_state(own), marginals)
            own = matrix @ own
        return jax.tree.map(lambda old, new: old.at[rows].set(new, unique_indices=True), psi, own), outcome

    strides = np.array([[math.prod(dims[site + 1 :]) for site in support] for support in supports], np.int32)
    psi, outcome = jax.lax.scan(_lean(visit, sweep), kets.kets(), (groups, jnp.asarray(strides)), reverse=backward)
    return Arranged.of(psi, dims), outcome


def _rows(shape: Dims, strides: Int[Array, " sites"], d: int) -> Int[Array, "p rest"]:
    """`rows_by_support`, for sites that are known only by their strides in compiled code."""
    rest = jnp.arange(d // math.prod(shape), dtype=jnp.int32)
    for i in reversed(range(len(shape))):
        rest = rest // strides[i] * strides[i] * shape[i] + rest % strides[i]
    return (np.indices(shape, np.int32).reshape(len(shape), -1, 1) * strides[:, None, None]).sum(0) + rest
