"""The step of the reverse-jump ensemble: distinct states, each with a count of members.

An eigenvalue λ of R at a source state makes an edge from the source to its eigenvector, along which
λ·h times the source's count flows. A negative flow runs backward: it is the reverse jump, which
each member of the target makes at the rate |λ| p(source)/p(target).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._checks import not_differentiable
from .._tracing import divide, epsilon, real_dtype, variation
from ..equation.split import Split
from ..equation.states import Mixed, Pure
from ..errors import Status
from ..kernel.flow import Flow, add, select
from ..kernel.stepper import Stepper
from .multinomial import take_edges
from .records import Log
from .screening import Failure
from .step_size import accumulate_bias
from .walkers import eigenstates

SAME_STATE = 1e-8
"""States are one if their infidelity is below this."""

_FINITE_GRADIENT = "an ensemble of whole members has no derivative. Use ntraj=math.inf with negative_rates='reverse'."


class Rules(NamedTuple):
    """What a compilation depends on. With `signed`, an infinite ensemble's populations may go negative."""

    capacity: int
    finite: bool
    signed: bool = False
    tags: int = 0
    room: int = 0


class Members(NamedTuple):
    """States sit in a fixed number of slots, which all replicas share.

    `counts` has shape (slots, replicas). `tallies` holds the negative-rate mass, the reverse jumps and
    the direct jumps of each replica. `tags` are the slots of the members whose histories are kept.
    """

    state: Any
    seen: Array
    counts: Array
    tallies: Array
    tags: Array
    log: Log
    bias: Array
    failure: Failure
    cache: Any


def _lanes(x: Any, index: Array) -> Any:
    return jax.tree.map(lambda part: part[..., index], x)


def _follow(key: Array, shares: Array) -> tuple[Array, Array]:
    """For each column, whether a row is drawn with the probabilities `shares`, and which."""
    passed = (jnp.cumsum(shares, axis=0) <= jax.random.uniform(key, shares.shape[1:])).sum(0)
    return passed < len(shares), jnp.minimum(passed, len(shares) - 1).astype(jnp.int32)


def first_members(stepper: Stepper, start: Pure | Mixed, sizes: Array, key: Array, rules: Rules) -> Members:
    p, kets = eigenstates(start)
    k, slots, keys = len(p), jnp.arange(rules.capacity), jax.random.split(key)
    counts = p[:, None] * sizes
    if rules.finite:
        chances = jnp.broadcast_to(not_differentiable(p, _FINITE_GRADIENT)[:, None], counts.shape)
        counts = take_edges(keys[0], sizes[None], jnp.zeros(k, int), chances)
        counts = counts.at[jnp.argmax(p)].add(sizes - counts.sum(0))
    replicas = jnp.arange(rules.tags) % len(sizes)
    return Members(
        state=stepper.encode(Split.of(kets[:, jnp.minimum(slots, k - 1)])),
        seen=slots < k,
        counts=jnp.pad(counts, ((0, rules.capacity - k), (0, 0))),
        tallies=jnp.zeros((3, len(sizes)), real_dtype()),
        tags=_follow(keys[1], stop_gradient(counts / sizes)[:, replicas])[1],
        log=Log.empty(rules.tags, rules.room),
        bias=jnp.zeros((), real_dtype()),
        failure=Failure(jnp.zeros((), int), jnp.full((), jnp.inf, real_dtype()), jnp.zeros((), real_dtype())),
        cache=stepper.empty_cache(),
    )


class _Slots(NamedTuple):
    """`of_edge` is the slot of each edge's target. `fresh` slots were given to a new state."""

    state: Any
    seen: Array
    busy: Array
    fresh: Array
    of_edge: Array
    overflow: Array


def _place(stepper: Stepper, slots: _Slots, targets: Any, needed: Array, reuse: Array) -> _Slots:
    """Find each needed target among the states by fidelity, or give it a slot."""
    order = jnp.nonzero(needed, size=len(needed))[0]

    def place(j: Array, slots: _Slots) -> _Slots:
        target = _lanes(targets, order[j][None])
        gaps = jnp.where(slots.seen, stepper.infidelity(slots.state, target), jnp.inf)
        cost = slots.seen.astype(int) + (slots.busy | (slots.seen & ~reuse))
        found = gaps.min() <= SAME_STATE
        slot = jnp.where(found, jnp.argmin(gaps), jnp.argmin(cost))
        here = jnp.arange(len(gaps)) == slot
        return _Slots(
            select(here & ~found, target, slots.state),
            slots.seen | here,
            slots.busy | here,
            slots.fresh | (here & ~found),
            slots.of_edge.at[order[j]].set(slot.astype(jnp.int32)),
            slots.overflow | (~found & (cost.min() == 2)),
        )

    return jax.lax.fori_loop(0, needed.sum(), place, slots)


def _drift(flow: Flow, x: Any) -> Any:
    """Half a step, by the midpoint rule."""
    return flow.move(x, flow.rate_operator(flow.move(x, flow.rate_operator(x).drift, 0.25)).drift, 0.5)


