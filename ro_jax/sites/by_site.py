"""The equation site by site: the fields on single sites, the couplings, and the channels in groups."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._numerics.transforms.tracing import is_traced, nodes_of
from .._numerics.types import AnyArray
from ..equation.generator import Generator
from ..equation.in_time.functions import TimeFunction
from ..equation.master import (
    MasterEquation,
    generator,
    has_rate_matrix,
    map_operators,
    parts_of,
    site_dims,
    structure_of_equation,
)
from ..equation.sums import OperatorSum, SiteFunction
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.on_sites import OnSites
from ..operators.sparse import Sparse
from ..operators.tensor import Dims, Support, size_on
from .operators.localize import MAX_GROUP_SIZE, local_terms
from .operators.site_sum import SiteSum, Term

MAX_SITE_SIZE = 64
"""Each trajectory holds matrices of this side for every site."""
MAX_COUPLING_SIZE = 1024
"""A term of H is exponentiated as a dense matrix in every step."""


def localised(total: OperatorSum, dims: Dims, name: str) -> OperatorSum:
    """Return the sum with site operators in place of its matrices on the whole space."""

    def convert(term: Operator | TimeFunction | SiteFunction) -> OnSites | SiteFunction:
        if isinstance(term, OnSites | SiteFunction):
            return term
        if not isinstance(term, Sparse | Dense) or is_traced(term):
            raise ValueError(
                f"`{name}` holds a traced matrix on the whole space, or a function that returns one, so its sites "
                "cannot be told. Write it with `ro.Sites`, or as terms (operator, coefficient)."
            )
        tall = term.to_scipy() if isinstance(term, Sparse) else np.asarray(term.matrix)
        height, d = term.shape
        parts = (local_terms(tall[first : first + d], dims, name) for first in range(0, height, d))
        terms = [(Term(support, owner), matrix) for owner, part in enumerate(parts) for support, matrix in part]
        return SiteSum.of(dims, terms, height // d)

    return OperatorSum(tuple(map(convert, total.terms)), total.coefficients)


class Groups(NamedTuple):
    """Channels that act on the same sites form a group. All groups are padded with zeros to one shape."""

    supports: tuple[Support, ...]
    operators: Inexact[AnyArray, "groups k p p"]
    rates: Inexact[Array, "groups k"]
    channels: Int[np.ndarray, "groups k"]
    """The position of each in the equation's list, or −1."""


class SiteGenerator(NamedTuple):
    """The equation at one instant. `single` has a group for every site, and `wider` those on several."""

    dims: Dims
    fields: Inexact[AnyArray, "sites p p"]
    bonds: tuple[Support, ...]
    couplings: Inexact[AnyArray, "bonds q q"]
    hamiltonian: SiteSum
    single: Groups
    wider: Groups | None

    def neighbours(self) -> Float[np.ndarray, "sites most"]:
        """For each site, those that H couples it to, padded with the number of sites."""
        lists: list[set[int]] = [set() for _ in self.dims]
        for support in self.bonds:
            for site in support:
                lists[site] |= set(support) - {site}
        most = max(1, *map(len, lists))
        return np.array([sorted(sites) + [len(lists)] * (most - len(sites)) for sites in lists], np.int32)


def channel_supports(jumps: SiteSum) -> list[Support]:
    sites: list[set[int]] = [set() for _ in range(jumps.count)]
    for support, owner in jumps.terms:
        sites[owner] |= set(support)
    return [tuple(sorted(own)) for own in sites]


def channel_sites(eq: MasterEquation) -> list[Support]:
    """Those of the terms of the jump operators, which needs no tracing."""
    return [term.support for local in nodes_of(parts_of(eq)[1], SiteSum) for term in local.terms] or [()]


def local_operators(now: Generator, block: int = 1) -> tuple[SiteSum, SiteSum]:
    """H and the jump operators of an equation that is held by site."""
    H, jumps = None if now.hamiltonian is None else now.hamiltonian.by_site(), now.jumps.by_site()
    assert isinstance(H, SiteSum | None) and isinstance(jumps, SiteSum)
    return (H or SiteSum(jumps.dims, 1, ())).joined(block), jumps.joined(block)


