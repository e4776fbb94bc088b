"""The noise of a step when jumps go by channel. Between jumps it is then linear, and the same for all trajectories.

Whether a trajectory may jump follows from its random numbers and a bound on the rates. Only those few go through the
groups. The others need no reduced state.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..._numerics import xp
from ..._numerics.arrays.guarded import divide
from ..._numerics.arrays.random import uniform
from ..._numerics.arrays.reim import ReIm
from ..._numerics.machine.platform import einsum, matmul
from ..._numerics.machine.precision import epsilon
from ..._numerics.transforms.primitives import fused
from ...execution.few import Few
from ...kernel.flow import jump_odds
from ...kernel.step import Outcome
from ..operators.arranged import Arranged
from ..operators.blocks import BLOCK_LEVELS, in_runs
from .circuit import TABLE_LEVELS, times_diagonals, times_matrices
from .group import Group
from .passes import all_groups
from .sweep import Marginals, Sweep, summed

_GROUPS = 8
"""The trajectories that may jump are taken an eighth of the batch at a time."""
_COLUMNS = 2**6 * 3**3
"""It shares a large factor with the dimension of any register of qubits and qutrits."""


def _loss(group: Group, rates: Array) -> Complex[Array, "groups p p"]:
    return einsum("ga,gaji,gajk->gik", rates, group.operators.conj(), group.operators)


def _bound(group: Group, rates: Array) -> Float[Array, " groups"]:
    return jnp.abs(_loss(group, rates)).sum(-1).max(-1)


def _damping(sweep: Sweep, group: Group) -> Complex[Array, "groups p p"]:
    """exp(−Γ/2) over the group's part of the step, between the halves of its field."""
    matrices = sweep.decay(_loss(group, group.rates) * (sweep.length_of(group) / 2))
    return matrices if group.turn is None else matmul(group.turn, matmul(matrices, group.turn))


def _on_single_sites(matrices: Complex[Array, "sites p p"], psi: ReIm, dims: tuple[int, ...]) -> ReIm:
    own = [matrices[site, :levels, :levels] for site, levels in enumerate(dims)]

    def applied(psi: ReIm, *, diagonal: bool) -> ReIm:
        blocks = in_runs(dims, range(len(dims)), TABLE_LEVELS if diagonal else BLOCK_LEVELS)
        factors = list(map(jnp.diagonal, own)) if diagonal else own
        products = [functools.reduce(xp.kron, (factors[site] for site in block)) for block in blocks]
        return (times_diagonals if diagonal else times_matrices)(Arranged.of(psi, dims), blocks, products).kets()

    is_diagonal = (matrices * (1 - jnp.eye(matrices.shape[-1])) == 0).all()
    return jax.lax.cond(is_diagonal, *(functools.partial(applied, diagonal=d) for d in (True, False)), psi)


def _without_jumps(sweep: Sweep, psi: ReIm) -> ReIm:
    """Its squared norm is the chance of that, if no rate is negative."""
    dims = sweep.now.dims
    wider = sweep.wider(backward=False)
    if wider is None or sweep.now.wider is None:
        return _on_single_sites(_damping(sweep, sweep.single()), psi, dims)
    supports = sweep.now.wider.supports
    matrices = list(_damping(sweep, wider))
    psi = times_matrices(Arranged.of(psi, dims), supports, matrices).kets()
    if sweep.is_one_round:
        return psi
    psi = _on_single_sites(_damping(sweep, sweep.single()), psi, dims)
    return times_matrices(Arranged.of(psi, dims), supports[::-1], matrices[::-1]).kets()


def _screened(sweep: Sweep, rounds: Sequence[Group]) -> tuple[Bool[Array, " n"], Array, Array]:
    """Which trajectories to look at, the logarithm of the chance not to, and each group's bound on its rates."""
    bounds, gains = (
        jnp.concatenate([_bound(group, part(group.rates)) * sweep.length_of(group) for group in rounds])
        for part in (jnp.abs, lambda rates: jnp.maximum(-rates, 0))
    )
    odds = jump_odds(bounds * (1 + 64 * epsilon()))
    chances = sweep.stepper.screening.chance_to_look(odds / (1 + odds), gains)
    uniforms = uniform(jnp.concatenate([group.bits for group in rounds]))
    return (uniforms <= chances[:, None]).any(0), jnp.log1p(-chances).sum(), bounds


def _squared_norms(psi: ReIm) -> Float[Array, " n"]:
    if psi.shape[1] > 1:
        return psi.squared_norm()
    # XLA sums one long column many times more slowly than several short ones.
    return psi.reshape(-1, math.gcd(psi.shape[0], _COLUMNS)).squared_norm().sum(keepdims=True)


def groups_for_few(sweep: Sweep, psi: ReIm, marginals: Marginals) -> tuple[ReIm, Outcome]:
    """What `all_groups` gives, with negative rates thinned as in `step._thinned`."""
    n = psi.shape[1]
    looked, log_unseen, bounds = _screened(sweep, sweep.rounds())

    @jax.jit  # It is then traced once, for its shapes and for the loop.
    def through_groups(words: Array, kets: ReIm, around: Marginals) -> tuple[ReIm, Outcome]:
        kets_after, _, outcomes = all_groups(sweep.with_words(words), Arranged.of(kets, sweep.now.dims), around)
        return kets_after.kets(), summed(outcomes)

    def update(few: Few, found: tuple[ReIm, Outcome]) -> tuple[ReIm, Outcome]:
        return few.put(found, through_groups(*few.take(inputs)))

    inputs, size = (sweep.words, psi, marginals), max(n // _GROUPS, 1)
    shapes = through_groups.eval_shape(*Few(jnp.zeros(size, jnp.int32)).take(inputs))[1]
    damped = _without_jumps(sweep, psi)
    norms = _squared_norms(damped)
    blank = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], n), a.dtype), shapes)
    lost = jnp.abs(jnp.log(norms))
    # The busiest groups' share of it goes by their bounds. Half as much again allows for the drift.
    unseen = blank._replace(expected_jumps=lost, pace=1.5 * lost * divide((bounds**2).sum(), bounds.sum() ** 2))
    start = fused(damped * jax.lax.rsqrt(norms)), unseen
    psi, outcome = sweep.stepper.execution.for_few(looked, update, start, size)

    # Given that it does not jump, a trajectory is looked at with this chance.
    seen = -jnp.expm1(log_unseen - outcome.log_probability)
    scale = jnp.where((outcome.jumps == 0) & (outcome.mass > 0), divide(1, seen), 1)
    mass = outcome.mass * scale
    return psi, outcome._replace(mass=mass, excess=jnp.log1p(jnp.expm1(2 * outcome.mass) * scale) - 2 * mass)