def _exchange(
    stepper: Stepper,
    flow: Flow,
    m: Members,
    arrivals: Array,
    second: Array,
    key: Array,
    t: Array,
    h: Array,
    rules: Rules,
    reuse: Array,
) -> tuple[Members, Array, Array]:
    """One of the two rounds of jumps that together are second order in h.

    In the first, every state sends along its edges, less what it loses meanwhile. In the second,
    the members that have just arrived get the remaining half of the step.
    """
    size, (key, tag_key) = rules.capacity, jax.random.split(key)
    R = flow.rate_operator(m.state)
    values, targets = R.branches()
    rates, source = values.ravel(), jnp.tile(jnp.arange(size, dtype=jnp.int32), len(values))
    targets = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1), targets)
    backward, counts = (rates < 0)[:, None], m.counts.astype(real_dtype())

    def into(slot: Array, amounts: Array) -> Array:
        return jax.ops.segment_sum(amounts, slot, size)

    loss = values.sum(0)
    pool = jnp.where(second, arrivals / 2, counts / (1 + loss / 2 + loss**2 / 12)[:, None])
    fixed_state, fixed_targets = stop_gradient((m.state, targets))
    occupied = (m.counts != 0).any(1)
    slots = _Slots(fixed_state, m.seen, occupied, jnp.zeros(size, bool), source, jnp.array(False))
    slots = _place(stepper, slots, fixed_targets, (backward & (pool[source] != 0)).any(1), reuse)
    pool += jnp.where(second, 0, into(slots.of_edge, jnp.where(backward, rates[:, None] * counts[source], 0)) / 2)
    expected = rates[:, None] * (jnp.maximum(pool, 0) if rules.finite else pool)[source]
    donor = jnp.where(backward[:, 0], slots.of_edge, source)
    if rules.finite:
        demand = not_differentiable(jnp.abs(expected), _FINITE_GRADIENT)
        empty = (into(donor, demand) > counts).any()
        moved = take_edges(key, m.counts, donor, divide(demand, counts[donor])) * jnp.where(backward, -1, 1)
        waiting = (~backward & (moved != 0)).any(1)
    else:
        # A state that is only now drawn on has edges too, whatever their sign.
        moved, empty, waiting = expected, jnp.array(False), (expected != 0).any(1) & (slots.of_edge == source)
    slots = _place(stepper, slots, fixed_targets, waiting, reuse)
    target = slots.of_edge
    new_counts = m.counts + into(target, moved) - into(source, moved)
    state = select(slots.fresh, slots.state, m.state)

    if stepper.differentiable and not rules.finite:
        # A target equals the state in its slot, but their derivatives need not, so those are averaged.
        there, amounts = _lanes(state, target), stop_gradient(moved[:, 0] * divide(1, new_counts[target, 0]))[None]
        pulls = [
            flow.toward(stop_gradient(there), jax.tree.map(lambda a: a[None], x), amounts) for x in (targets, there)
        ]
        state = add(state, jax.tree.map(lambda a: variation(into(target, a.T).T), add(pulls[0], pulls[1], -1)))

    tags, log = m.tags, m.log
    if rules.tags:
        replica = jnp.arange(rules.tags) % counts.shape[1]
        shares = jnp.where(donor[:, None] == tags, divide(jnp.abs(moved), counts[donor])[:, replica], 0)
        jumped, edge = _follow(tag_key, stop_gradient(shares))
        tags = jnp.where(jumped, jnp.where(backward[:, 0], source, target)[edge], tags)
        log = log.add(t, jnp.where(jumped, rates[edge] / h, 0), 1.0)

    forward = jnp.where(backward, 0, moved).astype(real_dtype())
    tallies = jnp.stack([-jnp.where(backward, expected, 0).sum(0), (forward - moved).sum(0), forward.sum(0)])
    paces = stop_gradient(jnp.abs(values).sum(0)) + flow.speed(stop_gradient(R.drift))
    weights = stop_gradient(jnp.abs(counts).sum(1))
    pace = jnp.where(weights > 0, weights * paces, 0).sum() / weights.sum()
    failure = m.failure.earliest(Failure.where(~jnp.isfinite(pace), Status.NOT_FINITE, t))
    failure = failure.earliest(Failure.where(slots.overflow, Status.TOO_MANY_STATES, t, float(size)))
    failure = failure.earliest(Failure.where(empty, Status.EMPTY_TARGET, t))
    m = m._replace(
        state=state,
        seen=slots.seen,
        counts=new_counts,
        tallies=m.tallies + tallies,
        tags=tags,
        log=log,
        failure=failure,
    )
    return m, into(target, forward), pace


def advance_members(
    stepper: Stepper, m: Members, key: Array, row: Array, t: Array, h: Array, rules: Rules, reuse: Any, frequency: Any
) -> Members:
    """Half a step of H and of drift, the jumps, and the other halves."""
    flow, cache = stepper.flow(row, t, h, m.cache)

    def one_round(carry: tuple[Members, Array], second: Array) -> tuple[Any, Array]:
        subkey = jax.random.fold_in(key, second.astype(jnp.uint32))
        m, arrivals, pace = _exchange(stepper, flow, *carry, second, subkey, t, h, rules, jnp.asarray(reuse))
        return (m, arrivals), pace

    start = m._replace(state=_drift(flow, flow.turn(m.state))), jnp.zeros(m.counts.shape, real_dtype())
    (m, _), paces = jax.lax.scan(one_round, start, jnp.array([False, True]))
    failure = m.failure
    if not rules.finite and not rules.signed:
        overdrawn = stop_gradient(m.counts).min() < -max(1e-7, 100 * epsilon())
        failure = failure.earliest(Failure.where(overdrawn, Status.EMPTY_TARGET, t))
    bias = accumulate_bias(m.bias, paces[0], frequency * h)
    return m._replace(state=flow.turn(_drift(flow, m.state)), bias=bias, failure=failure, cache=cache)