def site_generator(now: Generator, block: int = 1, *, levelled: bool = False) -> SiteGenerator:
    """Each run of `block` sites counts as one. With `levelled`, all get as many levels as the largest has."""
    H, jumps = local_operators(now, block)
    if levelled:
        H = H.levelled()
        jumps = jumps.levelled()
    dims = jumps.dims
    sites = tuple((site,) for site in range(len(dims)))
    bonds = tuple(sorted({term.support for term in H.terms if len(term.support) > 1}))
    largest = max((size_on(dims, bond) for bond in bonds), default=1)
    fields = H.table(list(map(Term, sites)), lambda term: term.support if len(term.support) == 1 else None, max(dims))
    couplings = H.table(list(map(Term, bonds)), lambda term: term.support if len(term.support) > 1 else None, largest)
    wider = tuple(sorted({support for support in channel_supports(jumps) if len(support) > 1}))
    single = _groups(jumps, now.rates, sites)
    return SiteGenerator(
        dims,
        fields,
        bonds,
        couplings,
        H,
        single,
        _groups(jumps, now.rates, wider) if wider else None,
    )


def _groups(jumps: SiteSum, rates: Array, supports: tuple[Support, ...]) -> Groups:
    own = channel_supports(jumps)
    members: dict[Support, list[int]] = {support: [] for support in supports}
    for channel, support in enumerate(own):
        members.get(support, []).append(channel)
    most = max(1, *map(len, members.values()))
    channels = np.array([group + [-1] * (most - len(group)) for group in members.values()], np.int32)
    places = [
        Term(support, channel) for support, row in zip(supports, channels.tolist(), strict=True) for channel in row
    ]
    size = max(size_on(jumps.dims, support) for support in supports)
    table = jumps.table(places, lambda term: own[term.owner] if own[term.owner] in members else None, size)
    return Groups(supports, table.reshape(*channels.shape, size, size), jnp.append(rates, 0)[channels], channels)


def local_supports(eq: MasterEquation, block: int) -> tuple[Dims, list[Support], list[Support]]:
    """The dimensions of the sites, and the sites of each term of H and of each channel."""
    H, jumps = jax.eval_shape(lambda t: local_operators(generator(eq, t), block), 0.0)
    return jumps.dims, [term.support for term in H.terms], channel_supports(jumps)


def held_by_site(eq: MasterEquation, user: str, *, dims: Dims = (), block: int = 1) -> MasterEquation:
    """With site operators throughout, or an error that says why `user` cannot have that."""
    dims = site_dims(eq) or dims or structure_of_equation(eq).dims
    if not dims:
        raise ValueError(
            f"{user} needs to know the sites. Build the equation with `ro.Sites`, or from `Qobj` or `QArray` "
            "operators that have `dims`."
        )
    local = eq if has_rate_matrix(eq) else map_operators(lambda total, name: localised(total, dims, name), eq)
    if (reason := obstacle(local, block)) is not None:
        raise ValueError(f"{user} cannot take this equation: {reason}")
    return local


def obstacle(eq: MasterEquation, block: int = 1) -> str | None:
    """Why an equation that is held by site cannot be stepped site by site, if there is a reason."""
    if has_rate_matrix(eq):
        return (
            "it has a rate matrix, which may join channels on any sites. Leave out `bond`, and any Φ whose jumps go by "
            "site. Or, if the matrix joins only pairs of sites, write it as `channels` on those pairs"
        )
    dims, terms, channels = local_supports(eq, block)
    for channel, support in enumerate(channels):
        if size_on(dims, support) > MAX_GROUP_SIZE:
            return (
                f"`channels[{channel}]` acts on the sites {list(support)}, of more than {MAX_GROUP_SIZE} levels in all"
            )
    for support in terms:
        if size_on(dims, support) > MAX_COUPLING_SIZE:
            return f"a term of `H` acts on the sites {list(support)}, of more than {MAX_COUPLING_SIZE} levels in all"
    return f"a site has more than {MAX_SITE_SIZE} levels" if max(dims) > MAX_SITE_SIZE else None
