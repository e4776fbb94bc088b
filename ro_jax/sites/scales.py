"""The scales of an equation that is stepped site by site. Each is that of the busiest site."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.arrays.guarded import divide, root
from .._numerics.machine.compiling import Compiled
from .._numerics.machine.platform import einsum, matmul
from .._numerics.machine.precision import epsilon
from .._numerics.transforms.tracing import concrete, frozen
from .._numerics.types import AnyArray, Scalar
from ..equation.generator import Generator
from ..equation.in_time.functions import TimePoint, pin
from ..equation.master import MasterEquation, raw_generator
from ..operators.composite import Combination
from ..operators.tensor import Support, size_on
from ..planning.probes import ROUNDED_AWAY, Scales
from ..planning.problem import Problem, span_of
from .by_site import Groups, SiteGenerator, site_generator
from .kernel.circuit import layers_of
from .operators.site_sum import Block, SiteSum, Term, sum_rows
from .steppers.base import SiteStepper

_SPLITTING = 0.25
"""The bias from splitting H, in units of commutator × frequency × h²/12. `experiments/step_error.py` checks it."""
_FOURTH_ORDER = 5e-5
"""The same in units of commutator × frequency³ × h⁴. An Ising chain has 4e-5, and XXZ and Rydberg models less."""


def _size(matrices: AnyArray, levels: AnyArray) -> Array:
    """The root mean square of the singular values, without the trace. `levels` is the size before padding."""
    squares = (jnp.abs(matrices) ** 2).sum((-1, -2)) - jnp.abs(jnp.trace(matrices, axis1=-2, axis2=-1)) ** 2 / levels
    return root(squares / levels)


def _commutator(a: AnyArray, b: AnyArray) -> Array:
    return matmul(a, b) - matmul(b, a)


def _by_site(values: AnyArray, supports: Sequence[Support], count: int) -> Array:
    """For each site, the sum over the supports that hold it."""
    if not supports:
        return jnp.zeros(count)
    rows, sites = zip(*((row, site) for row, support in enumerate(supports) for site in support), strict=True)
    return jnp.asarray(sum_rows(values[np.array(rows)], sites, count))


def _fields_on_bonds(now: SiteGenerator) -> AnyArray:
    """For each coupling, the fields on its sites."""
    owned = [(bond, site) for bond, support in enumerate(now.bonds) for site in support]

    places = [Term(support, bond) for bond, support in enumerate(now.bonds)]
    return _gathered(now, owned).table(places, lambda term: now.bonds[term.owner], now.couplings.shape[-1])


def _gathered(now: SiteGenerator, owned: Sequence[tuple[int, int]]) -> SiteSum:
    blocks = []
    for levels in sorted(set(now.dims)):
        terms = tuple(Term((site,), bond) for bond, site in owned if now.dims[site] == levels)
        if terms:
            blocks.append(Block(terms, now.fields[np.array([term.support[0] for term in terms]), :levels, :levels]))
    return SiteSum(now.dims, len(now.bonds), tuple(blocks))


def _measure(now: SiteGenerator, later: SiteGenerator, gap: Array, *, in_layers: bool) -> Scales:
    """`later` is the equation a time `gap` on."""
    count = len(now.dims)
    levels = np.array(now.dims)
    joint = np.array([size_on(now.dims, bond) for bond in now.bonds])
    strengths = _size(now.couplings, joint)
    coupled = _by_site(strengths, now.bonds, count)
    change = _size(later.fields - now.fields, levels) + _by_site(
        _size(later.couplings - now.couplings, joint), now.bonds, count
    )
    magnus = _size(_commutator(now.fields, later.fields - now.fields), levels) + 2 * coupled * change
    fields = _size(now.fields, levels)
    magnus += 2 * fields * _by_site(_size(later.couplings - now.couplings, joint), now.bonds, count)
    damping = gain = faint = slope = jnp.zeros(count)
    for groups, ahead in ((now.single, later.single), (now.wider, later.wider)):
        if groups is None or ahead is None:
            continue

        def largest(weights: Array, groups: Groups = groups) -> Array:
            loss = einsum("ga,gaji,gajk->gik", weights, groups.operators.conj(), groups.operators)
            return _by_site(jnp.abs(loss).sum(-1).max(-1), groups.supports, count)

        norms = [jnp.linalg.norm(g.operators, axis=(2, 3)) for g in (groups, ahead)]
        moved = jnp.linalg.norm(ahead.operators - groups.operators, axis=(2, 3))
        damping += largest(jnp.abs(groups.rates))
        gain += largest(jnp.maximum(-groups.rates.real, 0))
        strengths_of_channels = jnp.abs(groups.rates) * norms[0] ** 2
        is_lost = strengths_of_channels < ROUNDED_AWAY * epsilon() * strengths_of_channels.sum(1, keepdims=True)
        faint += _by_site((strengths_of_channels * is_lost).sum(1), groups.supports, count)
        slope += largest(jnp.abs(ahead.rates - groups.rates))
        slope += _by_site((jnp.abs(groups.rates) * moved * (norms[0] + norms[1])).sum(1), groups.supports, count)
    frequency = _turning(now) + 2 * coupled
    if now.wider is not None:
        frequency += 2 * fields + damping
    energy = (fields + coupled).max()
    skew = [jnp.abs(H - H.conj().mT).max(initial=0) for H in (jnp.asarray(now.fields), jnp.asarray(now.couplings))]
    is_split = bool(now.bonds) and not (in_layers and len(layers_of(now.hamiltonian)) == 1)
    commutators, turning = _splitting(now, joint) if is_split else jnp.zeros((2, 1))
    splitting = _SPLITTING * (commutators * turning).max()
    return Scales(
        damping=damping.max(),
        gain=gain.max(),
        faint=faint.max(),
        energy=energy,
        slope=divide((slope + 2 * change).max(), gap),
        magnus=divide(magnus.max(), gap) + splitting,
        leap=jnp.zeros(()),
        frequency=frequency.max(),
        width=jnp.zeros(()),
        splitting=splitting,
        quartic=_FOURTH_ORDER * (commutators * turning**3).max(),
        defects=jnp.maximum(*skew),
    )


def _turning(now: SiteGenerator) -> Array:
    """For each site, the part of [H, L] that is not a multiple of L."""
    L = jnp.asarray(now.single.operators)
    turned = _commutator(now.fields[:, None], L)
    squares = (jnp.abs(L) ** 2).sum((2, 3))
    along = divide((L.conj() * turned).sum((2, 3)).real, squares)
    across = (jnp.abs(turned - along[..., None, None] * L) ** 2).sum((2, 3))
    weights = jnp.abs(now.single.rates)
    return root(divide((weights * across).sum(1), (weights * squares).sum(1)))


def _splitting(now: SiteGenerator, joint: np.ndarray) -> tuple[Array, Array]:
    """For each site, what does not commute, and how fast that turns. Diagonal couplings all commute."""
    count = len(now.dims)
    strengths = _size(now.couplings, joint)
    off_diagonal = _size(now.couplings * (1 - np.eye(now.couplings.shape[-1])), joint)
    with_fields = _size(_commutator(now.couplings, _fields_on_bonds(now)), joint)
    whole, off, own, commutators = (
        _by_site(values, now.bonds, count)
        for values in (strengths, off_diagonal, strengths * off_diagonal, with_fields)
    )
    commutators += 2 * (whole * off - own)
    return commutators, divide(commutators, whole) + 2 * whole


@Compiled
def _at_probes(eq: MasterEquation, times: AnyArray, span: Scalar, block: int, in_layers: bool) -> Scales:
    count = len(times) // 2

    def at(row: Array) -> tuple[SiteGenerator, Array]:
        now = raw_generator(pin(eq, TimePoint(row, times[row])), times[row])
        H = None if now.hamiltonian is None else Combination((span,), (now.hamiltonian,))
        return site_generator(Generator(H, now.jumps, now.rates * span), block), now.rates * span

    def probe(row: Array) -> tuple[Scales, Array]:
        now, rates = at(row)
        gap = jnp.abs(times[row + count] - times[row]) / span
        return _measure(now, at(row + count)[0], gap, in_layers=in_layers), rates

    scales, rates = jax.tree.map(jnp.nan_to_num, jax.lax.map(probe, jnp.arange(count)))
    skew = divide(scales.defects, jnp.maximum(scales.energy.max(), scales.defects.max()))[:, None]
    return scales._replace(
        defects=jnp.hstack([skew, 0 * skew, 0 * skew, divide(jnp.abs(rates.imag), jnp.abs(rates).max(0))])
    )


def site_scales(table: Problem, times: AnyArray) -> Scales:
    """For a problem that has been tabulated at the probes and then at their partners."""
    stepper = cast(SiteStepper, table.stepper)
    return concrete(_at_probes(frozen(table.eq), times, span_of(table.ts), stepper.block, stepper.bond is None))
