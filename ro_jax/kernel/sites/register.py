"""A register as one state vector, on which only small matrices act."""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._numerics.matrices import enlarged
from ..._numerics.precision import real_dtype
from ..._numerics.primitives import fused
from ..._numerics.reim import ReIm
from ..._numerics.tracing import rematerialised
from ..._numerics.types import Tree
from ...equation.functions import Moment
from ...equation.master import site_dims
from ...equation.observables import Observables
from ...operators.site_sum import by_site, joined_dims
from ...operators.tensor import Dims, Support, apply_on, dims_on, reduced_state, size_on, split_at, support_first
from ..backend import Backend, Tuning
from ..propagator import Cache
from ..starts import Streams
from ..step import Outcome
from .group import Group
from .sweep import Marginals, Sweep, first_marginals, means_of, summed


class Register(NamedTuple):
    kets: ReIm
    marginals: Marginals


class RegisterBackend(Backend[Register]):
    by_site: ClassVar[bool] = True

    @property
    def dims(self) -> Dims:
        return joined_dims(site_dims(self.eq) or (), self.phi.block())

    def encode(self, psi: ReIm) -> Register:
        dims = self.dims
        states = [enlarged(reduced_state(support_first(psi, dims, (site,))), max(dims)) for site in range(len(dims))]
        return Register(psi, first_marginals(ReIm.stack(states)))

    def decode(self, x: Register) -> ReIm:
        return x.kets

    def measure(self, x: Register, observables: Observables, save: Moment) -> Array:
        if (local := by_site(observables.at(save))) is None:
            return super().measure(x, observables, save)

        def states_on(supports: list[Support]) -> ReIm:
            return ReIm.stack([reduced_state(support_first(x.kets, local.dims, support)) for support in supports])

        return observables.as_rows(means_of(local, states_on))

    def step(
        self, x: Register, cache: Cache | None, streams: Streams, moment: Moment, *, straight_through: bool
    ) -> tuple[Register, None, Outcome]:
        sweep = Sweep(self, streams, moment, straight_through=straight_through, levelled=False)
        couple = _couplings(sweep)
        x = x._replace(kets=couple(x.kets, False))
        x, before = _wider_groups(sweep, x, backward=False)
        x, single = _single_sites(sweep, x)
        x, after = _wider_groups(sweep, x, backward=True)
        return x._replace(kets=couple(x.kets, True)), None, summed(before + single + after)

    def tuning(self, rows: int) -> Tuning:
        d = self.eq.dim
        return Tuning(
            numbers=max(2 * d, 8 * self.phi.hidden_width(), 32 * max(self.dims) ** 2),
            least_lanes=min(32, max(2**15 // d, 1)),
            pilot=32 if d <= 2**10 else 8 if d <= 2**16 else 1,
            training_pace=0.15,
            resolved_activity=0.5 * len(self.dims),
            rough=True,
            stored_numbers=0.1 * d * len(self.dims),
            workspace=16 * d,
        )


def _couplings(sweep: Sweep) -> Callable[[ReIm, bool], ReIm]:
    """Half a step of the couplings, forward or backward."""
    now = sweep.now
    if not now.bonds:
        return lambda psi, backward: psi
    if now.diagonal_couplings:
        energies = jnp.zeros(math.prod(now.dims), real_dtype())
        for support, matrix in zip(now.bonds, jnp.asarray(now.couplings), strict=True):
            shape = split_at(now.dims, support)
            own = jnp.diagonal(matrix).real[: size_on(now.dims, support)]
            own = own.reshape([size if axis % 2 else 1 for axis, size in enumerate(shape)])
            energies = (energies.reshape(shape) + own).ravel()
        phases = jnp.exp(-0.5j * sweep.moment.step * energies)[:, None]
        return lambda psi, backward: psi * phases
    gates = list(zip(now.bonds, sweep.half_step(now.couplings), strict=True))

    def couple(psi: ReIm, backward: bool) -> ReIm:
        for support, gate in reversed(gates) if backward else gates:
            size = size_on(now.dims, support)
            psi = fused(apply_on(gate[:size, :size], psi, now.dims, support))
        return psi

    return couple


def _runs(shapes: Sequence[Hashable]) -> list[slice]:
    """The stretches of equal shapes. Each is one loop, so that compiled code does not grow with the sites."""
    ends = [0, *itertools.accumulate(len(list(run)) for _, run in itertools.groupby(shapes))]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _lean(visit: Callable[..., Tree], sweep: Sweep) -> Callable[..., Tree]:
    """Reverse mode makes a group's step again. Storing its hundreds of arrays is slower, and takes a kernel each."""
    return rematerialised(visit, prevent_cse=False) if sweep.backend.differentiable else visit


def _single_sites(sweep: Sweep, x: Register) -> tuple[Register, list[Outcome]]:
    """Each site in turn is the leftmost factor, and then moves to the right end."""
    groups = sweep.single()
    d, n = x.kets.shape
    outcomes = []
    for run in _runs(sweep.now.dims):

        def visit(x: Register, group: Group, levels: int = sweep.now.dims[run.start]) -> tuple[Register, Outcome]:
            kets = x.kets.reshape(levels, -1, n)
            matrix, marginals, outcome = sweep.act(group, reduced_state(kets), x.marginals)
            kets = kets.swapaxes(0, 1) @ matrix.swapaxes(0, 1)
            return Register(kets.reshape(d, n), marginals), outcome

        x, outcome = jax.lax.scan(_lean(visit, sweep), x, jax.tree.map(operator.itemgetter(run), groups))
        outcomes.append(outcome)
    return x, outcomes


def _wider_groups(sweep: Sweep, x: Register, *, backward: bool) -> tuple[Register, list[Outcome]]:
    groups = sweep.wider(backward=backward)
    if groups is None or sweep.now.wider is None:
        return x, []
    dims = sweep.now.dims
    supports = sweep.now.wider.supports
    shapes = [dims_on(dims, support) for support in supports]
    outcomes = []
    for run in _runs(shapes)[:: -1 if backward else 1]:

        def visit(x: Register, at: tuple[Group, Array], shape: Dims = shapes[run.start]) -> tuple[Register, Outcome]:
            rows = _rows(shape, at[1], math.prod(dims))
            kets = x.kets.map(lambda part: part.at[rows].get(unique_indices=True))
            matrix, _, outcome = sweep.act(at[0], reduced_state(kets), x.marginals)
            kets = jax.tree.map(lambda old, new: old.at[rows].set(new, unique_indices=True), x.kets, matrix @ kets)
            return x._replace(kets=kets), outcome

        strides = np.array([[math.prod(dims[site + 1 :]) for site in support] for support in supports[run]], np.int32)
        each = jax.tree.map(operator.itemgetter(run), groups), jnp.asarray(strides)
        x, outcome = jax.lax.scan(_lean(visit, sweep), x, each, reverse=backward)
        outcomes.append(outcome)
    return x, outcomes


def _rows(shape: Dims, strides: Int[Array, " sites"], d: int) -> Int[Array, "p rest"]:
    """`rows_by_support`, for sites that are known only by their strides in compiled code."""
    rest = jnp.arange(d // math.prod(shape), dtype=jnp.int32)
    for i in reversed(range(len(shape))):
        rest = rest // strides[i] * strides[i] * shape[i] + rest % strides[i]
    return (np.indices(shape, np.int32).reshape(len(shape), -1, 1) * strides[:, None, None]).sum(0) + rest
